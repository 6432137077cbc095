"""A cell's resistance, read straight off a step of current."""

from __future__ import annotations

import numpy as np

from station.model.grid import current_edges
from station.traces.trace import Trace

PULSE_S = 10.0
LEAST_STEP = 0.3  # of the peak current
REPEATABILITY = 0.02  # one standard deviation, of contacts and of a kelvin's difference


def step_resistance_ohm(trace: Trace) -> float | None:
    """The change of voltage 10 s after the largest step, over the change of current.

    None if there is no step, or if the rows are too far apart to tell.
    """
    if len(trace) < 3:
        return None
    before = current_edges(trace.current_a) - 1
    after = np.minimum(
        np.searchsorted(trace.time_s, trace.time_s[before] + PULSE_S), len(trace) - 1
    )
    step_a = trace.current_a[after] - trace.current_a[before]
    size = np.round(np.abs(step_a) / np.abs(trace.current_a).max(), 1)
    size[(after - before < 3) | (after > np.append(before[1:], len(trace) - 2))] = 0
    if size.max(initial=0) < LEAST_STEP:
        return None
    chosen = int(np.argmax(size))
    row = before[chosen]
    later_v = np.interp(trace.time_s[row] + PULSE_S, trace.time_s, trace.voltage_v)
    return float((later_v - trace.voltage_v[row]) / step_a[chosen])
