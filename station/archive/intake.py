"""Admitting a run to the database, and storing it when it has ended."""

from __future__ import annotations

import json
import logging
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime

from sqlalchemy import Connection, select

from drivers import Identity
from protocols import Protocol
from station.archive import packing, references, rows, schema
from station.archive.database import Database, DatabaseFault
from station.archive.queries import get_run, stored_samples
from station.archive.schema import runs
from station.archive.spool import Opening, Recording, Spool
from station.errors import InputError
from station.model import CellType
from station.serials import clean_serial, serial_key
from station.traces.samples import Kind, Outcome

log = logging.getLogger(__name__)

_SECOND = "Another run became this cell's reference first. This trace is kept, but is not used."


@dataclass(frozen=True, kw_only=True)
class NewRun:
    """A run that the archive is asked to admit."""

    serial: str
    kind: Kind
    protocol: Protocol
    cell: CellType
    instruments: Mapping[str, Identity]
    simulated: bool
    operator: str
    bench: str
    channel: str = ""
    session: str | None = None
    step: str | None = None
    source: str | None = None
    started_at: datetime | None = None
    reference_ids: Sequence[str] = ()
    type_reference: str | None = None
    supersede: bool = False


def admit(connection: Connection, request: NewRun) -> Opening:
    """The rows for a run that the archive's rules allow. Nothing is written."""
    serial = clean_serial(request.serial)
    simulated = bool(request.simulated or any(u.simulated for u in request.instruments.values()))
    generation, reference_ids = None, []
    if request.kind == "reference":
        generation = references.next_generation(connection, serial, simulated, request.supersede)
    elif request.kind == "test":
        reference_ids = _compared_with(connection, request, simulated)
    else:
        raise InputError(f"A run is a 'reference' or a 'test', not {request.kind!r}.")
    protocol, cell_type = rows.definition(request.protocol), rows.definition(request.cell)
    run = {
        "id": rows.new_id(),
        "cell_key": serial_key(serial),
        "kind": request.kind,
        "simulated": simulated,
        "started_at": rows.timestamp(request.started_at),
        "protocol_id": protocol["id"],
        "cell_type_id": cell_type["id"],
        "instruments": json.dumps({role: asdict(u) for role, u in request.instruments.items()}),
        "operator": request.operator,
        "bench": request.bench,
        "channel": str(request.channel),
        "software_version": rows.software_version(),
        "session": request.session,
        "step": request.step,
        "source": request.source,
        "reference_ids": json.dumps(reference_ids),
        "type_reference": request.type_reference,
        "generation": generation,
        "outcome": Outcome.RUNNING.value,
        "reason": "",
    }
    return Opening({"key": run["cell_key"], "serial": serial}, [protocol, cell_type], run)


def _compared_with(connection: Connection, request: NewRun, simulated: bool) -> list[str]:
    if request.reference_ids:
        found = [get_run(connection, run_id) for run_id in request.reference_ids]
    elif request.type_reference is not None:
        found = list(references.required_type(connection, request.type_reference, simulated).runs)
    else:
        found = [references.required(connection, request.serial, simulated)]
    for reference in found:
        references.check_pairing(reference, simulated, request.protocol, request.cell)
    return [reference.id for reference in found]


def check_not_live(connection: Connection, spool: Spool, opening: Opening) -> None:
    """Refuse a cell that this bench is running. Namesake benches elsewhere have other spools."""
    live = select(runs.c.id, runs.c.channel).where(
        runs.c.cell_key == opening.run["cell_key"],
        runs.c.outcome == Outcome.RUNNING.value,
        runs.c.bench == rows.storable(opening.run["bench"]),
    )
    for run_id, channel in connection.execute(live).all():
        if spool.journal(run_id).path.exists():
            raise InputError(
                f"Cell {opening.cell['serial']!r} is already running on channel {channel} of this "
                "bench. Check the serial, or wait for that run to end."
            )


def check_not_imported(connection: Connection, opening: Opening, samples: bytes) -> None:
    """Refuse a second copy of one trace, which would count twice in the cell's history."""
    alike = select(runs.c.id).where(
        runs.c.cell_key == opening.run["cell_key"],
        runs.c.kind == opening.run["kind"],
        runs.c.reference_ids == opening.run["reference_ids"],
        runs.c.protocol_id == opening.run["protocol_id"],
        runs.c.cell_type_id == opening.run["cell_type_id"],
        runs.c.sample_count == len(samples) // packing.RECORD_SIZE,
    )
    for run_id in connection.scalars(alike).all():
        if stored_samples(connection, run_id) == samples:
            raise InputError(
                f"Cell {opening.cell['serial']!r} already has this trace, as run {run_id}."
            )


def register(connection: Connection, opening: Opening) -> None:
    """Enter the run as running, unless it is there."""
    rows.add_if_absent(connection, schema.cells, opening.cell)
    for definition in opening.definitions:
        rows.add_if_absent(connection, schema.definitions, definition)
    rows.add_if_absent(connection, runs, opening.run)


def store(connection: Connection, recording: Recording) -> None:
    """Keep a run's trace and end, and put a completed reference in force. Safe to repeat."""
    run, end = recording.opening.run, recording.end
    register(connection, recording.opening)
    trace = {"run_id": run["id"], "samples": zlib.compress(recording.samples, 1)}
    if not rows.add_if_absent(connection, schema.traces, trace):
        return
    reason = end.reason
    if run["kind"] == "reference" and end.outcome == Outcome.COMPLETED:
        place = {name: run[name] for name in ("cell_key", "simulated", "generation")}
        if not rows.add_if_absent(
            connection, schema.cell_references, place | {"run_id": run["id"]}
        ):
            reason = _SECOND
    start_s = end.excitation_start_s
    ended = run | {
        "outcome": end.outcome.value,
        "reason": reason,
        "ended_at": recording.ended_at,
        "output_confirmed_off": bool(end.output_confirmed_off),
        "excitation_start_s": None if start_s is None else float(start_s) + 0.0,  # never -0.0
        "sample_count": len(recording.samples) // packing.RECORD_SIZE,
    }
    connection.execute(runs.update().where(runs.c.id == run["id"]), rows.sealed(ended))


def deliver_left_behind(database: Database) -> None:
    """Store the runs of processes that died, or that could not reach the database at the end.

    Failing to is no reason to refuse what was asked for: they stay in the spool.
    """
    if not database.exists():
        return
    spool = Spool(database.spool_folder)
    try:
        with spool.left_behind() as journals:
            for journal in journals:
                try:
                    recording = journal.read() if journal.path.exists() else None
                except (KeyError, TypeError, ValueError):
                    log.warning("The spooled run %s is damaged and was left there.", journal.path)
                    continue
                if recording:
                    _deliver(database, recording)
                journal.remove()
    except (DatabaseFault, OSError) as error:
        log.info("Runs in %s could not be delivered yet: %s", spool.folder, error)


def _deliver(database: Database, recording: Recording) -> None:
    with database.write() as connection:
        admitted = select(runs.c.id).where(runs.c.id == recording.opening.run["id"])
        if recording.samples or connection.scalar(admitted):
            store(connection, recording)
