"""Coarse time grids that are fine just after each change of current."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from station.traces.trace import Array

Rows = NDArray[np.intp]
INSTANT_S = 1e-3  # a grid's first step after an edge, which takes the jump


def current_edges(current_a: Array) -> Rows:
    """Rows that are the first to carry a new current."""
    threshold_a = 0.03 * np.abs(current_a).max(initial=0)
    return np.flatnonzero(np.abs(np.diff(current_a)) > threshold_a) + 1


def coarse_rows(
    time_s: Array, current_a: Array, first_s: float, longest_s: float, growth: float = 0.3
) -> Rows:
    """Rows that end intervals which never span an edge, with the first and the last row.

    Intervals start at about `first_s` after an edge and lengthen to about `longest_s`.
    """
    starts = np.concatenate([[0], current_edges(current_a) - 1])
    segment = np.maximum(np.searchsorted(starts, np.arange(len(time_s))) - 1, 0)
    since_s = time_s - time_s[starts[segment]]
    ramp_s = np.minimum(since_s, max(longest_s - first_s, 0) / growth)
    count = np.log1p(growth * ramp_s / first_s) / growth + (since_s - ramp_s) / longest_s
    ends = np.flatnonzero(np.diff(np.ceil(count * (1 - 1e-9))))
    after_edges = np.minimum(starts + 1, len(time_s) - 1)
    return np.unique(np.concatenate([ends, starts, after_edges, [len(time_s) - 1]]))


def coarse_grid(
    time_s: Array, current_a: Array, first_s: float, longest_s: float, growth: float = 0.3
) -> tuple[Array, Array]:
    """Times and mean currents to solve on. They follow the edges alone, not the sampling.

    Two logs of one excitation therefore get the same grid, and its errors cancel between them.
    """
    bounds = np.unique([time_s[0], *time_s[current_edges(current_a) - 1], time_s[-1]])
    lengths_s = np.diff(bounds)
    ramp = first_s * (1 + growth) ** np.arange(
        np.log(max(longest_s / first_s, 1)) / np.log1p(growth)
    )
    steady = np.full(int(lengths_s.max(initial=0) / longest_s) + 1, longest_s)
    offsets = np.append(INSTANT_S, np.cumsum(np.concatenate([ramp, steady])))
    counts = np.searchsorted(offsets, lengths_s - first_s / 2)
    inner = (start + offsets[:count] for start, count in zip(bounds, counts, strict=False))
    times = np.sort(np.concatenate([bounds, *inner]))
    charge = np.interp(times, time_s, np.cumsum(np.diff(time_s, prepend=time_s[0]) * current_a))
    return times, np.append(current_a[0], np.diff(charge) / np.diff(times))


def mean_currents(time_s: Array, current_a: Array, rows: Rows) -> Array:
    """The current of each coarse row: the mean since the one before, so charge is conserved."""
    charge = np.cumsum(np.diff(time_s, prepend=time_s[0]) * current_a)[rows]
    step_s = np.diff(time_s[rows], prepend=time_s[0])
    means = current_a[rows].copy()
    np.divide(np.diff(charge, prepend=0), step_s, out=means, where=step_s > 0)
    return means


def sampled_steps(steps: Sequence[tuple[float, float]], period_s: float) -> tuple[Array, Array]:
    """Times and currents of a log of (current, duration) steps, after a row at rest at time 0."""
    current_a, duration_s = np.array(steps, dtype=float).T
    counts = np.ceil(duration_s / period_s - 1e-9).astype(int)
    time_s = np.cumsum(np.repeat(duration_s / counts, counts))
    return np.r_[0, time_s], np.r_[0, np.repeat(current_a, counts)]
