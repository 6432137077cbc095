import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from station import Grade, InputError, Quantity, grade
from station.results.grading import grade_capacity
from tests.station.stand_ins import result

LIMITS = {"soh_percent": {"min": 80}, "resistance_growth_ohm": {"max": 0.01}}


def ohms(low, high):
    return {"resistance_growth_ohm": Quantity((low + high) / 2, low, high)}


@pytest.mark.parametrize(
    ("estimate", "verdict", "reason"),
    [
        (result(90), "pass", "88.0 to 92.0 %, is within"),
        (result(82), "pass", "80.0 to 84.0 %, is within"),
        (result(81), "marginal", "across the minimum of 80 %"),
        (result(79), "marginal", "across the minimum of 80 %"),
        (result(77), "fail", "below the minimum of 80 %"),
        (result(90, **ohms(0.009, 0.011)), "marginal", "across the maximum of 0.01 ohm"),
        (result(81, **ohms(0.02, 0.03)), "fail", "above the maximum"),
        (result(90, undetermined=("soh_percent",)), "marginal", "not determined"),
        (result(90, resistance_growth_ohm=None), "ungraded", "not estimated"),
        (result(math.nan), "ungraded", "not estimated"),
        (result(99, reliable=False), "ungraded", "not reliable"),
        (result(40, reliable=False), "ungraded", "not reliable"),
    ],
)
def test_verdicts(estimate, verdict, reason):
    given_grade = grade(estimate, LIMITS)
    assert given_grade.verdict == verdict
    assert reason in given_grade.reasons[0]
    assert bool(given_grade.advice) == (verdict != "pass")
    assert Grade.from_dict(json.loads(json.dumps(given_grade.to_dict()))) == given_grade


@given(st.floats(50, 120), st.floats(0, 20), st.floats(0, 1))
def test_a_pass_or_a_fail_holds_wherever_in_the_interval_the_truth_is(soh, half_width, where):
    estimate = result(soh, half_width)
    low, high = estimate.soh_percent.low, estimate.soh_percent.high
    truth = min(low + where * (high - low), high)
    verdict = grade(estimate, {"soh_percent": {"min": 80, "max": 105}}).verdict
    assert verdict in ("marginal", "pass" if 80 <= truth <= 105 else "fail")


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({}, "at least one limit"),
        ({"soh_percent": {}}, "min, max or both"),
        ({"soh_percent": {"min": 90, "max": 80}}, "below max"),
        ({"soh_percent": {"min": 0.8}}, "write 80"),
        ({"soh_percent": {"min": math.nan}}, "finite"),
        ({"resistance_growth_ohm": {"max": 10}}, "in ohms"),
        ({"soh_precent": {"min": 80}}, "Did you mean 'soh_percent'"),
        ({"bins": {}}, "at least one limit"),
        ({"bins": {"A": {}}}, "bins.A: give at least one limit"),
        ({"bins": {"A": {"soh_percent": {"min": 0.9}}}}, "write 80"),
        ({"bins": {" ": {"soh_percent": {"min": 90}}}}, "bin.s name"),
    ],
)
def test_limits_that_could_not_judge_are_refused(limits, message):
    with pytest.raises(InputError, match=message):
        grade(result(), limits)


BINS = {"bins": {"A": {"soh_percent": {"min": 90}}, "B": {"soh_percent": {"min": 75}}}}


@pytest.mark.parametrize(
    ("estimate", "verdict", "name", "could_be", "settled"),
    [
        (result(95), "pass", "A", None, True),
        (result(91), "pass", "B", "A", False),
        (result(85), "pass", "B", None, True),
        (result(76), "marginal", None, "B", False),
        (result(83, 10), "marginal", None, "A", False),
        (result(70), "fail", None, None, True),
        (result(95, reliable=False), "ungraded", None, None, False),
    ],
)
def test_a_cell_goes_in_the_first_bin_that_it_passes(estimate, verdict, name, could_be, settled):
    found = grade(estimate, BINS)
    assert (found.verdict, found.bin, found.could_be) == (verdict, name, could_be)
    assert found.settled == settled
    assert Grade.from_dict(json.loads(json.dumps(found.to_dict()))) == found
    assert grade(estimate, found.limits) == found


def test_limits_beside_bins_hold_for_every_bin():
    limits = BINS | {"resistance_growth_ohm": {"max": 0.01}}
    assert grade(result(95, **ohms(0.001, 0.002)), limits).bin == "A"
    for high, verdict in ((0.011, "marginal"), (0.03, "fail")):
        found = grade(result(95, **ohms(high - 0.002, high)), limits)
        assert (found.verdict, found.bin) == (verdict, None)


@given(st.floats(60, 105), st.floats(0, 10), st.floats(0, 1))
def test_a_settled_bin_is_the_one_that_a_measurement_gives(soh, half_width, where):
    estimate = result(soh, half_width)
    low, high = estimate.soh_percent.low, estimate.soh_percent.high
    truth = min(low + where * (high - low), high)
    found, measured = grade(estimate, BINS), grade_capacity(truth / 20, truth, BINS)
    assert measured.settled
    assert measured.bin == ("A" if truth >= 90 else "B" if truth >= 75 else None)
    assert not found.settled or found.bin == measured.bin


def test_a_measured_capacity_settles_only_what_it_measures():
    assert grade_capacity(4.05, 81, LIMITS).verdict == "ungraded"
    assert grade_capacity(3.95, 79, LIMITS).verdict == "fail"
    assert grade_capacity(4.05, 81, LIMITS, result(79, **ohms(0, 0.001))).verdict == "pass"
    assert grade_capacity(4.05, 81, LIMITS, result(79, **ohms(0.02, 0.03))).verdict == "fail"


def test_a_file_keeps_the_order_and_names_of_its_bins(tmp_path):
    path = tmp_path / "limits.yaml"
    path.write_text("bins:\n  2: {soh_percent: {min: 90}}\n  1: {soh_percent: {min: 75}}\n")
    assert [grade(result(soh), path).bin for soh in (95, 80)] == ["2", "1"]
    path.write_text("bins:\n  B: {soh_percent: {min: 75}}\n  A: {soh_percent: {min: 90}}\n")
    with pytest.raises(InputError, match=r"line 1.*no cell could reach bin A"):
        grade(result(), path)
