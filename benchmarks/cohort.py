"""Simulated LG M50 cells of known health, on PyBaMM's DFN, for `accuracy.py`.

A matched cell has Chen2020's physics, as the estimator's cell type has, and starts from rest. A
mismatched one has other potentials and rates, a diffusivity that varies with stoichiometry,
potentials that change shape with age, and a discharge shortly before its test. Cells that are
tested as found have hysteresis, and arrive at rest after a charge or a discharge.

Ageing paths are drawn more widely than the estimator's prior expects: any of the three losses may
lead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq

from protocols import load_protocol
from sim_backend.chemistry import import_pybamm, load_chemistry
from sim_backend.dfn import add_hysteresis
from station import Trace
from station.model.from_pybamm import graded_mesh

pybamm = import_pybamm()
CHEN = load_chemistry("Chen2020")
SIDES = {"n": "Negative", "p": "Positive"}
WAVES = (9.0, 23.0, 47.0)  # ripples on each potential, in radians per unit of stoichiometry
AGES = 3  # tests of each cell after its reference

Values = dict[str, float]
Steps = Sequence[tuple[float, float]]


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


def new_cell(rng: np.random.Generator, matched: bool, hysteresis: bool = False) -> Cell:
    def spread(own: float, of_type: float) -> float:
        return float(np.exp(rng.normal(0, own if matched else np.hypot(own, of_type))))

    other = 0.0 if matched else 1.0
    values = {
        "lithium": spread(0.008, 0.01),
        "ohm": rng.uniform(0.0005, 0.005),
        "porosity": spread(0.02, 0.03),
        "silicon": other * rng.normal(0, 0.05),
        "hysteresis_v": rng.uniform(0.02, 0.08) if hysteresis else 0.0,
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


def aged_cell(rng: np.random.Generator, new: Cell, oldest: float = 1.0) -> Cell:
    """A random age along a random path, short of a negative electrode that overfills."""
    age, values = rng.uniform(0.05, oldest), dict(new.values)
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
    return cell if cell.stoichiometries(1)[0] < 1 else aged_cell(rng, new, oldest)


def any_aged_cell(rng: np.random.Generator, new: Cell) -> Cell:
    """A cell of 66 to 100 % SOH. As often as not, its three losses are unrelated."""
    while True:
        cell = aged_cell(rng, new, 1.5)
        if rng.random() < 0.5:
            most = {"active n": 0.25, "active p": 0.25, "lithium": 0.28}
            left = {name: new.values[name] * (1 - rng.uniform(0, m)) for name, m in most.items()}
            cell = replace(cell, values=cell.values | left)
        fits = cell.stoichiometries(1)[0] < 1 and cell.stoichiometries(0)[1] < 0.97
        if fits and 66 < cell.health(new)["soh_percent"] < 100:
            return cell


def evenly_aged_cell(rng: np.random.Generator, new: Cell) -> Cell:
    """Like `aged_cell`, but any SOH from 70 to 100 % is as likely as any other."""
    wanted = rng.uniform(70.5, 99.5)
    while abs((cell := aged_cell(rng, new, 1.5)).health(new)["soh_percent"] - wanted) > 0.5:
        pass
    return cell


class Bench:
    """One cell on a cycler with imperfect meters. `trace` gives the rows that were recorded."""

    def __init__(self, cell: Cell, soc: float, rng: np.random.Generator) -> None:
        x, y = cell.stoichiometries(soc)
        self.inputs = cell.values | {"start n": x, "start p": y, "kelvin": rng.normal(298.15, 0.7)}
        self.inputs["ohm"] += rng.normal(0, 0.0002)
        self.inputs["branch"] = rng.choice([-1.0, 1.0]) if cell.values["hysteresis_v"] else 0.0
        self.rng, self.solution, self.rows = rng, None, []

    def drive(self, current_a: float, duration_s: float, **ends: float) -> None:
        """A current, or the voltage `hold`, until `low` or `high` volts or `least` amperes."""
        times, simulation = np.arange(round(duration_s) + 1.0), _simulation()
        now = self.inputs | {"current": -current_a, "hold": 0, "low": 0, "high": 9, "least": -1}
        self.solution = solution = simulation.solver.step(
            self.solution,
            simulation.built_model,
            times[-1],
            t_interp=times,
            inputs=now | ends,
            save=False,
        )
        solution.termination = "final time"
        names = "Current [A]", "Voltage [V]", "X-averaged cell temperature [C]"
        self.rows.append(np.column_stack([solution[name].entries[1:] for name in names]))

    def trace(self, start_s: float | None = None) -> Trace:
        true, rng = np.vstack(self.rows) * [-1, 1, 1], self.rng
        read = true * rng.normal(1, [1e-3, 3e-5, 0]) + rng.normal(0, [0, 2e-4, 0.2])
        read += rng.normal(0, [1e-3, rng.uniform(1e-4, 6e-4), 0.03], true.shape)
        return Trace(np.arange(len(true), dtype=float), *read.T, excitation_start_s=start_s)


def bench_test(cell: Cell, steps: Steps, rng: np.random.Generator) -> Trace:
    """The cell's log under (current, duration) steps, from 30 s before them."""
    bench = Bench(cell, rng.uniform(0, 0.01) if cell.matched else 0.1, rng)
    if not cell.matched:
        for current_a in (-2.5, -0.5):
            bench.drive(current_a, 3000, low=CHEN.min_voltage_v)
            bench.drive(0, 60)
        bench.drive(0, rng.uniform(600, 1800))
        bench.rows.clear()
    for step in [(0.0, 30.0), *steps]:
        bench.drive(*step)
    return bench.trace()


def adaptive_test(cell: Cell, steps: Steps, rng: np.random.Generator) -> Trace:
    """The log of `adaptive` from arrival at 30 % to the end of the hold at full."""
    protocol, bench = load_protocol("adaptive"), Bench(cell, 0.3, rng)
    bench.drive(0, 2)
    bench.drive(-protocol.conditioning.discharge.amperes(5), 4000, low=CHEN.min_voltage_v)
    bench.drive(0, protocol.conditioning.rest_s)
    start_s = sum(map(len, bench.rows)) - 1
    for step in steps:
        bench.drive(*step)
    bench.drive(protocol.cycle.charge.amperes(5), 8000, high=CHEN.max_voltage_v)
    bench.drive(0, 14400, hold=CHEN.max_voltage_v, least=protocol.cycle.hold_until.amperes(5))
    return bench.trace(start_s)


def cohort(
    steps: Steps,
    count: int,
    matched: bool,
    seed: int,
    test: Callable[..., Trace] = bench_test,
    aged: Callable[..., Cell] = aged_cell,
) -> Iterator[tuple[Trace, Trace, Values]]:
    """`count` times a reference, a later test and the truth. The steps do not change the cells."""
    for number in range(-(-count // AGES)):
        rng = np.random.default_rng([seed, number, matched])
        new = new_cell(rng, matched)
        later = [aged(rng, new) for _ in range(AGES)][: count - number * AGES]
        reference = test(new, steps, *rng.spawn(1))
        for cell in later:
            yield reference, test(cell, steps, *rng.spawn(1)), cell.health(new)


@cache
def _simulation() -> Any:
    base, values = CHEN.values, CHEN.values.copy()
    names = [*new_cell(np.random.default_rng(0), True).values, "start n", "start p", "kelvin"]
    names += ["current", "hold", "low", "high", "least"]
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
        }
    )

    def control(variables: dict[str, Any]) -> Any:
        held = given["hold"] > 1
        by_current = variables["Current [A]"] - given["current"]
        return held * (variables["Voltage [V]"] - given["hold"]) + (1 - held) * by_current

    options = {"thermal": "lumped", "contact resistance": "true", "operating mode": control}
    model = pybamm.lithium_ion.DFN(options | add_hysteresis(values) | {"heat of mixing": "false"})
    volts, amperes = model.variables["Voltage [V]"], model.variables["Current [A]"]
    model.events = [
        pybamm.Event("empty", volts - given["low"]),
        pybamm.Event("full", given["high"] - volts),
        pybamm.Event("held", abs(amperes) - given["least"]),
    ]
    # An even mesh is too coarse at the particles' surfaces, by enough to move SOH half a point.
    mesh = graded_mesh(model, {"x_n": 20, "x_s": 5, "x_p": 20, "r_n": 30, "r_p": 30})
    simulation = pybamm.Simulation(model, parameter_values=values, **mesh)
    simulation.build()
    return simulation
