"""How far a run has got, and how long it has left."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from protocols import Protocol
from station.model import CellType
from station.traces.samples import Phase, Sample

HOLD_DECAY_S = 160.0  # roughly how long the current of a hold takes to fall by a factor of e


@dataclass(frozen=True)
class Progress:
    """`left_s` is a forecast until the rest begins, and exact from then on."""

    phase: Phase
    sample: Sample
    elapsed_s: float
    left_s: float
    excitation_time_s: float | None


def expected_duration_s(protocol: Protocol, cell: CellType, soc: float = 0.3) -> float:
    """About how long a whole run takes, for a cell that arrives at this state of charge (0-1)."""
    discharge_a = protocol.conditioning.discharge.amperes(cell.nominal_capacity_ah)
    discharge_s = max(soc, 0.0) * cell.nominal_capacity_ah * 3600 / discharge_a
    return discharge_s + left_from_hold_s(protocol, cell, discharge_a)


def left_from_hold_s(protocol: Protocol, cell: CellType, current_a: float) -> float:
    """About how long is left when the hold's current has fallen to this."""
    conditioning = protocol.conditioning
    ratio = abs(current_a) / conditioning.hold_until.amperes(cell.nominal_capacity_ah)
    hold_s = min(HOLD_DECAY_S * math.log(max(ratio, 1.0)), conditioning.max_hold_s)
    return hold_s + conditioning.rest_s + protocol.duration_s


def resting_soc(cell: CellType, voltage_v: float) -> float:
    """The charge that a new cell resting at this voltage holds, over its nominal capacity."""
    negative_ah, positive_ah = cell.electrode_capacities_ah
    negative, positive = cell.negative.ocp_v, cell.positive.ocp_v
    held_ah = np.linspace(0, negative_ah, 500)
    curve_v = np.interp((cell.lithium_ah - held_ah) / positive_ah, positive.x, positive.y)
    curve_v -= np.interp(held_ah / negative_ah, negative.x, negative.y)
    ends_v = [cell.limits.min_voltage_v, voltage_v]
    empty_ah, now_ah = np.interp(ends_v, np.maximum.accumulate(curve_v), held_ah)
    return float(now_ah - empty_ah) / cell.nominal_capacity_ah
