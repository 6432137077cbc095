"""The order in which the robust estimator learns: first the cell, then how it has changed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from station.estimation.robust import priors
from station.estimation.robust.joint import CHANGE, NEW, JointModel
from station.estimation.robust.solver import Source

STEPS = 8  # in each descent
SETTLED = 0.05  # a fall in cost, in units of chi squared
UNSETTLED = 3.0
HOPELESS_V = 0.003  # errors this large, once enlarged, leave the fit no weight in the result
# Errors are assumed at least this large at first, so that fine detail cannot trap the fit.
ANNEALING_V = (2e-3, 3e-4, 0.0)
STEEP_FACTOR = 150.0  # the steep start, which misleads most, is at first trusted to 1 % of charge


def fit(model: JointModel) -> bool:
    """Move the model's estimate to the best one. Returns whether it settled."""
    noises = model.noises
    smooth = [noises[name] for name in priors.SMOOTH_ERRORS]
    learn_reference(model)

    model.fitted = model.pair
    _guess_age(model)
    own = [*model.ageing, *smooth, *(noises[n] for n in ("noise", "rough", *priors.BRIEF_ERRORS))]
    for least_v in ANNEALING_V:
        floors = dict.fromkeys(smooth, least_v) | {noises["steep"]: STEEP_FACTOR * least_v}
        floors[noises["rough"]] = max(priors.ROUGH_V, least_v / 2)
        # Sizes learned from the first guess would be those of its own errors.
        _descend(model, own if least_v < ANNEALING_V[0] else [], floors, rough=least_v > 0)
        if (
            least_v < ANNEALING_V[0]
            and max(noises[n].size for n in ("dynamics", "potentials")) > HOPELESS_V
        ):
            return False

    for source in smooth:
        source.size += (priors.HIDDEN_ERROR - 1) * max(source.size - source.typical, 0)
    return _descend(model, model.ageing) < UNSETTLED


def learn_reference(model: JointModel) -> None:
    """Learn how far the cell differs from the model, from the reference alone.

    With both traces, the fit would invent such differences to explain the ageing.
    """
    noises, model.fitted = model.noises, model.pair[:1]
    smooth = [noises[name] for name in priors.SMOOTH_ERRORS]
    shared = [noises[name] for name in priors.SHARED_ERRORS]
    shared += [model.priors[name] for name in priors.OCP_BUMPS_V]
    for least_v in ANNEALING_V[1:]:
        floors = {noises["rough"]: max(priors.ROUGH_V, least_v)}
        _descend(
            model, [noises["noise"], noises["timing"], noises["rough"], *shared], floors, rough=True
        )

    # A model that errs much, or little, in the ways that show is taken to do so in the others.
    # Each size is held about halfway to its typical value, hence the square.
    ratios = np.log([source.size / source.typical for source in shared])
    mean = np.average(ratios, weights=np.clip([source.seen for source in shared], 1e-6, 3))
    scale = float(np.clip(np.exp(mean) ** 2, 1 / priors.MAX_MISMATCH, priors.MAX_MISMATCH))
    for source in (*shared, *smooth):
        source.size *= scale ** (1 / (1 + source.seen))
        source.typical *= scale


def _guess_age(model: JointModel) -> None:
    """Start the test from the best of a few cells aged the usual way."""
    new, algebra, options = model.estimate[NEW], model.algebra(model.estimate), []
    for age in np.linspace(0, 2.5, 11):
        point = model.estimate.copy()
        point[CHANGE] = model.pair[1].started(new + age * priors.usual_ageing(), algebra) - new
        options.append(point)
    counts = np.concatenate([one.counts for one in model.pair])
    model.estimate = min(options, key=lambda point: np.abs(model.residual(point)) @ counts)


def _descend(
    model: JointModel,
    learning: Sequence[Source],
    floors: dict[Source, float] | None = None,
    rough: bool = False,
) -> float:
    """Correct the fast model, then take steps until they stop paying. Returns the last fall."""
    model.refine(rough)
    model.reshape_errors()
    fall = np.inf
    for _ in range(STEPS):
        for source, least in (floors or {}).items():
            source.size = max(source.size, least)
        away, fall = model.linearise().step(
            model.estimate - model.prior_mean,
            lambda away: model.residual(model.prior_mean + away),
            learning,
        )
        model.estimate = model.prior_mean + away
        if fall < SETTLED:
            break
    return fall
