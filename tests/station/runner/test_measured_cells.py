"""The checks of a run, on real cyclers' records of real cells."""

import json
from itertools import product

import numpy as np
import pytest

from station.errors import StationFault
from station.model.datasheet import Datasheet, resized
from station.runner.cell_match import MOST_RESISTANCE, CellMatch, usual_resistance_ohm
from station.runner.readings import Reading, Trend
from station.runner.sample_checks import SampleChecks, Setpoint
from station.runner.thermometer_contact import ThermometerContact
from station.traces.samples import Phase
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


def reading_of(time_s, current_a, voltage_v, temperature_c=None):
    return Reading(time_s, 0.05, current_a, voltage_v, voltage_v, temperature_c, False)


def rows_of(path):
    return np.genfromtxt(path, delimiter=",", skip_header=1)


def test_no_measured_lg_m50_is_taken_for_the_wrong_cell(shared_data):
    """Each discharge is entered at several depths, as if the cell had arrived there.

    Its resting voltage there is taken from its drop at the start, with 50 mV for hysteresis.
    """
    paths = sorted(shared_data.glob("lgm50*/*_prior_discharge.csv"))
    assert len(paths) > 20
    for path, soc in product(paths, [0.99, 0.5, 0.3, 0.1]):
        time_s, current_a, voltage_v = rows_of(path).T[:3]
        charge = rows_of(str(path).replace("_prior_discharge", ""))
        drop_v = 4.2 - voltage_v[0]
        first = np.searchsorted(time_s, (1 - soc) * time_s[-1])
        match, arrival_v = CellMatch(CELL), voltage_v[first] + drop_v + 0.05
        match.add(reading_of(0, 0, arrival_v), 0, Phase.DISCHARGE)
        for row in range(first, len(time_s)):
            counted_ah = current_a[row] * (time_s[row] - time_s[first]) / 3600
            match.add(reading_of(0, current_a[row], voltage_v[row]), counted_ah, Phase.DISCHARGE)
        match.add(reading_of(0, 0, charge[charge[:, 0] < -0.01][-1, 2]), counted_ah, Phase.REST)
        match.check_before_charge(emptied=True)


def test_no_measured_cell_that_aged_has_too_high_a_resistance(shared_data):
    """Each is run as an LG M50 of its size, and judged by the first step of its charge."""
    worst = 0
    for folder in ("calce_cs2", "rwth_ur18650e", "nasa_b0005", "calce_k2_lfp"):
        sheet = json.loads((shared_data / "aged" / folder / "datasheet.json").read_text())
        usual_ohm = usual_resistance_ohm(resized(CELL, Datasheet(folder, sheet["capacity_ah"])))
        for path in (shared_data / "aged" / folder).glob("*_c*.csv"):
            time_s, current_a, voltage_v = rows_of(path).T[:3]
            rest, step = np.searchsorted(time_s, 0) - 1, np.searchsorted(time_s, 0.9)
            worst = max(worst, (voltage_v[step] - voltage_v[rest]) / current_a[step] / usual_ohm)
    assert 2 < worst < MOST_RESISTANCE


def test_a_thermometer_on_a_measured_cell_is_not_doubted(shared_data):
    paths = [*shared_data.glob("aged/rwth*/sanyo*.csv"), *shared_data.glob("lgm50t_1c*/*[2-7].csv")]
    assert len(paths) > 20
    for path in paths:
        contact = ThermometerContact(2.05 if "sanyo" in path.name else 5)
        time_s, *columns = rows_of(path).T
        for second in range(max(int(time_s[0]), -300), 600):
            row = [np.interp(second, time_s, column) for column in columns]
            contact.add(reading_of(second, *row), Phase.EXCITATION)
        assert contact.warnings == [], path.name
