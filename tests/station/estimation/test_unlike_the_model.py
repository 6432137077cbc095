"""Cells that the dynamic model cannot follow, whole charges, and references that are judged."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.measured_sets import MeasuredSet
from station import Trace, estimation
from station.estimation.excitation import find_excitation
from station.estimation.robust.ageing_priors import shipped_priors
from station.model import load_cell_type
from station.model.datasheet import Datasheet, scaled_cell_type
from station.model.grid import sampled_steps
from tests.station.learning.cells import CELL, STEPS, log, open_circuit_v
from tests.station.model.helpers import empty, our_voltage


def covers(quantity, value):
    return quantity.low <= value <= quantity.high


def whole_charge(lost, until_a=0.1, discharge=False):
    """2.5 A through 30 mOhm to 4.2 V and a hold. Also gives the charge at which it would end."""
    charge_ah, rows = 0.0, [(0.0, open_circuit_v(0, lost))] * 3
    while (current_a := min(2.5, (4.2 - open_circuit_v(charge_ah, lost)) / 0.03)) > until_a:
        charge_ah += current_a * 10 / 3600
        rows.append((current_a, min(open_circuit_v(charge_ah, lost) + 0.03 * current_a, 4.2)))
    if discharge:
        rows += [(-2.5, volts) for volts in np.linspace(4.1, 2.5, 700)]
    grid_ah = np.linspace(0, 6, 6001)
    full_ah = np.interp(4.2, open_circuit_v(grid_ah, lost), grid_ah)
    return Trace(10.0 * np.arange(len(rows)), *np.transpose(rows)), full_ah


@pytest.mark.parametrize("until_a", [0.1, 0.5])
def test_a_charge_to_full_is_as_good_as_counting_it_wherever_its_hold_ends(until_a):
    (new, new_ah), (aged, aged_ah) = whole_charge(0), whole_charge(0.2, until_a)
    soh = estimation.estimate(new, aged, cell=CELL).soh_percent
    assert soh.value == pytest.approx(100 * aged_ah / new_ah, abs=0.6)
    assert soh.high - soh.low < 6  # these logs do not show that the cell was emptied


@pytest.mark.parametrize("low_v", [0.003, 0.012])
def test_a_hold_that_reads_a_little_under_the_limit_is_still_a_hold(low_v):
    (new, new_ah), (aged, aged_ah) = whole_charge(0), whole_charge(0.2)
    new, aged = (replace(each, voltage_v=each.voltage_v - low_v) for each in (new, aged))
    soh = estimation.estimate(new, aged, cell=CELL).soh_percent
    assert soh.value == pytest.approx(100 * aged_ah / new_ah, abs=0.6)
    assert soh.high - soh.low < 6  # these logs do not show that the cell was emptied


def test_a_reference_that_measured_its_capacity_sets_the_capacity():
    found = estimation.estimate(whole_charge(0, discharge=True)[0], whole_charge(0.1)[0], cell=CELL)
    assert covers(found.capacity_ah, whole_charge(0.1)[1])


def test_a_pause_before_the_hold_charges_nothing():
    trace, _ = whole_charge(0)
    row = int(np.argmax(trace.voltage_v >= 4.2)) + 1
    current_a = np.insert(trace.current_a, row, [0.0] * 12)
    paused = Trace(
        10.0 * np.arange(len(current_a)), current_a, np.insert(trace.voltage_v, row, [4.1] * 12)
    )
    plain_ah, paused_ah = (find_excitation(each, CELL).full_ah(CELL) for each in (trace, paused))
    assert paused_ah == pytest.approx(plain_ah, rel=1e-3)
    assert find_excitation(trace.rows(slice(row)), CELL).full_ah(CELL) is None


@pytest.mark.parametrize("lost", [0.0, 0.1, 0.25])
def test_a_cell_unlike_the_model_is_not_pulled_towards_new(lost):
    soh = estimation.estimate(log(0, 1), log(lost, 2), cell=CELL).soh_percent
    assert covers(soh, 100 * (1 - lost))
    assert soh.value < 100 * (1 - 0.8 * lost) + 0.5


def test_priors_are_passed_in_and_named_in_the_result():
    other = shipped_priors().model_copy(update={"rise": 0.6})
    pair = log(0, 1), log(0.2, 2)
    usual, found = (estimation.estimate(*pair, cell=CELL, priors=each) for each in (None, other))
    assert (usual.priors, found.priors) == (shipped_priors().id, other.id) != (other.id, other.id)
    assert found.soh_percent.value < usual.soh_percent.value - 1


def test_resistance_is_read_ten_seconds_after_a_step():
    clean, dirty = (
        estimation.estimate(log(0, 1), log(0, ohm=ohm), cell=CELL).resistance_ohm
        for ohm in (0, 0.005)
    )
    assert clean.value == pytest.approx(0.02 + 0.012 * (1 - np.exp(-10 / 40)), rel=0.02)
    assert dirty.value - clean.value == pytest.approx(0.005, abs=2e-4)
    steady = [(0.0, 30.0), (5.0, 600.0)]
    pair = log(0, steps=steady), log(0.1, steps=steady)
    assert estimation.estimate(*pair, cell=CELL).resistance_ohm is None


def modelled(cell, scale=1.0):
    volts = our_voltage(cell, STEPS, empty(cell), porous=True)
    time_s, current_a = sampled_steps(STEPS, 1.0)
    return Trace(time_s, scale * current_a, np.append(volts[0], volts))


def test_a_worn_cell_is_doubted_as_a_reference_and_a_new_one_is_not():
    assert estimation.reference_doubts(modelled(CELL), CELL) == []
    worn = CELL.model_copy(update={"lithium_ah": 0.89 * CELL.lithium_ah})
    (doubt,) = estimation.reference_doubts(modelled(worn), CELL)
    assert "already aged" in doubt


def test_a_capacity_far_above_the_rating_is_never_reliable():
    pair = modelled(CELL, 0.68), modelled(CELL, 0.68)
    edited = estimation.estimate(*pair, cell=CELL.model_copy(update={"nominal_capacity_ah": 3.4}))
    assert not edited.reliable
    assert any("rated at 3.4 Ah" in each for each in edited.warnings)
    scaled = estimation.estimate(*pair, cell=scaled_cell_type(CELL, Datasheet("Small", 3.4)))
    assert scaled.reliable
    assert scaled.capacity_ah.value == pytest.approx(3.4, rel=0.03)


def test_only_a_flat_positive_cannot_be_graded():
    assert "LFP" in estimation.why_ungradable(load_cell_type("Prada2013"))
    assert [estimation.why_ungradable(load_cell_type(n)) for n in ("lg-m50", "Ai2020")] == [
        None
    ] * 2


@pytest.mark.parametrize("name", ["oxford_kokam", "rwth_ur18650e"])
def test_measured_cells_from_a_data_sheet_and_one_charge(shared_data, name):
    data = MeasuredSet(shared_data / "aged" / name)
    first = next(iter(data.references.values()))
    assert estimation.reference_doubts(first.trace, data.cell) == []
    record = min(data.tests, key=lambda each: abs(data.soh(each) - 90))
    for share, most in ((1 / 6, 4), (np.inf, 1.5)):
        test = data.test(record, share)
        found = estimation.estimate(data.references[record.serial].trace, test, cell=data.cell)
        assert found.soh_percent.value == pytest.approx(data.soh(record), abs=most)
        assert found.reliable
        assert covers(found.capacity_ah, record.capacity_ah)
