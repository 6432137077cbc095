"""What the checks teach about the estimate without learning: its bias, and its usual losses."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from station.estimation.health import blended, width
from station.learning.checks import MIN_CHECKS
from station.learning.learned import Learned
from station.learning.regression import PHYSICS_WEIGHT, TYPICAL_LOSS, Regression, chance_of
from station.results.result import Quantity, Result
from station.traces.trace import Array

# The share of cells that are taken to have aged in another way, and how far that moves each loss,
# as a share of the age.
OTHER_PATHS, OTHER_PATH_SHARE = 0.2, 0.6
LOSS_SCATTER = 1.0  # of each estimated loss, in points, until the checks show it
LOSSES_WEIGHT = 0.25  # three losses show less of a test than its voltages do
SAME_LENGTH = 0.15


def left_percent(physics: Result) -> tuple[float, float, float] | None:
    """What is left of the capacity, the negative and the positive, by a reliable estimate."""
    negative, positive = physics.lam_n_percent, physics.lam_p_percent
    if not (physics.reliable and negative and positive):
        return None
    return physics.soh_percent.value, 100 - negative.value, 100 - positive.value


def by_losses(learned: Learned, physics: Result, duration_s: float) -> Quantity | None:
    """SOH by a regression on the estimated losses, if the checks' were estimated in the same way.

    The physics has taken the bends out of these, so it holds further from the checks.
    """
    (rows, serials), left = _checks(learned), left_percent(physics)
    if left is None or len(rows) < MIN_CHECKS or physics.priors != learned.priors:
        return None
    if not learned.judged_s or abs(duration_s / learned.judged_s - 1) > SAME_LENGTH:
        return None
    size = rows.shape[1] - 1
    ridge = block_diag(0, np.eye(size)) / PHYSICS_WEIGHT
    regression = Regression(rows, serials, ridge, np.ones(size), relative=True)
    return regression.soh(regression.predict(_lost(np.array([left[:size]]))))[0]


def with_losses(by_voltages: Quantity, losses: Quantity | None) -> Quantity:
    """The two regressions as one, each weighted by its precision."""
    if losses is None:
        return by_voltages
    weight = 1 / (1 + (width(losses) / width(by_voltages)) ** 2 / LOSSES_WEIGHT)
    return blended(by_voltages, losses, weight)


def other_path_chance(learned: Learned, by_checks: Quantity, physics: Result) -> float:
    """How likely the cell has aged otherwise, by how far its losses are from the checks'."""
    rows, left = _checks(learned)[0], left_percent(physics)
    if left is None or not len(rows):
        return 0.0
    loss, lost, each = rows[:, 0], rows[:, 1:], np.eye(rows.shape[1] - 1)
    slope = (loss @ lost + 1) / (loss @ loss + 1)
    missed = lost - np.outer(loss, slope)
    own = 100 - by_checks.value
    usual = (missed.T @ missed + 2 * LOSS_SCATTER**2 * each) / len(rows)
    usual *= max(own / TYPICAL_LOSS, 1) ** 2
    found = _lost(np.array(left[: len(each)])) - slope * own
    age = max(own, 100 - min(left), LOSS_SCATTER)
    return chance_of(found, usual, (OTHER_PATH_SHARE * age) ** 2 * each, OTHER_PATHS)


def _checks(learned: Learned) -> tuple[Array, np.ndarray]:
    """Rows of measured loss and estimated losses, where a check has them, and each row's cell."""
    known = [check for check in learned.checks if check.unlearned_percent]
    if not known:
        return np.empty((0, 2)), np.empty(0, int)
    left = np.array([[check.unlearned_percent, *check.electrodes_percent] for check in known])
    rows = np.column_stack([[100 - check.soh_percent for check in known], _lost(left)])
    return rows, np.unique([check.serial for check in known], return_inverse=True)[1]


def _lost(left_percent: Array) -> Array:
    """Losses as the curve fit has them: logs, which are percentages while they are small."""
    return np.asarray(-100 * np.log(np.maximum(left_percent, 1) / 100))
