"""Where a cell is empty and where it is full: the two ends that its capacity lies between."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from station.estimation.robust.cell import CellModel
from station.estimation.robust.stretch import Bins, Stretch
from station.model import CellType
from station.model.cell_type import REFERENCE_K
from station.traces.trace import Array

SIGNS = np.array([-1.0, 1.0])  # of the current that leads to each end
AT_LIMIT_V = np.array([0.1, 0.03])  # how near to each voltage limit a log must come to reach it
HELD_C = 0.25  # a charge has all but filled the cell once it is under this C-rate
TAPERED = 0.8  # a current that is under this share of its recent mean is a hold's
USUAL_DECAY_H = 0.1
REACH = 0.12  # of the nominal capacity: how far an end is sought from where it is expected
LEAST_SLOPE_V = 0.5  # at an end, for the nominal capacity


@dataclass(frozen=True, eq=False)
class Ends:
    """The load and the voltage at each end. One that was not `reached` is the limit at rest.

    `decay_h` is the charge that the hold at full would still give, for each ampere that it fell.
    """

    cell: CellType
    bins: Bins
    voltage_v: Array
    reached: np.ndarray
    decay_h: float = 0.0

    @classmethod
    def of(cls, stretch: Stretch) -> Ends:
        """The ends as this stretch came to them."""
        whole = stretch.bins
        near = SIGNS * (limits_v(stretch.cell) - stretch.voltage_v[:, None]) < AT_LIMIT_V
        near &= (SIGNS * whole.loads[:, :1] > 0) & (whole.loads[:, :1] < HELD_C)
        chosen = np.argmax(np.where(near, SIGNS * whole.drive.charge_ah[:, None], -np.inf), axis=0)
        bins, reached = whole.map(lambda each: each[chosen]), near.any(axis=0)
        decay_h = _decay_h(stretch, bins.drive.time_s[1]) if reached[1] else 0.0
        seen = cls(stretch.cell, bins, stretch.voltage_v[chosen], reached, decay_h)
        return seen.keeping(reached)

    def keeping(self, kept: np.ndarray) -> Ends:
        """With the others at rest."""
        bins = self.bins.map(lambda each: (each.T * kept).T)
        drive = replace(bins.drive, kelvin=np.where(kept, self.bins.drive.kelvin, REFERENCE_K))
        ends_v = np.where(kept, self.voltage_v, limits_v(self.cell))
        return replace(self, bins=replace(bins, drive=drive), voltage_v=ends_v, reached=kept)

    def standard(self) -> Ends:
        """The ends that define capacity, for a reference that came to these.

        If it was held at empty, it measured all the charge, and they are the limits at rest. If
        not, what its cycle leaves behind counts as lost, as in that lab's own capacity checks.
        """
        now, earlier = self.bins.loads[0, [0, -1]]
        return self.keeping(self.reached & (now <= TAPERED * earlier))

    def located(self, model: CellModel, states: Array, about_ah: Array) -> tuple[Array, Array]:
        """Where each state reaches each end, and the volts per ampere hour there: (states, 2)."""
        nominal_ah = self.cell.nominal_capacity_ah
        grid_ah = about_ah[..., None] + REACH * nominal_ah * np.array([-1.0, 1.0])
        for _ in range(2):  # each round closes in on the first crossing on the way out
            grid_ah = np.linspace(grid_ah[..., 0], grid_ah[..., 1], 12, axis=-1)
            bins = self.bins.map(lambda each: np.repeat(each, 12, axis=0))
            volts = model.voltage_v(bins.moved(grid_ah.reshape(len(states), -1)), states)
            excess_v = volts.reshape(grid_ah.shape) - self.voltage_v[:, None]
            excess_v[:, 0, ::-1] = np.minimum.accumulate(excess_v[:, 0, ::-1], axis=1)
            excess_v[:, 1] = np.maximum.accumulate(excess_v[:, 1], axis=1)
            pair = np.clip(np.sum(excess_v < 0, axis=2), 1, 11)[..., None] + [-1, 0]
            grid_ah, excess_v = (np.take_along_axis(a, pair, axis=2) for a in (grid_ah, excess_v))
        width_ah, rise_v = np.diff(grid_ah)[..., 0], np.maximum(np.diff(excess_v)[..., 0], 1e-9)
        charge_ah = grid_ah[..., 0] + width_ah * np.clip(-excess_v[..., 0] / rise_v, 0, 1)
        return charge_ah, np.maximum(rise_v / width_ah, LEAST_SLOPE_V / nominal_ah)

    def counted_ah(
        self, standard: Ends, model: CellModel, states: Array, about_ah: Array, modelled_ah: Array
    ) -> Array:
        """The standard's ends: from the count where these reached them, and else as modelled.

        The model tells how much further the standard's load would have gone. At full, where the
        curve may be flat, that is kept near to what the hold's own decay gives.
        """
        if not self.reached.any():
            return modelled_ah
        further_ah = modelled_ah - self.located(model, states, about_ah)[0]
        tail_ah = self.decay_h * (self.bins.drive.current_a - standard.bins.drive.current_a)[1]
        further_ah[:, 1] = np.clip(further_ah[:, 1], *sorted([tail_ah / 2, tail_ah * 2]))
        return np.where(self.reached, self.bins.drive.charge_ah + further_ah, modelled_ah)


def _decay_h(stretch: Stretch, end_s: float) -> float:
    """By a line through the last half of the current's fall, or the usual if it did not fall."""
    trace = stretch.trace
    held = (trace.voltage_v > limits_v(stretch.cell)[1] - AT_LIMIT_V[1]) & (trace.current_a > 0)
    rows = np.flatnonzero(held & (trace.time_s <= end_s))
    rows = rows[trace.current_a[rows] < 2 * np.median(trace.current_a[rows[-3:]])]
    if len(rows) < 4 or trace.current_a[rows[-1]] > TAPERED * trace.current_a[rows[0]]:
        return USUAL_DECAY_H
    per_h = -np.polyfit(trace.charge_ah[rows], trace.current_a[rows], 1)[0]
    return 1 / max(float(per_h), 1.0)


def limits_v(cell: CellType) -> Array:
    """The lower and the upper voltage limit."""
    return np.array([cell.limits.min_voltage_v, cell.limits.max_voltage_v])
