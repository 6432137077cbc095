import json

import pytest

from station.archive import Archive, schema, upkeep
from station.cli import main
from station.errors import InputError, StationFault
from station.traces.samples import Outcome, RunEnd
from tests.station.archive import lab


@pytest.fixture
def stocked(archive):
    """An archive with rows in every table."""
    session = archive.sessions.start("tray").id
    archive.sessions.finish(session)
    for serial in ("A-1", "A-2"):
        lab.record(archive, serial)
    lab.record(archive, "A-2", supersede=True)
    lab.record(archive, "A-3", end=RunEnd(Outcome.FAULT, "\0", excitation_start_s=-0.0))
    archive.add_type_reference("lot", ["A-1", "A-2"], simulated=False)
    test = lab.record(archive, kind="test", session=session)
    archive.add_result(test.id, lab.result(80))
    archive.add_result(test.id, lab.result(), grade={"verdict": "pass"}, learned=lab.learned())
    archive.add_learned(lab.learned(), simulated=False)
    archive.correct_serial("A-3", "A-4", reason="A slip", operator="operator")
    archive.set_lot(["A-4"], "Box", operator="operator")
    return archive


def test_verify_finds_a_change_in_any_table(stocked):
    assert upkeep.verify(stocked) == upkeep.Verification(runs=5, running=0, problems=())
    changes = {
        "cells": "serial = 'x'",
        "definitions": "content = '{}'",
        "runs": "simulated = true",
        "traces": "samples = substr(samples, 2)",
        "cell_references": "generation = generation + 10",
        "type_references": "name = 'x'",
        "results": "curves = NULL",
        "grades": "content = '{}'",
        "sessions": "operator = 'x'",
        "amendments": "reason = 'x'",
        "learned_files": "name = 'x'",
        "cell_events": "operator = 'x'",
        "session_events": "step = 'x'",
    }
    assert changes.keys() == {table.name for table in schema.CONTENT}
    changed, rows = 0, lab.contents(stocked)
    for table, change in changes.items():
        lab.sql(stocked, f"UPDATE {table} SET {change}")
        changed += len(rows[table])
        problems = upkeep.verify(stocked).problems
        assert sum(problem.startswith("Changed") for problem in problems) == changed > 0


def test_verify_finds_rows_that_are_gone(stocked):
    reference, test = stocked.history("A-1")
    lab.sql(stocked, "DELETE FROM results WHERE number = 1")
    lab.sql(stocked, "DELETE FROM cell_references WHERE generation = 2")
    lab.sql(stocked, "DELETE FROM cell_references WHERE run_id = :id", id=reference.id)
    lab.sql(stocked, "DELETE FROM traces WHERE run_id IN (:a, :b)", a=reference.id, b=test.id)
    lab.sql(stocked, "DELETE FROM runs WHERE id = :id", id=reference.id)
    assert set(upkeep.verify(stocked).problems) == {
        f"Missing: the trace of run {test.id}.",
        f"Missing: an earlier result of run {test.id}.",
        f"Missing: the entry that made run {stocked.history('A-2')[1].id} a reference.",
        f"Missing: run {reference.id}, which run {test.id} needs.",
        f"Missing: run {reference.id}, which type reference lot needs.",
    }


def test_verify_finds_a_wrong_list_of_cells_and_a_backup_mends_it(stocked, tmp_path):
    before = stocked.cells()
    lab.sql(stocked, "UPDATE cell_list SET bin = 'A' WHERE serial = 'A-2'")
    lab.sql(stocked, "DELETE FROM cell_list WHERE serial = 'A-4'")
    assert sorted(each[-4:] for each in upkeep.verify(stocked).problems) == ["a-2.", "a-4."]
    assert upkeep.backup(stocked, tmp_path / "backup").check.problems == ()
    with Archive(tmp_path / "backup") as backup:
        assert backup.cells() == before


def test_a_damaged_run_keeps_no_other_out(archive):
    lab.record(archive)
    lab.graded(archive)
    lab.sql(archive, "UPDATE results SET content = '{'")
    assert lab.record(archive, kind="test").outcome == Outcome.COMPLETED


def test_a_damaged_trace_is_reported_and_never_used(archive, location, tmp_path, capsys):
    run = lab.record(archive)
    assert main(["archive", "verify", "--archive", location]) == 0
    lab.sql(archive, "UPDATE traces SET samples = substr(samples, 2)")
    with pytest.raises(StationFault, match="damaged"):
        archive.trace(run.id)
    for command in (["verify"], ["backup", str(tmp_path / "backup")]):
        assert main(["archive", *command, "--archive", location, "--json"]) == 4
        line = json.loads(capsys.readouterr().out.splitlines()[-1])
        assert (line["ok"], run.id in line["problems"][0]) == (False, True)


def test_verify_reports_a_damaged_file(tmp_path):
    with Archive(tmp_path) as archive:
        lab.record(archive)
    with (tmp_path / "archive.sqlite").open("r+b") as file:
        file.seek(-4096, 2)
        file.write(b"\xff" * 4096)
    with Archive(tmp_path) as archive:
        assert upkeep.verify(archive).problems


def test_a_file_cut_short_is_damage_and_not_a_mistyped_path(tmp_path, capsys):
    with Archive(tmp_path) as archive:
        lab.record(archive)
    file = tmp_path / "archive.sqlite"
    file.write_bytes(file.read_bytes()[:20_000])
    assert main(["archive", "verify", "--archive", str(tmp_path)]) == 4
    assert "restore it from a backup" in capsys.readouterr().err


def test_every_test_comes_in_order_across_batches(archive, monkeypatch):
    monkeypatch.setattr(upkeep, "_BATCH", 2)
    lab.record(archive)
    tests = [lab.record(archive, kind="test").id for _ in range(5)]
    assert [run.id for run in upkeep.every_run(archive, "test")] == tests


def test_a_backup_is_an_equal_archive_without_the_live_runs(stocked, location, tmp_path, capsys):
    before, folder = lab.contents(stocked), tmp_path / "backups" / "may"
    command = ["archive", "backup", str(folder), "--archive", location]
    with lab.start(stocked, kind="test"):
        assert main(command) == 0
    assert "have not ended: 1" in capsys.readouterr().err
    assert main(command) == 2
    assert "already exists" in capsys.readouterr().err
    with Archive(folder, create=False) as backup:
        assert lab.contents(backup) == before
    assert list(folder.parent.iterdir()) == [folder]


def test_an_interrupted_backup_leaves_nothing(stocked, tmp_path):
    def stop(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        upkeep.backup(stocked, tmp_path / "backups" / "may", stop)
    assert list((tmp_path / "backups").iterdir()) == []


def test_copy_merges_archives_and_can_be_repeated(archive, location, tmp_path, capsys):
    lab.record(archive, "a-1", simulated=True)
    command = ["archive", "copy", str(tmp_path / "bench"), location, "--json"]
    with Archive(tmp_path / "bench") as bench:
        reference = lab.record(bench)
        assert main(command) == main(command) == 0
        test = bench.add_result(lab.record(bench, kind="test").id, lab.result())
        assert main(command) == 0
    out = capsys.readouterr().out
    assert [json.loads(line)["runs_added"] for line in out.splitlines()] == [1, 0, 1]
    assert json.loads(out.splitlines()[0])["target"] == archive.label
    assert [run.id for run in archive.history("A-1")[1:]] == [reference.id, test.id]
    assert archive.run(test.id).result == lab.result()


def test_copy_refuses_two_references_for_one_cell(archive, tmp_path):
    lab.record(archive)
    before = lab.contents(archive)
    with Archive(tmp_path / "bench") as bench:
        lab.record(bench, "B-1")
        lab.record(bench)
        with pytest.raises(InputError, match="disagree on the reference of cell a-1"):
            upkeep.copy(bench, archive)
    assert lab.contents(archive) == before


@pytest.mark.parametrize("command", [["verify", "--archive"], ["backup", "b", "--archive"]])
def test_a_mistyped_archive_is_refused_and_nothing_is_made(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["archive", *command, "typo"]) == main(["archive", "copy", "typo", "b"]) == 2
    assert list(tmp_path.iterdir()) == []
