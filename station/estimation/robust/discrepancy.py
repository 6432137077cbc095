"""The shapes that model error and noise can take, as covariances between bins.

Rows are the reference's bins, then the test's. A shared source is a property of the cell that the
model lacks, so the reference reveals it. It is tied to stoichiometry, not to time, wherever it
would move with an electrode as the cell ages. The other sources differ from test to test.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from station.estimation.robust.kernels import gram, matern, scaled, smooth
from station.estimation.robust.observation import Observation, P
from station.estimation.robust.ocp_error import OcpError
from station.model.diffusion import TIME_CONSTANTS_S, surface_weights
from station.model.grid import current_edges
from station.model.spme import diffusion_time_s
from station.traces.trace import Array

RELAXATION_S = np.array([60.0, 300.0, 1500.0])
_LOG_TIMES = np.log(TIME_CONSTANTS_S)
_FAST = (TIME_CONSTANTS_S > 0.3) & (TIME_CONSTANTS_S < 12)
_CIRCUIT = (TIME_CONSTANTS_S > 3) & (TIME_CONSTANTS_S < 400)
# Correlation lengths: in each electrode's stoichiometry, and in the root of the time's fraction.
NEGATIVE_SPAN, POSITIVE_SPAN, TIME_SPAN = 0.1, 0.15, 0.4
TYPICAL_LEAD_V = 0.05  # what solid diffusion adds to the voltage at 1C
STRETCH_PER_V = 30.0  # where potentials change by 1 mV, the negative's axis stretches by 3 %
SALT_V, SALT_S = 0.04, 25.0  # the electrolyte's usual build-up at 1C
WANDER_S = 200.0
MAX_TIMED_EDGES = 60
LEAST_NOISE_V = 1e-6


def _potential(error: OcpError, at: Array) -> Array:
    """A change in the shape of an open-circuit curve, mostly broad."""
    along = error.along(at)
    return scaled((matern(along / 1.5) + 3 * matern(along / 6)) / 4, error.height(at))


def _timing(one: Observation, volts_per_ah: Array, modes_ohm: Array) -> Array:
    """Steps that came up to a row later than the log suggests, each alone and all alike."""
    rows = one.rows
    edges = current_edges(rows.current_a)[:MAX_TIMED_EDGES]
    step_a, gap_s = (np.diff(values)[edges - 1] for values in (rows.current_a, rows.time_s))
    since_s = one.bins.time_s[:, None] - rows.time_s[edges - 1]

    def response_v(late_s: Array) -> Array:
        time_s = np.maximum(since_s - late_s, 0)
        risen = -np.expm1(-time_s[..., None] / TIME_CONSTANTS_S)
        salt_ohm = SALT_V / one.cell.nominal_capacity_ah * -np.expm1(-time_s / SALT_S)
        solid_ohm = np.einsum("bek,bk->be", risen, modes_ohm)
        return np.asarray(step_a * (volts_per_ah[:, None] * time_s / 3600 + solid_ohm + salt_ohm))

    shifts_v = [response_v(share * gap_s) for share in (0, 0.5, 1)]
    halves_v = np.diff(shifts_v, axis=0)
    return gram(np.hstack([*halves_v, halves_v.sum(axis=2).T]))


def _thermometer(one: Observation, state: Array) -> Array:
    """Electrodes that wander from the temperature given: a sensor lags, and feels the air."""
    return scaled(matern(one.bins.time_s / WANDER_S), one.volts_per_kelvin(state))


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
    diffusion, fast, gains, modes_ohm = [], [], [], []
    by_mode = (1 + matern(_LOG_TIMES / 1.5)) / 2
    for electrode, lags, slope, at, active, rate in (
        (cell.negative, lags_n, slope_n, x / NEGATIVE_SPAN, P.ACTIVE_N, P.DIFFUSIVITY_N),
        (cell.positive, lags_p, slope_p, y / POSITIVE_SPAN, P.ACTIVE_P, P.DIFFUSIVITY_P),
    ):
        weights = surface_weights(diffusion_time_s(electrode) / state[0, rate])
        volts_per_ah = slope / (electrode.capacity_ah(cell.area_m2) * state[:, active])
        modes_v = lags * weights * volts_per_ah[:, None]
        diffusion.append(modes_v @ by_mode @ modes_v.T * smooth(at))
        gains.append(volts_per_ah)
        modes_ohm.append(weights * volts_per_ah[:, None])
        pending_v = (current_a[:, None] - lags) * weights * volts_per_ah[:, None]
        fast.append(gram(pending_v[:, _FAST]))
    # Charge transfer that varies otherwise with stoichiometry, and slower drops of any cause.
    nearby = (smooth(x / NEGATIVE_SPAN) + smooth(y / POSITIVE_SPAN)) / 2
    transfer = scaled(nearby, np.tanh(c_rate))
    circuit = gram(lags_n[:, _CIRCUIT] / cell.nominal_capacity_ah) / _CIRCUIT.sum()
    progress = np.sqrt(np.maximum(time_s, 0) / pair[0].excitation.duration_s)
    circuit *= matern(progress / TIME_SPAN)
    dynamics = circuit + transfer + (diffusion[0] + diffusion[1]) / TYPICAL_LEAD_V**2

    decays = np.exp(-(time_s[:, None] - time_s.min()) / RELAXATION_S)
    relaxing = np.hstack([decays * slope_n[:, None], decays * slope_p[:, None]])
    relaxation = gram(relaxing / max(slope_n[0] + slope_p[0], 1.0))

    # A blend's materials fade at different rates, which stretches parts of its curve.
    filled = np.maximum(x - cell.negative.ocp_v.x[0], 0)
    stretch = scaled(matern(np.log(filled + 0.1) / 0.7), STRETCH_PER_V * slope_n * filled)
    potentials = _potential(negative, x) + _potential(positive, y) + stretch

    by_test = (np.split(np.sum(sides, axis=0), lengths[:-1]) for sides in (gains, modes_ohm))
    timing = block_diag(*map(_timing, pair, *by_test))
    counts = np.concatenate([one.counts for one in pair])
    noise_v = np.repeat([max(one.noise_v, LEAST_NOISE_V) for one in pair], lengths)
    return {
        "noise": noise_v**2 / counts,
        "rough": negative.height(x) ** 4,
        "shared diffusion n": diffusion[0],
        "shared diffusion p": diffusion[1],
        "shared transfer": transfer,
        "shared circuit": circuit,
        "shared fast": fast[0] + fast[1],
        "shared relaxation": relaxation,
        "timing": timing,
        "thermometer": block_diag(*map(_thermometer, pair, states)),
        "steep": same_test * negative.steep_covariance(x) + np.diag(positive.ending(y) ** 2),
        "fast": same_test * (fast[0] + fast[1]),
        "dynamics": same_test * dynamics,
        "relaxation": same_test * relaxation,
        "potentials": same_test * potentials,
    }
