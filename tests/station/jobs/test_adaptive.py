"""Adaptive tests and capacity measurements, on a 5 Ah circuit cell with a canned estimator."""

import csv
import threading
from contextlib import suppress

import pytest

from protocols import Protocol
from station import InputError
from station.archive import upkeep
from station.jobs.adaptive import is_enough
from station.jobs.preview import preview
from station.model import load_cell_type
from station.results.grading import load_limits
from station.results.result import MAY_BE_LOWER
from station.traces.charge_left import counted_soc
from station.traces.samples import Phase
from tests.station.archive.lab import sql
from tests.station.stand_ins import QUICK, QUICK_ADAPTIVE, FakeBench, FakeStation, result, until

LIMITS = {"soh_percent": {"min": 80}}
BINS = {"bins": {"A": {"soh_percent": {"min": 90}}, "B": LIMITS}}


@pytest.mark.parametrize(
    ("found", "limits", "precision", "enough"),
    [
        (result(81, 5), None, None, True),
        (result(81, 5, reliable=False), None, None, True),
        (result(81, 5), LIMITS, None, False),
        (result(86, 5), LIMITS, None, True),
        (result(74, 5), LIMITS, None, True),
        (result(60, 5, reliable=False), LIMITS, None, False),
        (result(86, 5), BINS, None, False),
        (result(85, 4), BINS, None, True),
        (result(95, 2), LIMITS, 1, False),
        (result(95, 1), None, 1, True),
        (result(95, 1, reliable=False), None, 1, False),
        (result(80.5, 1), LIMITS, 1, False),
        (result(97, 5, warnings=(MAY_BE_LOWER,)), LIMITS, None, False),
        (result(74, 5, warnings=(MAY_BE_LOWER,)), LIMITS, None, True),
        (result(97, 1, warnings=(MAY_BE_LOWER,)), None, 2, False),
        (result(97, 5, warnings=(MAY_BE_LOWER,)), None, None, True),
    ],
)
def test_the_stopping_rule(found, limits, precision, enough):
    assert is_enough(found, limits and load_limits(limits), precision) is enough


def test_a_test_goes_on_only_while_its_grade_is_open(station):
    new = station.reference("A", protocol=QUICK_ADAPTIVE)
    assert new.measured_capacity_ah == pytest.approx(5, rel=0.01) and new.first_result_s is None
    station.answers["A"] = [result(82, 5), result(82, 1), result(0)]
    job = station.start_test("A", limits=LIMITS)
    run = job.wait()
    assert [each.grade.verdict for each in job.interim] == ["marginal", "pass"]
    assert (run.grade.verdict, run.result.soh_percent.low) == ("pass", 81)
    assert run.first_result_s == pytest.approx(job.interim[0].time_s, abs=2)
    assert run.duration_s - run.first_result_s == pytest.approx(0.3 / 0.7 * 3600, rel=0.02)
    assert run.measured_capacity_ah is None and station.history("A")[-1] == run

    station.answers["A"] = result(82, 5)
    unasked = station.test("A")
    assert unasked.duration_s == pytest.approx(unasked.first_result_s, abs=5)


def test_at_worst_a_measurement_settles_the_grade(station):
    station.reference("A", protocol=QUICK_ADAPTIVE)
    station.answers["A"] = result(82, 5)
    run = station.test("A", limits=LIMITS, sim_age="lli=0.21")
    assert run.measured_soh_percent == pytest.approx(79, abs=0.3)
    assert (run.grade.verdict, run.result.soh_percent.value) == ("fail", 82)
    station.answers["A"] = ValueError("no fit")
    run = station.start_test("A", limits=LIMITS, sim_age="lli=0.1").wait()
    assert (run.result, run.grade.verdict, run.succeeded) == (None, "pass", False)


def test_a_capacity_settles_a_marginal_test_by_that_tests_limits(station):
    station.reference("A", protocol=QUICK)
    station.answers["A"] = result(81, 5)
    assert station.test("A", limits=BINS).grade.verdict == "marginal"
    run = station.capacity("A", sim_age="lli=0.15", lot="L7", cycles=300, note=" dented ")
    assert run.measured_capacity_ah == pytest.approx(4.25, rel=0.01)
    assert 3.5 < run.measured_energy_wh / run.measured_capacity_ah < 3.8
    assert (run.kind, run.grade.bin, run.lot, run.cycles) == ("capacity", "B", "L7", 300)
    assert run.note == "dented" and station.history("A")[-1] == run


def test_a_capacity_check_gives_the_resistance_that_the_list_and_the_grade_need(station, tmp_path):
    steps = [{"c_rate": rate, "duration_s": 60} for rate in (1, 0.2)]
    stepped = Protocol.model_validate(
        QUICK_ADAPTIVE.model_dump() | {"steps": steps, "sample_period_s": 2}
    )
    options = {"protocol": stepped, "check": True, "lot": "L"}
    station.capacity("A", **options)
    (low_ohm,) = (cell.resistance_ohm for cell in station.archive.cells().cells)
    limits = {"resistance_ohm": {"max": low_ohm + 0.005}}
    run = station.capacity("B", sim_age="resistance_ohm=0.01", limits=limits, **options)
    listed = station.archive.cells(sort="resistance").cells
    assert listed[1].resistance_ohm - low_ohm == pytest.approx(0.01, abs=0.001)
    assert run.grade.verdict == "fail"
    with station.report(tmp_path / "lot.csv", lot="L").open(encoding="utf-8-sig") as table:
        reported = [float(row["resistance_ohm"]) for row in csv.DictReader(table)]
    assert reported == [cell.resistance_ohm for cell in listed]

    sql(station.archive, "UPDATE cell_list SET resistance_ohm = NULL")  # as first written
    assert upkeep.verify(station.archive).problems == ()
    sql(station.archive, "UPDATE cell_list SET capacity_ah = 9")
    assert len(upkeep.verify(station.archive).problems) == 2


def test_runs_that_reach_their_checkpoints_together_read_their_references_in_turn(tmp_path):
    with FakeStation(FakeBench(3), tmp_path) as station:
        for serial in "ABC":
            station.reference(serial, protocol=QUICK_ADAPTIVE)
        trace, together, met = station.archive.trace, threading.Barrier(2), []

        def read(run_id):
            with suppress(threading.BrokenBarrierError):
                met.append(together.wait(0.5))
            return trace(run_id)

        station.archive.trace = read
        jobs = [station.start_test(serial) for serial in "ABC"]
        assert all(job.wait().succeeded for job in jobs) and together.broken and not met


def test_the_samples_alone_tell_the_charge_wherever_a_whole_cycle_is_interrupted(station):
    run = station.capacity("A", protocol=QUICK_ADAPTIVE, sim_soc=0.5, sim_age="lli=0.1")
    samples, trace = station.archive.samples(run.run_id), station.archive.trace(run.run_id)
    true = 0.5 + trace.charge_ah / run.measured_capacity_ah
    found = {row: counted_soc(samples[: row + 1], 5, 2.5) for row in range(9, len(samples), 199)}
    known = [row for row, soc in found.items() if soc is not None]
    assert {samples[row].phase for row in found.keys() - known} == {Phase.DISCHARGE}
    for row in known:  # until the cell has been full, its capacity is taken to be the nominal one
        measuring = samples[row].phase in (Phase.MEASURING_DISCHARGE, Phase.LEAVE)
        assert found[row] == pytest.approx(true[row], abs=0.02 if measuring else 0.13)


def test_a_cell_keeps_its_type_when_another_station_measures_it(tmp_path):
    small = load_cell_type(None).model_copy(update={"name": "Small", "nominal_capacity_ah": 2.0})
    with FakeStation(FakeBench(), tmp_path, small) as first:
        first.bench.faults["A"] = 1
        first.start_capacity("A").wait()
    with FakeStation(FakeBench(), tmp_path) as later:
        known, unknown = (preview(later.dispatcher.request("capacity", s)) for s in "AB")
    assert (known.cell_type, known.peak_current_a, unknown.peak_current_a) == ("Small", 1, 2.5)


def test_a_shipped_protocol_is_scaled_to_the_cell_and_the_preview_says_so(station):
    limits = station.cell.limits.model_copy(update={"max_charge_a": 2.0})
    station.cell = station.cell.model_copy(update={"limits": limits})
    about = preview(station.dispatcher.request("reference", "A"))
    assert about.peak_current_a <= 2.5 and any("2 A" in each for each in about.notes)
    assert about.text.startswith("LG M50, protocol default: 2.5 to 4.2 V, up to ")


def test_the_bench_gives_the_protocol_the_leaving_charge_and_the_serial_pattern(tmp_path):
    bench = FakeBench(protocol="adaptive", leave_at=0.4, serial_pattern=r"A-\d")
    with FakeStation(bench, tmp_path) as station:
        assert station.dispatcher.request("reference", "A-1").protocol.name == "adaptive"
        with pytest.raises(InputError, match="A-O"):
            station.reference("A-O")
        assert station.reference("A-1", protocol=QUICK).left_at_soc == pytest.approx(0.4, abs=0.02)
        run = station.test("A-1", leave_at=0.2)
    assert bench.cyclers[-1].circuit.soc == pytest.approx(0.2, abs=0.04)
    assert run.warnings == () and station.estimated[0][1].charge_ah[-1] < 0.05
    assert station.estimated[0][0].charge_ah[-1] < 0.05  # neither move reaches the estimator


def test_a_stop_on_the_way_to_the_leaving_charge_loses_nothing(station, monkeypatch):
    leaving, stopped = threading.Event(), threading.Event()

    def observe(job, progress):
        if progress.phase is Phase.LEAVE:
            leaving.set()
            assert stopped.wait(60)

    monkeypatch.setattr("station.jobs.job.RunningJob.observe", observe)
    job = station.start_reference("A", protocol=QUICK, leave_at=0.9)
    until(leaving.is_set)
    job.stop()
    stopped.set()
    run = job.wait()
    assert run.is_reference and run.left_at_soc < 0.1 and "stopped" in run.warnings[0]


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("test", {"precision": 1}, "fixed length"),
        ("test", {"precision": 0}, "above 0"),
        ("test", {"precision": float("nan")}, "above 0"),
        ("test", {"precision": "1"}, "points"),
        ("test", {"leave_at": 30}, "0 to 1"),
        ("test", {"sim_soc": -1}, "0 to 1"),
        ("test", {"cycles": 1.5}, "whole number"),
        ("capacity", {"protocol": "default"}, "measures no capacity"),
        ("capacity", {"protocol": "cc", "check": True}, "replay the protocol 'quick'"),
    ],
)
def test_bad_options_are_refused_before_any_connection(station, method, options, message):
    station.reference("A", protocol=QUICK)
    with pytest.raises(InputError, match=message):
        getattr(station, method)("A", **options)
    assert len(station.bench.cyclers) == 1
