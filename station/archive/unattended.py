"""Runs whose process died while a cycler went on with them. They wait to be taken over."""

from __future__ import annotations

import json
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from station.archive.spool import NOTE, DamagedJournal
from station.archive.writer import RunWriter
from station.errors import InputError

if TYPE_CHECKING:
    from station.archive.archive import Archive
    from station.archive.delivery import Grader
    from station.archive.records import RunRecord


def unattended_runs(archive: Archive, bench: str) -> list[tuple[RunRecord, dict[str, Any]]]:
    """Those of a bench on this computer, oldest first, each with the note that it left."""
    spool, notes = archive.database.spool, {}
    for path in spool.folder.glob(f"*{NOTE}"):
        if journal := spool.claim_unattended(path.stem):
            with suppress(OSError, ValueError):
                notes[path.stem] = json.loads(path.read_text(encoding="utf-8"))
            journal.release()
    runs = sorted(archive.runs(notes).values() if notes else (), key=lambda run: run.started_at)
    return [(run, notes[run.id]) for run in runs if (run.bench, run.outcome) == (bench, "running")]


def take_over(archive: Archive, run_id: str, grade: Grader) -> RunWriter:
    """Go on recording such a run."""
    if (journal := archive.database.spool.claim_unattended(run_id)) is None:
        raise InputError(f"Run {run_id} is being collected by another station process.")
    with suppress(OSError, DamagedJournal):
        if recording := journal.reopen():
            return RunWriter(archive.database, journal, recording.opening, grade, recording.samples)
    journal.release()
    give_up(archive, run_id)
    raise InputError(f"The journal of run {run_id} is damaged. Import the cycler's own file.")


def give_up(archive: Archive, run_id: str) -> bool:
    """Let a run be closed as interrupted, with the samples that it has, if it is such a run."""
    if journal := archive.database.spool.claim_unattended(run_id):
        journal.note_path.unlink()
        journal.release()
    return journal is not None
