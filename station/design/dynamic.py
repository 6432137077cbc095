"""The design for the least SOH error, on the robust estimator's own model.

Resistance, kinetics, diffusion, the place on the curve and model error are all marginalised, so a
step counts only for what it tells of SOH once they are allowed for. Steps from empty never
discharge, which keeps the cell clear of its lower limit.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from station.design.constraints import Constraints
from station.design.swarm import OnProgress
from station.estimation.robust.ageing_priors import AGES, Mixture, shipped_priors
from station.estimation.robust.cell import CellModel, S
from station.estimation.robust.change import LEVELS, fit_level
from station.estimation.robust.reference import Reference, type_as_reference
from station.estimation.robust.stretch import Stretch
from station.model import CellType
from station.model.balance import Balance, new_capacity_ah
from station.model.grid import sampled_steps
from station.traces.trace import Trace

DESIGN_AGES = AGES[[1, 4]]  # about 95 and 75 % SOH
LEVEL = LEVELS[2]  # a cell that the model follows well, but not exactly
REST_S, BINS, MAX_SAMPLES = 30.0, 20, 300
# More rests gain little, and make SOH lean on how well the model follows a full change of current.
STEPS_PER_REST = 10
BUDGET = 400  # candidates in all


class SohError:
    """The standard deviation of SOH, in points, that equal steps leave: an RMS over two ages.

    The cell starts at this share of its charge. Its `reference` is by default the same steps.
    """

    def __init__(
        self,
        cell: CellType,
        duration_s: float,
        soc: float = 0.0,
        reference: Reference | None = None,
    ) -> None:
        self._cell, self._duration_s, self._soc, self._reference = cell, duration_s, soc, reference
        prior = Mixture.of(shipped_priors())
        ages = prior.means[:, S.SLIP]
        self._prior = prior[np.array([np.argmax(ages == age) for age in DESIGN_AGES])]
        # So wide that the stretch, and not the prior, decides how old each cell is.
        self._prior.covariances[:] += 3 * np.outer(*[self._prior.means[-1]] * 2)

    def __call__(self, c_rates: tuple[float, ...]) -> float:
        cell, step_s = self._cell, self._duration_s / len(c_rates)
        steps = [(0.0, REST_S), *((rate * cell.nominal_capacity_ah, step_s) for rate in c_rates)]
        stretch = modelled(cell, steps, self._soc)
        reference = self._reference or type_as_reference(stretch, seen=True)
        states = reference.changed(self._prior.means, _middle_x(stretch, self._soc))
        fit = fit_level(reference, stretch, self._prior, states, LEVEL, fitted=False)
        return float(100 * np.sqrt(fit.losses()[1][:, 0, 0].mean()))


def modelled(
    cell: CellType, steps: list[tuple[float, float]], soc: float, bins: int = BINS
) -> Stretch:
    """A new cell's stretch under (current, duration) steps, from rest at this share of charge."""
    period_s = max(1.0, sum(seconds for _, seconds in steps) / MAX_SAMPLES)
    time_s, current_a = sampled_steps(steps, period_s)
    level = np.ones(len(time_s))
    stretch = Stretch(
        cell, Trace(time_s, current_a, cell.limits.min_voltage_v * level, 25 * level), bins
    )
    state = np.zeros((1, len(S)))
    state[:, S.X] = _middle_x(stretch, soc)
    stretch.voltage_v = CellModel.of_type(cell).voltage_v(stretch.bins, state)[0]
    return stretch


def _middle_x(stretch: Stretch, soc: float) -> float:
    """The negative's stoichiometry in the middle of a stretch that begins at this charge."""
    cell = stretch.cell
    empty, _ = Balance.new(cell).stoichiometries(cell.limits.min_voltage_v)
    above_ah = soc * new_capacity_ah(cell) - stretch.rows.charge_ah[0]
    return float(empty + above_ah / cell.electrode_capacities_ah[0])


def design_for_soh(
    cell: CellType,
    *,
    duration_s: float,
    steps: int,
    c_rate: float,
    seed: int,
    on_progress: OnProgress | None,
) -> tuple[float, ...]:
    """The C-rates of equal steps, by coordinate exchange with restarts near the best so far."""
    constraints, error = Constraints(cell, duration_s, steps, c_rate), SohError(cell, duration_s)
    levels = [constraints.high, constraints.high / 2, 0.0]
    rng = np.random.default_rng(seed)

    @cache
    def cost(c_rates: tuple[float, ...]) -> float:
        violation = float(constraints.violation(np.array(c_rates))[0])
        if on_progress:
            on_progress(min(cost.cache_info().currsize + 1, BUDGET), BUDGET)
        if violation or not any(c_rates):
            return 1e3 * (1 + violation)
        excess_rests = max(c_rates.count(0.0) - math.ceil(steps / STEPS_PER_REST), 0)
        return error(c_rates) * (1 + excess_rests)

    def changed(c_rates: tuple[float, ...], step: int, level: float) -> tuple[float, ...]:
        return (*c_rates[:step], level, *c_rates[step + 1 :])

    def spent() -> bool:
        return cost.cache_info().currsize >= BUDGET

    best = current = (constraints.high,) * steps
    for _ in range(BUDGET):
        before = current
        for step in rng.permutation(steps):
            if not spent():
                current = min((changed(current, step, level) for level in levels), key=cost)
        best = min(best, current, key=cost)
        if spent():
            break
        if current == before:
            current = best
            for step in rng.integers(steps, size=3):
                current = changed(current, step, levels[rng.integers(len(levels))])
    return best
