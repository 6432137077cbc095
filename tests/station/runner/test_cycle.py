"""Whole cycles, checkpoints and the charge that a cell is left with."""

import threading
from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest

from drivers import InstrumentError
from protocols import load_protocol
from sim_backend import Ageing, CircuitCell, SimulatedCell
from sim_backend.pacing import PacedClock
from station.runner import Decision, expected_duration_s
from station.traces.capacity import measured_capacity
from station.traces.samples import Outcome, Phase, Sample
from tests.station.runner.fakes import CELL, FakeBench, FreeClock, make_protocol, raising

ADAPTIVE = load_protocol("adaptive")
WORN = Ageing.parse("lli=0.34,lam_n=0.3,lam_p=0.25,resistance_ohm=0.02")


def instant(cell=None, **options):
    return FakeBench(cell or CircuitCell(soc=0.05), reading_s=0, command_s=0, **options)


def enough_at(number, seen=None, capacity_ah=None):
    seen = [] if seen is None else seen

    def decide(checkpoint):
        seen.append(checkpoint)
        return Decision(len(seen) == number, capacity_ah)

    return decide


@pytest.fixture(scope="module")
def whole():
    bench = instant()
    bench.checkpoints = []
    bench.run(ADAPTIVE, on_checkpoint=enough_at(None, bench.checkpoints))
    return bench


@pytest.mark.parametrize(("name", "ageing"), [("capacity", None), ("adaptive", WORN)])
def test_the_measured_capacity_is_near_the_equilibrium_one(name, ageing):
    cell = SimulatedCell("A-1", ageing, soc=0.3)
    bench = instant(cell)
    end = bench.run(load_protocol(name))
    assert (end.outcome, end.reason) == (Outcome.COMPLETED, "")
    assert 0.98 < end.capacity.capacity_ah / cell.truth.capacity_ah < 1
    assert end.capacity.constant_current_ah < end.capacity.capacity_ah
    assert 3.5 < end.capacity.energy_wh / end.capacity.capacity_ah < 3.75
    assert (end.capacity.discharge_a, end.capacity.end_current_a) == pytest.approx(
        (2.5, 0.1), abs=0.01
    )
    assert end.capacity == measured_capacity(bench.samples)
    assert end.left_at_soc == pytest.approx(0.3, abs=0.001)
    assert cell.charge_ah / cell.truth.capacity_ah == pytest.approx(0.3, abs=0.01)


def test_capacity_and_energy_are_the_integrals_of_the_measuring_rows():
    rows = [Sample(0, 0, 4.2, None, Phase.FULL_REST)]
    rows += [Sample(s, -2, 4 - s / 3600, 25, Phase.MEASURING_DISCHARGE) for s in range(1, 3601)]
    assert measured_capacity(rows) is None
    rows += [Sample(5400, -1, 3, 25, Phase.MEASURING_HOLD), Sample(9000, 5, 4, 9, Phase.LEAVE)]
    found = measured_capacity(rows)
    assert (found.capacity_ah, found.constant_current_ah) == pytest.approx((2.5, 2))
    assert (found.energy_wh, found.temperature_c) == pytest.approx((8.5, 25), abs=1e-3)


def test_a_test_that_is_never_enough_is_the_whole_cycle(whole):
    phases = [phase for phase, _ in groupby(row.phase for row in whole.samples)]
    assert phases == [phase for phase in Phase if phase is not Phase.HOLD]
    assert whole.end.capacity.capacity_ah == pytest.approx(5, rel=0.01)
    assert whole.end.excitation_end_s == whole.rows(Phase.MEASURING_HOLD)[-1].time_s
    assert whole.end.duration_s == whole.samples[-1].time_s
    assert whole.progress[0].left_s == pytest.approx(whole.end.first_result_s, rel=0.1)


def test_checkpoints_come_after_the_steps_at_each_share_of_charge_and_at_full(whole):
    first, *_, last = whole.checkpoints
    assert first.trace.time_s[-1] == whole.end.excitation_start_s + 600 == whole.end.first_result_s
    charges_ah = [each.trace.charge_ah[-1] for each in whole.checkpoints[:-1]]
    assert np.diff(charges_ah) == pytest.approx([0.45] * 9, abs=0.002)
    assert [each.full for each in whole.checkpoints] == [False] * 10 + [True]
    assert last.trace.time_s[-1] == whole.rows(Phase.FULL_HOLD)[-1].time_s


@pytest.mark.parametrize("number", [1, 3, 11])
def test_a_test_that_ends_early_is_a_prefix_of_the_whole(whole, number):
    bench = instant()
    end = bench.run(ADAPTIVE, on_checkpoint=enough_at(number))
    assert (end.outcome, end.capacity) == (Outcome.COMPLETED, None)
    assert bench.samples == whole.samples[: len(whole.checkpoints[number - 1].trace)]
    assert end.left_at_soc == pytest.approx(bench.cell.soc, abs=0.02)


def test_the_first_result_comes_within_35_min_for_a_cell_at_30_percent():
    end = instant(SimulatedCell("A-1", soc=0.3)).run(ADAPTIVE, on_checkpoint=enough_at(1))
    assert end.first_result_s < 35 * 60
    forecast_s = expected_duration_s(ADAPTIVE, CELL, 0.3, first_result=True)
    assert forecast_s == pytest.approx(end.duration_s, rel=0.05)


def test_the_cell_is_sampled_and_guarded_while_an_estimate_hangs():
    bench, release = instant(clock=FreeClock()), threading.Event()
    bench.from_excitation(2000, raising(InstrumentError("tripped")))
    try:
        end = bench.run(ADAPTIVE, on_checkpoint=lambda _: (release.wait(60), Decision(True))[1])
    finally:
        release.set()
    assert (end.outcome, end.reason, end.first_result_s) == (Outcome.FAULT, "tripped", None)
    assert np.diff([row.time_s for row in bench.rows(Phase.CHARGE)]) == pytest.approx(1)
    assert not bench.cycler.output_is_on()


def test_a_fast_simulation_waits_for_the_answer_from_another_thread():
    clock, threads = PacedClock(1e6), []
    clock.lead()

    def decide(_):
        threads.append(threading.current_thread())
        threading.Event().wait(0.2)
        return Decision(True)

    end = instant(clock=clock).run(ADAPTIVE, on_checkpoint=decide)
    assert end.outcome is Outcome.COMPLETED
    assert end.duration_s - end.excitation_start_s < 660
    assert len(threads) == 1 and threads[0] is not threading.current_thread()


def test_a_checkpoint_that_fails_is_a_warning_and_the_test_goes_on():
    answers = iter([raising(ValueError("no fit")), enough_at(1)])
    end = instant().run(ADAPTIVE, on_checkpoint=lambda checkpoint: next(answers)(checkpoint))
    assert end.outcome is Outcome.COMPLETED
    assert end.first_result_s - end.excitation_start_s > 1000
    assert "no fit" in end.warnings[0]


def test_brisk_conditioning_eases_off_before_the_cell_overheats():
    bench = instant(CircuitCell(ageing=Ageing(resistance_ohm=0.015), soc=1))
    end = bench.run(ADAPTIVE, on_checkpoint=enough_at(1))
    assert (end.outcome, end.reason) == (Outcome.COMPLETED, "")
    assert "went on at 2.5 A" in end.warnings[0]
    assert bench.rows(Phase.DISCHARGE)[-9].current_a == pytest.approx(-2.5, abs=0.01)


@pytest.mark.parametrize("leave_at", [0, 0.01, 0.3, 1])
def test_the_cell_is_left_as_asked_and_the_excitation_ends_before_the_move(leave_at):
    bench = instant()
    end = bench.run(leave_at=leave_at)
    assert end.outcome is Outcome.COMPLETED
    assert (end.left_at_soc, bench.cell.soc) == pytest.approx((leave_at, leave_at), abs=0.015)
    assert end.excitation_end_s == bench.rows()[-1].time_s < bench.rows(Phase.LEAVE)[0].time_s
    assert any("left empty" in text for text in end.warnings) == (leave_at < 0.1)


def test_the_move_is_no_slower_than_the_cycler_can_drive():
    bench = instant()
    bench.cycler._capabilities = replace(bench.cycler.capabilities, min_current_a=3)
    bench.run(make_protocol((5, 10), discharge={"c_rate": 1}), leave_at=0.05)
    assert bench.rows(Phase.LEAVE)[-1].current_a == pytest.approx(3, abs=0.01)


def test_the_leaving_charge_is_a_share_of_the_estimated_capacity():
    bench = instant(CircuitCell(ageing=Ageing(lli=0.3), soc=0.05))
    bench.run(ADAPTIVE, on_checkpoint=enough_at(1, capacity_ah=3.5), leave_at=0.5)
    assert bench.cell.soc == pytest.approx(0.5, abs=0.02)


def test_a_worn_cell_that_fills_before_its_leaving_charge_is_called_full():
    bench = instant(CircuitCell(ageing=Ageing(lli=0.3), soc=0.05))
    assert (bench.run(leave_at=0.9).left_at_soc, bench.end.reason) == (1, "")
    assert "100 % charged, not the 90 %" in bench.end.warnings[-2]
    assert bench.end.warnings[-1].code == "left_full"


@pytest.mark.parametrize("leave_at", [30, -0.1, float("nan"), "0.3", True])
def test_a_bad_leaving_charge_gets_no_current(leave_at):
    bench = instant()
    end = bench.run(leave_at=leave_at)
    assert "from 0 to 1" in end.reason
    assert (bench.samples, end.left_at_soc, end.duration_s) == ([], None, None)


@pytest.mark.parametrize("phase", [Phase.DISCHARGE, Phase.HOLD, Phase.REST, Phase.LEAVE])
def test_a_stop_says_what_charge_is_left(phase):
    bench = instant(CircuitCell(soc=0.3))

    def stop_there(_):
        if bench.samples[-1].phase is phase is bench.samples[-20:][0].phase:
            bench.stop.set()

    end = bench.run(make_protocol((5, 600)), on_progress=stop_there, leave_at=0.5)
    assert end.outcome is Outcome.STOPPED
    assert end.left_at_soc == pytest.approx(bench.cell.soc, abs=0.03)
    assert any("left empty" in text for text in end.warnings) == (bench.cell.soc < 0.1)
    assert (end.excitation_end_s is not None) == (phase is Phase.LEAVE)
