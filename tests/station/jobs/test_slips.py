"""A good measurement stays good, whatever befalls the archive or the run's last stage."""

import pytest

from drivers import InstrumentError
from station.archive.database import Database, DatabaseFault
from station.jobs.learn import checked_runs
from station.traces.samples import Phase
from tests.station.stand_ins import QUICK, QUICK_ADAPTIVE, FakeCycler, result, until


@pytest.fixture
def unreadable(station, monkeypatch):
    """Start a run, and let the archive answer no read while the cell is on the channel."""

    def run(start, serial, **options):
        gate, read = station.bench.hold(serial), Database.read
        job = start(serial, **options)
        until(lambda: serial in station.bench.waiting)

        def away(database):
            if job.state == "running" or job.kind == "reference":
                raise DatabaseFault("postgresql://lab@server/soh", "Connection refused")
            return read(database)

        with monkeypatch.context() as patch:
            patch.setattr(Database, "read", away)
            gate.set()
            return job.wait()

    return run


def test_an_outage_leaves_no_doubt_on_a_reference(station, unreadable):
    run = unreadable(station.start_reference, "A", protocol=QUICK)
    assert (run.is_reference, run.doubts) == (True, ())


def test_an_outage_does_not_make_an_adaptive_test_long(station, unreadable):
    station.reference("A", protocol=QUICK_ADAPTIVE, accept=True)
    station.answers["A"] = result(95)
    run = unreadable(station.start_test, "A", limits={"soh_percent": {"min": 80}})
    assert (run.grade.verdict, run.measured_capacity_ah) == ("pass", None)


def test_a_fault_on_the_way_to_the_leaving_charge_spoils_no_measurement(station, monkeypatch):
    measure = FakeCycler.measure

    def fail_on_leaving(cycler):
        job = station.jobs.get("1")
        if job and job.progress and job.progress.sample.phase is Phase.LEAVE:
            raise InstrumentError("The link dropped.")
        return measure(cycler)

    monkeypatch.setattr(FakeCycler, "measure", fail_on_leaving)
    options = {"protocol": QUICK_ADAPTIVE, "check": True, "leave_at": 0.5}
    run = station.start_capacity("A", limits={"soh_percent": {"min": 80}}, **options).wait()
    assert not run.succeeded and "link dropped" in run.reason
    assert station.archive.cells().cells[0].verdict == "pass"
    assert len(checked_runs(station.archive, station.cell, True)) == 1
