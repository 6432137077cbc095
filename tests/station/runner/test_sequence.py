from itertools import groupby

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sim_backend.circuit import CircuitCell
from station.runner import expected_duration_s
from station.traces.samples import Outcome, Phase
from tests.station.runner.fakes import CELL, FakeBench, make_protocol


def recovered_edges(bench):
    """The time of the last row before each change of current in the excitation."""
    trace = bench.trace()
    before = np.flatnonzero(np.abs(np.diff(trace.current_a)) > 0.5)
    return trace.time_s[before][trace.time_s[before] >= trace.excitation_start_s]


def true_edges(bench):
    origin_s = bench.cycler.edges[0][0] - bench.cycler.command_s / 2
    return np.array([time_s - origin_s for time_s, _ in bench.cycler.edges[2:]])


def oversleep(bench, at_s, by_s):
    """The host is held up once, in the first wait that reaches this far into the excitation."""
    sleep_until = bench.clock.sleep_until

    def late(deadline_s):
        sleep_until(deadline_s)
        if bench.excitation_s >= at_s:
            bench.clock.sleep_until = sleep_until
            sleep_until(deadline_s + by_s)

    bench.clock.sleep_until = late


def test_the_cell_is_emptied_held_rested_and_excited():
    bench = FakeBench()
    end = bench.run()
    assert (end.outcome, end.reason, end.output_confirmed_off) == (Outcome.COMPLETED, "", True)
    assert not bench.cycler.output_is_on()
    assert [phase for phase, _ in groupby(s.phase for s in bench.samples)] == list(Phase)[:4]
    assert bench.samples[0].current_a == pytest.approx(0, abs=0.005)
    assert bench.rows(Phase.DISCHARGE)[5].current_a == pytest.approx(-2.5, abs=0.01)
    hold, rest = bench.rows(Phase.HOLD), bench.rows(Phase.REST)
    assert [s.voltage_v for s in hold] == pytest.approx([2.5] * len(hold), abs=0.002)
    assert -0.25 <= hold[-1].current_a < -0.2
    assert rest[-1].time_s == end.excitation_start_s
    assert rest[-1].time_s - hold[-1].time_s == pytest.approx(60, abs=1e-6)
    assert not any(sample.limited for sample in bench.samples)


@settings(max_examples=15)
@given(
    durations=st.lists(st.floats(1, 12), min_size=2, max_size=6),
    period_s=st.sampled_from([0.5, 0.7, 1.0]),
    reading_s=st.sampled_from([0.0, 0.005, 0.08]),
    meter=st.booleans(),
)
def test_edges_are_on_time_unstraddled_and_recoverable(durations, period_s, reading_s, meter):
    bench = FakeBench(CircuitCell(soc=0), reading_s=reading_s, meter=meter, thermometer=meter)
    steps = [(5 - 4 * (n % 2), duration_s) for n, duration_s in enumerate(durations)]
    assert bench.run(make_protocol(*steps, period_s=period_s, rest_s=5)).reason == ""
    edges = true_edges(bench)
    assert edges - edges[0] == pytest.approx(np.cumsum([0, *durations[:-1]]), abs=0.02)
    assert recovered_edges(bench) == pytest.approx(edges, abs=1e-6)
    for edge_s, _ in bench.cycler.edges[2:]:
        assert not any(start < edge_s < end for start, end in bench.cycler.spans)
        assert edge_s - max(end for _, end in bench.cycler.spans if end < edge_s) < 0.35


@pytest.mark.parametrize("meter", [False, True])
def test_a_stamp_is_the_middle_of_the_reading_that_gave_the_voltage(meter):
    bench = FakeBench(ideal=True, meter=meter, thermometer=True)
    bench.run()
    origin_s = bench.cycler.edges[0][0] - bench.cycler.command_s / 2
    read_at = {voltage_v: time_s - origin_s for time_s, voltage_v in bench.cycler.voltages.items()}
    measured = [s for s in bench.rows() if s.voltage_v in read_at]
    assert len(measured) == 150
    assert len(bench.rows()) == 152  # and a row for each of the two inner edges
    assert [s.time_s for s in measured] == pytest.approx([read_at[s.voltage_v] for s in measured])


def test_an_edge_row_has_the_voltage_that_the_cell_had_at_the_edge():
    bench = FakeBench(ideal=True, reading_s=0.4)
    set_current, at_edge = bench.cycler.set_current, []
    bench.cycler.command_s = 0
    bench.cycler.set_current = lambda a: (
        at_edge.append(bench.cycler.true_voltage()),
        set_current(a),
    )
    bench.run(make_protocol((5, 20), (0, 5)))
    last, edge = [s for s in bench.rows() if s.current_a > 1][-2:]
    assert abs(last.voltage_v - at_edge[-1]) > 1e-3
    assert edge.voltage_v == pytest.approx(at_edge[-1], abs=5e-5)


def test_the_trace_integrates_to_the_charge_that_the_cell_took():
    bench = FakeBench(CircuitCell(soc=0), ideal=True, reading_s=0.3)
    bench.run(make_protocol((5, 30), (-2, 10), (4, 30), (0, 5)))
    assert bench.trace().charge_ah[-1] == pytest.approx(5 * bench.cell.soc, rel=1e-6)


def test_instant_instruments_give_one_row_a_period():
    bench = FakeBench(reading_s=0, command_s=0)
    end = bench.run()
    assert [s.time_s - end.excitation_start_s for s in bench.rows()] == pytest.approx(range(1, 151))


def test_a_long_period_thins_the_rows_but_not_the_checks():
    bench = FakeBench(reading_s=0, command_s=0)
    bench.run(make_protocol((5, 100), period_s=10))
    assert len(bench.rows()) == 10
    assert np.diff([start for start, _ in bench.cycler.spans]).max() <= 1 + 1e-9


def test_no_rest_is_allowed():
    bench = FakeBench()
    assert bench.run(make_protocol(rest_s=0)).outcome is Outcome.COMPLETED
    assert bench.end.excitation_start_s - bench.rows(Phase.HOLD)[-1].time_s < 0.5


def test_a_slightly_late_edge_is_recorded_where_it_was_and_shifts_no_other():
    bench = FakeBench()
    oversleep(bench, 59.9, 0.3)
    assert bench.run().outcome is Outcome.COMPLETED
    edges = true_edges(bench)
    assert edges[1] - edges[0] > 60.2
    assert edges[2] - edges[0] == pytest.approx(90)
    assert recovered_edges(bench) == pytest.approx(edges)


@pytest.mark.parametrize(
    ("at_s", "by_s", "message"),
    [(59.9, 0.9, "Step 2 started"), (20, 4, "unwatched"), (149.5, 30, "unwatched")],
)
def test_spoiled_timing_is_a_fault(at_s, by_s, message):
    bench = FakeBench()
    oversleep(bench, at_s, by_s)
    end = bench.run()
    assert (end.outcome, bench.cycler.output_is_on()) == (Outcome.FAULT, False)
    assert message in end.reason


def test_a_reading_that_was_held_up_is_not_stamped():
    bench = FakeBench(ideal=True)
    bench.from_excitation(3, lambda m: (bench.cycler.spend(0.6), m)[1], times=1)
    bench.run()
    read_at = {voltage_v: time_s for time_s, voltage_v in bench.cycler.voltages.items()}
    rows = bench.rows()[:10]
    assert [s.time_s for s in rows] == pytest.approx([read_at[s.voltage_v] for s in rows])


def test_a_suspension_that_the_clock_does_not_count_is_a_fault(monkeypatch):
    bench = FakeBench()
    monkeypatch.setattr("station.runner.host.time_asleep_s", lambda: 90 * (bench.excitation_s > 9))
    assert "suspended for 90 s" in bench.run().reason
    assert not bench.cycler.output_is_on()


def test_a_hold_that_never_ends_is_a_fault():
    bench = FakeBench()
    assert "raise max_hold_s" in bench.run(make_protocol(max_hold_s=10)).reason
    assert len(bench.rows(Phase.HOLD)) <= 12


def test_time_left_is_a_fair_forecast_and_then_exact():
    bench = FakeBench(CircuitCell(soc=0.5))
    bench.run()
    total_s = bench.samples[-1].time_s
    assert [p.sample for p in bench.progress] == bench.samples
    assert bench.progress[0].left_s == pytest.approx(total_s, rel=0.25)
    assert expected_duration_s(make_protocol(), CELL, 0.5) == pytest.approx(total_s, rel=0.25)
    for progress in bench.progress:
        assert (progress.excitation_time_s is not None) == (progress.phase is Phase.EXCITATION)
        if progress.phase in (Phase.REST, Phase.EXCITATION):
            assert progress.elapsed_s + progress.left_s == pytest.approx(total_s, abs=0.1)
    assert bench.progress[-1].excitation_time_s == pytest.approx(150, abs=0.1)
