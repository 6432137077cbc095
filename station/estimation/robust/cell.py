"""One cell's model: the SPMe, and tables of what the SPMe misses in that cell."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, lru_cache

import numpy as np

from station.estimation.robust.stretch import Bins, Stretch
from station.model import CellType
from station.model.balance import Balance
from station.model.cell_type import REFERENCE_K, Electrode
from station.model.ocp import ocp_curve
from station.model.spme import Algebra, ElectrodeState, surface_stoichiometries, voltage
from station.traces.trace import Array

FEATURE, FEATURE_V = 0.03, 0.1  # the finest feature of a curve: in stoichiometry, or in potential
BROAD = 5.0  # broad features are this many times as wide
STEEP_V = 2.0  # the slope, per unit of stoichiometry, above which errors grow with it
NODES = 1200


class S(IntEnum):
    """The state of a cell in one bins. Unless marked, the log of a ratio to the cell type."""

    X = 0  # the negative's stoichiometry in the middle of the stretch
    SLIP = 1  # the share of lithium that is missing there, were both electrodes whole
    SPAN_N = 2  # how much further than in the cell type a charge moves the negative, as a share
    SPAN_P = 3
    RESISTANCE = 4  # added, as volts at 1C
    POLARISATION = 5  # the same, but building up over a minute
    KINETICS_N = 6
    KINETICS_P = 7
    DIFFUSIVITY_N = 8
    DIFFUSIVITY_P = 9
    TRANSPORT = 10
    BRANCH = 11  # of the hysteresis as the log begins, from -1 to 1


def electrodes(cell: CellType, state: Array) -> tuple[ElectrodeState, ElectrodeState]:
    """Both electrodes of a state, or of a stack of states with shape (n, len(S))."""
    value = state.T[..., None] if state.ndim == 2 else state
    negative_ah, positive_ah = cell.electrode_capacities_ah
    y = (cell.lithium_ah * (1 - value[S.SLIP]) - value[S.X] * negative_ah) / positive_ah
    active_n, active_p = 1 / np.maximum(1 + value[[S.SPAN_N, S.SPAN_P]], 0.2)
    ratio = np.exp(np.clip(value, -5, 5))
    return (
        ElectrodeState(value[S.X], active_n, ratio[S.KINETICS_N], ratio[S.DIFFUSIVITY_N]),
        ElectrodeState(y, active_p, ratio[S.KINETICS_P], ratio[S.DIFFUSIVITY_P]),
    )


def amounts(cell: CellType, states: Array) -> Array:
    """Negative material, positive material and lithium of each state, as ratios to the type's."""
    sides = electrodes(cell, states)
    lithium_ah = sum(
        side.start * side.active * ah
        for side, ah in zip(sides, cell.electrode_capacities_ah, strict=True)
    )
    lithium = np.maximum(lithium_ah / cell.lithium_ah, 0.01)
    return np.hstack([sides[0].active, sides[1].active, lithium])


class Axis:
    """An electrode's stoichiometry, with nodes that crowd where its curve is steep.

    `fine` and `broad` are overlapping bumps at each node. With standard normal heights, their sum
    is a random curve of about unit size.
    """

    def __init__(self, electrode: Electrode, highest: float) -> None:
        curve, table = ocp_curve(electrode.ocp_v), electrode.ocp_v
        dense = np.linspace(table.x[0], min(table.x[-1], highest), 8000)
        along = np.hypot(np.diff(dense) / FEATURE, np.diff(curve(dense)) / FEATURE_V).cumsum()
        self.along = np.linspace(0, along[-1], NODES)
        self.nodes = np.interp(self.along, np.append(0, along), dense)
        self.nodes[[0, -1]] += -1, 1
        self.potential_v = curve(np.minimum(self.nodes, highest))
        ahead, behind = (
            np.interp(self.along + d, self.along[1:-1], self.nodes[1:-1]) for d in (1, -1)
        )
        self.slope_v = (curve(behind) - curve(ahead)) / (ahead - behind)
        self.height = np.sqrt(1 + np.abs(self.slope_v) / STEEP_V)
        self.fine, self.broad = self._bumps(1.0), self._bumps(BROAD)

    def place(self, stoichiometry: Array) -> tuple[np.ndarray, Array]:
        """The node below each stoichiometry, and how far on it lies towards the next."""
        position = np.interp(stoichiometry, self.nodes, np.arange(NODES))
        below = np.minimum(position.astype(int), NODES - 2)
        return below, position - below

    def _bumps(self, width: float) -> Array:
        centres = np.arange(-width, self.along[-1] + 2 * width, 1.3 * width)
        return np.asarray(0.86 * np.exp(-0.5 * ((self.along[:, None] - centres) / width) ** 2))


@dataclass(frozen=True, eq=False)
class Miss:
    """One way in which the SPMe may miss: curves along an electrode, times some `factors`."""

    side: int
    factors: slice
    curves: Array
    typical_v: float


# The columns of `factors`: the open circuit, the branches, the loads, and a load times warming.
REST, BRANCHES, LOADS, SLOW, WARM = slice(1), slice(1, 3), slice(3, 7), slice(5, 6), slice(7, 8)


def factors(bins: Bins, states: Array) -> Array:
    """What each table is multiplied by, for each state and bin."""
    loads = np.column_stack([np.arcsinh(2 * bins.loads[:, 0]) / 2, bins.loads[:, 1:]])
    warm = bins.loads[:, 1] * (bins.drive.kelvin - REFERENCE_K) / 10
    found = np.column_stack([np.ones(len(warm)), bins.branches, loads, warm])
    found = np.tile(found, (len(states), 1, 1))
    found[..., BRANCHES] += states[:, S.BRANCH, None, None] * bins.unturned
    return found


@dataclass(frozen=True, eq=False)
class CellModel:
    """`heights` are those of every curve of every miss, for each of its factors."""

    cell: CellType
    axes: tuple[Axis, Axis]
    misses: tuple[Miss, ...]
    heights: Array

    @classmethod
    @lru_cache(maxsize=4)
    def of_type(cls, cell: CellType) -> CellModel:
        """The SPMe alone. A negative that would fill up plates lithium, so its curve ends flat."""
        n, p = Axis(cell.negative, 0.9), Axis(cell.positive, np.inf)
        misses = (
            Miss(0, REST, n.fine * n.height[:, None] ** 2, 0.001),
            Miss(0, REST, n.broad * n.height[:, None], 0.005),
            Miss(1, REST, p.fine * p.height[:, None], 0.001),
            Miss(1, REST, p.broad * p.height[:, None], 0.005),
            Miss(0, BRANCHES, n.broad * n.height[:, None], 0.005),
            Miss(0, LOADS, n.broad * n.height[:, None], 0.003),
            Miss(1, LOADS, p.broad * p.height[:, None], 0.003),
            Miss(0, SLOW, n.fine * n.height[:, None] ** 2, 0.001),
            Miss(0, slice(7), np.ones((NODES, 1)), 0.01),
            Miss(0, WARM, np.ones((NODES, 1)), 0.003),
        )
        count = sum(m.curves.shape[1] * len(range(8)[m.factors]) for m in misses)
        return cls(cell, (n, p), misses, np.zeros(count))

    @cached_property
    def sizes(self) -> list[int]:
        """How many heights each miss has."""
        return [m.curves.shape[1] * len(range(8)[m.factors]) for m in self.misses]

    @cached_property
    def tables(self) -> Array:
        """What each electrode adds to the voltage, by node and factor."""
        tables = np.zeros((2, NODES, 8))
        tables[:, :, 0] = -self.axes[0].potential_v, self.axes[1].potential_v
        for miss, heights in zip(
            self.misses, np.split(self.heights, np.cumsum(self.sizes)), strict=False
        ):
            by_factor = heights.reshape(-1, miss.curves.shape[1])
            tables[miss.side, :, miss.factors] += miss.curves @ by_factor.T
        return tables

    @cached_property
    def algebra(self) -> Algebra:
        """This cell's own open-circuit potentials."""
        (n, p), rest_v = self.axes, self.tables[..., 0]
        negative_v = np.maximum.accumulate(-rest_v[0, ::-1])[::-1]
        positive_v = np.maximum.accumulate(rest_v[1, ::-1])[::-1]
        return Algebra(
            lambda x: np.interp(x, n.nodes, negative_v), lambda y: np.interp(y, p.nodes, positive_v)
        )

    def surfaces(self, bins: Bins, states: Array) -> tuple[Array, Array]:
        """Each electrode's surface stoichiometry, for each state and bin."""
        return surface_stoichiometries(self.cell, bins.drive, *electrodes(self.cell, states))

    def voltage_v(self, bins: Bins, states: Array) -> Array:
        """For each state and bin."""
        sides, drive = electrodes(self.cell, states), bins.drive
        surfaces = surface_stoichiometries(self.cell, drive, *sides)
        salt = drive.electrolyte + states[:, S.TRANSPORT, None, None] * bins.per_transport
        volts = voltage(self.cell, replace(drive, electrolyte=salt), *sides, 0, _NO_OCP, surfaces)
        volts += states[:, [S.RESISTANCE, S.POLARISATION]] @ bins.loads[:, [0, 2]].T
        by = factors(bins, states)
        for axis, table, surface in zip(self.axes, self.tables, surfaces, strict=True):
            below, share = axis.place(surface)
            low, high = (np.einsum("nbf,nbf->nb", table[at], by) for at in (below, below + 1))
            volts += low + share * (high - low)
        return np.asarray(volts)

    def per_height(self, bins: Bins, states: Array) -> Array:
        """What a unit of each height adds to the voltage, for each state and bin."""
        nodes = [a.place(s)[0] for a, s in zip(self.axes, self.surfaces(bins, states), strict=True)]
        by = factors(bins, states)[..., None]
        parts = (by[:, :, m.factors] * m.curves[nodes[m.side]][:, :, None] for m in self.misses)
        return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)

    def slope_v(self, bins: Bins, states: Array) -> Array:
        """How steep the open-circuit voltage is in each bin, per unit of the nominal capacity."""
        (n, p), ah = self.axes, np.array(self.cell.electrode_capacities_ah)
        x, y = self.surfaces(bins, states)
        per_n, per_p = (
            (1 + states[:, [S.SPAN_N, S.SPAN_P]]) * self.cell.nominal_capacity_ah / ah
        ).T
        slope_n, slope_p = np.interp(x, n.nodes, n.slope_v), np.interp(y, p.nodes, p.slope_v)
        return np.asarray(np.abs(per_n[:, None] * slope_n + per_p[:, None] * slope_p))

    def balance(self, states: Array) -> Balance:
        """Each state's cell at equilibrium."""
        return replace(Balance.new(self.cell, amounts(self.cell, states).T), algebra=self.algebra)

    def refinement_v(self, stretch: Stretch, state: Array, porous: bool) -> Array:
        """What the bins' voltages gain from porous electrodes, and from curvature within a bin."""
        sides = electrodes(self.cell, state)
        rows_v, bins_v = (
            voltage(self.cell, d, *sides, 0, self.algebra)
            for d in (stretch.rows, stretch.bins.drive)
        )
        if porous:
            rows_v += stretch.porous_v(*sides, np.exp(np.clip(state[S.TRANSPORT], -1, 1)))
        return np.asarray(stretch.mean(rows_v) - bins_v)


_NO_OCP = Algebra(lambda _: 0.0, lambda _: 0.0)
