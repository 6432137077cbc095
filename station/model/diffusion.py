"""Solid diffusion in a sphere, as a sum of first-order lags of the current.

With constant diffusivity, the surface stoichiometry is the mean plus one lag for each eigenmode.
Every mode is interpolated onto one fixed bank of time constants, so the current is filtered once
and any diffusivity is then a weighted sum.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from station.traces.trace import Array

TIME_CONSTANTS_S = np.geomspace(0.02, 2e5, 30)


@cache
def _mode_weights() -> BSpline:
    """The bank's weights, per unit of R^2/D, as a function of log(R^2/D)."""
    roots = (np.arange(1, 400) + 0.5) * np.pi
    for _ in range(10):  # tan(root) = root
        roots = np.arange(1, 400) * np.pi + np.arctan(roots)
    gains = 2 / (3 * roots**2)
    gains[-1] += 1 / 15 - gains.sum()
    bank = np.log(TIME_CONSTANTS_S)
    cardinal = make_interp_spline(bank, np.eye(len(bank)), k=5)
    log_times = np.linspace(np.log(1e-2), np.log(4e6), 100)
    modes = np.clip(log_times[:, None] - 2 * np.log(roots), bank[0], bank[-1])
    return make_interp_spline(log_times, gains @ cardinal(modes), k=3)


def surface_weights(diffusion_time_s: float | Array) -> Array:
    """Weights that turn the bank's lags (A) into the surface's lead over the mean (Ah).

    `diffusion_time_s` is R^2/D. The bank is the last axis of the result.
    """
    time_s = np.clip(diffusion_time_s, 1e-2, 4e6)
    return np.asarray(_mode_weights()(np.log(time_s)) * (np.asarray(time_s) / 3600)[..., None])


def lagged(step_s: Array, current_a: Array, time_constants_s: Array = TIME_CONSTANTS_S) -> Array:
    """The current through each lag, from rest, at the end of each step: (steps, lags)."""
    decay = np.exp(-step_s[:, None] / time_constants_s)
    lags: Array = (1 - decay) * current_a[:, None]
    span = 1
    while span < len(step_s):  # a prefix scan of lag = decay * previous lag + input
        lags[span:] += decay[span:] * lags[:-span]
        decay[span:] *= decay[:-span]
        span *= 2
    return lags
