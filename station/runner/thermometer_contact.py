"""Noticing a thermometer that does not follow the cell."""

from __future__ import annotations

import math
from collections import deque
from statistics import fmean

from protocols.stages import Phase
from station.results.findings import note
from station.runner.readings import Reading

AVERAGED = 20  # readings, so that noise is not taken for warming
LEAST_C_RATE = 0.45  # a smaller current may warm a cell by nothing that shows
HEATING_S = 300.0  # at 1C, or its equal in heat
LEAST_CHANGE_K = 0.2
SUDDEN_FALL_K = 3.0  # within the averaged readings: no cell cools that fast


class ThermometerContact:
    """Watches whether the temperature answers the current.

    A well-cooled cell can look the same, so this gives a warning and does not end the run.
    """

    def __init__(self, capacity_ah: float) -> None:
        self._capacity_ah = capacity_ah
        self._recent_c: deque[float] = deque(maxlen=AVERAGED)
        self._lowest_c, self._highest_c = math.inf, -math.inf
        self._heating_s, self._last_s = 0.0, math.inf
        self._fell = False

    def add(self, reading: Reading, phase: Phase) -> None:
        interval_s, self._last_s = max(reading.time_s - self._last_s, 0.0), reading.time_s
        if (degc := reading.temperature_c) is None:
            return
        self._recent_c.append(degc)
        self._fell |= self._recent_c[0] - degc > SUDDEN_FALL_K
        if phase in (Phase.DISCHARGE, Phase.HOLD) or len(self._recent_c) < AVERAGED:
            return
        mean_c = fmean(self._recent_c)
        self._lowest_c, self._highest_c = min(self._lowest_c, mean_c), max(self._highest_c, mean_c)
        if (c_rate := abs(reading.current_a) / self._capacity_ah) >= LEAST_C_RATE:
            self._heating_s += c_rate**2 * interval_s

    @property
    def warnings(self) -> list[str]:
        if self._fell:
            sign = f"its reading fell by more than {SUDDEN_FALL_K:g} K within seconds"
        elif self._heating_s >= HEATING_S and self._highest_c - self._lowest_c < LEAST_CHANGE_K:
            sign = f"it stayed at {self._highest_c:.1f} degC under a current that warms a cell"
        else:
            return []
        text = (
            f"The thermometer does not seem to follow the cell: {sign}. Fix it to the cell's "
            "surface, since otherwise nothing guards against overheating."
        )
        return [note("thermometer_loose", text)]
