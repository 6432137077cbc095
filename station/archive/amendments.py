"""Withdrawing a run, accepting a reference and correcting a serial. Each only adds rows."""

from __future__ import annotations

from collections.abc import Sequence

from sqlalchemy import Connection

from station.archive import cell_list, filing, queries, references, rows, schema
from station.archive.records import RunRecord
from station.archive.schema import amendments, runs
from station.errors import InputError
from station.results.labels import clean_note
from station.serials import clean_serial, serial_key
from station.traces.kinds import KINDS
from station.traces.samples import Outcome


def withdraw(connection: Connection, run_id: str, reason: str, operator: str) -> list[RunRecord]:
    """Take a run out of use. Returns it, and then the runs whose results rested on it."""
    run = queries.get_run(connection, run_id)
    _check_ended(run)
    if run.withdrawn:
        raise InputError(f"Run {run.id} is already out of use. {run.withdrawn}")
    _add(connection, [run], filing.WITHDRAWN, reason, operator)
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
    _add(connection, [run], filing.ACCEPTED, "Accepted in spite of its doubts.", operator)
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
    history = queries.find_runs(connection, filing.of_cells([key]))
    moved = [run for run in history if run_id in (None, run.id)]
    if not moved:
        raise InputError(f"Cell {history[0].serial!r} has no run {run_id!r}.")
    for run in moved:
        _check_ended(run)
    _check_tests_stay_with_references(history, moved)
    _check_one_reference(connection, moved, new_serial)
    cell = {"key": new_key, "serial": clean_serial(new_serial)}
    rows.add_if_absent(connection, schema.cells, cell)
    _add(connection, moved, filing.CORRECTED, reason, operator, new_key)
    return queries.find_runs(connection, runs.c.id.in_([run.id for run in moved]))


def _check_ended(run: RunRecord) -> None:
    if run.outcome == Outcome.RUNNING:
        raise InputError(f"Run {run.id} is still running. Stop it, or wait for it to end.")


def _check_tests_stay_with_references(
    history: Sequence[RunRecord], moved: Sequence[RunRecord]
) -> None:
    """A comparison with a cell's own reference means nothing once they are two cells."""
    going = {run.id for run in moved}
    in_use = {run.id: run for run in history if not run.withdrawn}
    for run in in_use.values():
        own = () if run.type_reference else in_use.keys() & run.reference_ids
        for reference_id in own:
            relied_on = KINDS[run.kind].estimated or in_use[reference_id].capacity
            if relied_on and (run.id in going) != (reference_id in going):
                raise InputError(
                    f"Run {run.id} was compared with reference {reference_id} as one cell, so "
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
    amended: Sequence[RunRecord],
    kind: str,
    reason: str,
    operator: str,
    cell_key: str | None = None,
) -> None:
    who, why = clean_note(operator, "operator's name"), clean_note(reason, "reason")
    if not (who and why):
        raise InputError("Give a reason and a name. The archive keeps both with the run.")
    for run in amended:
        row = {
            "id": rows.new_id(),
            "run_id": run.id,
            "number": rows.next_number(
                connection, amendments.c.number, amendments.c.run_id == run.id
            ),
            "kind": kind,
            "created_at": rows.timestamp(),
            "operator": who,
            "reason": why,
            "old_serial": cell_key and run.serial,
            "cell_key": cell_key,
        }
        rows.add(connection, amendments, row)
    cell_list.refresh(connection, [run.id for run in amended])
