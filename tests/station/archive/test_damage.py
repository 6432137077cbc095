"""Damaged journals, emptied files, locks and dead runs: nothing is lost in silence."""

import json
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from station.archive import Archive, packing, upkeep
from station.archive.spool import Journal, Judgement
from station.cli import main
from station.errors import InputError, StationFault
from station.jobs.mending import estimate_again
from station.traces.samples import Capacity, Outcome
from tests.station.archive import lab

SAMPLES_BYTES = 100 * packing.RECORD_SIZE
DAMAGE = {
    "zeros": lambda data: data[:-SAMPLES_BYTES] + bytes(512) + data[512 - SAMPLES_BYTES :],
    "a bit of a voltage": lambda data: data[:-15] + bytes([data[-15] ^ 1]) + data[-14:],
    "whole samples cut": lambda data: data[: -40 * packing.RECORD_SIZE],
    "all samples cut": lambda data: data[: -SAMPLES_BYTES - 10],
    "emptied": lambda data: b"",
    "first byte": lambda data: b"z" + data[1:],
    "a key": lambda data: data.replace(b'"kind"', b'"jind"'),
    "a limit": lambda data: data.replace(b"75.0", b"15.0"),
    "the outcome": lambda data: data.replace(b'"completed"', b'"stopped"  '),
}


def undelivered(archive, kind="test", end=lab.COMPLETED, **options):
    """The journal of a run that completed while the database was away."""
    writer = lab.fill(lab.start(archive, kind=kind, limits=lab.BINS, **options), 100, level=70)
    return lab.abandon(writer, end, Judgement())


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_journal_is_set_aside_named_and_blocks_nothing(tmp_path, damage):
    with Archive(tmp_path) as archive:
        lab.record(archive)
        journal = undelivered(archive)
        journal.write_bytes(damaged := DAMAGE[damage](journal.read_bytes()))
        run = archive.run(journal.stem)
        assert (run.outcome, run.sample_count) == (Outcome.INTERRUPTED, 0)
        (kept,) = archive.database.spool.damaged()
        assert kept.read_bytes() == damaged
        assert [str(kept) in each for each in upkeep.verify(archive).problems] == [True]
        assert lab.graded(archive).grade["bin"] == "A"
        assert archive.withdraw(run.id, reason="Lost", operator="operator")[0].withdrawn


def test_a_run_delivered_late_is_graded_by_its_own_limits(archive):
    lab.record(archive)
    test = archive.run(undelivered(archive).stem)
    estimate_again(archive, [test], lab.estimator)
    measured = replace(lab.COMPLETED, capacity=Capacity(4.0))
    undelivered(archive, "capacity", measured, serial="A-2")
    listed = archive.cells(sort="serial").cells
    assert [(cell.verdict, cell.bin) for cell in listed] == [("fail", None), ("pass", "B")]


def test_a_run_whose_journal_is_gone_can_be_closed(archive, location, capsys):
    writer = lab.fill(lab.start(archive))
    close = ["archive", "close-run", writer.id, "--archive", location]
    assert main(close) == 2
    assert "under way on this computer" in capsys.readouterr().err
    lab.abandon(writer)
    writer._journal.remove()
    assert archive.run(writer.id).outcome == Outcome.RUNNING
    assert (main(close), main(close)) == (0, 2)
    assert archive.run(writer.id).outcome == Outcome.INTERRUPTED
    assert upkeep.verify(archive).problems == ()


def test_the_samples_of_a_run_that_was_wrongly_closed_are_set_aside(archive):
    writer = lab.fill(lab.start(archive))
    with pytest.MonkeyPatch.context() as elsewhere:
        elsewhere.setattr(archive.database.spool, "folder", archive.database.spool.folder / "x")
        archive.close_run(writer.id, operator="another bench")
    with pytest.raises(StationFault, match="closed as dead"):
        writer.finish(lab.COMPLETED)
    assert archive.run(writer.id).outcome == Outcome.INTERRUPTED
    assert len(archive.database.spool.damaged()) == 1


def test_a_backup_is_refused_where_the_source_has_lost_a_row(tmp_path, capsys):
    with Archive(tmp_path / "lab") as archive:
        lab.record(archive)
        archive.withdraw(lab.graded(archive).id, reason="A slip", operator="operator")
    file = tmp_path / "lab" / "archive.sqlite"
    with closing(sqlite3.connect(file)) as raw:
        (page,) = raw.execute("SELECT rootpage FROM sqlite_master WHERE name = 'amendments'")
    data = bytearray(file.read_bytes())
    data[(page[0] - 1) * 4096 + 4] ^= 1  # the page's count of rows
    file.write_bytes(data)
    command = ["archive", "backup", str(tmp_path / "backup"), "--archive", str(tmp_path / "lab")]
    assert main([*command, "--json"]) == 4
    assert json.loads(capsys.readouterr().out)["ok"] is False
    assert [path.name for path in tmp_path.iterdir()] == ["lab"]


def test_what_a_killed_backup_left_goes_with_the_next(tmp_path):
    (tmp_path / "backups" / f".{'0' * 16}.partial" / "archive").mkdir(parents=True)
    with Archive(tmp_path / "lab") as archive:
        lab.record(archive)
        upkeep.backup(archive, tmp_path / "backups" / "may")
    assert [path.name for path in (tmp_path / "backups").iterdir()] == ["may"]


def test_an_emptied_file_is_damage_and_not_a_new_archive(tmp_path):
    with Archive(tmp_path) as archive:
        lab.record(archive)
    (tmp_path / "archive.sqlite").write_bytes(b"")
    with pytest.raises(StationFault, match="has been emptied"):
        Archive(tmp_path)


def test_an_outside_reader_is_named_as_the_cause_of_a_lock(tmp_path, monkeypatch):
    monkeypatch.setattr("station.archive.database.WAIT_S", 0.05)
    with Archive(tmp_path) as archive:
        writer = lab.fill(lab.start(archive))
        with closing(sqlite3.connect(tmp_path / "archive.sqlite")) as outside:
            unfinished = outside.execute("SELECT * FROM definitions")
            with pytest.raises(StationFault, match="Another program is keeping it locked"):
                writer.finish(lab.COMPLETED)
            with pytest.raises(InputError, match="Another program is keeping it locked"):
                lab.start(archive, "A-2")
            unfinished.close()
        assert archive.run(writer.id).is_reference


def test_a_read_tries_no_lock_of_its_own_live_runs(tmp_path, monkeypatch):
    with Archive(tmp_path) as archive, lab.start(archive):
        monkeypatch.setattr(Journal, "claim", lambda _: pytest.fail("a lock was tried"))
        assert archive.history("A-1")[0].outcome == Outcome.RUNNING


def test_an_endless_name_is_no_operator(tmp_path, capsys):
    assert main(["reference", "A", "--archive", str(tmp_path / "a"), "--operator", "x" * 101]) == 2
    assert "limit of 100 characters" in capsys.readouterr().err
