"""Conservation laws, limits with known answers, and invariances."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from station.model import load_cell_type
from station.model.balance import Balance
from station.model.cell_type import Table
from station.model.diffusion import lagged, surface_weights
from station.model.drive import make_drive
from station.model.electrolyte import SEPARATOR_ZONES, ZONES, ElectrolyteMesh
from station.model.grid import coarse_grid, coarse_rows, mean_currents, sampled_steps
from station.model.ocp import ocp_curve
from station.model.porous import PorousCorrection
from station.model.spme import ElectrodeState, voltage
from tests.station.model.helpers import STEPS, empty, our_voltage

CELL = load_cell_type()
HALF_FULL = tuple(map(float, Balance.new(CELL).stoichiometries(3.75)))
profiles = st.lists(
    st.tuples(st.integers(-50, 50).map(lambda a: a / 10), st.integers(2, 90)),
    min_size=1,
    max_size=6,
)
ratios = st.floats(0.6, 1.1)


def charge_as(time_s, current_a):
    return np.diff(time_s) @ current_a[1:]


@given(profiles)
def test_salt_is_conserved(steps):
    time_s, current_a = sampled_steps(steps, 2.0)
    salt = ElectrolyteMesh(CELL).solve(np.diff(time_s, prepend=0), current_a)
    counts = np.array([ZONES, SEPARATOR_ZONES, ZONES])
    layers = CELL.negative, CELL.separator, CELL.positive
    pores = np.repeat([layer.thickness_m * layer.porosity for layer in layers] / counts, counts)
    assert salt @ pores / pores.sum() == pytest.approx(1, abs=1e-10)


def test_many_electrolytes_solved_at_once_do_not_mix():
    currents_a, step_s = np.random.default_rng(0).uniform(-5, 5, (3, 20)), np.full(20, 10.0)
    mesh = ElectrolyteMesh(CELL)
    each = np.array([mesh.solve(step_s, row) for row in currents_a])
    assert mesh.solve_many(step_s, currents_a) == pytest.approx(each)


@given(profiles)
def test_a_rested_cell_is_at_the_open_circuit_voltage_of_the_charge_passed(steps):
    log = sampled_steps(steps, 5.0)
    time_s = np.append(log[0], log[0][-1] + np.geomspace(1, 2e4, 60))
    drive = make_drive(CELL, time_s, np.append(log[1], np.zeros(60)))
    balance = Balance.new(CELL)
    expected_v = balance.voltage(HALF_FULL[0] + charge_as(*log) / 3600 / balance.negative_ah)
    final_v = voltage(CELL, drive, *map(ElectrodeState, HALF_FULL))[-1]
    assert final_v == pytest.approx(expected_v, abs=1e-5)


@given(profiles.filter(lambda steps: any(amperes for amperes, _ in steps)), st.booleans())
def test_a_closed_cycle_gives_out_no_energy(steps, porous):
    cycle = [*steps, *((-amperes, seconds) for amperes, seconds in steps)]
    volts = our_voltage(CELL, cycle, HALF_FULL, porous)
    assert volts @ sampled_steps(cycle, 1.0)[1][1:] > 0


@pytest.mark.parametrize("diffusion_time_s", [30.0, 1000.0, 7000.0])
def test_a_steady_current_puts_a_spheres_surface_ahead_by_r2_over_15d(diffusion_time_s):
    lags_a = lagged(np.array([0, 1e7]), np.ones(2))
    lead_as = 3600 * lags_a[-1] @ surface_weights(diffusion_time_s)
    assert lead_as == pytest.approx(diffusion_time_s / 15, rel=1e-4)


def test_at_short_times_a_sphere_follows_the_semi_infinite_solution():
    time_s, diffusion_time_s = np.array([0, 1, 2, 5.0]), 7000.0
    lags_a = lagged(np.diff(time_s, prepend=0), np.ones(4))
    surface_as = time_s + 3600 * lags_a @ surface_weights(diffusion_time_s)
    expected = (2 * np.sqrt(diffusion_time_s * time_s / np.pi) + time_s) / 3
    assert surface_as == pytest.approx(expected, rel=2e-3)


@given(st.lists(st.tuples(st.floats(0, 100), st.floats(-5, 5)), min_size=1, max_size=40))
def test_the_scan_of_lags_equals_the_recurrence(rows):
    step_s, current_a = np.array(rows).T
    lag, expected = 0.0, []
    for seconds, amperes in rows:
        lag = amperes + (lag - amperes) * np.exp(-seconds / 30)
        expected.append(lag)
    assert lagged(step_s, current_a, np.array([30.0]))[:, 0] == pytest.approx(expected, abs=1e-9)


@given(profiles, st.sampled_from([0.3, 1.0, 7.0]))
def test_coarse_grids_conserve_charge(steps, period_s):
    time_s, current_a = sampled_steps(steps, period_s)
    passed_as = pytest.approx(sum(amperes * seconds for amperes, seconds in steps), abs=1e-6)
    times, currents = coarse_grid(time_s, current_a, 1.0, 20.0)
    rows = coarse_rows(time_s, current_a, 1.0, 20.0)
    assert np.all(np.diff(times) > 0)
    assert charge_as(times, currents) == passed_as
    assert charge_as(time_s[rows], mean_currents(time_s, current_a, rows)) == passed_as


@pytest.mark.parametrize("porous", [False, True])
def test_the_voltage_does_not_depend_on_the_sampling(porous):
    sparse, dense = (our_voltage(CELL, STEPS, empty(CELL), porous, period_s=s) for s in (10, 0.5))
    assert sparse == pytest.approx(dense[19::20], abs=1e-6)


def test_added_resistance_is_ohms_law_and_a_stack_of_states_is_each_alone():
    drive, (start_n, start_p) = make_drive(CELL, *sampled_steps(STEPS, 5.0)), empty(CELL)

    def volts(ratio, ohm=0.0):
        negative = ElectrodeState(start_n, ratio, ratio, ratio)
        return voltage(CELL, drive, negative, ElectrodeState(start_p, diffusivity=ratio), ohm)

    assert volts(1.0, 0.01) - volts(1.0) == pytest.approx(0.01 * drive.current_a)
    assert volts(np.array([[1.0], [0.7]])) == pytest.approx(np.array([volts(1.0), volts(0.7)]))


def test_a_new_lg_m50_has_the_published_balance():
    assert empty(CELL) == pytest.approx((0.0263, 0.854), abs=1e-4)
    assert Balance.new(CELL).capacity_ah == pytest.approx(5.153, abs=1e-3)


def aged(negative, positive, lithium):
    new = Balance.new(CELL)
    return Balance(
        CELL, new.negative_ah * negative, new.positive_ah * positive, new.lithium_ah * lithium
    )


@given(ratios, ratios, ratios, st.floats(2.5, 4.2))
def test_stoichiometries_give_the_voltage_and_hold_all_the_lithium(n, p, lithium, voltage_v):
    balance = aged(n, p, lithium)
    x, y = balance.stoichiometries(voltage_v)
    assert balance.voltage(x) == pytest.approx(voltage_v, abs=1e-4)
    assert x * balance.negative_ah + y * balance.positive_ah == pytest.approx(balance.lithium_ah)


@given(ratios)
def test_losing_the_same_share_of_everything_loses_that_share_of_capacity(ratio):
    expected_ah = ratio * Balance.new(CELL).capacity_ah
    assert aged(ratio, ratio, ratio).capacity_ah == pytest.approx(expected_ah)


def test_capacity_falls_with_lithium_and_many_cells_are_each_alone():
    lithium = np.linspace(1, 0.6, 9)
    capacities_ah = aged(1, 1, lithium).capacity_ah
    assert np.all(np.diff(capacities_ah) < 0)
    each_ah = [float(aged(1, 1, one).capacity_ah) for one in lithium]
    assert capacities_ah == pytest.approx(each_ah)


@given(st.lists(st.floats(0.001, 1), min_size=2, max_size=20))
def test_a_falling_table_gives_a_falling_curve_through_its_points(drops_v):
    x, y = np.linspace(0.1, 0.9, len(drops_v)), 4 - np.cumsum(drops_v)
    curve = ocp_curve(Table(x=tuple(x), y=tuple(y)))
    assert curve(x) == pytest.approx(y)
    assert np.all(np.diff(curve(np.linspace(-0.2, 1.2, 500))) < 0)


def test_the_rounding_of_a_dense_table_does_not_reach_its_slope():
    x = np.linspace(0.1, 0.9, 1000)
    curve = ocp_curve(Table(x=tuple(x), y=tuple(np.round((4 - 0.15 * x) / 3e-4) * 3e-4)))
    assert curve(x) == pytest.approx(4 - 0.15 * x, abs=2e-4)
    assert curve(x[30:-30], 1) == pytest.approx(-0.15, abs=0.03)


@pytest.mark.parametrize("kinetics", [1.0, 0.3, 0.1, 0.02])
@pytest.mark.parametrize("porosity", [1.0, 0.8])
def test_the_porous_correction_stays_small_however_slow_the_kinetics(kinetics, porosity):
    time_s, current_a = sampled_steps([(5.0, 480), (0.0, 60), (5.0, 60), (-5.0, 30)], 1.0)
    correction = PorousCorrection(load_cell_type(), time_s, current_a, 0 * time_s + 298.15)
    states = (ElectrodeState(start, 0.85, kinetics) for start in (0.03, 0.72))
    assert np.abs(correction(*states, porosity=porosity)).max() < 0.04
