"""What is learned from capacity checks, and when it is not trusted."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import station
from station import InputError, Quantity
from station.learning import Check, check_next, learn, learned_yaml, load_learned
from station.learning.applying import either
from station.learning.records import MOST_ROWS, Record
from station.model import load_cell_type
from station.model.datasheet import Datasheet, scaled_cell_type
from station.results.findings import doubt
from tests.station.learning.cells import CELL, STEPS, checks, log, whole_record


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
        (log(0.1, steps=[(0.0, 30.0), (14.0, 150.0)]), "another protocol"),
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
    steps = [(0.0, 30.0), (14.0, 200.0)]
    pair = log(0, steps=steps), log(0.15, steps=steps)
    alone, taught = station.estimate(*pair), station.estimate(*pair, learned=three.learned)
    assert taught.soh_percent.value == pytest.approx(alone.soh_percent.value)
    assert width(taught) + 1e-6 >= width(alone)
    assert "rests on the physics" in taught.warnings[-1]


def after_discharge(lost, seconds):
    steps = [(0, 20), *[(-5, seconds)] * (seconds > 0), (0, 300), *STEPS]
    return log(lost, steps=steps, held=seconds / 3600 / (1 - lost))


def test_a_cell_that_arrived_empty_is_unlike_checks_that_were_discharged_fast():
    given = [replace(c, test=after_discharge(1 - c.capacity_ah / 5, 900)) for c in checks(5)]
    learning = learn(given, CELL)
    assert graded(learning, after_discharge(0.1, 600)).reliable
    found = graded(learning, after_discharge(0.1, 50))
    assert not found.reliable
    assert "arrived almost empty" in found.warnings[0]


@pytest.fixture(scope="module")
def cycles():
    """Eight whole records, of cells that arrived at charges unrelated to their ages."""
    pairs = zip(np.linspace(0.03, 0.3, 8), [0.5, 0.8, 0.3, 0.6, 0.4, 0.7, 0.35, 0.55], strict=True)
    given = [Check(f"C{x}", whole_record(x, held), 5 * (1 - x)) for x, held in pairs]
    return learn(given, CELL)


@pytest.mark.parametrize(
    ("held", "steps", "most_width"),
    [
        (0.75, [(0, 20), (-5, 300), (0, 60), (-2.5, 240)], 20),
        (0.2, [(0, 20), (5, 600)], 20),
        (0.5, [(0, 20), (-5, 0.5 * 0.85 * 3600), (0, 60)], 6),
    ],
    ids=["steps down", "up", "to empty"],
)
def test_whole_records_serve_a_test_from_any_charge(cycles, held, steps, most_width):
    found = graded(cycles, log(0.15, 9, steps=steps, held=held))
    assert found.reliable
    assert width(found) < most_width
    assert covers(found.soh_percent, 85)


def test_rows_of_one_serial_and_capacity_are_one_check_at_several_charges():
    pulses = [(0, 10), (5, 10), (0, 30), (-5, 10), (0, 30)]
    given = [
        Check(f"C{n}", log(lost, n, steps=pulses, held=held), 5 * (1 - lost))
        for n, lost in enumerate(np.linspace(0.03, 0.3, 5))
        for held in (0.2, 0.35, 0.5, 0.65)
    ]
    learning = learn(given, CELL)
    assert [len(check.records) for check in learning.learned.checks] == [4] * 5
    found = graded(learning, log(0.2, 9, steps=pulses, held=0.42))
    assert found.soh_percent.value == pytest.approx(80, abs=1)
    assert not graded(learning, log(0.2, 9, held=0.42)).reliable
    with pytest.raises(InputError, match="there are 2"):
        learn(given[:8], CELL)


def test_the_file_says_whether_it_has_learned_enough(tray, three):
    assert (tray.learned.enough, three.learned.enough) == (True, False)
    assert tray.learned.verdict in tray.summary
    assert "3 of the 8 cells" in three.learned.verdict
    errors = np.resize([0.25, -0.25], 10)
    noisy = [
        replace(c, capacity_ah=c.capacity_ah + e) for c, e in zip(checks(10), errors, strict=True)
    ]
    learning = learn(noisy, CELL)
    assert "still errs by" in learning.learned.verdict
    soh = graded(learning, log(0.1)).soh_percent
    assert soh.value - soh.low > soh.high - soh.value + 3


@pytest.mark.parametrize(
    ("currents_a", "told"), [((0.1, 1), False), ((5, 4), False), ((0.1, 5), True)]
)
def test_capacities_at_different_rates_are_not_mixed_without_a_word(currents_a, told):
    given = [replace(c, measured_at_a=currents_a[n % 2]) for n, c in enumerate(checks(4))]
    learning = learn(given, CELL)
    assert any("different rates" in each for each in learning.warnings) == told
    assert ("mixed_rates" in [each.code for each in graded(learning, log(0.1)).findings]) == told


@pytest.mark.parametrize("answerable", [True, False])
def test_checks_lift_only_the_doubts_that_they_can_answer(three, answerable):
    new, aged = log(0, 60), log(0.2, 61)
    physics = replace(station.estimate(new, aged), warnings=(), reliable=True)
    doubted = physics.adding(doubt("gained", "A doubt.", answerable=answerable))
    assert three.learned.applied(CELL, aged, new, doubted).reliable == answerable


def test_with_no_measured_reference_soh_is_of_the_nominal_capacity_as_in_the_history():
    given = [replace(check, reference_capacity_ah=None) for check in checks(3, own=True)]
    learned = learn(given, CELL).learned
    assert learned.checks[1].soh_percent == pytest.approx(20 * given[1].capacity_ah, abs=0.001)
    found = station.estimate(log(0, 60), log(0.155, 61), learned=learned)
    assert found.capacity_ah.value == pytest.approx(found.soh_percent.value / 20, rel=0.005)
    assert covers(found.capacity_ah, 5 * 0.845)


def test_a_check_under_another_current_is_named():
    given = changed(checks(5), 2, test=log(0.155, steps=[(0, 30), (14.0, 150.0)]))
    assert learn(given, CELL).warnings[0].startswith("C2: The checks' records hold no stretch")


def test_a_file_of_format_1_gives_what_it_gave_and_keeps_its_content():
    learned = load_learned(Path(__file__).with_name("learned-1.yaml"))
    for lost in (0.05, 0.17):
        found = station.estimate(None, log(lost, 50), learned=learned)
        assert found.reliable
        assert found.soh_percent.value == pytest.approx(100 * (1 - lost), abs=0.5)
    assert not station.estimate(None, log(0.1, held=0.6), learned=learned).reliable
    content = learned.model_dump()
    assert not {"verdict", "from_empty"} & set(content)
    assert "records" not in content["checks"][0]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.floats(-8, 8), st.floats(1, 300)), max_size=400))
def test_a_record_is_small_and_keeps_its_logs_charge(steps):
    trace = log(0.1, steps=[(5, 60), *steps], held=100)
    trace = replace(trace, voltage_v=np.full(len(trace), 3.7))
    record = Record.from_text(Record.of(trace, CELL).text, (2.5, 4.2))
    assert len(record.time_s) <= MOST_ROWS
    assert record.charge[-1] - record.charge[0] == pytest.approx(trace.charge_ah[-1] / 5, abs=0.004)


def test_checks_of_one_age_say_little_of_another_but_nothing_impossible():
    given = [Check(f"C{n}", log(0, n), 5.0) for n in range(3)]
    found = graded(learn(given, CELL), log(0.2))
    assert not found.reliable
    assert covers(found.soh_percent, 80)
    assert found.soh_percent.high <= 135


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
    assert path.stat().st_size < 15_000
    assert load_learned(path) == tray.learned
    assert station.estimate(None, log(0.1), learned=path) == graded(tray, log(0.1))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t.replace("learned 2", "learned 3"), "format"),
        (lambda t: t.replace("learned 2", "learned 1"), "physics must have"),
        (lambda t: t.replace("- 0.0,", "- 9999.0,", 1), "times in order"),
        (lambda t: t.replace("- 0.0,", "- nan,", 1), "finite"),
        (lambda t: t.replace("- 0.0,", "- ", 1), "line"),
        (lambda t: t.replace("has_references: false", "has_references: true"), "a reference"),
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
