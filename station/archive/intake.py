"""Admitting a run to the database, and storing it when it has ended."""

from __future__ import annotations

import json
import logging
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, select

from drivers import Identity
from protocols import Protocol
from station.archive import cell_list, filing, packing, references, rows, schema
from station.archive.database import Database, DatabaseFault
from station.archive.queries import find_runs, get_run, stored_samples
from station.archive.records import RunRecord
from station.archive.schema import runs
from station.archive.spool import Opening, Recording, Spool
from station.errors import InputError
from station.model import CellType
from station.results.findings import left_empty
from station.results.labels import Labels
from station.serials import clean_serial, serial_key
from station.traces.charge_left import counted_soc
from station.traces.kinds import KINDS
from station.traces.samples import Kind, Outcome

log = logging.getLogger(__name__)

_SECOND = "Another run became this cell's reference first. This trace is kept, but is not used."


@dataclass(frozen=True, kw_only=True)
class NewRun:
    """A run that the archive is asked to admit.

    A test is compared with `reference_ids`, else `type_reference`, else the cell's own reference,
    unless it is `unreferenced`. A capacity run takes the same, but needs none.
    """

    serial: str
    kind: Kind
    protocol: Protocol
    cell: CellType
    instruments: Mapping[str, Identity] = field(default_factory=dict)
    simulated: bool = False
    operator: str
    bench: str = ""
    channel: str = ""
    session: str | None = None
    step: str | None = None
    source: str | None = None
    started_at: datetime | None = None
    reference_ids: Sequence[str] = ()
    type_reference: str | None = None
    unreferenced: bool = False
    supersede: bool = False
    labels: Labels = field(default_factory=Labels)


def admit(connection: Connection, request: NewRun) -> Opening:
    """The rows for a run that the archive's rules allow. Nothing is written."""
    serial = clean_serial(request.serial)
    simulated = bool(request.simulated or any(u.simulated for u in request.instruments.values()))
    if request.kind not in KINDS:
        raise InputError(f"A run is one of {', '.join(KINDS)}, not {request.kind!r}.")
    kind, generation, compared = KINDS[request.kind], None, []
    if kind.becomes_reference:
        generation = references.next_generation(connection, serial, simulated, request.supersede)
    elif not request.unreferenced:
        if not (kind.estimated or request.reference_ids or request.type_reference):
            request = _with_usual_baseline(connection, request, simulated)
        compared = _compared_with(connection, request, simulated)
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
        "reference_ids": json.dumps([reference.id for reference in compared]),
        "type_reference": request.type_reference,
        "generation": generation,
        "outcome": Outcome.RUNNING.value,
        "reason": "",
        **asdict(request.labels),
    }
    return Opening({"key": run["cell_key"], "serial": serial}, [protocol, cell_type], run)


def _compared_with(connection: Connection, request: NewRun, simulated: bool) -> list[RunRecord]:
    estimated = KINDS[request.kind].estimated
    if request.reference_ids:
        found = [get_run(connection, run_id) for run_id in request.reference_ids]
    elif request.type_reference is not None:
        found = list(references.required_type(connection, request.type_reference, simulated).runs)
    elif estimated:
        found = [references.required(connection, request.serial, simulated)]
    else:
        found = []
    for reference in found:
        if estimated:
            references.check_pairing(reference, simulated, request.protocol, request.cell)
        else:
            references.check_usable(reference, simulated)
    return found


def _with_usual_baseline(connection: Connection, request: NewRun, simulated: bool) -> NewRun:
    """The request with the cell's own reference, or else the type reference that it last used."""
    if own := references.in_force(connection, request.serial, simulated):
        return replace(request, reference_ids=[own.id])
    mine = filing.of_cells([serial_key(request.serial)]), runs.c.simulated == simulated
    typed = runs.c.type_reference.is_not(None), filing.IN_USE
    for run in find_runs(connection, *mine, *typed, curves=False)[-1:]:
        members = select(runs.c.id).where(runs.c.id.in_(run.reference_ids), filing.IN_USE)
        if ids := connection.scalars(members.order_by(runs.c.id)).all():
            return replace(request, reference_ids=ids, type_reference=run.type_reference)
    return request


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


def check_not_imported(
    connection: Connection, request: NewRun, opening: Opening, samples: bytes
) -> None:
    """Refuse a second copy of one trace, which would count twice in the cell's history."""
    alike = find_runs(
        connection,
        filing.of_cells([opening.run["cell_key"]]),
        filing.IN_USE,
        runs.c.kind == request.kind,
        runs.c.reference_ids == opening.run["reference_ids"],
        runs.c.sample_count == len(samples) // packing.RECORD_SIZE,
    )
    for run in alike:
        # By content: a definition's id changes when a release gives its model a new field.
        same_setup = (run.protocol, run.cell.model_dump()) == (
            request.protocol,
            request.cell.model_dump(),
        )
        if same_setup and stored_samples(connection, run.id) == samples:
            raise InputError(f"Cell {run.serial!r} already has this trace, as run {run.id}.")


def register(connection: Connection, opening: Opening) -> None:
    """Enter the run as running, unless it is there."""
    rows.add_if_absent(connection, schema.cells, opening.cell)
    for definition in opening.definitions:
        rows.add_if_absent(connection, schema.definitions, definition)
    if rows.add_if_absent(connection, runs, opening.run):
        cell_list.refresh(connection, [opening.run["id"]])


def store(connection: Connection, recording: Recording) -> None:
    """Keep a run's trace and end, and put a completed reference in force. Safe to repeat."""
    run, end = recording.opening.run, recording.end
    register(connection, recording.opening)
    trace = {"run_id": run["id"], "samples": zlib.compress(recording.samples, 1)}
    if not rows.add_if_absent(connection, schema.traces, trace):
        return
    ended = run | _ending(recording)
    if not recording.judgement.serves:
        ended["generation"] = None
    elif KINDS[run["kind"]].becomes_reference and end.outcome == Outcome.COMPLETED:
        place = {name: run[name] for name in ("cell_key", "simulated", "generation")}
        if not rows.add_if_absent(
            connection, schema.cell_references, place | {"run_id": run["id"]}
        ):
            ended["reason"] = _SECOND
    connection.execute(runs.update().where(runs.c.id == run["id"]), rows.sealed(ended))
    cell_list.refresh(connection, [run["id"]])


def _ending(recording: Recording) -> dict[str, Any]:
    """The columns that only the end of a run tells."""
    end, judgement = recording.end, recording.judgement
    numbers = {name: getattr(end, name) for name in ("excitation_start_s", *schema.ENDING)}
    if end.capacity:
        numbers |= asdict(end.capacity)
    texts = {"warnings": end.warnings, "doubts": judgement.doubts}
    return {
        "outcome": end.outcome.value,
        "reason": end.reason,
        "ended_at": recording.ended_at,
        "output_confirmed_off": bool(end.output_confirmed_off),
        "sample_count": len(recording.samples) // packing.RECORD_SIZE,
        **{name: rows.number(value) for name, value in numbers.items()},
        **{name: json.dumps(list(each)) for name, each in texts.items() if each},
    }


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
                    if recording and recording.end.outcome == Outcome.INTERRUPTED:
                        recording = _with_charge_left(recording)
                except (KeyError, TypeError, ValueError):
                    log.warning("The spooled run %s is damaged and was left there.", journal.path)
                    continue
                if recording:
                    _deliver(database, recording)
                journal.remove()
    except (DatabaseFault, OSError) as error:
        log.info("Runs in %s could not be delivered yet: %s", spool.folder, error)


def _with_charge_left(recording: Recording) -> Recording:
    """An interrupted run, with the charge that its samples show the cell to hold."""
    cell = json.loads(recording.opening.definitions[-1]["content"])
    samples = packing.unpack_samples(recording.samples)
    soc = counted_soc(samples, cell["nominal_capacity_ah"], cell["limits"]["min_voltage_v"])
    end = replace(recording.end, left_at_soc=soc, warnings=tuple(left_empty(soc)))
    return replace(recording, end=end)


def _deliver(database: Database, recording: Recording) -> None:
    with database.write() as connection:
        admitted = select(runs.c.id).where(runs.c.id == recording.opening.run["id"])
        if recording.samples or connection.scalar(admitted):
            store(connection, recording)
