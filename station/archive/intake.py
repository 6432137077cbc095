"""Admitting a run to the database, and storing it when it has ended."""

from __future__ import annotations

import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, select

from drivers import Identity
from protocols import Protocol
from station.archive import cell_list, filing, packing, references, rows, schema
from station.archive.queries import find_runs, get_run, stored_samples
from station.archive.records import RunRecord
from station.archive.schema import runs
from station.archive.spool import Opening, Recording, Spool
from station.errors import InputError
from station.model import CellType
from station.results.grading import LimitsLike, load_limits
from station.results.labels import Labels, clean_operator
from station.results.old_sentences import as_findings
from station.serials import clean_serial, serial_key
from station.traces.kinds import KINDS
from station.traces.samples import Kind, Outcome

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
    limits: LimitsLike | None = None


def admit(connection: Connection, request: NewRun) -> Opening:
    """The rows for a run that the archive's rules allow. Nothing is written."""
    serial = clean_serial(request.serial)
    simulated = bool(request.simulated or any(u.simulated for u in request.instruments.values()))
    if request.kind not in KINDS:
        raise InputError(f"A run is one of {', '.join(KINDS)}, not {request.kind!r}.")
    kind, generation, compared = KINDS[request.kind], None, []
    if kind.becomes_reference:
        generation = references.next_generation(connection, serial, simulated, request.supersede)
    elif kind.drives and not request.unreferenced:
        if not (kind.estimated or request.reference_ids or request.type_reference):
            usual, name = references.usual(connection, serial, simulated)
            request = replace(request, reference_ids=usual, type_reference=name)
        compared = _compared_with(connection, request, simulated)
    protocol, cell_type = rows.definition(request.protocol), rows.definition(request.cell)
    limits = None if request.limits is None else load_limits(request.limits)
    run = {
        "id": rows.new_id(),
        "cell_key": serial_key(serial),
        "kind": request.kind,
        "simulated": simulated,
        "started_at": rows.timestamp(request.started_at),
        "turn": filing.next_turn(connection),
        "dated": request.started_at is not None,
        "limits": json.dumps(limits.model_dump(exclude_none=True)) if limits else None,
        "protocol_id": protocol["id"],
        "cell_type_id": cell_type["id"],
        "instruments": json.dumps({role: asdict(u) for role, u in request.instruments.items()}),
        "operator": clean_operator(request.operator),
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


def check_not_live(connection: Connection, spool: Spool, opening: Opening) -> None:
    """Refuse a cell that this bench is running. Namesake benches elsewhere have other spools."""
    live = select(runs.c.id, runs.c.channel).where(
        runs.c.cell_key == opening.run["cell_key"],
        runs.c.outcome == Outcome.RUNNING.value,
        runs.c.bench == rows.storable(opening.run["bench"]),
    )
    for run_id, channel in connection.execute(live).all():
        if (journal := spool.journal(run_id)).path.exists():
            raise InputError(
                f"Cell {opening.cell['serial']!r} is already running on channel {channel} of this "
                "bench. Check the serial, or wait for that run to end."
                + " `station collect` takes it up after a crash."
                * journal.note_path.exists()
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
    numbers |= {name: getattr(end, name) for name in ("arrival_v", "leaving_v", *schema.RESTING)}
    numbers["peak_temperature_c"] = packing.peak_temperature_c(recording.samples)
    if end.capacity:
        numbers |= asdict(end.capacity)
    findings = [each.to_dict() for each in as_findings(end.warnings)]
    texts = {"warnings": end.warnings, "findings": findings, "doubts": judgement.doubts}
    return {
        "outcome": end.outcome.value,
        "reason": end.reason,
        "ended_at": recording.ended_at,
        "output_confirmed_off": bool(end.output_confirmed_off),
        "sample_count": len(recording.samples) // packing.RECORD_SIZE,
        **{name: rows.number(value) for name, value in numbers.items()},
        **{name: json.dumps(list(each)) for name, each in texts.items() if each},
    }
