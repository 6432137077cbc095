"""Which reference is in force, and which runs may be compared."""

from __future__ import annotations

import json
from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import Connection, select

from protocols import Protocol
from station.archive import rows
from station.archive.queries import find_runs, get_run, known_key, near_matches
from station.archive.records import RunRecord, TypeReference
from station.archive.schema import cell_references, runs, type_references
from station.errors import InputError
from station.model import CellType
from station.serials import clean_serial, serial_key
from station.traces.samples import Outcome

_TYPE = "type reference's name"
_NEVER_PAIRED = "Simulated and measured runs are never compared."


def in_force(connection: Connection, serial: str, simulated: bool) -> RunRecord | None:
    table = cell_references.c
    run_id = connection.scalar(
        select(table.run_id)
        .where(table.cell_key == serial_key(serial), table.simulated == simulated)
        .order_by(table.generation.desc())
        .limit(1)
    )
    return None if run_id is None else get_run(connection, run_id)


def required(connection: Connection, serial: str, simulated: bool) -> RunRecord:
    """The reference in force, or a refusal that says why there is none."""
    if found := in_force(connection, serial, simulated):
        return found
    known_key(connection, serial)
    why = ""
    if in_force(connection, serial, not simulated):
        why = f", only a {_origin(not simulated)} one. {_NEVER_PAIRED[:-1]}"
    raise InputError(
        f"Cell {clean_serial(serial)!r} has no {_origin(simulated)} reference{why}. "
        "Take one with `station reference`."
    )


def next_generation(connection: Connection, serial: str, simulated: bool, supersede: bool) -> int:
    """The place that a new reference will take, if no other run has taken it by then."""
    if not supersede and (held := in_force(connection, serial, simulated)):
        raise InputError(
            f"Cell {held.serial!r} already has a reference, taken on {held.started_at:%Y-%m-%d}. "
            "Use `station test`, or --supersede to take a new reference; the old one is kept."
        )
    table = cell_references.c
    mine = table.cell_key == serial_key(serial), table.simulated == simulated
    return rows.next_number(connection, table.generation, *mine)


def check_pairing(
    reference: RunRecord, simulated: bool, protocol: Protocol, cell: CellType
) -> None:
    """Refuse to compare a run with something that is not a like reference."""
    name = f"Run {reference.id} of cell {reference.serial!r}"
    if reference.kind != "reference" or reference.outcome != Outcome.COMPLETED:
        raise InputError(f"{name} is not a completed reference, so nothing can be tested on it.")
    if reference.simulated != simulated:
        raise InputError(f"{name} is {_origin(reference.simulated)}. {_NEVER_PAIRED}")
    theirs = reference.protocol.excitation(reference.cell.nominal_capacity_ah)
    if theirs != protocol.excitation(cell.nominal_capacity_ah):
        raise InputError(
            f"{name} was taken under another excitation: protocol {reference.protocol.name!r} on "
            f"cell type {reference.cell.name!r}. Runs that are compared need the same one."
        )


def add_type(
    connection: Connection, name: str, members: Sequence[RunRecord], supersede: bool
) -> None:
    """Name checked references as a type reference."""
    key, simulated = serial_key(name, _TYPE), members[0].simulated
    table = type_references.c
    generation = rows.next_number(
        connection, table.generation, table.key == key, table.simulated == simulated
    )
    if generation > 1 and not supersede:
        raise InputError(
            f"There is already a type reference {name!r}. Choose another name, or use "
            "--supersede; tests made against the old one keep it."
        )
    row = {
        "key": key,
        "simulated": simulated,
        "generation": generation,
        "name": clean_serial(name, _TYPE),
        "created_at": rows.timestamp(),
        "reference_ids": json.dumps([run.id for run in members]),
    }
    rows.add(connection, type_references, row)


def type_members(
    connection: Connection, serials: Sequence[str], simulated: bool
) -> list[RunRecord]:
    """The references of cells that can make up a type reference."""
    distinct = {serial_key(serial): serial for serial in serials}
    if len(distinct) < 2:
        raise InputError(
            "A type reference needs at least two different cells, to show the spread between them."
        )
    first, *others = (required(connection, serial, simulated) for serial in distinct.values())
    for run in others:
        if run.cell.name != first.cell.name:
            raise InputError(
                f"Cell {run.serial!r} is of type {run.cell.name!r} and {first.serial!r} of type "
                f"{first.cell.name!r}. A type reference needs cells of one type."
            )
        check_pairing(run, simulated, first.protocol, first.cell)
    return [first, *others]


def find_types(connection: Connection, key: str | None = None) -> list[TypeReference]:
    """The type references in force: all, or those of one name."""
    table = type_references.c
    query = select(type_references).order_by(table.key, table.simulated, table.generation)
    if key is not None:
        query = query.where(table.key == key)
    newest = {(row.key, row.simulated): row for row in connection.execute(query)}
    return [
        TypeReference(
            row.name,
            row.simulated,
            datetime.fromisoformat(row.created_at),
            tuple(find_runs(connection, runs.c.id.in_(json.loads(row.reference_ids)))),
        )
        for row in newest.values()
    ]


def required_type(connection: Connection, name: str, simulated: bool) -> TypeReference:
    key = serial_key(name, _TYPE)
    named = find_types(connection, key)
    for found in named:
        if found.simulated == simulated:
            return found
    if named:
        raise InputError(f"Type reference {name!r} is {_origin(not simulated)}. {_NEVER_PAIRED}")
    near = near_matches(connection, key, type_references, "name")
    raise InputError(f"The archive has no type reference {name!r}.{near}")


def _origin(simulated: bool) -> str:
    return "simulated" if simulated else "measured"
