"""How cells age: a mixture of ways and ages, built from figures that were fitted to real cells."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from pydantic import PositiveFloat

from protocols.userfiles.userfile import UserModel, load_yaml
from station.estimation.robust.descent import gram
from station.traces.trace import Array

Losses = tuple[float, float, float, float]
Part = tuple[float, Array, Array, bool]
SHIPPED = Path(__file__).with_name("ageing-priors.yaml")
AGES = np.array([0, 0.05, 0.11, 0.19, 0.29, 0.42])  # the log by which the lithium has shrunk
OLDEST = 0.3  # the standard deviation of age: young cells are only a little likelier
LEAST_AGE, GROWTH = 0.1, 0.7  # a new cell's spreads are those of this age, and grow so with age
YOUNGER, YOUNGER_SHARE = 0.15, 0.02  # a cell may be better than its reference, by mistake
# Ways that are rare, but that a short test may be blind to: the loss of negative and of positive
# material for each unit of lithium, and their spreads.
RARE: dict[str, Losses] = {
    "lithium alone, as in storage": (0, 0, 0.15, 0.1),
    "lithium with the positive": (0.15, 1, 0.3, 0.2),
    "unrelated losses": (0.8, 0.6, 0.8, 0.5),
}
RARE_SHARE = 0.11  # of all cells, for each of those
# For each unit of lithium: the added resistance and polarisation in volts at 1C, and the logs by
# which the kinetics, the diffusivities and the electrolyte's transport change. Then their spreads.
SLOWING = np.array([0.03, 0.03, -0.5, -0.5, -0.1, -0.1, -0.2])
SLOWING_SPREADS = np.array([0.22, 0.22, 1, 1, 0.4, 0.4, 0.3])
MILD, SEVERE = 0.6, 2.5  # as many cells slow down by the one multiple of those as by the other
# How any two tests of one cell differ, and two new cells, by the parts of a state.
RETEST = np.array([1, 0, 0.005, 0.005, 0.01, 1e-4, 0.05, 0.05, 0.02, 0.02, 0.01, 0.8])
ANOTHER_CELL = np.array([0, 0, 0.01, 0.01, 0.015, 0, 0.1, 0.1, 0.05, 0.05, 0.03, 0])


class AgeingPriors(UserModel):
    """What comes with each unit of lost capacity: the usual amount, and its spread between cells.

    `negative` and `positive` are lost material. `rise` is that of the charging voltage, in units of
    the curve's slope.
    """

    name: str
    negative: float
    negative_spread: PositiveFloat
    positive: float
    positive_spread: PositiveFloat
    rise: PositiveFloat
    rise_spread: PositiveFloat

    @property
    def id(self) -> str:
        """The name, and a digest of the figures."""
        return f"{self.name} {hashlib.sha256(self.model_dump_json().encode()).hexdigest()[:8]}"


@cache
def shipped_priors() -> AgeingPriors:
    """The priors that `benchmarks/fit_priors.py` fitted to measured cells."""
    return load_yaml(SHIPPED, AgeingPriors)


@dataclass(frozen=True, eq=False)
class Mixture:
    """Normal priors on `Reference.changes`, one for each way and age. `usual` marks the common."""

    weights: Array
    means: Array
    covariances: Array
    usual: np.ndarray

    @classmethod
    def of(cls, priors: AgeingPriors, another_cell: bool = False) -> Mixture:
        p, floor = priors, np.hypot(RETEST, another_cell * ANOTHER_CELL)
        usual = p.negative, p.positive, p.negative_spread, p.positive_spread

        def part(weight: float, age: float, width: float, losses: Losses, slowing: float) -> Part:
            path = np.r_[0, 1, losses[:2], slowing * SLOWING, 0]
            spreads = np.r_[0, 0, losses[2:], slowing * SLOWING_SPREADS, 0]
            own = np.hypot(spreads * np.hypot(GROWTH * age, LEAST_AGE), floor)
            # Neighbouring ages overlap, so that together they leave no gap.
            covariance = np.diag(own**2) + gram(0.55 * width * path[:, None])
            return weight * width, age * path, covariance, losses is usual

        share = (1 - len(RARE) * RARE_SHARE) / 2
        ways = [(share, usual, MILD), (share, usual, SEVERE)]
        ways += [(RARE_SHARE, losses, MILD) for losses in RARE.values()]
        parts = [part(1.2, 0, AGES[1], usual, 1), part(YOUNGER_SHARE, -YOUNGER, YOUNGER, usual, 1)]
        for age, width in zip(AGES[1:], np.gradient(AGES)[1:], strict=True):
            likely = np.exp(-0.5 * (age / OLDEST) ** 2)
            parts += [part(likely * each, age, width, way, slows) for each, way, slows in ways]
        return cls(*map(np.array, zip(*parts, strict=True)))

    def __getitem__(self, chosen: np.ndarray) -> Mixture:
        return Mixture(*(each[chosen] for each in vars(self).values()))
