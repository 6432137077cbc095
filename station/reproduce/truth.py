"""The paper's simulated experiment: PyBaMM's DFN of the LG M50, isothermal and without noise.

No estimator may import this module.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from station.model.from_pybamm import SIDES, graded_mesh, import_pybamm
from station.model.grid import sampled_steps
from station.traces.trace import Array, Trace

POINTS = {"x_n": 40, "x_s": 8, "x_p": 40, "r_n": 30, "r_p": 30}
INPUTS = ("eps_s_n", "eps_s_p", "beta_n_0", "beta_p_0")


def with_inputs(nominal: Any) -> Any:
    """Parameter values in which the paper's four parameters are inputs."""
    values, given = nominal.copy(), import_pybamm().InputParameter
    for side, end in zip(SIDES, "np", strict=True):
        values[f"{side} electrode active material volume fraction"] = given(f"eps_s_{end}")
        where = f"concentration in {side.lower()} electrode [mol.m-3]"
        values[f"Initial {where}"] = values[f"Maximum {where}"] * given(f"beta_{end}_0")
    values["Lower voltage cut-off [V]"] = 2.0  # the aged cells start just below 2.5 V
    return values


class PaperCell:
    """The model, built once, with the paper's four parameters as inputs."""

    def __init__(self) -> None:
        pybamm = import_pybamm()
        nominal = pybamm.ParameterValues("Chen2020")
        empty_n, _, _, empty_p = pybamm.lithium_ion.get_min_max_stoichiometries(nominal)
        active = [nominal[f"{side} electrode active material volume fraction"] for side in SIDES]
        self.new: Array = np.array([*active, empty_n, empty_p], dtype=float)
        values = with_inputs(nominal)
        values["Current function [A]"] = pybamm.InputParameter("discharge_a")
        model = pybamm.lithium_ion.DFN()
        simulation = pybamm.Simulation(model, parameter_values=values, **graded_mesh(model, POINTS))
        simulation.build()
        self._model = simulation.built_model
        self._solver = pybamm.IDAKLUSolver(rtol=1e-6, atol=1e-7)

    def trace(
        self, steps: Sequence[tuple[float, float]], parameters: Array, period_s: float = 1.0
    ) -> Trace:
        """A log of (current, duration) steps, from equilibrium."""
        inputs = dict(zip(INPUTS, parameters, strict=True))
        solution: Any = None
        volts = []
        rest = (0.0, period_s)  # gives the row at time zero
        for current_a, duration_s in [rest, *steps]:
            time_s, _ = sampled_steps([(current_a, duration_s)], period_s)
            solution = self._solver.step(
                solution,
                self._model,
                time_s[-1],
                t_interp=time_s,
                inputs=inputs | {"discharge_a": -current_a},
                save=False,
            )
            volts.append(solution["Voltage [V]"].entries[1:])
        return Trace(*sampled_steps(steps, period_s), np.concatenate(volts), source="the DFN")
