"""Our SPMe against PyBaMM's, and the porous-electrode correction against its DFN."""

import casadi
import numpy as np
import pytest

from station.model import load_cell_type
from station.model.balance import Balance
from station.model.drive import make_drive
from station.model.from_pybamm import cell_type_from_pybamm, import_pybamm
from station.model.grid import sampled_steps
from station.model.spme import ElectrodeState, voltage
from station.model.symbolic import symbolic_algebra
from tests.station.model.helpers import STEPS, empty, our_voltage
from tests.station.model.oracle import pybamm_capacity_ah, pybamm_voltage, rms_mv

pybamm = import_pybamm()
CELL = load_cell_type()


def casadi_voltage(cell, steps, start):
    drive, symbol = make_drive(cell, *sampled_steps(steps, 1.0)), casadi.MX.sym("start", 2)
    states = ElectrodeState(symbol[0]), ElectrodeState(symbol[1])
    volts = voltage(cell, drive, *states, algebra=symbolic_algebra(cell))
    return casadi.Function("volts", [symbol], [volts])(start).full().ravel()[1:]


@pytest.mark.parametrize(
    ("name", "steps", "start_v"),
    [
        ("Chen2020", [(5.0, 600)], 2.5),
        ("Chen2020", STEPS, 2.5),
        ("Chen2020", [(-5.0, 3000)], 4.1),
        ("Marquis2019", [(0.68, 600)], 3.105),
    ],
    ids=["charge", "steps", "discharge", "pouch cell"],
)
def test_both_forms_of_the_spme_are_within_2_mv_of_pybamms_at_1c(name, steps, start_v):
    cell = load_cell_type(name)
    start = [float(x) for x in Balance.new(cell).stoichiometries(start_v)]
    theirs = pybamm_voltage(pybamm.lithium_ion.SPMe(), pybamm.ParameterValues(name), steps, start)
    numeric = our_voltage(cell, steps, start)
    assert rms_mv(numeric - theirs) < 2
    assert casadi_voltage(cell, steps, start) == pytest.approx(numeric, abs=1e-9)


def test_temperature_acts_as_in_pybamm():
    values = pybamm.ParameterValues("OKane2022")  # its diffusivities follow temperature too
    values.update({"Ambient temperature [K]": 313.15, "Initial temperature [K]": 313.15})
    for key in ("Electrolyte diffusivity [m2.s-1]", "Electrolyte conductivity [S.m-1]"):
        values[key] = (lambda rate: lambda c, kelvin: rate(c, 298.15))(values[key])
    cell = load_cell_type("OKane2022")
    theirs = pybamm_voltage(pybamm.lithium_ion.SPMe(), values, STEPS, empty(cell))
    assert rms_mv(our_voltage(cell, STEPS, empty(cell), celsius=40.0) - theirs) < 2
    assert rms_mv(our_voltage(cell, STEPS, empty(cell)) - theirs) > 20


@pytest.mark.parametrize(("active", "steps"), [(1.0, [(5.0, 600)]), (0.8, STEPS)])
def test_the_porous_correction_takes_the_spme_to_the_dfn(active, steps):
    values = pybamm.ParameterValues("Chen2020")
    for side in ("Negative", "Positive"):
        values[f"{side} electrode active material volume fraction"] *= active
    cell, start = cell_type_from_pybamm(values, "worn", ""), empty(CELL)
    dfn_v = pybamm_voltage(pybamm.lithium_ion.DFN(), values, steps, start)
    corrected_mv = rms_mv(our_voltage(cell, steps, start, porous=True) - dfn_v)
    assert corrected_mv < 1.5
    assert corrected_mv < rms_mv(our_voltage(cell, steps, start) - dfn_v) / 3


@pytest.mark.parametrize("name", ["Chen2020", "Prada2013", "Mohtat2020", "Ai2020"])
def test_capacity_is_that_of_pybamms_electrode_balance(name):
    theirs = pybamm_capacity_ah(pybamm.ParameterValues(name))
    assert Balance.new(load_cell_type(name)).capacity_ah == pytest.approx(theirs, rel=1e-4)


def test_the_shipped_cell_is_chen2020():
    fresh = cell_type_from_pybamm(pybamm.ParameterValues("Chen2020"), "fresh", "")
    assert fresh.electrode_capacities_ah == pytest.approx(CELL.electrode_capacities_ah)
    assert fresh.lithium_ah == pytest.approx(CELL.lithium_ah)
    steps = [*STEPS, (2.5, 5000)]
    gap_v = our_voltage(fresh, steps, empty(fresh)) - our_voltage(CELL, steps, empty(CELL))
    assert np.abs(gap_v).max() < 1e-4
