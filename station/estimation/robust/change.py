"""How a cell has changed since its reference, by the evidence of one stretch.

Every way and age of the prior is fitted at once. The fit first allows for as much unexplained
change as real cells show, and then for less and less, as long as the model follows the test.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from station.estimation.robust.ageing_priors import Mixture
from station.estimation.robust.cell import S, amounts
from station.estimation.robust.descent import Step, Term, gram, inverse, linearised, step
from station.estimation.robust.ends import SIGNS, Ends
from station.estimation.robust.reference import POROUS_MISS_V, Reference, placed, roughness
from station.estimation.robust.stretch import Stretch
from station.estimation.robust.unexplained import Shapes
from station.traces.trace import Array


@dataclass(frozen=True)
class Level:
    """How much change is left unexplained, and how closely the model must follow to earn that.

    `within_v` bounds the miss of the test, and `unlike_v` what the reference needed of the tables.
    """

    scale: float
    grain: float
    within_v: float = np.inf
    unlike_v: float = np.inf
    anchors: int = 1


SEARCH = Level(3, 0.008)  # only brings each fit near its place
LEVELS = (
    Level(1, 0.008),
    Level(0.25, 1e-3, 0.004),
    Level(0.06, 5e-4, 0.003, 0.02, 4),
    Level(0.012, 5e-4, 0.002, 0.006, 4),
)
ROUGH_V = 5e-4  # of each bin, at a scale of one
MOST_SURPRISE, HOPELESS = 1.5, 3.0
MOST_STEPS, SETTLED = 6, 0.5
BEYOND_ERROR = 0.1  # of the new cell's capacity, over any part that only the test has seen
UNSEEN_ERROR = 0.011  # of lithium and the positive together, over the part that the test missed
MOST_LEAP = 2.5  # standard deviations: a finer fit that leaps further has followed a false detail
ALIKE_K = 0.3  # two cells whose assumed heating differs by less were warmed alike
ALIKE = 0.05  # states whose balances differ by less share a refinement
DROPPED = 22.0  # a fit that costs this much more than the best is given up


@dataclass(frozen=True, eq=False)
class Fit:
    """A state for each part of the prior. `cost` is twice the negative log of each one's weight."""

    reference: Reference
    stretch: Stretch
    level: Level
    prior: Mixture
    found: Step
    cost: Array
    weights: Array  # the inverse of the errors' covariance
    carried_v: Array
    shapes: Shapes

    @property
    def best(self) -> int:
        return int(np.argmin(self.cost))

    @property
    def residual_v(self) -> float:
        """The best fit's typical miss."""
        return float(np.median(np.abs(self.found.missed[self.best])))

    @property
    def surprise(self) -> float:
        """The best fit's chi squared, for each bin."""
        return float(self.found.misfit[self.best] / len(self.stretch))

    @property
    def likelihoods(self) -> Array:
        """Each fit's weight, as a share of the best one's."""
        return np.asarray(np.exp((self.cost.min() - self.cost) / 2))

    @cached_property
    def seen(self) -> Ends:
        """The ends as the test came to them."""
        return Ends.of(self.stretch)

    @cached_property
    def age(self) -> tuple[float, float]:
        """The mean and standard deviation of the log by which the lithium has shrunk."""
        weights = self.likelihoods
        ages, slopes = (
            each[:, S.SLIP] for each in linearised(self.reference.changes, self.found.states)
        )
        mean = float(np.average(ages, weights=weights))
        variances = np.einsum("ni,nij,nj->n", slopes, self.found.covariance, slopes)
        return mean, float(np.sqrt(np.average(variances + (ages - mean) ** 2, weights=weights)))

    @property
    def excess(self) -> float:
        """How far the fit misses, as a share of what its level allows. The first allows any."""
        if self.level is LEVELS[0]:
            return 0.0
        unlike = self.reference.unlike_v / self.level.unlike_v
        return max(self.residual_v / self.level.within_v, self.surprise / MOST_SURPRISE, unlike)

    @property
    def ends_ah(self) -> Array:
        """Where each state is empty and full by the model alone, on the stretch's scale."""
        return self._located[0]

    @cached_property
    def _located(self) -> tuple[Array, Array]:
        reference, states = self.reference, self.found.states
        about_ah = reference.expected_ends_ah(states)
        return reference.standard.located(reference.model, states, about_ah)

    @property
    def spans(self) -> tuple[Array, Array]:
        """From where to where the test and the reference ran, as shares of their own capacities."""
        pairs = (
            (self.stretch, self.ends_ah[self.best]),
            (self.reference.stretch, self.reference.ends_ah),
        )
        aged, new = (
            (np.quantile(one.rows.charge_ah, [0, 1]) - ends_ah[0]) / max(np.ptp(ends_ah), 1e-9)
            for one, ends_ah in pairs
        )
        return aged, new

    @property
    def beyond(self) -> float:
        """How much of the curve the test ran over and the reference did not."""
        aged, new = self.spans
        return float(min(np.maximum(SIGNS * (aged - new), 0).sum(), np.ptp(aged)))

    def losses(self) -> tuple[Array, Array]:
        """Each fit's means and covariance of five changes.

        Four are the logs by which capacity, negative, positive and lithium have shrunk. The fifth
        is the added resistance, in volts at 1C.
        """
        new, found, cell = self.reference.state[None], self.found, self.stretch.cell

        def changes(states: Array) -> Array:
            shrunk = np.log(amounts(cell, new) / amounts(cell, states))
            return np.column_stack([0 * shrunk[:, 0], shrunk, (states - new)[:, S.RESISTANCE]])

        means, slopes = linearised(changes, found.states)
        means[:, 0], slopes[:, 0], unseen = self._lost_capacity()
        covariances = slopes @ found.covariance @ slopes.swapaxes(1, 2)
        covariances[:, 0, 0] += unseen + (BEYOND_ERROR * self.beyond) ** 2
        inferred = UNSEEN_ERROR * max(1 - np.ptp(self.spans[0]), 0) * np.array([1, 0, 1, 1, 0])
        return means, covariances + np.outer(inferred, inferred)

    def _lost_capacity(self) -> tuple[Array, Array, Array]:
        """Its mean, its slopes by the state, and the variance that the state does not decide.

        An end that the test reached is counted. At one that it did not, the model errs as it does
        in the bins, and the more alike the nearer they come.
        """
        reference, found, seen = self.reference, self.found, self.seen
        model, (ends_ah, volts_per_ah) = reference.model, self._located
        standard, about_ah = reference.standard, reference.expected_ends_ah(found.states)
        capacity_ah = seen.counted_ah(standard, model, found.states, about_ah, ends_ah) @ SIGNS
        capacity_ah = np.maximum(capacity_ah, reference.capacity_ah / 50)
        per_v = (~seen.reached * SIGNS / volts_per_ah / capacity_ah[:, None])[:, None]
        # The reference's errors at an end move its own capacity too, and so partly cancel.
        both, bins = np.vstack([found.states, reference.state]), standard.bins
        both_ah = np.vstack([ends_ah, reference.ends_ah])
        probed = bins.moved(np.repeat(both_ah, len(S) + 1, axis=0))
        slopes = linearised(partial(model.voltage_v, probed), both)[1]
        carried_v = reference.carried_v(bins.moved(both_ah), both, slopes)
        carried = per_v @ carried_v[:-1] - reference.capacity_per_v @ carried_v[-1]
        there, squared = Shapes.of(model, bins.moved(ends_ah), found.states), self.level.scale**2
        own = squared * per_v @ there.covariance(there) @ per_v.swapaxes(1, 2) + gram(carried)
        shared = squared * per_v @ there.covariance(self.shapes)
        shared += carried @ self.carried_v.swapaxes(1, 2)
        gain = shared @ self.weights
        return (
            np.sum(gain[:, 0] * found.missed, 1) - np.log(capacity_ah / reference.capacity_ah),
            (per_v @ slopes[:-1] - gain @ found.slopes)[:, 0],
            np.maximum(own - gain @ shared.swapaxes(1, 2), 0)[:, 0, 0],
        )


def fit_change(
    reference: Reference, stretch: Stretch, prior: Mixture
) -> Iterator[tuple[float, Fit]]:
    """The fit at each level that has earned a share in the result, with that share."""
    x: Array | float = reference.state[S.X]
    for _ in range(2):
        x = placed(reference.model, stretch, reference.changed(prior.means, x))
    states = reference.changed(prior.means, x)
    fits = [_next(fit_level(reference, stretch, prior, states, SEARCH), LEVELS[0])]
    # Heat that no thermometer shows can pass for ageing, unless both cells were warmed alike.
    warmer_k = abs(stretch.rows.kelvin.mean() - reference.stretch.rows.kelvin.mean())
    for level in LEVELS[1 : None if stretch.has_thermometer or warmer_k < ALIKE_K else 2]:
        unlike = reference.miss_v > POROUS_MISS_V or reference.unlike_v >= level.unlike_v
        if unlike or stretch.is_bare or fits[-1].excess > HOPELESS:
            break
        finer = _next(fits[-1], level)
        (age, spread), (finer_age, _) = fits[-1].age, finer.age
        if abs(finer_age - age) > MOST_LEAP * spread:
            break
        fits.append(finer)
    left = 1.0
    for fit in reversed(fits):
        if share := left * float(np.clip(3 * (1 - fit.excess), 0, 1)):
            left -= share
            yield share, fit


def _next(fit: Fit, level: Level) -> Fit:
    kept = np.argsort(fit.cost)[: np.sum(fit.cost < fit.cost.min() + DROPPED)]
    return fit_level(fit.reference, fit.stretch, fit.prior[kept], fit.found.states[kept], level)


def _refinements_v(reference: Reference, stretch: Stretch, states: Array, anchors: int) -> Array:
    """Each state's refinement. It is dear, so a few states that lie apart stand for the rest."""
    apart = np.linalg.norm((states[:, None] - states)[..., : S.SPAN_P + 1], axis=2)
    chosen = [0]
    while len(chosen) < anchors and (far := apart[chosen].min(axis=0) > ALIKE).any():
        chosen.append(int(np.argmax(far)))
    porous = reference.miss_v < POROUS_MISS_V
    each_v = np.array([reference.model.refinement_v(stretch, states[n], porous) for n in chosen])
    return np.asarray(each_v[np.argmin(apart[chosen], axis=0)])


def fit_level(
    reference: Reference,
    stretch: Stretch,
    prior: Mixture,
    states: Array,
    level: Level,
    *,
    fitted: bool = True,
) -> Fit:
    """From these states, of which the first shapes the errors, to each prior's best.

    If not `fitted`, the states stay, as if the stretch had been measured on each of them.
    """
    model, bins = reference.model, stretch.bins
    predict, shapes = partial(model.voltage_v, bins), Shapes.of(model, bins, states[:1])
    rough_v = np.hypot(reference.rough_v, level.scale * ROUGH_V) * roughness(
        model, stretch, states[0]
    )
    measured_v, slopes = linearised(predict, states)
    if fitted:
        measured_v = stretch.voltage_v - _refinements_v(reference, stretch, states, level.anchors)
    carried_v = reference.carried_v(bins, states, slopes)
    errors = gram(carried_v) + shapes.errors(stretch, level.scale, level.grain)
    errors += np.diag(stretch.noise_v**2 + rough_v**2)
    # A model that follows the cell closely needs no polarisation beyond its own.
    shrunk = np.where(np.arange(len(S)) == S.POLARISATION, min(level.scale, 1), 1)
    believed = replace(
        prior, means=prior.means * shrunk, covariances=prior.covariances * gram(shrunk[:, None])
    )
    data = Term(predict, measured_v, inverse(errors))
    belief = Term(reference.changes, believed.means, inverse(believed.covariances))
    fixed = np.linalg.slogdet(errors)[1] + np.linalg.slogdet(believed.covariances)[1]
    fixed -= 2 * np.log(prior.weights)
    for _ in range(MOST_STEPS):
        found = step(states, data, belief)
        states, cost = found.states, found.misfit + fixed - np.linalg.slogdet(found.covariance)[1]
        if found.fall[cost - 4 * found.fall < cost.min() + DROPPED / 2].max() < SETTLED:
            break
    cost -= 2 * np.maximum(np.linalg.slogdet(linearised(reference.changes, states)[1])[1], -5)
    return Fit(reference, stretch, level, prior, found, cost, data.weights, carried_v, shapes)
