"""Bayesian least squares that also learns how large each source of variation is.

The parameters have a Gaussian prior and the residuals a Gaussian covariance. Both are sums of
sources of known shape. Gauss-Newton steps on the parameters alternate with MacKay's evidence
updates of the sources' sizes, each held towards a typical size as if by earlier observations.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from station.traces.trace import Array


@dataclass(eq=False)
class Source:
    """Variation with covariance `size**2 * shape`. A one-dimensional shape is a diagonal.

    `weight` is how many observations the belief in `typical` is worth.
    """

    typical: float = 1.0
    shape: Array = field(default_factory=lambda: np.zeros(0))
    weight: float = 1.0
    largest: float = np.inf

    def __post_init__(self) -> None:
        self.size = self.typical
        self.seen = 0.0  # how many observations the data are worth for the size

    def learn(self, evidence: Array, precision: Array) -> None:
        """Update the size from the marginal precision, and its product with the residual."""
        if self.shape.ndim == 1:
            found, room = evidence**2 @ self.shape, np.vdot(np.diagonal(precision), self.shape)
        else:
            found, room = evidence @ self.shape @ evidence, np.vdot(precision, self.shape)
        squares = max(float(found), 0) * self.size**4 + self.weight * self.typical**2
        self.seen = max(float(room), 0) * self.size**2
        self.size = min(float(np.sqrt(squares / (self.seen + self.weight))), self.largest)


def covariance(sources: Iterable[Source]) -> Array:
    """The sum of the sources at their present sizes."""
    sources = list(sources)
    total = np.zeros((len(sources[0].shape),) * 2)
    for source in sources:
        target = np.einsum("ii->i", total) if source.shape.ndim == 1 else total
        target += source.size**2 * source.shape
    return total


def inverse(matrix: Array) -> Array:
    """Of a positive definite matrix."""
    factor, failed = dpotrf(matrix, lower=True)
    if failed:
        return np.asarray(np.linalg.pinv(matrix, hermitian=True))
    lower = dpotri(factor, lower=True)[0]
    return np.asarray(lower + np.tril(lower, -1).T)


class Linearised:
    """The problem around one estimate, with the sources at their present sizes."""

    def __init__(
        self, jacobian: Array, priors: Collection[Source], noises: Collection[Source]
    ) -> None:
        self._jacobian, self._priors, self._noises = jacobian, priors, noises
        self._prior_precision = inverse(covariance(priors))
        self._noise_precision = inverse(covariance(noises))
        self._weighted = jacobian.T @ self._noise_precision
        self.posterior = inverse(self._weighted @ jacobian + self._prior_precision)

    def step(
        self,
        away: Array,
        residual_of: Callable[[Array], Array],
        learning: Collection[Source],
    ) -> tuple[Array, float]:
        """Improve an estimate, given as its distance from the prior mean, and update sizes.

        `residual_of` gives measured minus predicted. Returns the estimate and the fall in cost.
        """
        residual, gain = residual_of(away), self.posterior @ self._weighted
        surprise = residual + self._jacobian @ away
        self._learn(surprise, gain, learning)
        step, before = gain @ surprise - away, self._cost(away, residual)
        for fraction in 0.4 ** np.arange(8):
            trial = away + fraction * step
            with np.errstate(all="ignore"):
                missed = residual_of(trial)
                # A second-order correction, so that the step follows a curved valley.
                bent = trial + gain @ (missed - residual + fraction * (self._jacobian @ step))
                costs = self._cost(trial, missed), self._cost(bent, residual_of(bent))
            if min(costs) < before:
                return (trial, bent)[int(np.argmin(costs))], before - min(costs)
        return away, 0.0

    def _cost(self, away: Array, residual: Array) -> float:
        cost = residual @ self._noise_precision @ residual + away @ self._prior_precision @ away
        return float(cost) if np.isfinite(cost) else np.inf

    def _learn(self, surprise: Array, gain: Array, learning: Collection[Source]) -> None:
        precision = self._noise_precision - self._weighted.T @ gain
        evidence = precision @ surprise
        prior = self._prior_precision
        on_parameters = self._jacobian.T @ evidence, prior - prior @ self.posterior @ prior
        for source in learning:
            source.learn(*((evidence, precision) if source in self._noises else on_parameters))
