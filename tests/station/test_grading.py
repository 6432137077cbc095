import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from station import Grade, InputError, Quantity, grade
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
    ],
)
def test_limits_that_could_not_judge_are_refused(limits, message):
    with pytest.raises(InputError, match=message):
        grade(result(), limits)
