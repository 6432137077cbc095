"""Gauss-Newton steps for many states at once, each with a normal prior of its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from station.traces.trace import Array

Function = Callable[[Array], Array]  # from a stack of states to a row of values for each
DIFFERENCE = 2e-4
FRACTIONS = np.array([0, 0.1, 0.4, 1])  # of a step, to choose from


def linearised(function: Function, states: Array) -> tuple[Array, Array]:
    """The values (states, values), and their slopes (states, values, parameters)."""
    count, size = states.shape
    probes = states[:, None] + DIFFERENCE * np.eye(size + 1, size, -1)
    values = function(probes.reshape(-1, size)).reshape(count, size + 1, -1)
    return values[:, 0], (values[:, 1:] - values[:, :1]).swapaxes(1, 2) / DIFFERENCE


def gram(features: Array) -> Array:
    """The covariance of a sum of the columns, each with a standard normal weight."""
    return np.asarray(features @ features.swapaxes(-1, -2))


def inverse(matrices: Array) -> Array:
    """Of a matrix, or of each in a stack."""
    return np.asarray(np.linalg.inv(matrices))


@dataclass(frozen=True, eq=False)
class Term:
    """A function of the state, what it should be, and the inverse covariance of its errors."""

    function: Function
    wanted: Array
    weights: Array

    def missed(self, trials: Array) -> Array:
        """For several trials of each state: (states, trials, values)."""
        values = self.function(trials.reshape(-1, trials.shape[2]))
        return np.asarray(self.wanted[..., None, :] - values.reshape(*trials.shape[:2], -1))


@dataclass(frozen=True, eq=False)
class Step:
    """Where a step led. `misfit` is chi squared there, and `fall` what the step took off it.

    `missed` and `slopes` are those of the first term.
    """

    states: Array
    covariance: Array
    misfit: Array
    fall: Array
    missed: Array
    slopes: Array


def step(states: Array, *terms: Term) -> Step:
    """One step from each state."""
    linear = [linearised(term.function, states) for term in terms]
    information, pull = np.eye(states.shape[1]) / 10, np.zeros(1)  # never quite singular
    for term, (values, slopes) in zip(terms, linear, strict=True):
        weighted = slopes.swapaxes(1, 2) @ term.weights
        information = information + weighted @ slopes
        pull = pull + weighted @ (term.wanted - values)[..., None]
    covariance = inverse(information)
    trials = states[:, None] + FRACTIONS[:, None] * (covariance @ pull).swapaxes(1, 2)
    missed = [term.missed(trials) for term in terms]
    misfits = np.sum([np.sum(m @ t.weights * m, 2) for m, t in zip(missed, terms, strict=True)], 0)
    best = np.arange(len(states)), np.argmin(misfits, axis=1)
    fall = misfits[:, 0] - misfits[best]
    return Step(trials[best], covariance, misfits[best], fall, missed[0][best], linear[0][1])
