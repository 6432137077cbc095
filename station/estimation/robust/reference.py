"""The model of one new cell, fitted to its reference."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from station.estimation.robust.cell import BRANCHES, CellModel, S, amounts, electrodes
from station.estimation.robust.descent import Term, gram, inverse, linearised, step
from station.estimation.robust.ends import SIGNS, Ends, limits_v
from station.estimation.robust.stretch import Bins, Stretch
from station.traces.trace import Array

# How far each part of a new cell's state may be from its type's, and how far its size alone.
NEW_CELL = np.array([1, 0.015, 0.015, 0.015, 0.05, 0.02, 0.8, 0.8, 0.7, 0.7, 0.2, 0.8])
SIZE = 0.01
ROUGH_V = 2e-4  # the usual error of a bin that no table can follow
FIRST_ROUGH_V = 0.03 * 0.4 ** np.arange(5)  # added in the first turns, while the fit is far off
TURNS, POROUS_TURNS = 11, (4, 7)
POROUS_MISS_V = 0.03  # a cell that the SPMe misses by more gains nothing from porous electrodes
LARGEST = 6.0  # no miss is taken to be more than this many times its typical size
_SPANS = np.isin(np.arange(len(S)), [S.SPAN_N, S.SPAN_P])
_SPREAD = np.diag(NEW_CELL**2) + SIZE**2 * np.outer(_SPANS, _SPANS)


@dataclass(frozen=True, eq=False)
class Reference:
    """A new cell's model and its state in the stretch.

    Each column of `root` is an independent error that the state and the model's heights may still
    have. `miss_v` is the typical miss of the SPMe alone, and `rough_v` that of the whole model.
    """

    stretch: Stretch
    model: CellModel
    state: Array
    root: Array
    rough_v: float
    miss_v: float

    @cached_property
    def seen(self) -> Ends:
        """The ends as the reference came to them."""
        return Ends.of(self.stretch)

    @cached_property
    def standard(self) -> Ends:
        """The ends that define this cell's capacity."""
        return self.seen.standard()

    @cached_property
    def unlike_v(self) -> float:
        """How much the tables add, apart from hysteresis. Ageing may change that in any way."""
        plain = np.repeat(
            [miss.factors is BRANCHES for miss in self.model.misses], self.model.sizes
        )
        added_v = self.model.per_height(self.stretch.bins, self.state[None])[0]
        added_v = added_v @ (self.model.heights * ~plain)
        trend = np.column_stack([np.ones(len(added_v)), self.stretch.bins.branches])
        return float(np.median(np.abs(added_v - trend @ np.linalg.lstsq(trend, added_v)[0])))

    @cached_property
    def _about_ah(self) -> Array:
        cell, state = self.model.cell, self.state[None]
        balance, ends_v = self.model.balance(state), limits_v(cell)[:, None]
        rest_ah = (balance.stoichiometries(ends_v)[0].T - state[0, S.X]) * balance.negative_ah
        return np.where(self.seen.reached, self.seen.bins.drive.charge_ah, rest_ah)

    @cached_property
    def _located(self) -> tuple[Array, Array]:
        return self.standard.located(self.model, self.state[None], self._about_ah)

    @cached_property
    def ends_ah(self) -> Array:
        """Where the new cell is empty and full, on the stretch's scale of charge."""
        where = self.model, self.state[None], self._about_ah
        return np.ravel(self.seen.counted_ah(self.standard, *where, self._located[0]))

    @property
    def capacity_ah(self) -> float:
        """Counted as far as the reference went, and inferred beyond."""
        return max(float(np.diff(self.ends_ah)[0]), self.model.cell.nominal_capacity_ah / 50)

    @cached_property
    def capacity_per_v(self) -> Array:
        """The share of the capacity that a volt of error takes, at each end not counted."""
        slopes = self._located[1]
        return np.asarray(~self.seen.reached * SIGNS / slopes[0] / self.capacity_ah)

    def expected_ends_ah(self, states: Array) -> Array:
        """Where each state's negative is as empty as the new one's, and its positive as full."""
        cell = self.model.cell
        pairs = zip(electrodes(cell, states), electrodes(cell, self.state), strict=True)
        parts = zip(pairs, -SIGNS, self.ends_ah, cell.electrode_capacities_ah, strict=True)
        return np.hstack(
            [
                aged.active * (end_ah / new.active + sign * (new.start - aged.start) * whole_ah)
                for (aged, new), sign, end_ah, whole_ah in parts
            ]
        )

    def changes(self, states: Array) -> Array:
        """Each state less the new one, with the three losses in place of slip and spans.

        They are the logs by which the cyclable lithium and each electrode have shrunk.
        """
        cell, changes = self.model.cell, states - self.state
        changes[:, S.BRANCH] = states[:, S.BRANCH]
        lithium = self.expected_ends_ah(states) @ SIGNS / self.capacity_ah
        left = amounts(cell, states)[:, :2] / amounts(cell, self.state[None])[:, :2]
        changes[:, S.SLIP] = -np.log(np.maximum(lithium, 0.02))
        changes[:, _SPANS] = -np.log(left)
        return np.asarray(changes)

    def changed(self, changes: Array, x: Array | float) -> Array:
        """The states that have these `changes`, with the negative at this stoichiometry."""
        cell, states = self.model.cell, self.state + changes
        states[:, _SPANS] = (1 + self.state[_SPANS]) * np.exp(changes[:, _SPANS]) - 1
        states[:, S.X], states[:, S.BRANCH] = x, 0
        wanted_ah = self.capacity_ah * np.exp(-changes[:, S.SLIP])
        excess_ah = self.expected_ends_ah(states) @ SIGNS - wanted_ah
        states[:, S.SLIP] += excess_ah * (1 + states[:, S.SPAN_P]) / cell.lithium_ah
        return np.asarray(states)

    def added_v(self, stretch: Stretch, shift_ah: float) -> Array:
        """The model's refinement for the new cell in another stretch, this much lower down."""
        state, cell = self.state.copy(), self.model.cell
        moved = -shift_ah * (1 + state[_SPANS])
        state[S.X] += moved[0] / cell.electrode_capacities_ah[0]
        state[S.SLIP] += (moved[1] - moved[0]) / cell.lithium_ah
        return self.model.refinement_v(stretch, state, self.miss_v < POROUS_MISS_V)

    def carried_v(self, bins: Bins, states: Array, slopes: Array) -> Array:
        """What each of the reference's errors adds to each state's voltages, given their slopes."""
        slopes = slopes * (np.arange(len(S)) != S.BRANCH)
        both = np.concatenate([slopes, self.model.per_height(bins, states)], axis=2)
        return np.asarray(both @ self.root)


def roughness(model: CellModel, stretch: Stretch, state: Array) -> Array:
    """How much rougher than on a flat, steady part each bin's error is."""
    slope_v = model.slope_v(stretch.bins, state[None])[0]
    return np.asarray(np.sqrt(1 + (slope_v / 3) ** 2 + (stretch.haste_v / 0.002) ** 2))


def placed(model: CellModel, stretch: Stretch, states: Array) -> Array:
    """The negative's stoichiometry at which each state is nearest the stretch."""
    bins, cell = stretch.bins, model.cell
    lowest = -bins.drive.charge_ah.min() / cell.electrode_capacities_ah[0]
    above = np.append(np.geomspace(0.002, 0.06, 7), np.linspace(0.1, 1, 10))
    options = np.repeat(states, len(above), axis=0)
    options[:, S.X] = lowest * (1 + options[:, S.SPAN_N]) + np.tile(above, len(states))
    options[:, S.X] += cell.negative.ocp_v.x[0]
    missed = np.tanh((model.voltage_v(bins, options) - stretch.voltage_v) / 0.1)
    # At rest the voltage alone tells the place. Under load it needs the resistance too.
    weighted = missed @ (1 / (0.3 + np.abs(bins.loads[:, 1])))
    excess = np.maximum.accumulate(weighted.reshape(len(states), -1), axis=1)
    pairs = zip(excess, options[:, S.X].reshape(excess.shape), strict=True)
    return np.array([np.interp(0, over, x) for over, x in pairs])


def type_as_reference(stretch: Stretch, *, seen: bool = False) -> Reference:
    """The cell type's own model as a new cell. If `seen`, it is as sure as the stretch makes it."""
    model, state = CellModel.of_type(stretch.cell), np.zeros(len(S))
    state[S.X] = placed(model, stretch, state[None])[0]
    sizes = np.repeat([miss.typical_v for miss in model.misses], model.sizes)
    if seen:
        variances = (ROUGH_V * roughness(model, stretch, state)) ** 2
        root = _root(model, stretch, state, sizes, variances)
    else:
        root = np.diag(np.append(NEW_CELL * (np.arange(len(S)) >= S.RESISTANCE), sizes))
    return Reference(stretch, model, state, root, ROUGH_V, 0.0)


def fit_reference(stretch: Stretch) -> Reference:
    """Fit the state and the tables in turn, and learn from the tables how large each miss is."""
    model = plain = CellModel.of_type(stretch.cell)
    bins, measured_v, states = stretch.bins, stretch.voltage_v, np.zeros((1, len(S)))
    states[:, S.X] = placed(model, stretch, states)
    prior = Term(lambda each: each, states, inverse(_SPREAD))
    typical = np.array([*(miss.typical_v for miss in model.misses), ROUGH_V])
    sizes, group = 3 * typical, np.repeat(np.arange(len(model.misses)), model.sizes)
    for turn in range(TURNS):
        if turn == POROUS_TURNS[0]:
            miss_v = float(np.median(np.abs(measured_v - plain.voltage_v(bins, states)[0])))
        if turn in POROUS_TURNS:
            porous = miss_v < POROUS_MISS_V
            measured_v = stretch.voltage_v - model.refinement_v(stretch, states[0], porous)
        per_height, rough = model.per_height(bins, states)[0], roughness(model, stretch, states[0])
        rough_v = np.hypot(sizes[-1], FIRST_ROUGH_V[turn : turn + 1].sum()) * rough
        variances, scaled = rough_v**2 + stretch.noise_v**2, per_height * sizes[group]
        weights = inverse(gram(scaled) + np.diag(variances))
        wanted_v = measured_v + per_height @ model.heights
        found = step(states, Term(partial(model.voltage_v, bins), wanted_v, weights), prior)
        if turn < TURNS - 1:  # the last turn fits the tables to a state that stays
            states = found.states
        if turn < 2:
            continue
        evidence = weights @ (wanted_v - model.voltage_v(bins, states)[0])
        model = replace(model, heights=sizes[group] * (scaled.T @ evidence))
        gain = weights @ found.slopes[0]
        free = weights - gain @ found.covariance[0] @ gain.T
        # Each size is the RMS of its heights, over as many of them as the data could tell.
        told = np.bincount(group, np.sum(scaled * (free @ scaled), axis=0))
        told = np.append(told, np.diag(free) @ (sizes[-1] * rough) ** 2)
        squares = np.bincount(group, model.heights**2)
        squares = np.append(squares, sizes[-1] ** 4 * np.sum((rough * evidence) ** 2))
        overall = np.clip(np.sum((squares / typical**2)[:-1]) / told[:-1].sum(), 1e-4, 1)
        sizes = np.sqrt((squares + 2 * overall * typical**2) / (told + 2))
        sizes[:-1] = np.minimum(sizes, LARGEST * typical)[:-1]
    root = _root(model, stretch, states[0], sizes[group], variances)
    return Reference(stretch, model, states[0], root, float(sizes[-1]), miss_v)


def _root(
    model: CellModel, stretch: Stretch, state: Array, sizes: Array, variances: Array
) -> Array:
    """A root of the covariance that the stretch leaves to the state and the heights."""
    slopes = linearised(partial(model.voltage_v, stretch.bins), state[None])[1][0]
    both = np.hstack([slopes, model.per_height(stretch.bins, state[None])[0]])
    before = block_diag(np.linalg.cholesky(_SPREAD), np.diag(sizes))
    white = both @ before / np.sqrt(variances)[:, None]
    lower = np.linalg.cholesky(gram(white.T) + np.eye(len(before)))
    return np.asarray(solve_triangular(lower, before.T, lower=True).T)
