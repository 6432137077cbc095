"""PyBaMM's own solutions, to hold ours against."""

import numpy as np

from station.model.from_pybamm import graded_mesh, import_pybamm
from station.model.grid import sampled_steps


def pybamm_voltage(model, values, steps, start, points=None):
    """The voltage at each second of (current, duration) steps, from these two stoichiometries."""
    pybamm = import_pybamm()
    values = values.copy()
    for side, stoichiometry in zip(("negative", "positive"), start, strict=True):
        where = f"concentration in {side} electrode [mol.m-3]"
        values[f"Initial {where}"] = values[f"Maximum {where}"] * float(stoichiometry)
    values.update({"Current function [A]": "[input]", "Lower voltage cut-off [V]": 1.0})
    mesh = graded_mesh(model, {"r_n": 40, "r_p": 40} | (points or {}))
    simulation = pybamm.Simulation(model, parameter_values=values, **mesh)
    volts = []
    for current_a, duration_s in steps:
        solution = simulation.step(
            duration_s,
            t_interp=sampled_steps([(current_a, duration_s)], 1.0)[0],
            inputs={"Current function [A]": -current_a},
            save=False,
        )
        volts.append(solution["Voltage [V]"].entries[1:])
    return np.concatenate(volts)


def pybamm_capacity_ah(values):
    """Between the set's voltages at 0 and 100 % SOC, by PyBaMM's electrode balance."""
    pybamm = import_pybamm()
    empty, full, _, _ = pybamm.lithium_ion.get_min_max_stoichiometries(values)
    return (full - empty) * values.evaluate(pybamm.LithiumIonParameters().n.Q_init)


def rms_mv(error_v):
    return 1000 * float(np.sqrt(np.mean(np.square(error_v))))
