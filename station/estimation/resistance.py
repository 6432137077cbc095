"""A cell's resistance, read straight off a step of current."""

from __future__ import annotations

import numpy as np

from station.estimation.excitation import AT_LIMIT_V, usable_rows
from station.estimation.health import normal_quantity
from station.model import CellType
from station.model.resistance import PULSE_S, REPEATABILITY, step_resistance_ohm
from station.results.result import Quantity
from station.traces.sensors import rest_current_a
from station.traces.trace import Trace


def pulse_resistance_ohm(test: Trace, cell: CellType) -> Quantity | None:
    """The change of voltage 10 s after the test's largest step, over the change of current.

    The first step does not count, nor any once a voltage limit is reached, as the voltage may be
    steep there. None if there is no other, or if the rows are too far apart to tell.
    """
    flowing = np.abs(test.current_a) > rest_current_a(test.current_a)
    start_s = test.excitation_start_s or test.time_s[max(int(np.argmax(flowing)) - 1, 0)]
    later, limits = test.time_s > start_s + PULSE_S, cell.limits
    within_v = np.minimum(
        test.voltage_v - limits.min_voltage_v, limits.max_voltage_v - test.voltage_v
    )
    ended = np.maximum.accumulate(later & (within_v < AT_LIMIT_V))
    ohm = step_resistance_ohm(test.rows(usable_rows(test) & later & ~ended))
    return None if ohm is None else normal_quantity(ohm, REPEATABILITY * abs(ohm))
