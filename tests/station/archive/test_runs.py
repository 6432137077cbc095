import json
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version

import numpy as np
import pytest

from station.archive import estimate_run
from station.errors import InputError
from station.traces.samples import Outcome, RunEnd
from station.traces.trace import Trace
from tests.station.archive import lab

TRACE = Trace([0, 1, 2], [0, 5, 5], [3.0, 3.1, 3.2], excitation_start_s=-0.0)


def imported(archive, serial="A-1", kind="reference", trace=TRACE, **options):
    return archive.import_run(serial, kind, trace, source="log.csv", **lab.setup() | options)


def test_a_run_keeps_all_that_is_needed_to_trace_it(archive):
    before = datetime.now(UTC)
    run = archive.run(lab.record(archive, " 0012 ", session="s", step="3").id)
    assert (run.serial, run.kind, run.outcome) == ("0012", "reference", Outcome.COMPLETED)
    assert (run.protocol, run.cell) == (lab.setup()["protocol"], lab.setup()["cell"])
    assert run.instruments == {"cycler": lab.CYCLER}
    assert (run.operator, run.bench, run.channel, run.step) == ("operator", "one", "1", "3")
    assert run.software_version == version("soh-station")
    assert before <= run.started_at <= run.ended_at <= datetime.now(UTC)
    assert json.loads(json.dumps(run.to_dict()))["outcome"] == "completed"
    assert archive.samples(run.id) == lab.samples()
    trace = archive.trace(run.id)
    assert trace.voltage_v.tolist() == [each.voltage_v for each in lab.samples()]
    assert trace.excitation_start_s == 2
    assert archive.session_runs("s") == [run]


def test_a_garbled_reading_or_reply_does_not_keep_a_run_out(archive):
    writer = lab.start(archive)
    changes = {}, {"temperature_c": None}, {"temperature_c": 27.1}, {"voltage_v": math.nan}
    for index, change in enumerate(changes):
        writer.add(replace(lab.sample(index), **change))
    run = writer.finish(RunEnd(Outcome.FAULT, "Reply: \0\udcff", output_confirmed_off=False))
    assert (run.reason, run.output_confirmed_off) == ("Reply: \\x00\\udcff", False)
    assert len(archive.samples(run.id)) == 4
    assert archive.trace(run.id).temperature_c == pytest.approx([25.1, 26.1, 27.1])


@pytest.mark.parametrize(
    ("error", "outcome"), [(ZeroDivisionError, Outcome.FAULT), (KeyboardInterrupt, Outcome.STOPPED)]
)
def test_an_abandoned_run_is_kept(archive, error, outcome):
    with pytest.raises(error), lab.fill(lab.start(archive)) as writer:
        raise error
    assert archive.run(writer.id).outcome == outcome
    assert archive.samples(writer.id) == lab.samples()


def test_spellings_share_a_history_and_typos_get_near_matches(archive):
    runs = [lab.record(archive, "Cell-0012"), lab.record(archive, " cell- 0012", "test")]
    assert archive.history("CELL-0012") == runs
    with pytest.raises(InputError, match="Did you mean 'Cell-0012'"):
        archive.history("cell-012")
    with pytest.raises(InputError, match="blank"):
        lab.start(archive, " ")
    with pytest.raises(InputError, match="no run"):
        archive.trace("x\0")


def test_search_takes_text_as_text(archive):
    for serial in ("A_1", "A_12", "AB1", "50%"):
        lab.record(archive, serial)
    test = archive.add_result(lab.record(archive, "A_12", "test").id, lab.result())
    exact, other = archive.search("a_1")
    assert (exact.serial, exact.run_count, exact.last_test) == ("A_1", 1, None)
    assert (other.has_reference, other.run_count, other.last_test) == (True, 2, test)
    assert [cell.serial for cell in archive.search("%")] == ["50%"]
    assert [cell.serial for cell in archive.search(limit=2)] == ["A_12", "50%"]


def test_results_and_grades_are_added_beside_the_old_ones(archive):
    lab.record(archive)
    run = lab.record(archive, kind="test")
    grade = {"verdict": "pass", "limits": {"soh_percent": {"min": 80}}}
    assert archive.add_result(run.id, lab.result(90), grade=grade).grade == grade
    latest = archive.add_result(run.id, lab.result(70))
    assert (latest.result, latest.grade) == (lab.result(70), None)
    assert np.array_equal(latest.result.curves.fitted_v, lab.result().curves.fitted_v)
    archive.add_grade(run.id, {"verdict": "fail"})
    stored = [(each.result, each.grade) for each in archive.results(run.id)]
    assert stored == [(lab.result(90), grade), (lab.result(70), {"verdict": "fail"})]


def test_an_incomplete_test_can_have_a_grade_but_no_result(archive):
    reference = lab.record(archive)
    run = lab.record(archive, kind="test", end=RunEnd(Outcome.STOPPED))
    with pytest.raises(InputError, match="did not complete"):
        archive.add_result(run.id, lab.result())
    with pytest.raises(InputError, match="is a reference"):
        estimate_run(archive, reference.id)
    assert archive.add_grade(run.id, {"verdict": "ungraded"}).grade == {"verdict": "ungraded"}


def test_the_estimator_is_told_of_other_instruments_and_of_imports(archive):
    def told(run):
        seen = {}
        estimate_run(archive, run.id, estimator=lambda *_, **k: seen.update(k) or lab.result())
        return seen["other_instruments"], seen["same_protocol"]

    def on(**units):
        return lab.record(archive, kind="test", instruments=units)

    lab.record(archive)
    assert told(on(cycler=replace(lab.CYCLER, firmware="2.0"))) == (False, True)
    assert told(on(cycler=replace(lab.CYCLER, serial="0002"))) == (True, True)
    assert told(on(cycler=lab.CYCLER, voltage_meter=lab.CYCLER)) == (True, True)
    assert told(imported(archive, kind="test")) == (True, False)


def test_an_import_follows_the_same_rules_and_is_not_taken_twice(archive):
    taken = datetime(2020, 1, 2, tzinfo=UTC)
    run = imported(archive, started_at=taken)
    assert (run.is_reference, run.source, run.started_at) == (True, "log.csv", taken)
    trace = archive.trace(run.id)
    assert (trace.voltage_v.tolist(), trace.temperature_c) == ([3.0, 3.1, 3.2], None)
    assert trace.excitation_start_s == 0
    assert imported(archive, kind="test").reference_ids == (run.id,)
    before = lab.contents(archive)
    with pytest.raises(InputError, match="already has a reference"):
        imported(archive)
    with pytest.raises(InputError, match="already has this trace"):
        imported(archive, kind="test")
    assert lab.contents(archive) == before


def test_a_session_tells_which_steps_were_done(archive):
    session = archive.sessions.start("tray", fingerprint="f", details={"serials": ["0012"]})
    archive.sessions.start("other", fingerprint="g")
    for step, state in (("1", "fault"), ("2", "done"), ("1", "done")):
        archive.sessions.record_step(session.id, step, {"state": state})
    (found,) = archive.sessions.recent(fingerprint="f")
    assert found.steps == {"1": {"state": "done"}, "2": {"state": "done"}}
    assert (found.details, found.finished_at) == ({"serials": ["0012"]}, None)
    archive.sessions.finish(session.id)
    assert archive.sessions.get(session.id).finished_at >= session.started_at


def test_sixteen_threads_share_a_new_archive(archive):
    with ThreadPoolExecutor(16) as threads:
        runs = list(threads.map(lambda k: lab.record(archive, f"C{k}", level=k), range(16)))
    for k, run in enumerate(runs):
        assert archive.samples(run.id) == lab.samples(level=k)


def test_the_newest_learned_file_is_current_and_a_result_keeps_its_own(archive):
    first, second, rehearsed = map(lab.learned, ("March", "April", "Rehearsal"))
    assert archive.learned_files() == []
    archive.add_learned(first, simulated=False)
    run = lab.record(archive, kind="test", unreferenced=True)
    archive.add_result(run.id, lab.result(), learned=first)
    archive.add_learned(second, simulated=False)
    archive.add_learned(rehearsed, simulated=True)
    assert [each.current for each in archive.learned_files()] == [False, True, True]
    assert archive.learned_file(archive.learned_files()[1].id) == second
    assert archive.learned_file(archive.results(run.id)[0].learned_id) == first
    assert run.reference_ids == ()
