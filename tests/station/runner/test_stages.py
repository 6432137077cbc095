"""Steps that the cell ends, what is refused of them, their exports, and scaling."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols import Protocol, load_protocol, shipped_names
from sim_backend import CircuitCell, SimulatedCell
from sim_backend.chemistry import import_pybamm
from station.errors import InputError
from station.files.exports.step_table import cycler_rows, pybamm_steps
from station.runner import check_protocol, expected_duration_s, fit_protocol
from station.traces.samples import Outcome
from tests.station.runner.fakes import CELL, FakeBench

C_20 = {"c_rate": 0.05}
TO_FULL = {"c_rate": 0.7, "hold_voltage_v": 4.2, "until_current": C_20}
MIXED = (
    {"c_rate": 1, "until_charge_ah": 0.5},
    {"c_rate": 0.7, "until_voltage_v": 3.7},
    {"c_rate": 0.5, "hold_voltage_v": 3.7, "until_current": {"c_rate": 0.2}},
    {"c_rate": 0, "duration_s": 30},
    {"c_rate": -1, "until_voltage_v": 3.2, "duration_s": 3000},
)


def protocol_of(*steps, **keys):
    return Protocol(steps=steps, conditioning={"rest_s": 5, "hold_until": C_20}, **keys)


def run(*steps, **keys):
    bench = FakeBench(CircuitCell(soc=0), ideal=True)
    assert bench.run(protocol_of(*steps, **keys)).reason == ""
    return bench


def limited_to(**limits):
    return CELL.model_copy(update={"limits": CELL.limits.model_copy(update=limits)})


@pytest.mark.parametrize("period_s", [0.5, 1, 10])
def test_a_step_ends_at_its_voltage_and_that_reading_is_a_row(period_s):
    rows = run({"c_rate": 1, "until_voltage_v": 3.5}, sample_period_s=period_s).rows()
    assert rows[-2].voltage_v < 3.5 <= rows[-1].voltage_v < 3.502
    assert {row.current_a for row in rows} == {5}


def test_a_step_may_end_at_the_cells_own_limit_and_never_passes_it():
    bench = run({"c_rate": 0.7, "until_voltage_v": 4.2}, {"c_rate": -0.7, "until_voltage_v": 2.5})
    assert max(bench.cycler.voltages.values()) == pytest.approx(4.2, abs=1e-9)
    assert bench.rows()[-1].voltage_v == pytest.approx(2.5, abs=1e-9)


def test_a_step_ends_on_its_charge():
    bench = run({"c_rate": 1, "until_charge_ah": 0.5}, {"c_rate": -0.5, "until_charge_ah": 0.2})
    assert 5 * bench.cell.soc == pytest.approx(0.3, abs=0.003)


def test_a_hold_ends_on_its_current():
    rows = run({"c_rate": 1, "hold_voltage_v": 3.3, "until_current": C_20}).rows()
    assert rows[0].current_a == 5
    assert (rows[-1].current_a, rows[-1].voltage_v) == pytest.approx((0.25, 3.3), abs=0.005)
    assert not any(row.limited for row in rows)


def test_the_first_condition_ends_a_step_and_timed_steps_count_from_there():
    bench = run(
        {"c_rate": 1, "until_voltage_v": 4.0, "duration_s": 20},
        {"c_rate": 0.5, "until_voltage_v": 2.6, "duration_s": 500},
        {"c_rate": 0.2, "duration_s": 10},
    )
    assert bench.end.excitation_end_s - bench.end.excitation_start_s == pytest.approx(31, abs=0.2)


def test_a_hold_whose_current_never_falls_is_a_fault(monkeypatch):
    monkeypatch.setattr("protocols.stages.MAX_HOLD_S", 30)
    end = FakeBench(CircuitCell(soc=0)).run(protocol_of(TO_FULL | {"hold_voltage_v": 3.3}))
    assert end.outcome is Outcome.FAULT
    assert "After 30 s at 3.3 V in step 1" in end.reason


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([{"c_rate": 1, "until_voltage_v": 4.3}], "4.3 V in step 1, outside"),
        ([TO_FULL | {"hold_voltage_v": 4200}], "outside the 2.5 to 4.2 V"),
        ([TO_FULL, {"c_rate": -1, "until_voltage_v": 2}], "2 V in step 2, outside"),
        ([TO_FULL, {"c_rate": -1, "until_voltage_v": 4.2}], "sign of the current"),
        ([TO_FULL, TO_FULL | {"hold_voltage_v": 3.6}], "already above"),
        ([TO_FULL | {"c_rate": -1, "hold_voltage_v": 3.8}], "already below"),
        ([TO_FULL, {"c_rate": 1, "duration_s": 600}], "By step 2.*holds 5 Ah"),
        ([TO_FULL | {"c_rate": 0.01}], "Lower until_current"),
        ([TO_FULL | {"until_current": {"current_a": 1e-4}}], "could never end"),
        ([{"c_rate": 1, "hold_voltage_v": 3.3, "until_charge_ah": 2}], "could never end"),
        ([{"c_rate": 1, "until_charge_ah": 500}], "holds 5 Ah"),
        ([{"c_rate": -1, "until_charge_ah": 1}], "from an empty cell"),
        ([{"c_rate": -1, "until_voltage_v": 2.6}], "only discharges"),
        ([{"current_a": 0.005, "until_voltage_v": 4}], "7 days"),
        ([TO_FULL | {"c_rate": 2}], "charges at 10 A in step 1"),
    ],
)
def test_a_step_that_could_never_end_or_leaves_the_limits_gets_no_current(steps, message):
    with pytest.raises(InputError, match=message):
        check_protocol(protocol_of(*steps), CELL)
    bench = FakeBench()
    assert bench.run(protocol_of(*steps)).outcome is Outcome.FAULT
    assert (bench.cycler.edges, bench.samples) == ([], [])


def test_a_cycles_currents_are_checked_too():
    with pytest.raises(InputError, match="10 A in the measuring discharge"):
        check_protocol(protocol_of(TO_FULL, cycle={"discharge": {"c_rate": 2}}), CELL)


def test_pybamm_runs_the_exported_steps_as_the_station_does():
    pybamm, protocol = import_pybamm(), protocol_of(*MIXED)
    bench = FakeBench(SimulatedCell("", soc=0.05, spread=False), reading_s=0, ideal=True)
    end = bench.run(protocol)
    assert end.reason == ""
    solution = pybamm.Simulation(
        pybamm.lithium_ion.DFN({"thermal": "lumped", "heat of mixing": "false"}),
        parameter_values=pybamm.ParameterValues("Chen2020"),
        experiment=pybamm.Experiment(pybamm_steps(protocol, CELL)),
    ).solve(initial_soc=0.05)
    ours = bench.trace().charge_ah
    theirs = -solution["Discharge capacity [A.h]"].entries
    assert np.ptp(ours) == pytest.approx(np.ptp(theirs), rel=0.01)
    assert ours[-1] == pytest.approx(theirs[-1], abs=0.02)
    assert end.duration_s == pytest.approx(solution.t[-1], rel=0.02)
    assert expected_duration_s(protocol, CELL, 0.05) == pytest.approx(end.duration_s, rel=0.4)


def test_a_step_table_carries_every_ending():
    timed_hold = {"c_rate": 0.5, "hold_voltage_v": 3.9, "duration_s": 60}
    columns = ("Mode", "Current / A", "Hold voltage / V", "End time / s", "End voltage / V")
    rows = cycler_rows(protocol_of(*MIXED[:3], timed_hold), CELL)[3:]
    assert [
        [row[key] for key in (*columns, "End current / A", "End charge / Ah")] for row in rows
    ] == [
        ["CC charge", 5, None, None, 4.2, None, 0.5],
        ["CC charge", 3.5, None, None, 3.7, None, None],
        ["CC charge", 2.5, None, None, 3.7, None, None],
        ["CV charge", None, 3.7, 7200, None, 1, None],
        ["CC-CV charge", 2.5, 3.9, 60, None, None, None],
    ]


def test_what_pybamms_strings_cannot_say_is_refused():
    with pytest.raises(InputError, match="ends a hold on a charge"):
        pybamm_steps(protocol_of(TO_FULL | {"until_charge_ah": 1}), CELL)


@given(st.sampled_from(shipped_names()), st.floats(0.1, 6), st.floats(0.1, 6))
def test_a_shipped_protocol_is_scaled_to_any_limits_with_its_charge(name, charge_a, discharge_a):
    cell, shipped = (
        limited_to(max_charge_a=charge_a, max_discharge_a=discharge_a),
        load_protocol(name),
    )
    fitted, note = fit_protocol(shipped, cell)
    check_protocol(fitted, cell)
    assert (note is None) == (fitted is shipped)
    assert fit_protocol(fitted, cell) == (fitted, None)
    passed = [[a * s for a, s in each.excitation(5)] for each in (fitted, shipped)]
    assert passed[0] == pytest.approx(passed[1], rel=0.01)


def test_scaling_says_so_and_leaves_a_users_protocol_alone():
    cell = limited_to(max_charge_a=2.5)
    fitted, note = fit_protocol(load_protocol("default"), cell)
    assert (fitted.name, fitted.excitation(5)[0]) == ("default", (2.5, 240))
    assert "2.5 A in charge" in note and "20 min" in note
    mine = protocol_of({"c_rate": 1, "duration_s": 60}, name="default")
    assert fit_protocol(mine, cell) == (mine, None)


def test_only_timed_steps_have_a_fixed_excitation():
    with pytest.raises(InputError, match="depend on the cell"):
        protocol_of(*MIXED).excitation(5)
