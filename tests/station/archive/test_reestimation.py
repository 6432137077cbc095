import os
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from station.cli import main
from station.errors import InputError
from station.jobs.reestimate import Reestimation, Selection
from station.traces.samples import Outcome, RunEnd
from tests.station.archive import lab


def add_test(archive, serial, level, **options):
    lab.record(archive, serial)
    return lab.record(archive, serial, "test", level=level, **options).id


def test_a_selection_meets_every_condition(archive):
    def pending(**conditions):
        return Reestimation(archive, Selection(**conditions), "robust").pending

    a, b, c = (
        add_test(archive, "A", 90),
        add_test(archive, "B", 80, session="s"),
        add_test(archive, "C", 70),
    )
    lab.record(archive, "A", "test", end=RunEnd(Outcome.STOPPED))
    archive.add_result(a, lab.result())
    assert pending() == [a, b, c]
    assert pending(serials=["a", "c"], missing=True) == [c]
    assert pending(session="s") == pending(run_ids=[b]) == [b]
    assert pending(since=archive.run(b).started_at, before=archive.run(c).started_at) == [b]
    assert pending(since=datetime.now(UTC) + timedelta(days=1)) == []
    for unknown in ({"serials": ["D"]}, {"run_ids": ["x"]}, {"session": "x"}):
        with pytest.raises(InputError, match="The archive has no"):
            pending(**unknown)


def test_work_is_shared_out_regraded_and_resumed(archive):
    ids = [add_test(archive, f"C{k}", level) for k, level in enumerate([70, 91, 92, -1, 94])]
    grade = {"verdict": "pass", "limits": {"soh_percent": {"min": 80}}}
    archive.add_result(ids[0], lab.result(), grade=grade)
    cell = lab.setup()["cell"].model_copy(update={"name": "Calibrated"})

    def request():
        return Reestimation(archive, Selection(), "direct", cell)

    with closing(request().run(2, lab.estimator)) as attempts:
        next(attempts)  # and the other in hand is stored too
    assert Reestimation(archive, Selection(), "robust").pending == ids
    resumed = request()
    assert (resumed.done_before, resumed.pending) == (2, ids[2:])
    errors = {each.run_id: each.error for each in resumed.run(1, lab.estimator) if each.error}
    assert errors == {ids[3]: "A reversed cell."}
    assert [len(archive.results(run_id)) for run_id in ids] == [2, 1, 1, 0, 1]
    old, new = archive.results(ids[0])
    assert (old.grade["verdict"], new.grade["verdict"]) == ("pass", "fail")
    assert (new.result.method, new.result.soh_percent.value, new.cell) == ("direct", 70, cell)
    assert new.result.warnings[1:] == ("1", "Calibrated")
    processes = {archive.run(run_id).result.warnings[0] for run_id in ids[:2]}
    assert len(processes - {str(os.getpid())}) == 2
    assert request().pending == ids
    assert archive.sessions.recent() == []


@pytest.mark.parametrize("options", [["--method", "best"], ["--since", "May"], ["B"], ["--jobs=0"]])
def test_a_bad_request_changes_nothing(archive, location, options):
    add_test(archive, "A", 90)
    before = lab.contents(archive)
    assert main(["reestimate", "--archive", location, *options]) == 2
    assert lab.contents(archive) == before
