"""The design for the least SOH error, on the robust estimator's own model.

Resistance, kinetics, diffusion, the starting state and model error are all marginalised, so a step
counts only for what it tells of SOH once they are allowed for. Steps never discharge: a real
cell's hysteresis, which the model lacks, would then matter.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from station.design.constraints import Constraints
from station.design.swarm import OnProgress
from station.estimation.excitation import REST_S, Excitation
from station.estimation.health import health_values
from station.estimation.robust import priors
from station.estimation.robust.joint import CHANGE, JointModel
from station.estimation.robust.observation import Observation
from station.model import CellType
from station.model.grid import sampled_steps
from station.traces.trace import Array, Trace

AGES = (0.3, 1.3)  # as multiples of the usual ageing: about 95 and 78 % SOH
NOISE_V = 3e-4
MAX_SAMPLES = 600
# More rests gain little, and make SOH lean on how well the model follows a full change of current.
STEPS_PER_REST = 10
BUDGET = 400  # candidates in all


class SohError:
    """The standard deviation of SOH that an excitation leaves, as an RMS over `AGES`."""

    def __init__(self, cell: CellType, duration_s: float) -> None:
        self._cell, self._duration_s = cell, duration_s
        self._gradients: dict[float, Array] = {}

    def __call__(self, c_rates: tuple[float, ...]) -> float:
        observation = self._observation(c_rates)
        model = JointModel(observation, observation, priors.Circumstances())
        variances = []
        for age in AGES:
            model.estimate[CHANGE] = age * priors.usual_ageing()
            model.reshape_errors()
            gradient = self._gradient(age, model) @ model.amounts()
            variances.append(gradient @ model.linearise().posterior @ gradient)
        return float(np.sqrt(np.mean(variances)))

    def _observation(self, c_rates: tuple[float, ...]) -> Observation:
        cell, step_s = self._cell, self._duration_s / len(c_rates)
        steps = [(0.0, REST_S), *((rate * cell.nominal_capacity_ah, step_s) for rate in c_rates)]
        period_s = max(1.0, self._duration_s / MAX_SAMPLES)
        time_s, current_a = sampled_steps(steps, period_s)
        empty = np.full(len(time_s), cell.limits.min_voltage_v)
        trace = Trace(time_s - REST_S, current_a, empty, np.full(len(time_s), 25.0))
        start = int(np.argmin(np.abs(trace.time_s)))
        excitation = Excitation(trace, 0, start, np.ones(len(trace), dtype=bool))
        observation = Observation(cell, excitation, use_temperature=True)
        observation.noise_v = NOISE_V / np.sqrt(period_s)
        return observation

    def _gradient(self, age: float, model: JointModel) -> Array:
        """Of SOH, by the six amounts."""
        if age not in self._gradients:
            points = model.amounts() @ model.estimate + 0.01 * np.vstack([np.eye(6), -np.eye(6)])
            soh = health_values(self._cell, points)["soh_percent"]
            self._gradients[age] = (soh[:6] - soh[6:]) / 0.02
        return self._gradients[age]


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
