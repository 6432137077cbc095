"""Particle swarm optimisation under constraints."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from station.errors import InputError
from station.traces.trace import Array

Cost = Callable[[Array], Array]  # rows of C-rates -> a number for each, the lower the better
OnProgress = Callable[[int, int], None]  # iterations done, and in all

INERTIA, PULL = 0.7298, 1.49618  # the constriction coefficients, which keep the swarm stable
DECIMALS = 3  # candidates are rounded as they will be written, so what is checked is what is run


class Bounds(Protocol):
    """The limits of a search: `steps` values from `low` to `high`, and any others."""

    steps: int
    low: float
    high: float

    def violation(self, c_rates: Array) -> Array:
        """For each row: zero if it is within every limit, else more the further outside it is."""


def swarm(
    cost: Cost,
    constraints: Bounds,
    *,
    seed: int,
    on_progress: OnProgress | None = None,
    particles: int = 200,
    iterations: int = 300,
) -> tuple[float, ...]:
    """The cheapest C-rates that the swarm finds within the constraints, or the nearest to them.

    A position within the limits beats any outside them. Particles follow the best of their two
    neighbours in a ring, which keeps several basins alive, and at the end the best of all.
    """
    if seed < 0:
        raise InputError(f"The seed must be zero or more, not {seed}.")
    rng = np.random.default_rng(seed)
    scale = 10**DECIMALS
    low, high = np.ceil(constraints.low * scale) / scale, np.floor(constraints.high * scale) / scale
    shape = (particles, constraints.steps)
    # The cell starts empty, so the search starts from charges: mostly strong, some very gentle.
    strength = 1 - np.linspace(0, 0.995, particles)[:, None] ** 4
    position = np.minimum(rng.uniform(0, 3 * high, shape), high) * strength
    velocity = rng.uniform(low, high, shape) * strength / 4
    best = position.copy()
    best_cost, best_violation = np.full(particles, np.inf), np.full(particles, np.inf)
    ring = (np.arange(particles)[:, None] + np.arange(-1, 2)) % particles
    for iteration in range(1, iterations + 1):
        tried = np.round(position, DECIMALS)
        costs = np.nan_to_num(cost(tried), nan=np.inf)
        hopeful = (costs < best_cost) | (best_violation > 0)
        violation = np.full(particles, np.inf)
        violation[hopeful] = constraints.violation(tried[hopeful])
        better = hopeful & (violation <= best_violation)
        best[better], best_cost[better] = tried[better], costs[better]
        best_violation[better] = violation[better]
        order = np.lexsort((best_cost, best_violation))
        neighbours = order[np.argsort(order)[ring].min(axis=1)]
        leaders = best[neighbours if 4 * iteration < 3 * iterations else order[0]]
        velocity *= INERTIA
        velocity += PULL * rng.random(shape) * (best - position)
        velocity += PULL * rng.random(shape) * (leaders - position)
        position = np.clip(position + velocity, low, high)
        if on_progress:
            on_progress(iteration, iterations)
    return tuple((best[order[0]] + 0.0).tolist())
