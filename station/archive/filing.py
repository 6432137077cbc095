"""SQL for which cell a run belongs to, and whether it is in use, after its amendments."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable, Iterator
from datetime import datetime, timedelta
from itertools import islice
from typing import Any

from sqlalchemy import (
    BindParameter,
    ColumnElement,
    Connection,
    Executable,
    Row,
    RowMapping,
    and_,
    bindparam,
    func,
    select,
    union_all,
)

from station.archive.rows import timestamp
from station.archive.schema import (
    amendments,
    cell_events,
    cell_references,
    definitions,
    learned_files,
    runs,
    sessions,
)
from station.serials import serial_key
from station.traces.samples import Outcome

WITHDRAWN, ACCEPTED, CORRECTED = "withdrawn", "accepted", "corrected"
_BATCH = 500
_IN_TURN = runs, cell_events, sessions
SOME: BindParameter[Any] = bindparam("some", expanding=True)  # what `rows_for` fills in

_amended, _typed = amendments.alias("amended"), runs.alias("typed")


def _as_amended(name: str) -> ColumnElement[str]:
    """A column of `runs`, as the latest correction that gave it a value left it."""
    corrected = (
        select(_amended.c[name])
        .where(_amended.c.run_id == runs.c.id, _amended.c[name].is_not(None))
        .order_by(_amended.c.number.desc(), _amended.c.created_at.desc())
        .limit(1)
        .correlate(runs)
    )
    return func.coalesce(corrected.scalar_subquery(), runs.c[name])


CELL_KEY, CELL_TYPE_ID = _as_amended("cell_key"), _as_amended("cell_type_id")
REFERENCE_IDS = _as_amended("reference_ids")
TURN = func.coalesce(runs.c.turn, runs.c.started_at)
IN_USE = ~(
    select(_amended.c.id)
    .where(_amended.c.run_id == runs.c.id, _amended.c.kind == WITHDRAWN)
    .correlate(runs)
    .exists()
)


def of_cells(keys: Collection[str] | BindParameter[Any]) -> ColumnElement[bool]:
    """The condition that a run belongs to one of these cells. It is answered from indexes."""
    ever = union_all(
        select(_typed.c.id).where(_typed.c.cell_key.in_(keys)),
        select(_amended.c.run_id).where(_amended.c.cell_key.in_(keys)),
    )
    return and_(runs.c.id.in_(ever), CELL_KEY.in_(keys))


def compared_with(run_id: str) -> ColumnElement[bool]:
    """The condition that this run is among a run's references."""
    return REFERENCE_IDS.contains(f'"{run_id}"', autoescape=True)


_REFERENCES = (
    select(CELL_KEY.label("key"), runs.c.simulated, runs.c.id)
    .join_from(runs, cell_references, cell_references.c.run_id == runs.c.id)
    .where(of_cells(SOME), IN_USE)
    .order_by(cell_references.c.generation, runs.c.id)
)


def references_in_force(connection: Connection, keys: Iterable[str]) -> dict[tuple[str, bool], str]:
    """Each cell's newest reference that is not withdrawn, by its key and whether simulated."""
    found = rows_for(connection, _REFERENCES, keys)
    return {(row["key"], row["simulated"]): row["id"] for row in found}


def outdated_learning(connection: Connection, among: Collection[str] | None = None) -> set[str]:
    """The learned files that rest on a run that was since withdrawn or parted from its cell."""
    query = select(learned_files).order_by(learned_files.c.number)
    if among is not None:
        query = query.where(learned_files.c.definition_id.in_(among))
    latest = {file.definition_id: file for file in connection.execute(query)}
    return {
        name
        for name, file in latest.items()
        if any(
            row.kind == WITHDRAWN or json.loads(row.details or "{}").get("parted")
            for row in _amended_since(connection, file)
        )
    }


def _amended_since(connection: Connection, file: Row[Any]) -> list[Row[Any]]:
    """The amendments that the runs behind a learned file have had since it was made.

    `rests_on` gives the number that each had by then. Format 2 did not keep it, so there every
    earlier, completed run of a checked cell counts.
    """
    if file.rests_on is not None:
        seen = json.loads(file.rests_on)
        asked = (select(amendments).where(amendments.c.run_id.in_(ids)) for ids in batches(seen))
        found = (row for query in asked for row in connection.execute(query))
        return [row for row in found if row.number > seen[row.run_id]]
    later = connection.execute(
        select(amendments, runs.c.cell_key.label("first"), CELL_KEY.label("last"))
        .join_from(amendments, runs)
        .where(amendments.c.created_at > file.created_at, runs.c.started_at < file.created_at)
        .where(runs.c.outcome == Outcome.COMPLETED.value, runs.c.simulated == file.simulated)
    ).all()
    if not later:
        return []
    content = select(definitions.c.content).where(definitions.c.id == file.definition_id)
    checks = json.loads(connection.execute(content).scalar_one())["checks"]
    keys = {serial_key(check["serial"]) for check in checks}
    return [row for row in later if keys & {row.first, row.last}]


def next_turn(connection: Connection) -> str:
    """A time that orders what is entered now after all before it, even if the clock was set back.

    Unlike a counter, it also orders the runs of two archives that are merged.
    """
    latest = [connection.scalar(select(func.max(table.c.turn))) for table in _IN_TURN]
    if latest[0] is None:  # earlier formats have only the clock's time
        latest[0] = connection.scalar(select(func.max(runs.c.started_at)))
    after = (datetime.fromisoformat(each) + timedelta(microseconds=1) for each in latest if each)
    return max([timestamp(), *map(timestamp, after)])


def rows_for(connection: Connection, query: Executable, values: Iterable[str]) -> list[RowMapping]:
    """The rows of a query that names `SOME`, for any number of values."""
    found = (connection.execute(query, {SOME.key: some}).mappings() for some in batches(values))
    return [row for each in found for row in each]


def batches(values: Iterable[str]) -> Iterator[list[str]]:
    """The values in lists that are short enough for one statement."""
    remaining = iter(values)
    while some := list(islice(remaining, _BATCH)):
        yield some
