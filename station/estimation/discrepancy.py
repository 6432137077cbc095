"""The shapes that model error and noise can take, as covariances between bins.

Rows are the reference's bins, then the test's. A shared source is the same in both tests, which
is the paper's assumption; the others are what that assumption misses.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from station.estimation.observation import Observation
from station.estimation.ocp_error import OcpError
from station.model.diffusion import TIME_CONSTANTS_S
from station.trace import Array

LAGS = np.searchsorted(TIME_CONSTANTS_S, [8.0, 50.0, 300.0])
RELAXATION_S = np.array([60.0, 300.0, 1500.0])


def _matern(position: Array) -> Array:
    """Correlation between points whose positions are in correlation lengths."""
    distance = np.sqrt(3) * np.abs(position[:, None] - position)
    return np.asarray((1 + distance) * np.exp(-distance))


def shapes(
    pair: Sequence[Observation], states: Sequence[Array], errors: tuple[OcpError, OcpError]
) -> dict[str, Array]:
    """Each source's covariance at unit size, which is about 1 V."""
    cell = pair[0].cell
    time_s = np.concatenate([one.bins.time_s for one in pair])
    c_rate = np.concatenate([one.bins.current_a for one in pair]) / cell.nominal_capacity_ah
    lagged = (
        np.vstack([one.bins.negative_lags_a[:, LAGS] for one in pair]) / cell.nominal_capacity_ah
    )
    x, y = np.hstack([one.surfaces(state) for one, state in zip(pair, states, strict=True)])
    negative, positive = errors
    same_test = block_diag(*[np.ones((len(one), len(one))) for one in pair])

    # Errors of the dynamics follow the current and its recent history, drift through the test,
    # and are largest where the negative electrode's potential is steep.
    progress = np.sqrt(np.maximum(time_s, 0) / pair[0].excitation.duration_s)
    history = np.column_stack([c_rate, lagged]) / 2
    height = negative.height(x)
    dynamics = history @ history.T * _matern(progress / 0.3) * np.outer(height, height)

    decays = np.exp(-(time_s[:, None] - time_s.min()) / RELAXATION_S)
    slope_n, slope_p = np.abs(negative.curve(x, 1)), np.abs(positive.curve(y, 1))
    steepest = max(slope_n[0] + slope_p[0], 1.0)
    relaxing = np.hstack([decays * slope_n[:, None], decays * slope_p[:, None]]) / steepest

    def ocp(error: OcpError, at: Array) -> Array:
        along, height = error.along(at), error.height(at)
        correlation = (_matern(along / 1.5) + 3 * _matern(along / 6)) / 4
        return np.asarray(same_test * correlation * np.outer(height, height))

    counts = np.concatenate([one.counts for one in pair])
    noise_v = np.concatenate([np.full(len(one), max(one.noise_v, 2e-5)) for one in pair])
    return {
        "noise": noise_v**2 / counts + (2e-5 * height**2) ** 2,
        "shared dynamics": dynamics,
        "dynamics": same_test * dynamics,
        "shared relaxation": relaxing @ relaxing.T,
        "relaxation": same_test * (relaxing @ relaxing.T),
        "negative": ocp(negative, x),
        "positive": ocp(positive, y),
    }
