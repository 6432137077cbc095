"""An equivalent-circuit cell, for tests where the electrochemistry is not the point."""

from __future__ import annotations

import math
from bisect import bisect_right

from sim_backend.ageing import Ageing
from sim_backend.terminals import CellState, Drive, check_soc

# Shaped like an NMC and graphite cell, and continued past both ends so that abuse shows.
SOC = (-0.05, 0.0, 0.01, 0.03, 0.06, 0.1, 0.2, 0.5, 0.8, 1.0, 1.1)
OCV_V = (0.0, 2.5, 2.72, 2.98, 3.17, 3.3, 3.48, 3.75, 4.04, 4.2, 4.8)
SERIES_OHM, POLARISATION_OHM, POLARISATION_S = 0.025, 0.015, 40.0
HEAT_CAPACITY_J_K, COOLING_W_K = 45.0, 0.055
MAX_STEP_S = 1.0
CAPACITY_AH, LEAST_AH, MOST_AH = 5.0, 0.01, 1000.0


class CircuitCell:
    """A cell of one resistor and one RC pair. It needs no PyBaMM and starts at once.

    One of another capacity is a slice of the 5 Ah cell: the same at the same C-rate.
    Ageing takes the largest of the three losses from its capacity and adds the resistance.
    Estimates of its health mean nothing.
    """

    def __init__(
        self,
        serial: str = "",
        ageing: Ageing | None = None,
        *,
        soc: float = 0.1,
        ambient_c: float = 25.0,
        capacity_ah: float = CAPACITY_AH,
    ) -> None:
        check_soc(soc)
        if not LEAST_AH <= capacity_ah <= MOST_AH:
            raise ValueError(
                f"the capacity must be from {LEAST_AH:g} to {MOST_AH:g} Ah, not {capacity_ah:g}"
            )
        self._size = capacity_ah / CAPACITY_AH
        self.serial = serial
        self.ageing = ageing = ageing or Ageing()
        self.soc = soc
        self._capacity_as = capacity_ah * 3600 * (1 - max(ageing.lli, ageing.lam_n, ageing.lam_p))
        self._series_ohm = SERIES_OHM / self._size + ageing.resistance_ohm
        self._polarisation_v = 0.0
        self._temperature_c = self._ambient_c = ambient_c

    def step(self, drive: Drive, duration_s: float, *, last: bool = False) -> CellState:
        """Apply the drive for this long."""
        count = math.ceil(duration_s / MAX_STEP_S)
        for _ in range(count):
            self._advance(self._terminals(drive).current_a, duration_s / count, drive.heat_w)
        return self._terminals(drive)

    def _advance(self, current_a: float, step_s: float, heat_w: float) -> None:
        self.soc += current_a * step_s / self._capacity_as
        settled_v = current_a * POLARISATION_OHM / self._size
        self._polarisation_v += (settled_v - self._polarisation_v) * step_s / POLARISATION_S
        heat_w += current_a * (current_a * self._series_ohm + self._polarisation_v)
        heat_w -= COOLING_W_K * self._size * (self._temperature_c - self._ambient_c)
        self._temperature_c += heat_w * step_s / (HEAT_CAPACITY_J_K * self._size)

    def _terminals(self, drive: Drive) -> CellState:
        i = min(max(bisect_right(SOC, self.soc), 1), len(SOC) - 1)
        slope_v = (OCV_V[i] - OCV_V[i - 1]) / (SOC[i] - SOC[i - 1])
        inner_v = OCV_V[i] + slope_v * (self.soc - SOC[i]) + self._polarisation_v
        current_a = drive.clip((drive.voltage_v - inner_v) / (self._series_ohm + drive.series_ohm))
        return CellState(current_a, inner_v + current_a * self._series_ohm, self._temperature_c)
