"""What is learned from capacity checks, and when it is not trusted."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import station
from station import InputError, Quantity
from station.learning import Check, check_next, learn, learned_yaml, load_learned
from station.learning.applying import either
from station.learning.regression import Regression
from station.model import load_cell_type
from station.model.datasheet import Datasheet, scaled_cell_type
from tests.station.learning.cells import CELL, STEPS, checks, log


def covers(quantity, value):
    return quantity.low <= value <= quantity.high


def width(result):
    return result.soh_percent.high - result.soh_percent.low


@pytest.fixture(scope="module")
def tray():
    return learn(checks(12), CELL)


@pytest.fixture(scope="module")
def three():
    return learn(checks(3, own=True), CELL)


def graded(learning, test):
    return station.estimate(None, test, learned=learning.learned)


@pytest.mark.parametrize("lost", [0.05, 0.17, 0.26])
def test_a_cell_with_no_reference_is_graded_from_the_checks(tray, lost):
    found = graded(tray, log(lost, 50))
    assert found.soh_percent.value == pytest.approx(100 * (1 - lost), abs=0.5)
    assert covers(found.capacity_ah, 5 * (1 - lost))
    assert width(found) < 3
    assert (found.reliable, found.warnings, found.learned) == (True, (), tray.learned.name)
    assert found.lli_percent is found.eps_s_n is None


def test_three_checks_already_help_a_cell_with_a_reference(three):
    pair = log(0, 60), log(0.2, 61)
    alone, taught = station.estimate(*pair), station.estimate(*pair, learned=three.learned)
    assert abs(taught.soh_percent.value - 80) < min(1, abs(alone.soh_percent.value - 80))
    assert covers(taught.soh_percent, 80)
    assert covers(taught.capacity_ah, 4.0)
    assert width(taught) < width(alone)
    assert taught.lli_percent == alone.lli_percent


def test_the_summary_gives_the_left_out_error_and_what_to_check_next(tray):
    assert 0.05 < tray.error < 0.5
    assert f"each cell left out in turn, the error is {tray.error:.1f}" in tray.summary[1]
    assert tray.png().startswith(b"\x89PNG")
    young = learn(checks(12)[:4], CELL)
    assert "a cell below 78 %" in young.summary[-1]
    gap = learn(checks(12)[:2] + checks(12)[-2:], CELL)
    assert "a cell near 84 %" in gap.summary[-1]


def test_a_check_is_judged_without_any_check_of_its_own_cell():
    given = checks(8)
    given[3:5] = [replace(c, serial="ODD", capacity_ah=c.capacity_ah + 0.2) for c in given[3:5]]
    errors = [each.error for each in learn(given, CELL).left_out]
    assert errors[3:5] == pytest.approx([-4, -4], abs=0.5)


def test_a_check_that_the_others_contradict_is_named():
    given = checks(12)
    given[5] = replace(given[5], capacity_ah=given[5].capacity_ah - 0.7, label="row 7")
    (warning,) = learn(given, CELL).warnings
    assert warning.startswith("row 7: measured at 71.")


def test_a_poor_contact_is_named_and_not_taken_for_age(tray):
    found = graded(tray, log(0.1, ohm=0.006))
    assert covers(found.soh_percent, 90)
    assert found.soh_percent.value == pytest.approx(90, abs=1.5)
    assert "adds 30 mV more" in found.warnings[0]


@pytest.mark.parametrize(
    ("test", "cause"),
    [
        (log(0.1, celsius=35), "temperature of 35 degC"),
        (log(0.1, steps=[(0.0, 30.0), (2.5, 900.0)]), "another protocol"),
        (log(0.1, bend_v=0.02), "unlike the checked cells"),
    ],
    ids=["warm", "protocol", "shape"],
)
def test_a_test_unlike_the_checks_is_unreliable_with_the_cause(tray, test, cause):
    found = graded(tray, test)
    assert not found.reliable
    assert cause in found.warnings[0]
    assert check_next({"LIKE": graded(tray, log(0.1)), "UNLIKE": found}, 1) == ["UNLIKE"]


def test_with_a_reference_such_a_test_rests_on_the_physics(three):
    steps = [(0.0, 30.0), (2.5, 1200.0)]
    pair = log(0, steps=steps), log(0.15, steps=steps)
    alone, taught = station.estimate(*pair), station.estimate(*pair, learned=three.learned)
    assert taught.soh_percent.value == alone.soh_percent.value
    assert width(taught) >= width(alone)
    assert "rests on the physics" in taught.warnings[-1]


def after_discharge(test, seconds):
    before_s = np.arange(-seconds - 310.0, 0, 10)
    current_a = np.where(before_s < -300, -5.0, 0.0)
    current_a[0] = 0
    volts = np.where(current_a, 2.5 - (before_s + 300) / 1000, test.voltage_v[0])
    columns = zip((before_s, current_a, volts), list(vars(test).values())[:3], strict=True)
    return station.Trace(*map(np.concatenate, columns), excitation_start_s=0.0)


@pytest.mark.parametrize("seconds", [0, 50])
def test_a_cell_that_arrived_empty_is_unlike_checks_that_were_discharged_fast(seconds):
    given = [replace(check, test=after_discharge(check.test, 900)) for check in checks(5)]
    learning = learn(given, CELL)
    assert graded(learning, after_discharge(log(0.1), 600)).reliable
    found = graded(learning, after_discharge(log(0.1), seconds))
    assert not found.reliable
    assert "arrived almost empty" in found.warnings[0]


def test_the_checks_show_which_causes_of_scatter_are_large():
    variances = []
    for spread_ohm in (0, 0.002):
        ohms = np.random.default_rng(1).normal(0, spread_ohm, 8)
        pairs = zip(checks(8), ohms, strict=True)
        given = [replace(c, test=log(1 - c.capacity_ah / 5, ohm=ohm)) for c, ohm in pairs]
        learned = learn(given, CELL).learned
        contact = np.array([0, *(point.c_rate for point in learned.points)])
        variances.append(1 / (contact @ np.linalg.solve(learned.physics, contact)))
    assert variances[1] > 5 * variances[0]


def test_checks_of_one_age_say_little_of_another_but_nothing_impossible():
    given = [Check(f"C{n}", log(0, n), 5.0) for n in range(3)]
    found = graded(learn(given, CELL), log(0.2))
    assert not found.reliable
    assert (found.soh_percent.low, found.soh_percent.high) == (0, 135)


def test_long_checks_serve_a_short_test_and_a_long_one():
    longer = [*STEPS, (3.5, 1500.0)]
    given = [replace(c, test=log(1 - c.capacity_ah / 5, steps=longer)) for c in checks(6)]
    learning = learn(given, CELL)
    for steps in (STEPS, longer):
        found = graded(learning, log(0.14, 7, steps=steps))
        assert found.reliable
        assert found.soh_percent.value == pytest.approx(86, abs=0.5)


def test_the_file_is_small_and_gives_the_same_results(tray, tmp_path):
    (path := tmp_path / "learned.yaml").write_text(learned_yaml(tray.learned), encoding="utf-8")
    assert path.stat().st_size < 10_000
    assert load_learned(path) == tray.learned
    assert station.estimate(None, log(0.1), learned=path) == graded(tray, log(0.1))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t.replace("learned 1", "learned 2"), "format"),
        (lambda t: t.replace("voltages_mv: [", "voltages_mv: [1, ", 1), "a voltage for each"),
        (lambda t: t.replace("physics:\n- [", "physics:\n- [-"), "not a covariance"),
        (lambda t: t.replace("name: ", "name: !!python/name:os.system ", 1), "line"),
    ],
)
def test_a_damaged_file_is_refused(tray, tmp_path, change, cause):
    (path := tmp_path / "l.yaml").write_text(change(learned_yaml(tray.learned)), encoding="utf-8")
    with pytest.raises(InputError, match=cause):
        load_learned(path)


def test_a_file_serves_only_its_cell_type_and_its_kind_of_check(tray, three):
    with pytest.raises(InputError, match="another cell type"):
        station.estimate(
            None, log(0.1), cell=CELL.model_copy(update={"name": "B"}), learned=tray.learned
        )
    with pytest.raises(InputError, match="Leave out the reference"):
        station.estimate(log(0), log(0.1), learned=tray.learned)
    with pytest.raises(InputError, match="needs its reference"):
        station.estimate(None, log(0.1), learned=three.learned)


def changed(given, number, **changes):
    return [replace(c, **changes) if n == number else c for n, c in enumerate(given)]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda c: c[:2], "from 3 to 300 capacity checks, and there are 2"),
        (lambda c: changed(c, 1, capacity_ah=4500), "C1: .* not mAh"),
        (lambda c: changed(c, 1, capacity_ah=-4), "C1: .* impossible"),
        (lambda c: changed(c, 3, test=c[0].test), "C3: .* same as that of C0, .* contradicts"),
        (lambda c: [*c, c[2]], "C2: it repeats C2"),
        (lambda c: changed(c, 2, reference=log(0)), "C2: either every check"),
        (lambda c: changed(c, 2, test=log(0.1, steps=[(2.0, 1500.0)])), "C2: .* another current"),
        (lambda c: changed(c, 2, test=c[2].test.rows(slice(5))), "C2: .* samples"),
        (
            lambda c: [replace(a, test=b.test) for a, b in zip(c, c[::-1], strict=True)],
            "contradict the tests throughout",
        ),
    ],
)
def test_bad_checks_are_refused_by_name(spoil, cause):
    with pytest.raises(InputError, match=cause):
        learn(spoil(checks(5)), CELL)


def test_references_that_contradict_their_checks_are_refused():
    given = checks(3, own=True)
    with pytest.raises(InputError, match=r"C0: .* swapped"):
        learn(changed(given, 0, reference_capacity_ah=4.0), CELL)
    with pytest.raises(InputError, match=r"contradicts the 5 Ah in C0"):
        learn(changed(given, 1, serial="c0", reference_capacity_ah=4.7), CELL)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.floats(-100, 100))
def test_with_a_free_contact_no_resistance_moves_the_loss(seed, added_mv):
    rng = np.random.default_rng(seed)
    rows, root, contact = (
        rng.normal(0, 10, (6, 5)),
        rng.normal(0, 10, (5, 5)),
        rng.uniform(0.5, 1, 4),
    )
    free = Regression(rows, np.arange(6), root @ root.T + np.eye(5), contact, False, True)
    clean, dirty = free.predict(rng.normal(0, 10, 4) + np.outer([0, added_mv], contact)).loss
    assert dirty == pytest.approx(clean, abs=0.05)


@settings(max_examples=50, derandomize=True)
@given(st.floats(-20, 20), st.floats(0, 1))
def test_an_interval_of_two_cases_holds_each_that_is_not_unlikely(apart, chance):
    one, other = Quantity(80, 79, 81), Quantity(80 + apart, 77 + apart, 83 + apart)
    both = either(one, other, chance)
    assert covers(both, both.value)
    assert covers(both, one.value) or chance > 0.75
    assert covers(both, other.value) or chance < 0.25


def test_measured_lfp_cells_are_graded_with_no_reference(shared_data):
    from benchmarks.measured_sets import MeasuredSet

    data = MeasuredSet(shared_data / "aged" / "calce_k2_lfp")
    cell = scaled_cell_type(load_cell_type("Prada2013"), Datasheet("K2", 2.6))
    tests = [data.test(record, 1 / 6) for record in data.tests]
    given = [Check("K2", t, r.capacity_ah) for t, r in zip(tests, data.tests, strict=True)]
    learned = learn(given[::2], cell).learned
    for check in given[1::2]:
        found = station.estimate(None, check.test, cell=cell, learned=learned)
        assert found.capacity_ah.value == pytest.approx(check.capacity_ah, abs=0.1)
        assert covers(found.capacity_ah, check.capacity_ah)
