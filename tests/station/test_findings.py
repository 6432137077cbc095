import json
import pickle
from dataclasses import replace

import pytest

from station import CellRun, Result, grade
from station.results.findings import bound, doubt, note
from tests.station.stand_ins import result

LIMITS = {"soh_percent": {"min": 80}}
OLD_BOUND = (
    "Lost lithium barely shows in this test, as in LCO cells, so the true state of health "
    "may be below the interval. A longer protocol shows more of it."
)


@pytest.mark.parametrize(
    ("finding", "soh", "verdict"),
    [
        (note, 95, "pass"),
        (doubt, 95, "ungraded"),
        (bound, 95, "marginal"),
        (bound, 70, "fail"),
    ],
)
@pytest.mark.parametrize("text", ["Any words.", OLD_BOUND])
def test_the_effect_decides_the_grade_whatever_the_words(finding, soh, verdict, text):
    assert grade(result(soh).adding(finding("code", text)), LIMITS).verdict == verdict


def test_findings_survive_json_and_another_process():
    made = result().adding(doubt("wide", "Wide.", answerable=True), note("a", "B.", routine=True))
    stored = Result.from_dict(json.loads(json.dumps(made.to_dict())))
    for copy in (stored, pickle.loads(pickle.dumps(made)), replace(made, method="direct")):
        assert [vars(each) for each in copy.findings] == [vars(each) for each in made.findings]
        assert copy.warnings == ("Wide.", "B.") and not copy.reliable


@pytest.mark.parametrize(
    ("sentence", "reliable", "code", "effect"),
    [
        (OLD_BOUND, True, "may_be_lower", "bound"),
        ("The temperatures are too far apart: 5 degC.", False, "temperatures_apart", "doubt"),
        ("Never seen.", False, "other", "doubt"),
        ("Never seen.", True, "other", "note"),
    ],
)
def test_a_result_that_was_stored_without_codes_keeps_its_meaning(sentence, reliable, code, effect):
    old = result().to_dict() | {"warnings": [sentence], "reliable": reliable}
    del old["findings"]
    read = Result.from_dict(old)
    assert read.reliable is reliable
    assert [(each.code, each.effect, each) for each in read.findings] == [(code, effect, sentence)]


def test_a_run_lists_its_results_findings_and_then_its_own():
    tested = result().adding(note("first", "One."))
    run = CellRun("A", "test", "completed", result=tested, warnings=(note("second", "Two."),))
    data = run.to_dict()
    assert [each["code"] for each in data["findings"]] == ["first", "second"]
    assert data["warnings"] == ["One.", "Two."]
