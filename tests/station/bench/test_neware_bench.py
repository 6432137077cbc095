"""Runs on an emulated Neware, and what becomes of them when the station dies."""

import shutil
from contextlib import contextmanager

import numpy as np
import pytest

from protocols import Protocol
from sim_backend.emulators import Fault
from station import Station
from station.archive.writer import RunWriter
from station.bench import Bench
from station.bench.file import BenchFile
from station.cli import main
from station.errors import InputError
from station.runner import polled_sequence
from tests.drivers.rigs import virtual_rig, wait
from tests.drivers.test_runs import CELL, WHOLE_CYCLE

CYCLE = Protocol.model_validate(
    WHOLE_CYCLE.model_dump() | {"cycle": WHOLE_CYCLE.cycle.model_dump() | {"leave_at": 0.5}}
)
NEWARE = {
    **{"driver": "neware", "resource": "TCPIP::bts::502::SOCKET"},
    **{"max_current_a": 6, "step_folder": "steps"},
}


@contextmanager
def station_on(rig, clock, archive):
    bench = Bench(BenchFile(**rig.bench_channel()))
    bench.new_clock = lambda: clock
    with Station(bench, archive, cell=CELL) as station:
        yield station


def died_at(rig, clock, folder, monkeypatch, phase):
    """The archive as a station leaves it that is killed ten rows into this phase."""
    rows, add = [], RunWriter.add

    def dying(writer, sample):
        add(writer, sample)
        rows.append(sample.phase)
        if rows.count(phase) == 10:
            writer._flush()
            shutil.copytree(folder / "alive", folder / "left")
            rig.inject(Fault("offline"))
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, station_on(rig, clock, folder / "alive") as station:
        patch.setattr(RunWriter, "add", dying)
        patch.setattr("station.archive.writer.FLUSH_PERIOD_S", 1e3)
        patch.setattr("drivers.neware.cycler.STOP_S", 0)
        station.start_capacity("A", protocol=CYCLE).wait()
    rig.clear_faults()
    return folder / "left"


def recorded(rig):
    return [row for test in rig.bts.channels[rig.name].tests.values() for row in test.rows]


def test_a_range_names_many_channels_in_one_line():
    bench = Bench(BenchFile(cycler=NEWARE | {"channels": "21-1..2-1..8, 22-1-3"}))
    assert len(bench.channel_names) == 17
    assert bench.channel_names[7:9] == ("21-1-8", "21-2-1")


@pytest.mark.parametrize("text", ["21-1", "21-1-8..1", "1-1-1, 1-1-1", "1..99999-1..99999-1", ""])
def test_a_bad_range_is_refused(text):
    with pytest.raises(ValueError, match="`channels`"):
        BenchFile(cycler=NEWARE | {"channels": text})


def test_init_writes_the_keys_that_a_neware_needs(tmp_path):
    assert main(["init", str(path := tmp_path / "bench.yaml"), "--cycler", "neware=bts"]) == 0
    assert all(word in path.read_text() for word in ("bts::502", "21-1-1..8", "step_folder"))


@pytest.mark.parametrize("variants", [(), ("late_rows", "slow_start")])
def test_every_row_is_kept_under_the_runs_id(variants, tmp_path):
    with virtual_rig("neware", soc=0.006, variants=variants) as (rig, clock):
        with station_on(rig, clock, tmp_path) as station:
            run = station.capacity("A", protocol=CYCLE)
            trace = station.archive.trace(run.run_id)
        assert {test.barcode for test in rig.bts.channels[rig.name].tests.values()} == {run.run_id}
        assert trace.voltage_v[1:] == pytest.approx([row.voltage_v for row in recorded(rig)])
        assert (np.diff(trace.time_s) > 0).all() and not rig.state()["output"]
        assert run.left_at_soc == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    ("phase", "later_s"), [("discharge", 0), ("charge", 5000), ("leave", 0), ("leave", 5000)]
)
def test_a_run_whose_station_died_is_collected_whole(phase, later_s, tmp_path, monkeypatch):
    with virtual_rig("neware", soc=0.006) as (rig, clock):
        left = died_at(rig, clock, tmp_path, monkeypatch, phase)
        wait(clock, later_s)
        with station_on(rig, clock, left) as station:
            assert [run.outcome for run in station.history("A")] == ["running"]
            (run,) = station.collect()
            assert (run.outcome, run.reason, station.collect()) == ("completed", "", [])
            assert len(station.archive.trace(run.run_id)) == 1 + len(recorded(rig))
        assert run.measured_capacity_ah == pytest.approx(0.086, abs=0.006)
        assert not rig.state()["output"] and 2.6 < rig.state()["voltage_v"] < 2.85


def test_a_run_that_cannot_be_collected_yet_waits_and_can_be_given_up(tmp_path, monkeypatch):
    with virtual_rig("neware", soc=0.006) as (rig, clock):
        left = died_at(rig, clock, tmp_path, monkeypatch, "charge")
        rig.inject(Fault("offline"))
        with station_on(rig, clock, left) as station:
            (run,) = station.collect()
            assert "Open the BTS window" in run.reason
            assert station.history("A")[0].outcome == "running"
            closed = station.archive.close_run(run.run_id, operator="Kim")
            assert closed.outcome == "interrupted" and len(station.archive.trace(closed.id)) > 50


def test_a_busy_channel_is_refused_and_left_alone(tmp_path):
    with virtual_rig("neware") as (rig, clock), station_on(rig, clock, tmp_path) as station:
        rig.inject(Fault("output_left_on"))
        with pytest.raises(InputError, match="is busy"):
            station.capacity("A", protocol=CYCLE)
        assert rig.state()["current_a"] == -1


@pytest.mark.parametrize(
    ("fault", "outcome", "cause"),
    [
        (Fault("offline", delay_s=30, duration_s=60), "completed", ""),
        (Fault("output_drops", delay_s=30), "fault", "stopped at the BTS window"),
        (Fault("protection_trip", delay_s=30), "fault", "A protection of the cycler"),
        (Fault("missing_cell", delay_s=30), "fault", "removed"),
        (Fault("offline", delay_s=30), "fault", "Open the BTS window"),
    ],
)
def test_what_goes_wrong_in_a_run_is_ridden_through_or_named(fault, outcome, cause, tmp_path):
    with virtual_rig("neware", soc=0.006) as (rig, clock):
        rig.inject(fault)
        with station_on(rig, clock, tmp_path) as station:
            run = station.start_capacity("A", protocol=CYCLE).wait()
            assert run.outcome == outcome and cause in run.reason
            assert len(station.archive.trace(run.run_id)) > 20
        assert clock.now() < 1000 + polled_sequence.SILENCE_S
