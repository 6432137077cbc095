import os
import signal
import subprocess
import sys
import threading

import pytest

from station import InputError, StationFault
from station.archive import Archive
from station.model import load_cell_type
from tests.station.stand_ins import QUICK, FakeBench, FakeStation, result, until

LIMITS = {"soh_percent": {"min": 80}}


@pytest.fixture
def station(tmp_path):
    with FakeStation(FakeBench(2), tmp_path / "archive", operator="op") as made:
        yield made


def test_a_test_is_archived_with_its_result_and_grade(station):
    assert not station.has_reference("0012")
    station.reference("0012", protocol=QUICK)
    run = station.test(" 0012 ", limits=LIMITS)
    assert (run.serial, run.result.soh_percent.value, run.grade.verdict) == ("0012", 90, "pass")
    reference, stored = station.history("0012")
    assert reference.is_reference and stored == run
    assert station.archive.run(run.run_id).operator == "op"


def test_a_test_replays_the_stored_protocol_and_cell_type(tmp_path):
    other = load_cell_type(None).model_copy(update={"name": "Other", "nominal_capacity_ah": 4.0})
    with FakeStation(FakeBench(), tmp_path, other) as first:
        first.reference("A", protocol=QUICK)
    with FakeStation(FakeBench(), tmp_path) as later:
        run = later.test("A")
        assert (run.protocol, later.bench.cell_types[0].name) == ("quick", "Other")
        assert later.archive.trace(run.run_id).current_a[-1] == pytest.approx(2.0, abs=0.02)


def test_a_second_reference_needs_superseding_and_the_first_stays(station):
    first = station.reference("A", protocol=QUICK)
    with pytest.raises(InputError, match="supersede"):
        station.reference("a", protocol=QUICK)
    second = station.reference("A", protocol=QUICK, supersede=True)
    assert [(run.run_id, run.is_reference) for run in station.history("A")] == [
        (first.run_id, False),
        (second.run_id, True),
    ]


@pytest.mark.parametrize(
    ("method", "serial", "options", "message"),
    [
        ("test", "A-01", {}, "A-001"),
        ("test", " ", {}, "blank"),
        ("test", 12, {}, "quote it"),
        ("test", "A-001", {"channel": "9"}, "no channel '9'"),
        ("test", "A-001", {"sim_age": "lli=ten"}, "simulated age"),
        ("test", "A-001", {"method": "robus"}, "Did you mean 'robust'"),
        ("test", "A-001", {"against": "m50"}, "no type reference"),
        ("test", "A-001", {"limits": {"soh": {"min": 80}}}, "soh"),
        (
            "test",
            "A-001",
            {"method": "direct", "limits": {"resistance_growth_ohm": {"max": 0.01}}},
            "cannot be graded",
        ),
        ("reference", "B", {"protocol": "defualt"}, "Did you mean 'default'"),
    ],
)
def test_a_refusal_comes_before_any_connection(station, method, serial, options, message):
    station.reference("A-001", protocol=QUICK)
    with pytest.raises(InputError, match=message):
        getattr(station, method)(serial, **options)
    assert len(station.bench.cyclers) == len(station.history("A-001")) == 1


def test_an_unwritable_archive_is_refused_before_current_flows(tmp_path):
    (tmp_path / "file").touch()
    bench = FakeBench()
    with pytest.raises(InputError, match="archive"), FakeStation(bench, tmp_path / "file/a") as s:
        s.reference("A", protocol=QUICK)
    assert bench.driven == []


def test_simulated_and_real_runs_never_pair(station):
    station.reference("A", protocol=QUICK)
    with FakeStation(FakeBench(real=True), station.archive.label) as real:
        assert not real.has_reference("A")
        with pytest.raises(InputError, match="simulated"):
            real.test("A")


def test_real_channels_must_be_named(tmp_path):
    with FakeStation(FakeBench(2, real=True), tmp_path) as real:
        with pytest.raises(InputError, match="several channels"):
            real.reference("A", protocol=QUICK)
        assert real.reference("A", protocol=QUICK, channel=2).channel == "2"


def test_the_trace_survives_an_estimate_that_fails(station):
    station.reference("A", protocol=QUICK)
    station.answers["A"] = ZeroDivisionError("no fit")
    run = station.start_test("A", limits=LIMITS).wait()
    assert (run.outcome, run.result, run.grade.verdict) == ("completed", None, "ungraded")
    assert "no fit" in run.reason and not run.succeeded
    with Archive(station.archive.label) as archive:
        assert archive.trace(run.run_id).current_a[-1] > 2


def test_a_job_shows_its_samples_and_can_be_stopped(station):
    gate = station.bench.hold("A")
    job = station.start_reference("A", protocol=QUICK)
    until(lambda: "A" in station.bench.waiting)
    with pytest.raises(TimeoutError):
        job.wait(0)
    seen = job.samples()
    assert job.state == "running" and station.jobs == {"1": job}
    assert job.progress.sample == seen[-1] and job.samples(seen[0].time_s) == seen[1:]
    job.stop()
    gate.set()
    assert job.wait().outcome == "stopped"
    assert station.bench.all_off and not station.has_reference("A")
    assert len(station.archive.trace(job.run_id)) >= len(seen)


def test_a_serial_is_on_one_channel_and_a_channel_has_one_cell(station):
    gate = station.bench.hold("A-1")
    job = station.start_reference("A-1", protocol=QUICK, channel="1")
    with pytest.raises(InputError, match="already running on channel 1"):
        station.start_reference("a-1 ", protocol=QUICK, channel="2")
    with pytest.raises(InputError, match="busy with A-1"):
        station.start_reference("B", protocol=QUICK, channel="1")
    gate.set()
    assert job.wait().succeeded


def test_a_fault_on_one_channel_leaves_the_other_running(station):
    station.reference("B", protocol=QUICK)
    gate = station.bench.hold("A")
    station.bench.faults["B"] = 1
    good = station.start_reference("A", protocol=QUICK)
    bad = station.start_test("B", limits=LIMITS).wait()
    assert (bad.outcome, bad.grade.verdict, good.done) == ("fault", "ungraded", False)
    assert station.history("B")[-1] == bad
    gate.set()
    assert good.wait().is_reference


def test_blocking_calls_raise_for_a_fault_and_for_an_output_left_on(station):
    station.bench.faults["A"] = 1
    with pytest.raises(StationFault, match="link dropped"):
        station.reference("A", protocol=QUICK)
    station.bench.stuck.add("1")
    with pytest.raises(StationFault, match="MAY STILL BE ON"):
        station.reference("A", protocol=QUICK)
    assert not station.jobs["1"].wait().output_confirmed_off


@pytest.mark.skipif(sys.platform == "win32", reason="sends itself a POSIX signal")
def test_ctrl_c_in_a_blocking_call_switches_off_and_is_raised(station):
    gate = station.bench.hold("A")
    before = signal.getsignal(signal.SIGINT)

    def press():
        until(lambda: station.bench.waiting and signal.getsignal(signal.SIGINT) is not before)
        os.kill(os.getpid(), signal.SIGINT)
        until(station.jobs["1"].stopping.is_set)
        gate.set()

    threading.Thread(target=press).start()
    with pytest.raises(KeyboardInterrupt):
        station.reference("A", protocol=QUICK)
    assert station.bench.all_off and station.history("A")[0].outcome == "stopped"


def test_a_program_that_dies_of_an_exception_stops_its_runs(tmp_path, request):
    program = f"""
from tests.station.stand_ins import *
station = FakeStation(FakeBench(), {str(tmp_path)!r})
gate = station.bench.hold("A")
job = station.start_reference("A", protocol=QUICK)
until(lambda: station.bench.waiting)
threading.Thread(target=lambda: job.stopping.wait() and gate.set(), daemon=True).start()
raise RuntimeError("a bug in the user's program")
"""
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=request.config.rootpath, capture_output=True
    )
    assert b"a bug" in done.stderr
    with Archive(tmp_path) as archive:
        (run,) = archive.history("A")
    assert (run.outcome, run.output_confirmed_off) == ("stopped", True)


def test_a_cell_without_a_reference_is_tested_against_a_type_only_on_request(station):
    for serial in ("N1", "N2"):
        station.reference(serial, protocol=QUICK)
    station.add_type_reference("m50", ["N1", "N2"])
    with pytest.raises(InputError, match=r"--against.*m50"):
        station.test("USED")
    station.answers["USED"] = result(70)
    run = station.test("USED", against="m50")
    assert (run.type_reference, run.result.soh_percent.value) == ("m50", 70)
    assert [trace.source for trace in station.estimated[0][0]] == [
        "the reference of N1",
        "the reference of N2",
    ]
