"""The order in which the robust estimator learns: first the cell, then how it has changed."""

from __future__ import annotations

import numpy as np

from station.estimation import priors
from station.estimation.joint import CHANGE, NEW, JointModel
from station.estimation.solver import Source

STEPS = 8  # in each descent
SETTLED = 0.05  # a fall in cost, in units of chi squared
UNSETTLED = 3.0
# Errors are assumed at least this large at first, so that fine detail cannot trap the fit.
ANNEALING_V = (2e-3, 3e-4, 0.0)


def fit(model: JointModel) -> bool:
    """Move the model's estimate to the best one. Returns whether it settled."""
    noises, noise, ageing = model.noises, model.noises["noise"], model.priors["ageing"]
    rough, smooth = noises["rough"], [noises[name] for name in priors.SMOOTH_ERRORS]

    # How far the cell differs from the model is learned from the reference alone. Otherwise the
    # fit would invent such differences to explain the ageing.
    model.fitted = model.pair[:1]
    shared = [noises[name] for name in priors.SHARED_ERRORS]
    shared += [model.priors[name] for name in priors.OCP_BUMPS_V]
    for least_v in ANNEALING_V[1:]:
        rough.size = max(rough.typical, least_v)
        model.refine()
        _descend(model, [noise, noises["timing"], *shared])

    model.fitted = model.pair
    _guess_age(model)
    own = [noise, ageing, *smooth, *(noises[name] for name in priors.BRIEF_ERRORS)]
    for least_v in ANNEALING_V:
        rough.size = max(rough.typical, ROUGH * least_v)
        model.refine()
        _descend(model, own, smooth, least_v)

    for source in smooth:
        source.size += (priors.HIDDEN_ERROR - 1) * max(source.size - source.typical, 0)
    model.refine()
    return _descend(model, [ageing]) < UNSETTLED


ROUGH = 0.5


def _guess_age(model: JointModel) -> None:
    """Start the test from the best of a few cells aged the usual way."""
    new, algebra, options = model.estimate[NEW], model.algebra(model.estimate), []
    for age in np.linspace(0, 2.5, 6):
        point = model.estimate.copy()
        point[CHANGE] = model.pair[1].started(new + age * priors.usual_ageing(), algebra) - new
        options.append(point)
    model.estimate = min(options, key=lambda point: np.abs(model.residual(point)).sum())


def _descend(
    model: JointModel,
    learning: list[Source],
    floored: list[Source] | None = None,
    least: float = 0.0,
) -> float:
    """Take steps until they stop paying. Returns the last fall."""
    model.reshape_errors()
    fall = np.inf
    for _ in range(STEPS):
        for source in floored or ():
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
