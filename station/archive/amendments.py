"""Withdrawing a run, accepting a reference and correcting a serial. Each only adds rows."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, Table, func, select

from station.archive import cell_list, events, filing, queries, references, rows, schema, standing
from station.archive.records import RunRecord
from station.archive.schema import amendments
from station.archive.standing import CellStanding
from station.errors import InputError
from station.model import CellType
from station.results.labels import clean_note, clean_operator
from station.serials import clean_serial, serial_key
from station.traces.kinds import KINDS
from station.traces.samples import Outcome


def withdraw(connection: Connection, run_id: str, reason: str, operator: str) -> list[RunRecord]:
    """Take a run out of use. Returns it, and then the runs whose results rested on it."""
    run = queries.get_run(connection, run_id)
    _check_ended(run)
    if run.withdrawn:
        raise InputError(f"Run {run.id} is already out of use. {run.withdrawn}")
    _add(connection, run, filing.WITHDRAWN, reason, operator)
    _refresh(connection, [run])
    resting = queries.find_runs(connection, filing.compared_with(run.id), filing.IN_USE)
    marked = [each for each in resting if each.reference_withdrawn]
    return [queries.get_run(connection, run.id), *marked]


def accept(connection: Connection, run_id: str, operator: str, supersede: bool) -> RunRecord:
    """Put in force a completed reference that has never been."""
    run = queries.get_run(connection, run_id)
    if run.is_reference:
        return run
    if not run.held_back:
        raise InputError(f"Run {run.id} is not a reference that was held back.")
    place = {
        "cell_key": serial_key(run.serial),
        "simulated": run.simulated,
        "generation": references.next_generation(connection, run.serial, run.simulated, supersede),
        "run_id": run.id,
    }
    rows.add(connection, schema.cell_references, place)
    _add(connection, run, filing.ACCEPTED, "Accepted in spite of its doubts.", operator)
    _refresh(connection, [run])
    return queries.get_run(connection, run.id)


def correct_serial(
    connection: Connection,
    serial: str,
    new_serial: str,
    reason: str,
    operator: str,
    run_id: str | None,
) -> list[RunRecord]:
    """File a cell's runs, or one of them, under another serial. Returns those runs."""
    key, new_key = queries.known_key(connection, serial), serial_key(new_serial)
    if key == new_key:
        raise InputError(
            f"{serial!r} and {new_serial!r} are one serial, since case and spaces do not count."
        )
    source = standing.of_cells(connection, [key])[key]
    target = standing.of_cell(connection, new_serial)
    moved = [run for run in source.history if run_id in (None, run.id)]
    if not moved:
        raise InputError(f"Cell {source.serial!r} has no run {run_id!r}.")
    for run in (*moved, *(target.history if target else ())):
        _check_ended(run)
    if len(moved) == len(source.history) and source.packed and target and target.packed:
        raise InputError(
            f"Cells {source.serial!r} and {target.serial!r} are both in packs, so they are two "
            "cells. If they are one, first take a pack apart with `station unpack`."
        )
    _check_references_stay_with_tests(source.history, moved)
    _check_one_reference(connection, moved, new_serial)
    whole = len(moved) == len(source.history)
    changes = {run.id: _refiled(connection, run, moved, new_serial, whole) for run in moved}
    cell = {"key": new_key, "serial": clean_serial(new_serial)}
    rows.add_if_absent(connection, schema.cells, cell)
    for run in moved:
        place = {"old_serial": run.serial, "cell_key": new_key}
        _add(connection, run, filing.CORRECTED, reason, operator, place | changes[run.id])
    if whole:
        events.carry_over(connection, key, new_key, operator, merged=target is not None)
    _keep_lot_and_limits(connection, source, new_key if whole else key, operator)
    _refresh(connection, moved)
    return queries.get_runs(connection, [run.id for run in moved], curves=True)


def _refiled(
    connection: Connection, run: RunRecord, moved: Sequence[RunRecord], serial: str, whole: bool
) -> dict[str, Any]:
    """The columns that fit a moved run to its new cell: its references, type, lot and limits."""
    target = standing.of_cell(connection, serial, run.simulated)
    if target is None and whole:
        return {}
    cell = target.cell if target and target.cell.name != run.cell.name else run.cell
    compared, against = run.reference_ids, run.type_reference
    if KINDS[run.kind].becomes_reference:
        if run.in_use and cell != run.cell:
            raise InputError(
                f"Reference {run.id} was taken as a {run.cell.name}, but cell {serial!r} is a "
                f"{cell.name}. Withdraw the reference, and take another."
            )
    elif KINDS[run.kind].drives and not any(
        each.id in compared and not each.withdrawn for each in moved
    ):
        compared, against = _compared_there(connection, run, serial, cell)
    rebased = (cell, compared) != (run.cell, run.reference_ids)
    details: dict[str, Any] = {"parted": rebased or not whole, "type_reference": against}
    limits = run.limits
    if target:
        details["lot"] = None
        limits = (target.limits if KINDS[run.kind].graded else None) or limits
    if rebased:
        details["void_results"] = _count(connection, schema.results, run)
    if rebased or limits != run.limits:
        details |= {"void_grades": _count(connection, schema.grades, run), "limits": limits}
    rows.add_if_absent(connection, schema.definitions, definition := rows.definition(cell))
    return {
        "cell_type_id": definition["id"] if cell != run.cell else None,
        "reference_ids": json.dumps(compared),
        "details": json.dumps(details),
    }


def _compared_there(
    connection: Connection, run: RunRecord, serial: str, cell: CellType
) -> tuple[tuple[str, ...], str | None]:
    """The references of a run that is moved to this cell, and the name of a type reference."""
    usual, usual_type = references.usual(connection, serial, run.simulated)
    needs_one = KINDS[run.kind].estimated and run.reference_ids and not usual
    still_suits = run.type_reference and cell == run.cell and (usual_type or not usual)
    if still_suits or (needs_one and run.reference_withdrawn):
        return run.reference_ids, run.type_reference
    if needs_one and run.in_use:
        raise InputError(
            f"Test {run.id} was compared with a reference that is wrong for cell {serial!r}, "
            "which has none of its own. Correct the whole cell, or withdraw the test."
        )
    return usual, usual_type


def _count(connection: Connection, table: Table, run: RunRecord) -> int:
    return connection.scalar(select(func.count()).where(table.c.run_id == run.id)) or 0


def _keep_lot_and_limits(
    connection: Connection, before: CellStanding, key: str, operator: str
) -> None:
    """State anew a cell's lot and limits, if a move would leave it without."""
    after = standing.of_cells(connection, [key])[key]
    lost = {n: getattr(before, n) for n in ("lot", "limits") if getattr(after, n) is None}
    if stated := {name: value for name, value in lost.items() if value}:
        events.add(connection, key, events.SET, stated, operator)


def _check_ended(run: RunRecord) -> None:
    if run.outcome == Outcome.RUNNING:
        raise InputError(
            f"Run {run.id} of cell {run.serial!r} is still running. Stop it, or wait for it to "
            "end. If its computer is gone for good, close it with `station archive close-run`."
        )


def _check_references_stay_with_tests(
    history: Sequence[RunRecord], moved: Sequence[RunRecord]
) -> None:
    """A comparison with a cell's own reference means nothing once that is another cell's."""
    going = {run.id for run in moved}
    for run in history:
        if run.id in going or run.withdrawn or run.type_reference:
            continue
        for reference in moved:
            relied_on = KINDS[run.kind].estimated or reference.capacity
            if relied_on and reference.id in run.reference_ids and not reference.withdrawn:
                raise InputError(
                    f"Run {run.id} was compared with reference {reference.id} as one cell, so "
                    "its result would be wrong for two. Correct the whole cell, or first withdraw "
                    "the run that was on the wrong cell, with `station withdraw`."
                )


def _check_one_reference(connection: Connection, moved: Sequence[RunRecord], serial: str) -> None:
    for run in moved:
        serving = run.is_reference or run.superseded
        if serving and (held := references.in_force(connection, serial, run.simulated)):
            raise InputError(
                f"Cell {held.serial!r} already has a reference, run {held.id}, and run {run.id} "
                "is one too. First withdraw the one that is wrong, with `station withdraw`."
            )


def _add(
    connection: Connection,
    run: RunRecord,
    kind: str,
    reason: str,
    operator: str,
    more: Mapping[str, Any] | None = None,
) -> None:
    who, why = clean_note(clean_operator(operator), "operator's name"), clean_note(reason, "reason")
    if not (who and why):
        raise InputError("Give a reason and a name. The archive keeps both with the run.")
    row = {
        "id": rows.new_id(),
        "run_id": run.id,
        "number": rows.next_number(connection, amendments.c.number, amendments.c.run_id == run.id),
        "kind": kind,
        "created_at": rows.timestamp(),
        "operator": who,
        "reason": why,
    }
    rows.add(connection, amendments, {**row, **(more or {})})


def _refresh(connection: Connection, amended: Sequence[RunRecord]) -> None:
    cell_list.rewrite(connection, cell_list.reached(connection, [run.id for run in amended]))
