"""What happens to a cell itself, apart from its runs. Its standing reads these events."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, select

from station.archive import filing, rows
from station.archive.records import CellEvent
from station.archive.schema import cell_events

SET = "set"  # a user stated the cell's `lot`, its `limits` or both
PACKED = "packed"  # it went into the pack `name`, or with no details came out of it
_RENAMED = "renamed"  # the serial was corrected, and the earlier events went to the new one
_OF_CELLS = (
    select(cell_events).where(cell_events.c.cell_key.in_(filing.SOME)).order_by(cell_events.c.turn)
)


def add(
    connection: Connection, key: str, kind: str, details: Mapping[str, Any], operator: str
) -> None:
    """Add an event to a known cell. The caller then brings the list of cells up to date."""
    row = {
        "id": rows.new_id(),
        "cell_key": key,
        "turn": filing.next_turn(connection),
        "kind": kind,
        "created_at": rows.timestamp(),
        "operator": operator,
        "details": json.dumps(dict(details)),
    }
    rows.add(connection, cell_events, row)


def find(connection: Connection, keys: Iterable[str]) -> dict[str, list[CellEvent]]:
    """Each cell's events, oldest first, by its key."""
    found: dict[str, list[CellEvent]] = defaultdict(list)
    for row in filing.rows_for(connection, _OF_CELLS, keys):
        if row["checksum"] != rows.checksum(row):
            raise rows.damaged(f"an event of cell {row['cell_key']}")
        at, details = datetime.fromisoformat(row["created_at"]), json.loads(row["details"])
        own = found[row["cell_key"]]
        own.append(CellEvent(row["kind"], row["turn"], at, row["operator"], details))
        if row["kind"] == _RENAMED:
            own.clear()
    return found


def carry_over(
    connection: Connection, key: str, new_key: str, operator: str, *, merged: bool
) -> None:
    """Give a cell's events to its corrected serial. One that it is `merged` into keeps its lot."""
    happened = find(connection, [key])[key]
    for event in happened:
        if not (merged and event.kind in (SET, PACKED)):
            row = {
                "id": rows.new_id(),
                "cell_key": new_key,
                "turn": event.turn,
                "kind": event.kind,
                "created_at": rows.timestamp(event.created_at),
                "operator": event.operator,
                "details": json.dumps(event.details),
            }
            rows.add(connection, cell_events, row)
    last = next((event for event in reversed(happened) if event.kind == PACKED), None)
    if merged and last and last.details:
        add(connection, new_key, PACKED, last.details, operator)
    if happened:
        add(connection, key, _RENAMED, {"to": new_key}, operator)
