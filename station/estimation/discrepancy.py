"""The shapes that model error and noise can take, as covariances between bins.

Rows are the reference's bins, then the test's. A shared source is a property of the cell that the
model lacks, so the reference reveals it. It is tied to stoichiometry, not to time, wherever it
would move with an electrode as the cell ages. The other sources differ from test to test.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from station.estimation.observation import Observation, P
from station.estimation.ocp_error import OcpError
from station.model.diffusion import TIME_CONSTANTS_S, surface_weights
from station.model.spme import diffusion_time_s
from station.trace import Array

RELAXATION_S = np.array([60.0, 300.0, 1500.0])
_LOG_TIMES = np.log(TIME_CONSTANTS_S)
_FAST = (TIME_CONSTANTS_S > 0.3) & (TIME_CONSTANTS_S < 12)
_CIRCUIT = (TIME_CONSTANTS_S > 3) & (TIME_CONSTANTS_S < 400)
# Correlation lengths: in each electrode's stoichiometry, and in the root of the time's fraction.
NEGATIVE_SPAN, POSITIVE_SPAN, TIME_SPAN = 0.1, 0.15, 0.4
TYPICAL_LEAD_V = 0.05  # what solid diffusion adds to the voltage at 1C
LEAST_NOISE_V = 2e-5


def _matern(position: Array) -> Array:
    """Correlation between points whose positions are in correlation lengths."""
    distance = np.sqrt(3) * np.abs(position[:, None] - position)
    return np.asarray((1 + distance) * np.exp(-distance))


def _smooth(position: Array) -> Array:
    return np.asarray(np.exp(-0.5 * (position[:, None] - position) ** 2))


def _gram(features: Array) -> Array:
    return np.asarray(features @ features.T)


def shapes(
    pair: Sequence[Observation], states: Sequence[Array], errors: tuple[OcpError, OcpError]
) -> dict[str, Array]:
    """Each source's covariance at unit size."""
    cell = pair[0].cell
    lengths = [len(one) for one in pair]
    state = np.exp(np.repeat(states, lengths, axis=0))
    time_s = np.concatenate([one.bins.time_s for one in pair])
    current_a = np.concatenate([one.bins.current_a for one in pair])
    lags_n = np.vstack([one.bins.negative_lags_a for one in pair])
    lags_p = np.vstack([one.bins.positive_lags_a for one in pair])
    x, y = np.hstack([one.surfaces(at) for one, at in zip(pair, states, strict=True)])
    negative, positive = errors
    slope_n, slope_p = np.abs(negative.curve(x, 1)), np.abs(positive.curve(y, 1))
    same_test = block_diag(*[np.ones((length, length)) for length in lengths])
    c_rate = current_a / cell.nominal_capacity_ah

    # The surface's lead over the mean, wrong by a fraction that varies with the time constant
    # (particles of many sizes) and with stoichiometry (a diffusivity that is not constant).
    diffusion, fast = [], []
    by_mode = (1 + _matern(_LOG_TIMES / 1.5)) / 2
    for electrode, lags, slope, at, active, rate in (
        (cell.negative, lags_n, slope_n, x / NEGATIVE_SPAN, P.ACTIVE_N, P.DIFFUSIVITY_N),
        (cell.positive, lags_p, slope_p, y / POSITIVE_SPAN, P.ACTIVE_P, P.DIFFUSIVITY_P),
    ):
        weights = surface_weights(diffusion_time_s(electrode) / state[0, rate])
        volts_per_ah = slope / (electrode.capacity_ah(cell.area_m2) * state[:, active])
        modes_v = lags * weights * volts_per_ah[:, None]
        diffusion.append(modes_v @ by_mode @ modes_v.T * _smooth(at))
        pending_v = (current_a[:, None] - lags) * weights * volts_per_ah[:, None]
        fast.append(_gram(pending_v[:, _FAST]))
    # Charge transfer that varies otherwise with stoichiometry, and slower drops of any cause.
    transfer = (
        np.outer(*[np.tanh(c_rate)] * 2)
        * (_smooth(x / NEGATIVE_SPAN) + _smooth(y / POSITIVE_SPAN))
        / 2
    )
    circuit = _gram(lags_n[:, _CIRCUIT] / cell.nominal_capacity_ah) / _CIRCUIT.sum()
    progress = np.sqrt(np.maximum(time_s, 0) / pair[0].excitation.duration_s)
    circuit *= _matern(progress / TIME_SPAN)

    decays = np.exp(-(time_s[:, None] - time_s.min()) / RELAXATION_S)
    relaxing = np.hstack([decays * slope_n[:, None], decays * slope_p[:, None]])
    relaxation = _gram(relaxing / max(slope_n[0] + slope_p[0], 1.0))

    def ocp(error: OcpError, at: Array) -> Array:
        along, height = error.along(at), error.height(at)
        correlation = (_matern(along / 1.5) + 3 * _matern(along / 6)) / 4
        return np.asarray(same_test * correlation * np.outer(height, height))

    # The steep start of the negative's curve depends on history that no model here follows.
    ramp = np.maximum(slope_n - 1, 0) / 30
    steep = np.outer(ramp, ramp) * _matern(negative.along(x) / 3)
    counts = np.concatenate([one.counts for one in pair])
    noise_v = np.repeat([max(one.noise_v, LEAST_NOISE_V) for one in pair], lengths)
    return {
        "noise": noise_v**2 / counts + (LEAST_NOISE_V * negative.height(x) ** 2) ** 2,
        "shared diffusion n": diffusion[0],
        "shared diffusion p": diffusion[1],
        "shared transfer": transfer,
        "shared circuit": circuit,
        "shared fast": fast[0] + fast[1],
        "shared relaxation": relaxation,
        "shared steep": steep,
        "steep": same_test * steep,
        "fast": same_test * (fast[0] + fast[1]),
        "dynamics": same_test
        * (circuit + transfer + (diffusion[0] + diffusion[1]) / TYPICAL_LEAD_V**2),
        "relaxation": same_test * relaxation,
        "negative": ocp(negative, x),
        "positive": ocp(positive, y),
    }
