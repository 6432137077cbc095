import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sim_backend import Ageing, SimulatedCell
from sim_backend.chemistry import import_pybamm
from sim_backend.terminals import OPEN_CIRCUIT, CellError, Drive
from station.model.from_pybamm import graded_mesh

WORN = Ageing(0.12, 0.08, 0.05, 0.006, kinetics=0.3, diffusivity=0.2, porosity=0.1)


def current(amps):
    return Drive(0, amps, amps)


def voltages(cell, currents_a, step_s=1.0):
    return np.array([cell.step(current(amps), step_s).voltage_v for amps in currents_a])


def test_a_nominal_cell_is_chen2020():
    truth = SimulatedCell("A", spread=False).truth
    assert (truth.soh_percent, truth.eps_s_n, truth.eps_s_p) == pytest.approx((100, 0.75, 0.665))
    assert (truth.capacity_ah, truth.beta_p_0) == pytest.approx((5.153, 0.854), abs=5e-4)
    assert truth.beta_n_0 == pytest.approx(0.0263, abs=1e-4)


@pytest.mark.parametrize(("level", "soh"), [(5, 91.6), (10, 83.5), (20, 74.2)])
def test_the_papers_levels_have_their_capacities(level, soh):
    cell = SimulatedCell("A", Ageing.paper_level(level), spread=False)
    assert cell.truth.soh_percent == pytest.approx(soh, abs=0.05)


def test_the_true_capacity_is_what_the_cell_takes_between_its_limits():
    cell = SimulatedCell("A", WORN, soc=0)
    assert cell.step(OPEN_CIRCUIT, 0).voltage_v == pytest.approx(2.5, abs=1e-4)
    assert cell.step(Drive(4.2, 0, 2), 100_000).voltage_v == pytest.approx(4.2, abs=1e-4)
    assert cell.charge_ah == pytest.approx(cell.truth.capacity_ah, rel=1e-3)


def test_lithium_moved_equals_the_integral_of_current():
    cell, draws = SimulatedCell("A", WORN, soc=0.5), np.random.default_rng(1)
    start_ah, passed_ah = cell.charge_ah, 0.0
    for amps, duration_s in zip(draws.uniform(-5, 5, 12), draws.uniform(0, 90, 12), strict=True):
        cell.step(current(amps), duration_s)
        passed_ah += amps * duration_s / 3600
    assert cell.charge_ah - start_ah == pytest.approx(passed_ah, abs=1e-6)


def test_it_agrees_with_a_finely_meshed_pybamm_experiment():
    pybamm = import_pybamm()
    model = pybamm.lithium_ion.DFN({"thermal": "lumped", "heat of mixing": "false"})
    values = pybamm.ParameterValues("Chen2020")
    values.set_initial_state(0.02)
    steps = [5, 0, -5, 5]
    solution = pybamm.Simulation(
        model,
        parameter_values=values,
        experiment=pybamm.Experiment([pybamm.step.current(-a, duration=30) for a in steps]),
        **graded_mesh(model, {"x_n": 30, "x_s": 10, "x_p": 30, "r_n": 100, "r_p": 100}, 2.3),
    ).solve()
    cell = SimulatedCell("A", soc=0.02, spread=False)
    expected = solution["Voltage [V]"](np.arange(1, 121) - 1e-6)
    assert voltages(cell, np.repeat(steps, 30)) == pytest.approx(expected, abs=1e-3)
    kelvin = solution["Volume-averaged cell temperature [K]"].entries[-1]
    assert kelvin > 298.5
    assert cell.step(current(5), 0).temperature_c + 273.15 == pytest.approx(kelvin, abs=0.01)


def test_how_often_it_is_read_does_not_matter():
    often = voltages(SimulatedCell("A"), [5] * 400 + [-2] * 100, 0.25)
    cell = SimulatedCell("A")
    cell.step(current(5), 100, last=True)
    assert cell.step(current(-2), 25).voltage_v == pytest.approx(often[-1], abs=3e-5)


@pytest.mark.parametrize(("ageing", "soc"), [(None, 0.1), (WORN, 1.0)])
def test_a_source_passes_between_constant_current_and_constant_voltage(ageing, soc):
    cell = SimulatedCell("A", ageing, soc=soc)
    for drive, first_a in ((Drive(2.5, -2.5, 2.5), -2.5), (Drive(4.2, 0, 5), 5)):
        states = [cell.step(drive, 5) for _ in range(2000)]
        assert states[0].current_a == pytest.approx(first_a)
        assert abs(states[-1].current_a) < 0.05
        assert all(2.5 - 1e-4 < state.voltage_v < 4.2 + 1e-4 for state in states)


def test_any_drive_inside_the_window_can_follow_any_other():
    cell, draws = SimulatedCell("A", WORN, soc=0, ambient_c=5), random.Random(1)
    for _ in range(40):
        target_v, limit_a = draws.choice([2.5, 3.0, 3.3]), draws.choice([1e-6, 1e-3, 2.5, 7])
        drive = Drive(target_v, draws.choice([0, -limit_a]), limit_a)
        state = cell.step(drive, draws.choice([0, 1e-3, 30]), last=True)
        assert drive.is_in_current_limit(state.current_a) or abs(state.voltage_v - target_v) < 1e-4


def test_a_serial_is_always_the_same_cell_and_serials_differ_a_little():
    capacities = [SimulatedCell(f"S{n}").truth.capacity_ah for n in range(40)]
    assert 0.002 < np.std(capacities) / np.mean(capacities) < 0.01
    assert SimulatedCell(" s7 ").truth.capacity_ah == capacities[7]
    aged = SimulatedCell("S7", WORN).truth
    assert aged.soh_percent == pytest.approx(100 * aged.capacity_ah / capacities[7])


def test_added_resistance_drops_its_voltage_and_slow_kinetics_drop_more():
    def first_v(**ageing):
        return SimulatedCell("A", Ageing(**ageing)).step(current(5), 0).voltage_v

    assert first_v(resistance_ohm=0.006) - first_v() == pytest.approx(0.03, abs=1e-5)
    assert first_v(kinetics=0.5) - first_v() > 0.03


def test_a_film_resists_and_hysteresis_parts_the_resting_voltages():
    both = {"film_nm": 200, "hysteresis_v": 0.08}

    def rests_v(soc, **ageing):
        """At one charge, after a charge and after a discharge."""
        cell, found = SimulatedCell("A", Ageing(**ageing), soc=soc - 0.15, spread=False), []
        for amps, hours in ((2.5, 0.3), (0, 3), (2.5, 0.3), (-2.5, 0.3), (0, 3)):
            found.append(cell.step(current(amps), 3600 * hours).voltage_v)
        return found[1] - found[4]

    assert abs(rests_v(0.2)) < 0.002
    assert rests_v(0.2, **both) == pytest.approx(0.08 * (0.15 + 0.85 * 0.8**4), rel=0.15)
    assert rests_v(0.75, **both) < 0.02
    plain, filmed = (SimulatedCell("A", age, soc=1) for age in (None, Ageing(**both)))
    assert filmed.truth.capacity_ah == plain.truth.capacity_ah
    drops_v = [cell.step(current(-5), 0).voltage_v for cell in (plain, filmed)]
    # 200 nm of 200 kOhm m, over the particles' 3.36 m2, and a little more for the filled pores.
    assert 0.0119 < (drops_v[0] - drops_v[1]) / 5 < 0.016


def test_cells_on_threads_do_not_disturb_each_other():
    def run(serial):
        return voltages(SimulatedCell(serial), [5, 5, -3, -3, 0, 2]).tolist()

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(run, "ABCD"))
    assert np.array(together) == pytest.approx(np.array([run(serial) for serial in "ABCD"]))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"ageing": Ageing(lam_p=0.3)}, "lower lam_p or raise lli"),
        ({"ageing": Ageing(lli=0.25), "parameter_set": "Mohtat2020"}, "lower lli or raise lam_p"),
        ({"ageing": Ageing(film_nm=400, porosity=0.5)}, "lower film_nm"),
        ({"soc": 10}, "from 0 to 1"),
        ({"ambient_c": 298}, "degC"),
        ({"parameter_set": "Chen"}, "no parameter set"),
        ({"parameter_set": "Sulzer2019"}, "not a lithium-ion cell"),
    ],
)
def test_an_impossible_cell_is_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        SimulatedCell("A", **arguments)


def test_a_set_without_thermal_parameters_is_simulated_too():
    cell = SimulatedCell("A", soc=0.5, parameter_set="Prada2013")
    state = cell.step(current(2), 60)
    assert 3.25 < state.voltage_v < 3.5
    assert state.temperature_c > 25


@pytest.mark.parametrize("amps", [-5, 400])
def test_abuse_is_a_cell_error_after_which_the_cell_can_rest(amps):
    cell = SimulatedCell("A")
    with pytest.raises(CellError):
        cell.step(current(amps), 3600)
    assert 1.5 < cell.step(OPEN_CIRCUIT, 60).voltage_v < 4.2
