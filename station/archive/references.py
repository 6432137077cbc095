"""Which reference is in force, and which runs may be compared."""

from __future__ import annotations

import json
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, select

from protocols import Protocol
from station.archive import filing, rows
from station.archive.queries import did_you_mean, find_runs, get_run, known_key, near_matches
from station.archive.records import RunRecord, TypeReference
from station.archive.schema import cell_references, runs, type_references
from station.errors import InputError
from station.model import CellType
from station.serials import clean_serial, serial_key
from station.traces.kinds import KINDS, REFERENCES
from station.traces.samples import Outcome

MIN_MEMBERS = 2
_TYPE = "type reference's name"
_NEVER_PAIRED = "Simulated and measured runs are never compared."


def in_force(connection: Connection, serial: str, simulated: bool) -> RunRecord | None:
    key = serial_key(serial)
    run_id = filing.references_in_force(connection, [key]).get((key, simulated))
    return None if run_id is None else get_run(connection, run_id)


def usual(
    connection: Connection, serial: str, simulated: bool
) -> tuple[tuple[str, ...], str | None]:
    """The cell's own reference, or else the members and name of its last type reference."""
    if own := in_force(connection, serial, simulated):
        return (own.id,), None
    mine = filing.of_cells([serial_key(serial)]), runs.c.simulated == simulated, filing.IN_USE
    typed = [run for run in find_runs(connection, *mine, curves=False) if run.type_reference]
    for run in typed[-1:]:
        members = select(runs.c.id).where(runs.c.id.in_(run.reference_ids), filing.IN_USE)
        if ids := connection.scalars(members.order_by(runs.c.id)).all():
            return tuple(ids), run.type_reference
    return (), None


def required(connection: Connection, serial: str, simulated: bool) -> RunRecord:
    """The reference in force, or a refusal that says why there is none."""
    if found := in_force(connection, serial, simulated):
        return found
    taken = filing.of_cells([known_key(connection, serial)]), runs.c.kind.in_(REFERENCES)
    why, advice = "", "Take one with `station reference`."
    if in_force(connection, serial, not simulated):
        why = f", only a {_origin(not simulated)} one. {_NEVER_PAIRED[:-1]}"
    for run in find_runs(connection, *taken, runs.c.simulated == simulated):
        if run.withdrawn or run.held_back:
            why = f": run {run.id} was {'withdrawn' if run.withdrawn else 'held back'}"
        if run.held_back:
            advice = f"If the cell was new then, give `station reference` --accept-run {run.id}."
    raise InputError(
        f"Cell {clean_serial(serial)!r} has no {_origin(simulated)} reference{why}. {advice}"
    )


def next_generation(connection: Connection, serial: str, simulated: bool, supersede: bool) -> int:
    """The place that a new reference will take, if no other run has taken it by then."""
    if not supersede and (held := in_force(connection, serial, simulated)):
        raise InputError(
            f"Cell {held.serial!r} already has a reference, taken on {held.started_at:%Y-%m-%d}. "
            "Use `station test`, or --supersede to take a new reference; the old one is kept."
        )
    table, key = cell_references.c, serial_key(serial)
    filed = table.run_id.in_(select(runs.c.id).where(filing.of_cells([key])))
    return max(  # a corrected serial can have brought references in, or taken them away
        rows.next_number(connection, table.generation, mine, table.simulated == simulated)
        for mine in (table.cell_key == key, filed)
    )


def check_usable(reference: RunRecord, simulated: bool) -> None:
    """Refuse to compare a run with something that is not a reference of its own origin."""
    name = _name(reference)
    if not KINDS[reference.kind].becomes_reference or reference.outcome != Outcome.COMPLETED:
        raise InputError(f"{name} is not a completed reference, so nothing can be tested on it.")
    if reference.withdrawn:
        raise InputError(f"{name} is out of use. {reference.withdrawn}")
    if reference.held_back:
        raise InputError(f"{name} was held back, so nothing can be tested on it.")
    if reference.simulated != simulated:
        raise InputError(f"{name} is {_origin(reference.simulated)}. {_NEVER_PAIRED}")


def check_pairing(
    reference: RunRecord, simulated: bool, protocol: Protocol, cell: CellType
) -> None:
    """Refuse to compare a test with a reference that was brought to it, or excited, otherwise."""
    check_usable(reference, simulated)
    if protocol.suits_any_cycle(reference.protocol) and reference.cell.name == cell.name:
        return
    if _steps(reference.protocol, reference.cell) != _steps(protocol, cell):
        what = "another excitation"
    elif _holds_at_empty(reference.protocol) != _holds_at_empty(protocol):
        what = "another conditioning"
    else:
        return
    raise InputError(
        f"{_name(reference)} was taken under {what}: protocol {reference.protocol.name!r} on "
        f"cell type {reference.cell.name!r}. Runs that are compared need the same one."
    )


def _steps(protocol: Protocol, cell: CellType) -> list[dict[str, Any]]:
    """The steps with their currents in amperes, however they were written."""
    nominal_ah = cell.nominal_capacity_ah
    return [
        step.model_dump(exclude={"c_rate"}) | {"current_a": step.amperes(nominal_ah)}
        for step in protocol.steps
    ]


def _holds_at_empty(protocol: Protocol) -> bool:
    return protocol.conditioning.max_hold_s > 0


def _name(run: RunRecord) -> str:
    return f"Run {run.id} of cell {run.serial!r}"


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
    if len(distinct) < MIN_MEMBERS:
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
    """The newest type references, less their withdrawn members: all, or those of one name."""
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
            tuple(
                find_runs(connection, runs.c.id.in_(json.loads(row.reference_ids)), filing.IN_USE)
            ),
        )
        for row in newest.values()
    ]


def required_type(connection: Connection, name: str, simulated: bool) -> TypeReference:
    key = serial_key(name, _TYPE)
    named = find_types(connection, key)
    for found in named:
        if found.simulated != simulated:
            continue
        if len(found.runs) < MIN_MEMBERS:
            raise InputError(
                f"Type reference {name!r} has too few references left, since some were "
                "withdrawn. Make it again from other cells, with --supersede."
            )
        return found
    if named:
        raise InputError(f"Type reference {name!r} is {_origin(not simulated)}. {_NEVER_PAIRED}")
    near = did_you_mean(near_matches(connection, key, type_references, "name"))
    raise InputError(f"The archive has no type reference {name!r}.{near}")


def _origin(simulated: bool) -> str:
    return "simulated" if simulated else "measured"
