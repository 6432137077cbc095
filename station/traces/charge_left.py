"""The charge that a run leaves its cell with."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

from station.traces.samples import Phase, Sample

NEARLY_EMPTY_V = 0.5  # above the lower limit
_EMPTY = (Phase.DISCHARGE, Phase.HOLD, Phase.REST)


def counted_soc(samples: Sequence[Sample], nominal_ah: float, min_voltage_v: float) -> float | None:
    """The charge at the last sample, counted from where the cell was emptied.

    This is for a run whose process died, and its gauge with it. None if the cell had not yet come
    near to empty.
    """
    if not samples:
        return None
    if (last := samples[-1]).phase is Phase.DISCHARGE:
        nearly = last.voltage_v < min_voltage_v + NEARLY_EMPTY_V and last.current_a < 0
        return 0.0 if nearly else None
    came_empty = samples[0].voltage_v <= min_voltage_v + NEARLY_EMPTY_V
    if not (came_empty or any(row.phase in (Phase.DISCHARGE, Phase.HOLD) for row in samples)):
        return None
    held_ah, capacity_ah = 0.0, nominal_ah
    for before, row in pairwise(samples):
        if row.phase in _EMPTY:
            held_ah = 0.0
        else:
            held_ah = max(held_ah + row.current_a * (row.time_s - before.time_s) / 3600, 0.0)
        if row.phase is Phase.FULL_REST and held_ah > 0:
            capacity_ah = held_ah
    return min(held_ah / capacity_ah, 1.0)
