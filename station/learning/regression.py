"""SOH from a test's voltages, by regression on the voltages of a few checks.

Several Gaussian processes are fitted: straight and curved, in the voltages and in the logs of
their slopes. Each is weighted by how well it explains the checks, and its interval comes from its
errors on the cells that are left out in turn.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.special import softmax, stdtrit

from station.learning.learned_file import LearnedCheck
from station.learning.surface import matern
from station.results.result import Quantity
from station.traces.trace import Array

LEAST_EXAMPLES, MOST_EXAMPLES = 2, 300
NEW_CELL_WEIGHT = 0.3  # in checks, of the fact that an unchanged voltage means an unchanged cell
SIZES = (3.0, 30.0)  # the variances that each kernel is tried with, over the checks' own noise
LEAST_BEND = 0.02  # the scatter that the log of a slope has at least
OWN_SHARE = 0.0025  # of many examples' own covariance, added to the scatter that is expected
EVIDENCE = 0.3  # a dozen checks overstate which kernel is best, so their evidence is tempered
FREE = 1000.0  # the size of an unknown that the checks alone are to settle
# Until the checks show the error, it is taken to be this, as if from so many checks.
USUAL_ERROR, USUAL_WEIGHT = 0.5, 2.0
OTHER_CELL_ERROR = 1.0  # what checks of a single cell cannot show of other cells
EXTRAPOLATION_ERROR = 0.3  # of each point of SOH outside the checks
COUNT_MV = 0.3  # the scatter of a counted charge, at a volt for the whole capacity


@dataclass(frozen=True, eq=False)
class Examples:
    """Checks as they would have been in one test. `mv` and `bends` end with a row for that test.

    `cells` numbers the examples that are left out together. `contact` is what a unit of added
    resistance does to each voltage. `scatter` is how the voltages are expected to vary among cells
    of one age. `place` is how far from the test each example began.
    """

    soh: Array
    cells: NDArray[np.intp]
    weights: Array
    mv: Array
    bends: Array
    contact: Array
    scatter: Array
    place: Array | None = None

    @classmethod
    def of(cls, checks: Sequence[LearnedCheck], mv: Array, c_rate: Array, scatter: Array) -> Self:
        """Of these checks, with no bends."""
        cells = np.unique([check.serial for check in checks], return_inverse=True)[1]
        soh, contact = np.array([c.soh_percent for c in checks]), c_rate / np.abs(c_rate).max()
        return cls(soh, cells, np.ones(len(soh)), mv, mv[:, :0], contact, scatter)

    def with_new_cell(self, percent: float) -> Examples:
        """For differences from references: with a first example that has not changed at all."""
        mv, bends = (np.pad(each, ((1, 0), (0, 0))) for each in (self.mv, self.bends))
        soh, cells = np.append(percent, self.soh), np.append(-1, self.cells)
        weights = np.append(NEW_CELL_WEIGHT, self.weights)
        return replace(self, soh=soh, cells=cells, weights=weights, mv=mv, bends=bends)

    def with_count(self, charge: Array) -> Examples:
        """With a counted charge as a further figure, at a volt for the whole capacity."""
        return replace(
            self,
            mv=np.column_stack([self.mv, 1e3 * charge]),
            contact=np.append(self.contact, 0),
            scatter=block_diag(self.scatter, COUNT_MV**2),
        )

    def centred(self, rows: Array) -> Array:
        """Rows less the mean of the examples' rows."""
        return np.asarray(rows - np.average(rows[: len(self.soh)], axis=0, weights=self.weights))

    def groups(self) -> Iterator[NDArray[np.intp]]:
        """The examples of each cell, or each alone if there are too few cells to spare one."""
        names = self.cells if self.cells.max() > 1 else np.unique(self.soh, return_inverse=True)[1]
        names = names if np.ptp(names[self.cells >= 0]) else np.arange(len(names))
        return (np.flatnonzero(names == each) for each in np.unique(names[self.cells >= 0]))


@dataclass(frozen=True)
class Likeness:
    """How a test stands to the examples.

    `strangeness` is its distance from them over theirs from each other, and is usually below 1.
    `contact_mv` is its drop beyond theirs at its age, and `usual_contact_mv` their own spread.
    """

    strangeness: float
    contact_mv: float
    usual_contact_mv: float
    residual_mv: float


def regress(examples: Examples) -> Quantity:
    """The test's SOH, with its 95 % interval."""
    soh, count = examples.centred(examples.soh), len(examples.soh)
    fits = []
    for kernel in _kernels(examples):
        kernel = kernel + FREE
        noisy = kernel[:-1, :-1] + np.diag(1 / examples.weights)
        precision = np.linalg.inv(noisy)
        pull, across = precision @ soh, kernel[-1, :-1]
        squares = []
        for rows in examples.groups():
            left_out = np.linalg.inv(precision[np.ix_(rows, rows)])
            squares += list((left_out @ pull[rows]) ** 2 / np.diag(left_out))
        error = (sum(squares) + USUAL_WEIGHT * USUAL_ERROR**2 / 2) / (len(squares) + USUAL_WEIGHT)
        variance = error * (1 + kernel[-1, -1] - across @ precision @ across)
        misfit = np.linalg.slogdet(noisy)[1] + (count - 1) * np.log(soh @ pull + 1 / FREE)
        fits.append((across @ pull, variance, -misfit / 2))
    values, variances, evidence = np.transpose(fits)
    weights = softmax(EVIDENCE * evidence)
    value, cells = weights @ values, examples.cells.max() + 1
    beyond = EXTRAPOLATION_ERROR * (value - np.clip(value, soh.min(), soh.max()))
    # Checks of one cell err alike, so they are worth less than checks of different cells.
    freedom = min(count, 3 * cells) + USUAL_WEIGHT - 1
    reach = stdtrit(freedom, 0.975) * np.sqrt(
        weights @ variances + beyond**2 + (OTHER_CELL_ERROR / cells) ** 2
    )
    value += examples.soh[0] - soh[0]
    return Quantity(float(value), float(value - reach), float(value + reach))


def _kernels(examples: Examples) -> Iterator[Array]:
    """The covariances of SOH, among the examples and the test, that are tried."""
    away, scatter = examples.centred(examples.mv), examples.scatter
    if (place := examples.place) is not None:  # the slopes then change with the starting voltage
        straight = away @ np.linalg.solve(scatter + OWN_SHARE * away[:-1].T @ away[:-1], away.T)
        yield (straight + SIZES[0]) * matern((place[:, None] - place) / 1.5)
        return
    straight = away @ np.linalg.solve(scatter, away.T)
    yield from (straight, 10 * straight)
    yield from (10 * size * _curved(straight, length) for size in SIZES for length in (1, 3))
    if examples.bends.size:
        bends, soh = examples.centred(examples.bends), examples.centred(examples.soh)[:, None]
        missed = bends[:-1] - soh @ np.linalg.lstsq(soh, bends[:-1])[0]
        bends /= np.sqrt(np.mean(missed**2, axis=0) + LEAST_BEND**2)
        bent = bends @ bends.T / (np.mean(np.sum(bends[:-1] ** 2, axis=1)) + 1 / FREE)
        for kernel in (size * each for size in SIZES for each in (bent, 10 * _curved(bent, 2))):
            yield from (kernel, kernel + straight)


def _curved(straight: Array, length: float) -> Array:
    """A kernel that falls off over so many of the examples' usual distances."""
    own = np.diag(straight)
    squares = np.maximum(own[:, None] + own - 2 * straight, 0)
    return matern(np.sqrt(squares / (squares[:-1, :-1].mean() + 1 / FREE)) / length)


def likeness(examples: Examples) -> Likeness:
    """By the Mahalanobis distances of the test and of each cell's examples from the others."""
    away, contact, count = examples.centred(examples.mv), examples.contact, len(examples.soh)
    precision = np.linalg.inv(away[:-1].T @ away[:-1] + examples.scatter)
    along = precision @ contact
    size = contact @ along + FREE**-2
    drops_mv, hat = away @ along / size, away @ precision @ away.T
    distance = hat[-1, -1] - size * drops_mv[-1] ** 2
    distances, usual_mv = [], []
    for rows in examples.groups():
        left_out = np.linalg.inv(np.eye(len(rows)) - hat[np.ix_(rows, rows)])
        distances += list(np.diag(left_out) - 1)
        usual_mv += list(left_out @ drops_mv[rows])
    missed_mv = away[-1] - away[:-1].T @ hat[:-1, -1]
    return Likeness(
        float(distance / (np.mean(distances) + 1 / count)),
        float(drops_mv[-1]),
        float(np.sqrt(np.mean(np.square(usual_mv)))),
        float(np.sqrt(np.mean(missed_mv**2))),
    )
