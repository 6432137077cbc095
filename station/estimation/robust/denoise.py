"""The model's inputs without their meters' noise, which the fit would take for excitation."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import uniform_filter1d

from station.estimation.excitation import Excitation
from station.model import CellType
from station.model.balance import Balance
from station.model.diffusion import lagged
from station.model.grid import current_edges
from station.traces.trace import Array, Trace

MOST_NOISE = 0.002  # of the peak current
LEAST_ROWS = 10
FAST_S, SLOW_S = 100.0, 800.0  # thermal time constants
SMOOTHING_S = 300.0
STEEP_START = 0.02  # of the nominal capacity


def quiet_current_a(trace: Trace) -> Array:
    """Each step's mean current, where its readings only scatter about that."""
    current_a, step_s = trace.current_a.copy(), trace.step_s
    edges, most_a = current_edges(current_a), MOST_NOISE * np.abs(current_a).max()
    for step_a, weights in zip(np.split(current_a, edges), np.split(step_s, edges), strict=True):
        if len(step_a) < LEAST_ROWS or not weights.any():
            continue
        # Noise differs from row to row by more than its deviation; a drift, by much less.
        if step_a.std() < min(np.diff(step_a).std(), most_a):
            step_a[:] = np.average(step_a, weights=weights)
    return current_a


def quiet_temperature_c(cell: CellType, excitation: Excitation) -> Array | None:
    """A temperature for each row, or None if none was read. The history's are kept as read.

    Smoothing alone either leaves the noise or rounds off the real response to each step. So the
    readings are fitted with the shapes that self-heating can take, and the remainder is smoothed.
    """
    trace, fitted = excitation.trace, slice(excitation.first, None)
    if (readings_c := trace.temperature_c) is None:
        return None
    shapes = _heating_shapes(cell, excitation)[fitted]
    heated_c = shapes @ np.linalg.lstsq(shapes, readings_c[fitted])[0]
    rows = round(SMOOTHING_S * (len(trace) - excitation.start) / excitation.duration_s)
    drift_k = uniform_filter1d(readings_c[fitted] - heated_c, min(rows, len(heated_c)) | 1)
    return np.concatenate([readings_c[: excitation.first], heated_c + drift_k])


def _heating_shapes(cell: CellType, excitation: Excitation) -> Array:
    """A constant, the response to the overpotential's heat, and to what that may be wrong by."""
    trace, balance = excitation.trace, Balance.new(cell)
    current_a, share = trace.current_a, excitation.charge_ah / cell.nominal_capacity_ah
    rows = np.flatnonzero(excitation.usable)
    voltage_v = np.interp(np.arange(len(trace)), rows, trace.voltage_v[rows])
    start, _ = balance.stoichiometries(voltage_v[excitation.start])
    rest_v = balance.voltage(start + excitation.charge_ah / balance.negative_ah)
    heat_w = current_a * np.clip(voltage_v - rest_v, -1, 1)
    others = current_a * np.array(
        [np.ones(len(trace)), current_a, share, np.exp(-np.abs(share) / STEEP_START)]
    )
    responses = [lagged(trace.step_s, heat, np.array([SLOW_S])) for heat in others]
    responses.append(lagged(trace.step_s, heat_w, np.array([FAST_S, SLOW_S])))
    return np.column_stack([np.ones(len(trace)), *responses])
