import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from station import InputError, Trace
from station.files import read_trace
from station.files.charges.discharges import chosen_discharge, equilibrium_capacity, full_discharges
from station.model import load_cell_type

M50 = load_cell_type(None)
CHARGE, HOLD, REST = (2.5, 6000, 3.0, 4.2), (0.1, 600, 4.2, 4.2), (0, 600, 4.18, 4.18)


def log(*legs, rows=50):
    """Each leg is a current, a duration, and the voltages that it runs between."""
    time_s, current_a, voltage_v = [0.0], [0.0], [legs[0][2]]
    for amperes, seconds, from_v, to_v in legs:
        time_s.extend(time_s[-1] + np.linspace(0, seconds, rows + 1)[1:])
        current_a.extend([amperes] * rows)
        voltage_v.extend(np.linspace(from_v, to_v, rows + 1)[1:])
    return Trace(np.array(time_s), np.array(current_a), np.array(voltage_v))


@given(st.floats(0.25, 5), st.floats(1, 5.5), st.integers(5, 200))
def test_capacity_and_energy_do_not_depend_on_rate_or_sampling(amperes, capacity_ah, rows):
    discharge = (-amperes, 3600 * capacity_ah / amperes, 4.18, 2.5)
    (found,) = full_discharges(log(CHARGE, HOLD, REST, discharge, rows=rows), M50)
    assert found.capacity_ah == pytest.approx(capacity_ah) and found.discharge_a == amperes
    assert found.energy_wh == pytest.approx(capacity_ah * (4.18 + 2.5) / 2)


@pytest.mark.parametrize(
    "legs",
    [
        [REST],
        [CHARGE, REST, (-2.5, 6000, 4.1, 2.5)],
        [CHARGE, HOLD, (-2.5, 6000, 4.1, 3.0)],
        [(0, 60, 3.7, 3.7), (-2.5, 3000, 3.6, 2.5)],
    ],
    ids=["no current", "no hold", "not to empty", "not from full"],
)
def test_a_partial_discharge_is_no_capacity(legs):
    with pytest.raises(InputError, match="no discharge from full"):
        chosen_discharge(log(*legs), M50, None)


def test_one_of_several_must_be_chosen_and_a_wrong_unit_is_refused():
    twice = log(REST, (-1, 18000, 4.1, 2.5), CHARGE, HOLD, (-1, 14400, 4.1, 2.5))
    assert chosen_discharge(twice, M50, 2).capacity_ah == pytest.approx(4)
    assert equilibrium_capacity(twice, M50) is None
    for number in (None, 3):
        with pytest.raises(InputError, match=r"2 full discharges\. The first gave 5 Ah"):
            chosen_discharge(twice, M50, number)
    with pytest.raises(InputError, match="--current-unit"):
        chosen_discharge(log(REST, (-1000, 18000, 4.1, 2.5)), M50, None)


def test_measured_discharges_give_their_published_capacities(shared_data):
    folder = shared_data / "lgm50_fresh_warwick"
    with (folder / "index.csv").open(encoding="utf-8") as index:
        stated = {row["file"]: row["capacity_ah"] for row in csv.DictReader(index)}
    for name in ("cell781_25degC", "cell782_0degC", "cell785_25degC"):
        found = chosen_discharge(read_trace(folder / f"{name}_prior_discharge.csv"), M50, None)
        assert found.capacity_ah == pytest.approx(float(stated[f"{name}.csv"]), abs=0.001)
