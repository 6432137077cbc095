"""Simulated LG M50 cells of known health, on PyBaMM's DFN, for `accuracy.py`.

A matched cell has Chen2020's physics, as the estimator's cell type has, and starts from rest. A
mismatched one has other potentials and rates, a diffusivity that varies with stoichiometry,
potentials that change shape with age, and a discharge shortly before its test.

Ageing paths are drawn more widely than the estimator's prior expects: any of the three losses may
lead.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq

from sim_backend.chemistry import import_pybamm, load_chemistry
from station import Trace

pybamm = import_pybamm()
CHEN = load_chemistry("Chen2020")
SIDES = {"n": "Negative", "p": "Positive"}
WAVES = (9.0, 23.0, 47.0)  # ripples on each potential, in radians per unit of stoichiometry
AGES = 3  # tests of each cell after its reference

Values = dict[str, float]


def potential(side: str, x: Any, values: dict[str, Any]) -> Any:
    """An electrode's open-circuit potential, for numbers or for PyBaMM's symbols."""
    # Losing silicon shortens the sloping start of the negative's curve.
    at = x * (1 + values["silicon"] * np.exp(-x / 0.2)) if side == "n" else x
    ripples = (
        values[f"ripple {side} {k}"] * np.sin(k * x + values[f"phase {side} {k}"]) for k in WAVES
    )
    return CHEN.values[f"{SIDES[side]} electrode OCP [V]"](at) + sum(ripples)


@dataclass(frozen=True)
class Cell:
    """Ratios to Chen2020, unless named otherwise in `new_cell`."""

    values: Values
    matched: bool

    def amounts_ah(self) -> tuple[float, float, float]:
        """Both electrodes' capacities, and the lithium."""
        lithium_ah = CHEN.negative.lithium_ah + CHEN.positive.lithium_ah
        return (
            CHEN.negative.capacity_ah * self.values["active n"],
            CHEN.positive.capacity_ah * self.values["active p"],
            lithium_ah * self.values["lithium"],
        )

    def stoichiometries(self, soc: float) -> tuple[float, float]:
        negative_ah, positive_ah, lithium_ah = self.amounts_ah()
        x = self._negative_at(CHEN.min_voltage_v) + soc * self.capacity_ah / negative_ah
        return x, (lithium_ah - x * negative_ah) / positive_ah

    @property
    def capacity_ah(self) -> float:
        span = self._negative_at(CHEN.max_voltage_v) - self._negative_at(CHEN.min_voltage_v)
        return span * self.amounts_ah()[0]

    def health(self, new: Cell) -> Values:
        """The truth, under the names of a result's quantities."""
        lost = 100 * (1 - np.divide(self.amounts_ah(), new.amounts_ah()))
        losses = dict(zip(("lam_n_percent", "lam_p_percent", "lli_percent"), lost, strict=True))
        return {"soh_percent": 100 * self.capacity_ah / new.capacity_ah, **losses}

    def _negative_at(self, voltage_v: float) -> float:
        negative_ah, positive_ah, lithium_ah = self.amounts_ah()

        def excess_v(x: float) -> float:
            y = (lithium_ah - x * negative_ah) / positive_ah
            return float(
                potential("p", y, self.values) - potential("n", x, self.values) - voltage_v
            )

        return float(brentq(excess_v, 0, 1.3))


def new_cell(rng: np.random.Generator, matched: bool) -> Cell:
    def spread(own: float, of_type: float) -> float:
        return float(np.exp(rng.normal(0, own if matched else np.hypot(own, of_type))))

    other = 0.0 if matched else 1.0
    values = {
        "lithium": spread(0.008, 0.01),
        "ohm": rng.uniform(0.0005, 0.005),
        "porosity": spread(0.02, 0.03),
        "silicon": other * rng.normal(0, 0.05),
    }
    for side in SIDES:
        values[f"active {side}"] = spread(0.008, 0.01)
        values[f"kinetics {side}"] = spread(0.1, 0.35)
        values[f"diffusivity {side}"] = spread(0.05, 0.3)
        values[f"diffusivity slope {side}"] = other * rng.normal(0, 1.5)
        for k in WAVES:
            values[f"ripple {side} {k}"] = other * rng.normal(0, 0.03 / k)
            values[f"phase {side} {k}"] = rng.uniform(0, 2 * np.pi)
    return Cell(values, matched)


def aged_cell(rng: np.random.Generator, new: Cell) -> Cell:
    """A random age along a random path, short of a negative electrode that overfills."""
    age, values = rng.uniform(0.05, 1), dict(new.values)
    lam = {"n": age * rng.uniform(0, 0.22), "p": age * rng.uniform(0, 0.16)}
    # Dead material takes lithium with it, and side reactions take more.
    values["lithium"] *= 1 - 0.4 * sum(lam.values()) - age * rng.uniform(0.01, 0.14)
    values["ohm"] += age * rng.uniform(0, 0.012)
    values["porosity"] *= 1 - age * rng.uniform(0, 0.12)
    for side in SIDES:
        values[f"active {side}"] *= 1 - lam[side]
        values[f"kinetics {side}"] *= 1 - age * rng.uniform(0, 0.45)
        values[f"diffusivity {side}"] *= 1 - age * rng.uniform(0, 0.2)
    if not new.matched:
        # From an even loss to one that is two thirds silicon, which holds a seventh of the charge.
        values["silicon"] += lam["n"] * rng.uniform(0, 2.5)
        for side in SIDES:
            for k in WAVES:
                values[f"ripple {side} {k}"] += age * rng.normal(0, 0.006 / k)
    cell = replace(new, values=values)
    return cell if cell.stoichiometries(1)[0] < 1 else aged_cell(rng, new)


def bench_test(cell: Cell, steps: Sequence[tuple[float, float]], rng: np.random.Generator) -> Trace:
    """The cell's log under (current, duration) steps, through imperfect meters."""
    x, y = cell.stoichiometries(rng.uniform(0, 0.01) if cell.matched else 0.1)
    inputs = cell.values | {"start n": x, "start p": y, "kelvin": rng.normal(298.15, 0.7)}
    inputs["ohm"] += rng.normal(0, 0.0002)
    simulation, solution = _simulation(), None

    def step(current_a: float, duration_s: float, stop_v: float = 0.0) -> Any:
        times = np.arange(round(duration_s) + 1.0)
        now = inputs | {"current": -current_a, "stop": stop_v}
        return simulation.solver.step(
            solution, simulation.built_model, times[-1], t_interp=times, inputs=now, save=False
        )

    if not cell.matched:
        for current_a in (-2.5, -0.5):
            solution = step(current_a, 3000, stop_v=CHEN.min_voltage_v)
            solution.termination = "final time"
            solution = step(0, 60)
        solution = step(0, rng.uniform(600, 1800))
    rows = []
    for current_a, duration_s in [(0.0, 30.0), *steps]:
        solution = step(current_a, duration_s)
        volts = solution["Voltage [V]"].entries[1:]
        celsius = solution["X-averaged cell temperature [C]"].entries[1:]
        rows.append(np.column_stack([np.full(len(volts), current_a), volts, celsius]))
    true = np.vstack(rows)
    read = true * rng.normal(1, [1e-3, 3e-5, 0]) + rng.normal(0, [0, 2e-4, 0.2])
    read += rng.normal(0, [1e-3, rng.uniform(1e-4, 6e-4), 0.03], true.shape)
    return Trace(np.arange(len(true), dtype=float), *read.T)


def cohort(
    steps: Sequence[tuple[float, float]], count: int, matched: bool, seed: int
) -> Iterator[tuple[Trace, Trace, Values]]:
    """`count` times a reference, a later test and the truth. The steps do not change the cells."""
    for number in range(-(-count // AGES)):
        rng = np.random.default_rng([seed, number, matched])
        new = new_cell(rng, matched)
        later = [aged_cell(rng, new) for _ in range(AGES)][: count - number * AGES]
        reference = bench_test(new, steps, *rng.spawn(1))
        for cell in later:
            yield reference, bench_test(cell, steps, *rng.spawn(1)), cell.health(new)


@cache
def _simulation() -> Any:
    base, values = CHEN.values, CHEN.values.copy()
    names = [*new_cell(np.random.default_rng(0), True).values, "start n", "start p", "kelvin"]
    given = {name: pybamm.InputParameter(name) for name in names}

    def electrode(side: str, name: str, middle: float) -> dict[str, Any]:
        active = f"{name} electrode active material volume fraction"
        exchange = f"{name} electrode exchange-current density [A.m-2]"
        diffusivity = f"{name} particle diffusivity [m2.s-1]"
        where = f"concentration in {name.lower()} electrode [mol.m-3]"
        return {
            active: base[active] * given[f"active {side}"],
            exchange: lambda *state: base[exchange](*state) * given[f"kinetics {side}"],
            diffusivity: lambda x, _: (
                base[diffusivity]
                * given[f"diffusivity {side}"]
                * np.exp(given[f"diffusivity slope {side}"] * (x - middle))
            ),
            f"{name} electrode OCP [V]": lambda x: potential(side, x, given),
            f"Initial {where}": base[f"Maximum {where}"] * given[f"start {side}"],
        }

    values.update(electrode("n", "Negative", 0.15) | electrode("p", "Positive", 0.75))
    values.update(
        {
            "Negative electrode porosity": base["Negative electrode porosity"] * given["porosity"],
            "Contact resistance [Ohm]": given["ohm"],
            "Ambient temperature [K]": given["kelvin"],
            "Initial temperature [K]": given["kelvin"],
            "Current function [A]": pybamm.InputParameter("current"),
        }
    )
    model = pybamm.lithium_ion.DFN({"thermal": "lumped", "contact resistance": "true"})
    stop = pybamm.InputParameter("stop")
    model.events = [pybamm.Event("empty", model.variables["Voltage [V]"] - stop)]
    # An even mesh is too coarse at the particles' surfaces, by enough to move SOH half a point.
    graded = pybamm.MeshGenerator(pybamm.Exponential1DSubMesh, {"side": "right", "stretch": 4.0})
    simulation = pybamm.Simulation(
        model,
        parameter_values=values,
        submesh_types=model.default_submesh_types
        | {"negative particle": graded, "positive particle": graded},
        var_pts=model.default_var_pts | {"x_n": 20, "x_s": 5, "x_p": 20, "r_n": 30, "r_p": 30},
    )
    simulation.build()
    return simulation
