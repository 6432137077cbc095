"""Covariances between points. Positions are in correlation lengths."""

from __future__ import annotations

import numpy as np

from station.traces.trace import Array


def matern(position: Array) -> Array:
    """The correlation of a function with a continuous slope, but no more."""
    distance = np.sqrt(3) * np.abs(position[:, None] - position)
    return np.asarray((1 + distance) * np.exp(-distance))


def smooth(position: Array) -> Array:
    """The correlation of a wholly smooth function."""
    return np.asarray(np.exp(-0.5 * (position[:, None] - position) ** 2))


def gram(features: Array) -> Array:
    """The covariance of a sum of the columns, each with a standard normal weight."""
    return np.asarray(features @ features.T)


def scaled(correlation: Array, size: Array) -> Array:
    """The covariance with this standard deviation at each point."""
    return np.asarray(correlation * np.outer(size, size))
