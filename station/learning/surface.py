"""A cell's voltage at any charge and under any current, interpolated from its record.

It is a Gaussian process over charge and `Record.loads`. Under the record's own currents it gives
the record back. Under others it draws on the gap between charge and discharge and on the record's
steps, and its covariance says how much of that is a guess. Voltages are in millivolts.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from station.learning.records import FLOWING_C_RATE, KNEE, Record, stretched
from station.traces.trace import Array

# Sizes: of the curve and its detail, of each load's drop and its change along the curve, of what
# is peculiar to one charge and load, and of a reading's noise.
CURVE_MV, DETAIL_MV, LOAD_MV, LOAD_CHANGE_MV, PECULIAR_MV, NOISE_MV = 300, 20, 50, 15, 12, 0.7
BROAD, FINE = 0.3, 0.05  # of the capacity: how far the curve and its detail stay alike
TIMING = 0.1
STEEP = 8.0  # how much more the voltage varies at empty


def matern(distance: Array) -> Array:
    """The correlation, at distances in correlation lengths, of a function with a smooth slope."""
    distance = np.sqrt(3) * np.abs(distance)
    return np.asarray((1 + distance) * np.exp(-distance))


class Surface:
    """The voltage of one record's cell."""

    def __init__(self, record: Record) -> None:
        self.record, rows = record, record.telling & (record.charge > KNEE / 3)
        rows = rows if rows.any() else record.telling
        self._charge, self._loads = record.charge[rows], record.loads[rows]
        mv = 1e3 * record.voltage_v[rows]
        own = _kernel(self._charge, self._loads, self._charge, self._loads)
        # Where the voltage moves fast, a row is as unsure as its timing.
        moved_mv = np.abs(np.gradient(1e3 * record.voltage_v))[rows]
        noise = np.diag(NOISE_MV**2 + (TIMING * moved_mv) ** 2)
        self._mean_mv, self._root = mv.mean(), cho_factor(own + noise)
        self._weights = cho_solve(self._root, mv - self._mean_mv)

    def table(self, charge: Array, loads: Array) -> Array:
        """The voltage with a row for each charge, and a column for each row of loads."""
        pairs = zip(_by_charge(charge, self._charge), _by_load(loads, self._loads), strict=True)
        return np.asarray(self._mean_mv + sum((a * self._weights) @ b.T for a, b in pairs))

    def covariance(self, charge: Array, loads: Array) -> Array:
        """How unsure the voltages are along a path of charges and loads."""
        across = _kernel(charge, loads, self._charge, self._loads)
        prior = _kernel(charge, loads, charge, loads)
        return np.asarray(prior - across @ cho_solve(self._root, across.T))

    def reach(self, c_rate: Array) -> Array:
        """The highest charge that the record shows in the direction of each current."""
        ours = self._loads[:, 0]
        down, up = (self._charge[way * ours > FLOWING_C_RATE].max(initial=-1) for way in (-1, 1))
        flowing = np.abs(c_rate) > FLOWING_C_RATE
        return np.asarray(np.where(flowing, np.where(c_rate < 0, down, up), max(down, up)))


@lru_cache(maxsize=128)
def stored_surface(text: str, window_v: tuple[float, float]) -> Surface:
    """That of a record in a learned file, which serves many tests."""
    return Surface(Record.from_text(text, window_v))


def _kernel(charge: Array, loads: Array, other: Array, other_loads: Array) -> Array:
    pairs = zip(_by_charge(charge, other), _by_load(loads, other_loads), strict=True)
    return np.asarray(sum(a * b for a, b in pairs))


def _by_charge(one: Array, other: Array) -> tuple[Array, ...]:
    """The kernel is a sum of three products. These are their factors that depend on charge."""
    apart = stretched(one)[:, None] - stretched(other)
    broad, fine = matern(apart / BROAD), matern(apart / FINE)
    steep = np.outer(*(1 + STEEP * np.exp(-2 * np.abs(each) / FINE) for each in (one, other)))
    return (
        CURVE_MV**2 * (broad + 4 * np.outer(one, other)) + DETAIL_MV**2 * fine * steep,
        LOAD_MV**2 + LOAD_CHANGE_MV**2 * broad * steep,
        PECULIAR_MV**2 * fine * steep,
    )


def _by_load(one: Array, other: Array) -> tuple[Array, ...]:
    return np.ones((len(one), len(other))), one @ other.T, matern(cdist(one, other))
