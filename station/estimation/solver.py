"""Bayesian least squares that also learns how large each source of variation is.

The parameters have a Gaussian prior and the residuals a Gaussian covariance. Both are sums of
sources of known shape. Gauss-Newton steps on the parameters alternate with MacKay's evidence
updates of the sources' sizes, each held towards a typical size as if by a few earlier observations.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from station.trace import Array


@dataclass
class Source:
    """Variation with covariance `size**2 * shape`. A one-dimensional shape is a diagonal.

    `weight` is how many observations the belief in `typical` is worth; infinity fixes the size.
    """

    shape: Array
    typical: float = 1.0
    weight: float = np.inf
    size: float = 1.0

    def learn(self, evidence: Array, precision: Array) -> None:
        """Update the size from the residual's precision matrix and its product with the residual."""
        if np.isinf(self.weight):
            self.size = self.typical
            return
        if self.shape.ndim == 1:
            seen, room = evidence**2 @ self.shape, np.diagonal(precision) @ self.shape
        else:
            seen, room = evidence @ self.shape @ evidence, np.vdot(precision, self.shape)
        squares = max(seen, 0) * self.size**4 + self.weight * self.typical**2
        self.size = float(np.sqrt(squares / (max(room, 0) * self.size**2 + self.weight)))


def covariance(sources: Sequence[Source]) -> Array:
    """The sum of the sources at their present sizes."""
    total = np.zeros((len(sources[0].shape),) * 2)
    for source in sources:
        target = np.einsum("ii->i", total) if source.shape.ndim == 1 else total
        target += source.size**2 * source.shape
    return total


def inverse(matrix: Array) -> Array:
    """Of a positive definite matrix."""
    factor, failed = dpotrf(matrix, lower=True)
    if failed:
        return np.linalg.pinv(matrix, hermitian=True)
    lower = dpotri(factor, lower=True)[0]
    return np.asarray(lower + np.tril(lower, -1).T)


@dataclass(frozen=True, eq=False)
class Linearised:
    """The problem around one estimate. `gain` turns a change of the data into one of the estimate."""

    jacobian: Array
    posterior: Array
    gain: Array

    def error_covariance(self, prior: Array, noise: Array) -> Array:
        """The estimate's error, should the true variation be this and not what was assumed."""
        unresolved = np.eye(len(prior)) - self.gain @ self.jacobian
        return np.asarray(unresolved @ prior @ unresolved.T + self.gain @ noise @ self.gain.T)


def improve(
    estimate: Array,
    prior_mean: Array,
    residual_of: Callable[[Array], Array],
    jacobian: Array,
    priors: Sequence[Source],
    noises: Sequence[Source],
) -> tuple[Array, Linearised, float]:
    """One step. Returns the estimate, the linearisation, and how much the cost fell.

    `residual_of` gives measured minus predicted, and `jacobian` is that of the prediction.
    """
    prior_precision, noise_precision = inverse(covariance(priors)), inverse(covariance(noises))

    def cost(point: Array, residual: Array) -> float:
        away = point - prior_mean
        return float(residual @ noise_precision @ residual + away @ prior_precision @ away)

    residual = residual_of(estimate)
    weighted = jacobian.T @ noise_precision
    information = weighted @ jacobian
    posterior = inverse(information + prior_precision)
    gain = posterior @ weighted
    surprise = residual + jacobian @ (estimate - prior_mean)
    step = prior_mean + gain @ surprise - estimate

    before, fall = cost(estimate, residual), 0.0
    for fraction in 0.4 ** np.arange(8):
        trial = estimate + fraction * step
        with np.errstate(all="ignore"):
            missed = residual_of(trial)
            # A second-order correction, so that the step follows a curved valley.
            bent = trial + gain @ (missed - residual + fraction * (jacobian @ step))
            options = [(cost(trial, missed), trial), (cost(bent, residual_of(bent)), bent)]
        after, point = min(options, key=lambda option: np.nan_to_num(option[0], nan=np.inf))
        if after < before:
            estimate, fall = point, before - after
            break

    precision = noise_precision - weighted.T @ gain
    evidence = precision @ surprise
    for source in noises:
        source.learn(evidence, precision)
    parameter_precision = prior_precision - prior_precision @ posterior @ prior_precision
    for source in priors:
        source.learn(jacobian.T @ evidence, parameter_precision)
    return estimate, Linearised(jacobian, posterior, gain), fall
