"""dQ/dV and dV/dQ, from the steady charge or discharge of a whole cycle."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from station.archive import Archive, RunRecord
from station.traces.trace import Array, Trace

STEADY = 0.03  # the most that a steady current changes from row to row, as a share
LEAST_SHARE = 0.5  # of the capacity
LEAST_ROWS = 30
VOLTAGE_BLUR_V = 0.008
CHARGE_BLUR = 0.012  # of the sweep's charge
MOST_CYCLES = 8
MOST_CELLS = 12
_POINTS = 400


@dataclass(frozen=True)
class Sweep:
    """A stretch of steady current, with its charge counted from its emptier end."""

    run: RunRecord
    current_a: float
    charge_ah: Array
    voltage_v: Array

    def dq_dv(self) -> tuple[Array, Array]:
        """Voltages, and the Ah for each volt there. The area under the curve is the charge."""
        fine_v = np.interp(self._grid(50 * _POINTS), self.charge_ah, self.voltage_v)
        margin_v = 3 * VOLTAGE_BLUR_V
        counts, edges = np.histogram(
            fine_v, _POINTS, (fine_v.min() - margin_v, fine_v.max() + margin_v)
        )
        step_v = edges[1] - edges[0]
        density = counts / counts.sum() * self.charge_ah[-1] / step_v
        return edges[1:] - step_v / 2, _blurred(density, VOLTAGE_BLUR_V / step_v)

    def dv_dq(self) -> tuple[Array, Array]:
        """Charges, and the volts for each Ah there. The steep ends are NaN: they hide the peaks."""
        charge_ah = self._grid(10 * _POINTS)
        slope = np.gradient(np.interp(charge_ah, self.charge_ah, self.voltage_v), charge_ah)
        slope = _blurred(slope, CHARGE_BLUR * len(slope))[::10]
        return charge_ah[::10], np.where(slope < 2 * np.percentile(slope, 80), slope, np.nan)

    def _grid(self, points: int) -> Array:
        return np.linspace(0, self.charge_ah[-1], points)


def whole_cycles(archive: Archive, runs: Sequence[RunRecord]) -> list[Sweep]:
    """The sweeps of one cell's whole cycles or, of several cells, each one's first and last.

    All go the same way, since a charge's peaks lie apart from a discharge's.
    """
    by_cell: dict[tuple[str, bool], list[RunRecord]] = {}
    for run in runs:
        if run.capacity and run.in_use and not run.measured_elsewhere:
            by_cell.setdefault((run.serial, run.simulated), []).append(run)
    each = MOST_CYCLES if len(by_cell) == 1 else 2
    cells = sorted(by_cell.values(), key=lambda own: (own[-1].lot or "", own[0].serial))
    chosen = [
        own[index]
        for own in (cells[at] for at in _spread(len(cells), MOST_CELLS))
        for index in _spread(len(own), each)
    ]
    traces = [(run, archive.trace(run.id)) for run in chosen]
    ways = ([sweep(run, trace, sign) for run, trace in traces] for sign in (-1, 1))
    return max((list(filter(None, found)) for found in ways), key=len)


def sweep(run: RunRecord, trace: Trace, sign: int) -> Sweep | None:
    """The steady stretch of this sign that moves the most charge, if that is most of the cell's."""
    current_a, charge_ah = sign * trace.current_a, sign * trace.charge_ah
    if len(trace) < LEAST_ROWS or run.capacity is None:
        return None
    changes = np.flatnonzero(np.abs(np.diff(current_a)) > STEADY * np.abs(current_a[1:])) + 1
    firsts, lasts = np.append(0, changes), np.append(changes, len(trace)) - 1
    best = int(np.argmax(charge_ah[lasts] - charge_ah[firsts]))
    rows = np.arange(firsts[best], lasts[best] + 1)
    steady_a = float(np.median(current_a[rows[: len(rows) // 10 + 1]]))
    rows = rows[np.abs(current_a[rows] - steady_a) <= STEADY * steady_a]  # not the hold after it
    if len(rows) < LEAST_ROWS or np.ptp(charge_ah[rows]) < LEAST_SHARE * run.capacity.capacity_ah:
        return None
    part = trace.charge_ah[rows][::sign]
    return Sweep(run, sign * steady_a, part - part[0], trace.voltage_v[rows][::sign])


def _spread(count: int, most: int) -> list[int]:
    """At most this many indices, evenly spaced from the first to the last."""
    return sorted({round(at) for at in np.linspace(0, count - 1, min(count, most))})


def _blurred(values: Array, width: float) -> Array:
    from scipy.ndimage import gaussian_filter1d

    return np.asarray(gaussian_filter1d(values, width, mode="nearest"))
