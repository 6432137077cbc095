"""Making, sealing and adding rows."""

from __future__ import annotations

import hashlib
import json
import math
import secrets
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from typing import Any

from pydantic import BaseModel
from sqlalchemy import ColumnElement, Connection, Table, func, select

from station.errors import StationFault

Row = Mapping[Any, Any]


@cache
def software_version() -> str:
    return version("soh-station")


def new_id() -> str:
    """Unique across archives, and short enough to read out."""
    return f"{datetime.now(UTC):%Y%m%d}-{secrets.token_hex(6)}"


def timestamp(moment: datetime | None = None) -> str:
    """A moment, by default now, as text that sorts by time. One without a zone is local."""
    return (moment or datetime.now(UTC)).astimezone(UTC).isoformat(timespec="microseconds")


def storable(text: str) -> str:
    """The text with what a database refuses, as in a garbled reply, spelled as escapes."""
    return text.replace("\0", "\\x00").encode(errors="backslashreplace").decode()


def number(value: float | None) -> float | None:
    """The number as both databases give it back: never -0.0, NaN or an integer."""
    return float(value) + 0.0 if value is not None and math.isfinite(value) else None


def definition(model: BaseModel) -> dict[str, str]:
    """A protocol, cell type or learned file as a row named by its content, to be stored once."""
    content = json.dumps(model.model_dump(mode="json"), sort_keys=True)
    return {"id": hashlib.sha256(content.encode()).hexdigest(), "content": content}


def checksum(row: Row) -> str:
    """SHA-256 of a row. Nulls do not count, so a later format can add columns."""
    values = {
        str(name): hashlib.sha256(value).hexdigest() if isinstance(value, bytes) else value
        for name, value in row.items()
        if value is not None and name != "checksum"
    }
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def sealed(row: Row) -> dict[str, Any]:
    """The row as it is stored, with its checksum."""
    values = {k: storable(v) if isinstance(v, str) else v for k, v in row.items()}
    return values | {"checksum": checksum(values)}


def damaged(what: str) -> StationFault:
    return StationFault(
        f"The archive's copy of {what} is damaged. "
        "Run `station archive verify`, and restore the archive from a backup."
    )


def add(connection: Connection, table: Table, row: Row) -> None:
    connection.execute(table.insert(), sealed(row))


def add_if_absent(connection: Connection, table: Table, row: Row) -> bool:
    """Add the row unless its key is taken, and say whether it was added."""
    key = list(table.primary_key)
    if connection.execute(select(*key).where(*(c == row[c.name] for c in key))).first():
        return False
    add(connection, table, row)
    return True


def next_number(connection: Connection, column: ColumnElement[int], *where: Any) -> int:
    """One more than the highest so far. Benches' clocks differ, so order is counted, not timed."""
    return (connection.scalar(select(func.max(column)).where(*where)) or 0) + 1
