"""What a trace's readings mean: which currents count as none, and which temperatures are real."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from station.traces.trace import Array

CELL_TEMPERATURES_C = (-60.0, 150.0)


def typical_size(changes: Array) -> float:
    """The median size, from a sample where there are very many."""
    sample = changes[:: 1 + len(changes) // 20_000]
    return float(np.median(np.abs(sample))) if len(sample) else 0.0


def rest_current_a(current_a: Array, shares: tuple[float, float] = (0.004, 0.05)) -> float:
    """The largest current that counts as none: the meter's noise, between two shares of the peak.

    The default shares are low enough to tell the end of a voltage hold from a rest.
    """
    peak_a = float(np.abs(current_a).max())
    noise_a = 6 * typical_size(np.diff(current_a))
    return min(max(noise_a, shares[0] * peak_a), shares[1] * peak_a)


def is_cell_temperature(celsius: Array) -> NDArray[np.bool_]:
    """False for gaps, and for values such as -999 that an unplugged sensor logs."""
    return (celsius > CELL_TEMPERATURES_C[0]) & (celsius < CELL_TEMPERATURES_C[1])


def bridged_temperature(time_s: Array, celsius: Array) -> Array | None:
    """The temperature, interpolated where the sensor failed; None if most readings failed."""
    good = is_cell_temperature(celsius)
    if good.all():
        return celsius
    if not good.any() or good.sum() < 0.5 * np.isfinite(celsius).sum():
        return None
    return np.asarray(np.where(good, celsius, np.interp(time_s, time_s[good], celsius[good])))
