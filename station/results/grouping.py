"""Sharing cells among the parallel groups of a pack.

Groups in series carry one current, so the weakest ends the discharge. They should be equal in
capacity above all, then in resistance, and then in how widely their own cells differ.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

Array = NDArray[np.float64]
Groups = NDArray[np.intp]

GOAL = 0.002  # between the largest and the smallest group, as a share of their mean
# What a difference in conductance, and one in the mix, weigh beside the same one in capacity.
WEIGHTS = np.array([1.0, 0.2, 2.0])
# Those two weights are eased until the goal is met: the share that is left, and the tries with it.
_EASINGS = {1.0: 0, 0.3: 20, 0.1: 40, 0.03: 40, 0.0: 300}
_NEGLIGIBLE = 1e-5  # of a group's capacity: far less than any measurement tells


def spread(totals: Array) -> float:
    """From the least to the greatest, as a share of their mean."""
    return float(np.ptp(totals) / np.mean(totals))


def balance(capacity_ah: Array, ohm: Array, series: int, parallel: int) -> Groups:
    """A row of cells' indices for each group. `ohm` is NaN where it is not known.

    The cells of most capacity are taken, and others only where the groups cannot agree without.
    """
    order = np.argsort(-capacity_ah, kind="stable")
    taken = order[: series * parallel]
    share = capacity_ah / capacity_ah[taken].mean()
    known = ohm > 0
    siemens = 1 / np.where(known, ohm, np.median(ohm[known]) if known.any() else 1)
    figures = np.column_stack([share, siemens / siemens[taken].mean(), (share - 1) ** 2]) / parallel
    groups = _by_tiers(figures * WEIGHTS, taken.reshape(parallel, series).T.copy())
    if series == 1:
        return groups
    for pool in (taken, order):
        for easing, tries in _EASINGS.items():
            eased = figures * WEIGHTS * [1, easing, easing]
            groups = _shaken(eased, _swapped(eased, groups, pool), pool, tries)
            if spread(share[groups].sum(axis=1)) <= GOAL:
                return groups
    return groups


def _by_tiers(figures: Array, groups: Groups) -> Groups:
    """Each column is a tier of like cells. Deal each again in turn, as best suits the others."""
    for tier in list(range(groups.shape[1])) * 3:
        own = figures[groups[:, tier]]
        others = figures[groups].sum(axis=1) - own
        groups[:, tier] = groups[linear_sum_assignment(others @ own.T)[1], tier]
    return groups


def _swapped(figures: Array, groups: Groups, pool: Groups) -> Groups:
    """Exchange single cells, with another group or a spare of the pool, while that helps."""
    groups = groups.copy()
    series, improved = len(groups), True
    place = np.full(len(figures), -1)  # in the flattened groups
    place[groups.ravel()] = np.arange(groups.size)
    while improved:
        improved = False
        for group in range(series):
            totals = figures[groups].sum(axis=1)
            off = np.vstack([totals - totals.mean(axis=0), np.zeros(3)])  # the last is the spares'
            theirs = place[pool] // groups.shape[1]
            gain = figures[pool] - figures[groups[group]][:, None]
            # Half the change in the summed squares. A spare changes one group, and the mean.
            own_share = np.where(theirs < 0, (1 - 1 / series) / 2, 1)
            change = (gain * (off[group] - off[theirs] + gain * own_share[:, None])).sum(axis=2)
            change[:, theirs == group] = 0
            mine, other = np.unravel_index(change.argmin(), change.shape)
            if change[mine, other] < -(_NEGLIGIBLE**2):
                old, new = groups[group, mine], pool[other]
                if place[new] >= 0:
                    groups.flat[place[new]] = old
                groups[group, mine], improved = new, True
                place[[old, new]] = place[[new, old]]
    return groups


def _shaken(figures: Array, groups: Groups, pool: Groups, tries: int) -> Groups:
    """Get a small pack out of a dead end, by dealing three groups afresh. It is repeatable."""
    chance = np.random.default_rng(0)
    for _ in range(tries * 100 // max(len(pool), 100)):
        totals = figures[groups, 0].sum(axis=1)
        if spread(totals) <= GOAL:
            break
        some = list({int(totals.argmin()), int(totals.argmax()), int(chance.integers(len(groups)))})
        trial = groups.copy()
        trial[some] = chance.permutation(groups[some].ravel()).reshape(len(some), -1)
        trial = _swapped(figures, trial, pool)
        if (
            figures[trial].sum(axis=1).var(axis=0).sum()
            < figures[groups].sum(axis=1).var(axis=0).sum()
        ):
            groups = trial
    return groups
