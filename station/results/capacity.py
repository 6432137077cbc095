"""A capacity that was measured, not estimated."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class MeasuredCapacity:
    """The charge and energy between full and empty. The currents are magnitudes.

    What a measurement made elsewhere does not state is None.
    """

    capacity_ah: float
    energy_wh: float | None = None
    discharge_a: float | None = None
    charge_a: float | None = None
    temperature_c: float | None = None
