"""Storing the runs that were left behind in this computer's spool, and closing dead ones."""

from __future__ import annotations

import json
import logging
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from sqlalchemy import Connection, select

from station.archive import cell_list, intake, packing, rows
from station.archive.database import Database, DatabaseFault
from station.archive.schema import runs, traces
from station.archive.spool import DamagedJournal, Journal, LaterJournal, Recording
from station.errors import StationFault
from station.results.findings import left_empty
from station.traces.charge_left import counted_soc
from station.traces.samples import Outcome

log = logging.getLogger(__name__)

RUNNING = runs.c.outcome == Outcome.RUNNING.value
Grader = Callable[[Connection, str], object]


def deliver_left_behind(database: Database, grade: Grader, *, quick: bool = False) -> None:
    """Store the runs of processes that died, or that could not reach the database at the end.

    Failing to is no reason to refuse what was asked for: they stay in the spool.
    """
    if not database.exists():
        return
    try:
        with database.spool.left_behind(quick=quick) as journals:
            for journal in journals:
                try:
                    _deliver(database, journal, grade)
                except LaterJournal:
                    continue
                except DamagedJournal as damage:
                    _set_aside(database, journal, str(damage))
                journal.remove()
    except (DatabaseFault, OSError) as error:
        log.info("Runs in %s could not be delivered yet: %s", database.spool.folder, error)


def _deliver(database: Database, journal: Journal, grade: Grader) -> None:
    recording = journal.read() if journal.path.exists() else None
    with database.write() as connection:
        row = connection.execute(select(runs).where(runs.c.id == journal.run_id)).first()
        if recording is None:
            if row and row.outcome == Outcome.RUNNING:
                raise DamagedJournal("its beginning is missing")
        elif row or recording.samples:
            if recording.end.outcome == Outcome.INTERRUPTED:
                recording = _with_charge_left(recording)
            store(connection, recording, grade)


def store(connection: Connection, recording: Recording, grade: Grader) -> None:
    """Store an ended run. A capacity or a voltage needs no estimate, so it is graded at once."""
    run_id = recording.opening.run["id"]
    stored = connection.scalar(select(runs.c.sample_count).where(runs.c.id == run_id))
    if stored == 0 and recording.samples:
        raise DamagedJournal("its run had been closed as dead")
    intake.store(connection, recording)
    measured = recording.end.capacity or recording.opening.run["kind"] == "voltage"
    if measured and recording.end.outcome == Outcome.COMPLETED:
        with suppress(StationFault):  # damage to the cell's other runs must not keep this one out
            grade(connection, run_id)


def _with_charge_left(recording: Recording) -> Recording:
    """An interrupted run, with the charge that its samples show the cell to hold."""
    cell = json.loads(recording.opening.definitions[-1]["content"])
    samples = packing.unpack_samples(recording.samples)
    soc = counted_soc(samples, cell["nominal_capacity_ah"], cell["limits"]["min_voltage_v"])
    end = replace(recording.end, left_at_soc=soc, warnings=tuple(left_empty(soc)))
    return replace(recording, end=end)


def _set_aside(database: Database, journal: Journal, damage: str) -> None:
    """Close the run with no samples, since none can be trusted, and keep the file for a look."""
    reason = f"Its journal could not be used: {damage}."
    with database.write() as connection:
        close_dead(connection, journal.run_id, reason)
    kept = f" It is set aside as {journal.set_aside()}." if journal.path.exists() else ""
    log.warning("Run %s is lost. %s%s", journal.run_id, reason, kept)


def close_dead(connection: Connection, run_id: str, reason: str) -> None:
    """End a run whose samples will never come, if it is still entered as running."""
    row = connection.execute(select(runs).where(runs.c.id == run_id, RUNNING)).mappings().first()
    if row is None:
        return
    rows.add(connection, traces, {"run_id": run_id, "samples": zlib.compress(b"")})
    ending = {
        "outcome": Outcome.INTERRUPTED.value,
        "reason": reason,
        "ended_at": rows.timestamp(),
        "output_confirmed_off": False,
        "sample_count": 0,
    }
    connection.execute(runs.update().where(runs.c.id == run_id), rows.sealed({**row, **ending}))
    cell_list.refresh(connection, [run_id])


def close_without_journal(database: Database, connection: Connection) -> None:
    """Close the runs whose journals are gone. Only a folder holds every bench's journals."""
    if database.location.folder:
        for run_id in connection.scalars(select(runs.c.id).where(RUNNING)).all():
            if not database.spool.journal(run_id).path.exists():
                close_dead(connection, run_id, "Its journal was deleted.")
