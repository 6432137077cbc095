"""Lost capacity as a linear function of voltages, from a few checks and what physics expects.

The checks' scatter of loss and voltages is pooled with the physics' covariance of them, and the
loss is read off as the Gaussian conditional. That is ridge regression which shrinks towards the
physics and not towards zero. Losses are in percent and voltages in millivolts.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit, stdtrit

from station.results.result import Quantity
from station.traces.trace import Array

Mask = NDArray[np.bool_]

TYPICAL_LOSS = 15.0  # the physics' covariance is that of cells which lost about this much
PHYSICS_WEIGHT = 0.02  # in checks, of the covariance that a learned file holds
NEW_CELL_WEIGHT = 0.3  # of the fact that an unchanged voltage means an unchanged capacity
# Until the checks show the error, it is taken to be this, as if from so many checks.
USUAL_ERROR, USUAL_WEIGHT = 0.5, 2.0
OTHER_CELL_ERROR = 0.6  # what checks of a single cell cannot show of other cells
EXTRAPOLATION_ERROR = 0.4  # of each point of loss outside the checks: voltages level off
LEAST_CONTACT_MV = 2.0
FREE_CONTACT_MV = 1000.0
FREEDOM = 12


@dataclass(frozen=True, eq=False)
class Prediction:
    """Losses, with how unlike the checks their voltages are.

    `leverage` is the variance of each in units of the regression's own. `distance` is the squared
    Mahalanobis distance, and `contact_mv` the part of it that a change of resistance would explain.
    """

    loss: Array
    leverage: Array
    distance: Array
    contact_mv: Array
    missed_mv: Array


@dataclass(frozen=True, eq=False)
class Regression:
    """The regression on some checks, each a row of its loss and then its voltages.

    `physics` is the covariance of such rows.
    `contact` is what one unit of added resistance does to each voltage. With `free_contact`, the
    losses do not depend on that. `relative` voltages are differences from a reference.
    """

    checks: Array
    serials: NDArray[np.intp]
    physics: Array
    contact: Array
    relative: bool
    free_contact: bool = False
    physics_weight: float = PHYSICS_WEIGHT

    def predict(self, voltages_mv: Array, kept: Mask | slice = slice(None)) -> Prediction:
        """For rows of voltages, from all checks or from those that are kept."""
        mean, away, weight = centred(self.checks[kept], self.relative)
        scatter = away.T @ away + self.physics_weight * self.physics
        if self.free_contact:
            scatter[1:, 1:] += FREE_CONTACT_MV**2 * np.outer(self.contact, self.contact)
        away, precision = voltages_mv - mean[1:], np.linalg.inv(scatter[1:, 1:])
        loss = mean[0] + away @ precision @ scatter[1:, 0]
        distance = np.einsum("ij,jk,ik->i", away, precision, away)
        along = precision @ self.contact
        missed_mv = away - np.outer(loss - mean[0], scatter[0, 1:] / scatter[0, 0])
        leverage = _noise(loss) + 1 / weight + distance
        return Prediction(
            loss, leverage, distance, away @ along / (self.contact @ along), missed_mv
        )

    @cached_property
    def by_cell(self) -> bool:
        """Whether there are cells enough to leave out one at a time, and not only one check."""
        return len(set(self.serials)) > 2

    @property
    def groups(self) -> NDArray[np.intp]:
        """A number for each check. Those with the same are left out together."""
        return self.serials if self.by_cell else np.arange(len(self.checks))

    @cached_property
    def left_out(self) -> Prediction:
        """Each check as the other cells' checks predict it."""
        groups = self.groups
        found = [self.predict(self.checks[groups == g, 1:], groups != g) for g in np.unique(groups)]
        order = np.argsort(np.argsort(groups, kind="stable"))
        columns = zip(*(vars(each).values() for each in found), strict=True)
        return Prediction(*(np.concatenate(column)[order] for column in columns))

    @cached_property
    def usual_contact_mv(self) -> float:
        """How much the checks' own resistances scatter about what their ages would give."""
        return float(np.sqrt(np.mean(self.left_out.contact_mv**2) + LEAST_CONTACT_MV**2))

    def strangeness(self, voltages_mv: Array) -> float:
        """A test's distance from the checks over theirs from each other: usually below 1."""
        distance = self.predict(voltages_mv[None]).distance[0]
        return float(distance / (self.left_out.distance.mean() + 1))

    def soh(self, found: Prediction) -> list[Quantity]:
        """Each prediction with its 95 % interval, from the errors of the checks left out."""
        squares = (self.left_out.loss - self.checks[:, 0]) ** 2 / self.left_out.leverage
        count = len(squares) + USUAL_WEIGHT
        error = np.sqrt((squares.sum() + USUAL_WEIGHT * USUAL_ERROR**2) / count)
        # Checks of one cell err alike, so they are worth less than checks of different cells.
        freedom = min(len(squares), 3 * len(set(self.serials))) + USUAL_WEIGHT - 1
        unseen = (OTHER_CELL_ERROR / len(set(self.serials))) ** 2 * _noise(found.loss)
        known = np.append(self.checks[:, 0], [0.0] * self.relative)
        beyond = (found.loss - np.clip(found.loss, known.min(), known.max())) * EXTRAPOLATION_ERROR
        reach = stdtrit(freedom, 0.975) * np.sqrt(error**2 * found.leverage + unseen + beyond**2)
        pairs = zip((100 - found.loss).tolist(), reach.tolist(), strict=True)
        return [Quantity(value, value - by, value + by) for value, by in pairs]


def centred(rows: Array, relative: bool) -> tuple[Array, Array, float]:
    """The checks' weighted mean, their weighted differences from it, and their whole weight."""
    weights = 1 / _noise(rows[:, 0])
    if relative:
        rows, weights = np.vstack([rows, 0 * rows[0]]), np.append(weights, NEW_CELL_WEIGHT)
    mean = weights @ rows / weights.sum()
    return mean, (rows - mean) * np.sqrt(weights)[:, None], float(weights.sum())


def chance_of(found: Array, usual: Array, added: Array, share: float) -> float:
    """How likely figures are to have a cause that adds to their covariance in a share of tests.

    The tails are Student's, since a few checks show the usual covariance only roughly.
    """
    without, with_it = (
        (FREEDOM + len(found)) * np.log1p(found @ np.linalg.solve(each, found) / FREEDOM)
        + np.linalg.slogdet(each)[1]
        for each in (usual, usual + added)
    )
    return float(expit(logit(share) + (without - with_it) / 2))


def _noise(loss: Array) -> Array:
    """The relative variance of a check: worn cells differ more."""
    return np.asarray((1 + (loss / TYPICAL_LOSS) ** 2) / 2)
