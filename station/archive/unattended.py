"""Runs whose process died while a cycler went on with them. They wait to be taken over."""

from __future__ import annotations

import json
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from station.archive.spool import NOTE, DamagedJournal
from station.archive.writer import RunWriter
from station.errors import InputError

if TYPE_CHECKING:
    from station.archive.database import Database
    from station.archive.delivery import Grader


def notes_left(database: Database) -> dict[str, dict[str, Any]]:
    """The note of each such run on this computer, by its id."""
    spool, notes = database.spool, {}
    for path in spool.folder.glob(f"*{NOTE}"):
        if journal := spool.claim_unattended(path.stem):
            with suppress(OSError, ValueError):
                notes[path.stem] = json.loads(path.read_text(encoding="utf-8"))
            journal.release()
    return notes


def take_over(database: Database, run_id: str, grade: Grader) -> RunWriter:
    """Go on recording such a run."""
    if (journal := database.spool.claim_unattended(run_id)) is None:
        raise InputError(f"Run {run_id} is being collected by another station process.")
    with suppress(OSError, DamagedJournal):
        if recording := journal.reopen():
            return RunWriter(database, journal, recording.opening, grade, recording.samples)
    journal.release()
    give_up(database, run_id)
    raise InputError(f"The journal of run {run_id} is damaged. Import the cycler's own file.")


def give_up(database: Database, run_id: str) -> bool:
    """Let a run be closed as interrupted, with the samples that it has, if it is such a run."""
    if journal := database.spool.claim_unattended(run_id):
        journal.note_path.unlink()
        journal.release()
    return journal is not None
