"""Learned files, kept as definitions. The newest of a cell type is its current one."""

from __future__ import annotations

import json
from collections.abc import Iterable
from datetime import datetime
from typing import TYPE_CHECKING

from sqlalchemy import Connection, select

from station.archive import filing, queries, rows
from station.archive.records import LearnedRecord, RunRecord
from station.archive.schema import definitions, learned_files
from station.errors import InputError

if TYPE_CHECKING:
    from station.learning import Learned


def add(
    connection: Connection,
    learned: Learned,
    simulated: bool,
    operator: str,
    checks: Iterable[RunRecord],
) -> None:
    definition = rows.definition(learned)
    rows.add_if_absent(connection, definitions, definition)
    row = {
        "id": rows.new_id(),
        "definition_id": definition["id"],
        "name": learned.name,
        "cell_name": learned.cell_name,
        "simulated": simulated,
        "number": rows.next_number(connection, learned_files.c.number),
        "created_at": rows.timestamp(),
        "operator": operator,
        "rests_on": json.dumps({run.id: len(run.amendments) for run in checks}),
    }
    rows.add(connection, learned_files, row)


def find(connection: Connection) -> list[LearnedRecord]:
    """Oldest first."""
    query = select(learned_files).order_by(learned_files.c.number, learned_files.c.created_at)
    found = connection.execute(query).all()
    current = {(row.cell_name, row.simulated): row.id for row in found}
    outdated = filing.outdated_learning(connection)
    return [
        LearnedRecord(
            id=row.definition_id,
            name=row.name,
            cell_name=row.cell_name,
            simulated=row.simulated,
            created_at=datetime.fromisoformat(row.created_at),
            operator=row.operator,
            current=row.id in current.values(),
            outdated=row.definition_id in outdated,
            run_ids=tuple(json.loads(row.rests_on or "{}")),
        )
        for row in found
    ]


def get(connection: Connection, learned_id: str) -> Learned:
    from station.learning import Learned  # it is slow to import, and few archives need it

    named = select(definitions.c.id).where(definitions.c.id == rows.storable(learned_id))
    if connection.scalar(named) is None:
        raise InputError(f"The archive has no learned file {learned_id!r}.")
    with queries.decoding("a learned file"):
        return queries.definition(connection, Learned, learned_id)
