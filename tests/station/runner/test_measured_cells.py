"""The guard's judgement of jumps and frozen readings, on a real cycler's record of a real cell."""

import numpy as np
import pytest

from station.errors import StationFault
from station.runner.readings import Reading, Trend
from station.runner.sample_checks import SampleChecks, Setpoint
from tests.station.runner.fakes import CELL


def watch(path, add_v=0.0):
    """How many rows pass, up to the voltage hold. `add_v` is added from the 1000th on."""
    guard, trend, setpoint_a, passed = SampleChecks(CELL), Trend(), np.inf, 0
    rows = np.loadtxt(path, delimiter=",", skiprows=1)
    for time_s, current_a, voltage_v, temperature_c in rows.tolist():
        if voltage_v > 4.19:
            break
        if abs(current_a - setpoint_a) > 0.05:
            setpoint_a, trend = current_a, Trend()
            guard.expect(Setpoint(current_a, 2.5 if current_a < 0 else None))
        voltage_v += add_v * (passed >= 1000)
        reading = Reading(time_s, 0.05, current_a, voltage_v, voltage_v, temperature_c, False)
        guard.check(reading, trend)
        trend.readings.append(reading)
        passed += 1
    return passed


@pytest.mark.parametrize("name", ["charge2_prior_discharge", "charge6_prior_discharge", "charge6"])
def test_a_sound_cell_raises_no_false_alarm_but_a_loose_contact_does(shared_data, name):
    path = shared_data / "lgm50t_1c_repeats_neware" / f"testcell0001_{name}.csv"
    assert watch(path) > 2000
    with pytest.raises(StationFault, match="jumped"):
        watch(path, add_v=0.02)
