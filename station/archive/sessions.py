"""Sessions: which steps of a piece of work have been done, so that it can be resumed."""

from __future__ import annotations

import json
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from sqlalchemy import ColumnElement, Connection, func, select

from station.archive import filing, rows
from station.archive.database import Database
from station.archive.records import SessionRecord
from station.archive.schema import session_events, sessions
from station.errors import InputError
from station.serials import serial_key

_TURN = func.coalesce(sessions.c.turn, sessions.c.started_at)


class Sessions:
    """The sessions of one kind. A fingerprint says which sessions are the same work."""

    def __init__(self, database: Database, kind: str) -> None:
        self._database = database
        self._kind = kind

    def start(
        self,
        name: str,
        *,
        fingerprint: str = "",
        operator: str = "",
        bench: str = "",
        details: Mapping[str, Any] | None = None,
    ) -> SessionRecord:
        row = {
            "id": rows.new_id(),
            "kind": self._kind,
            "name": name,
            "fingerprint": fingerprint,
            "started_at": rows.timestamp(),
            "operator": operator,
            "bench": bench,
            "details": json.dumps(dict(details or {})),
        }
        with self._database.write() as connection:
            rows.add(connection, sessions, row | {"turn": filing.next_turn(connection)})
        return self.get(row["id"])

    def record_step(self, session_id: str, step: str, details: Mapping[str, Any]) -> None:
        """Note how a step stands. A later note on the same step is the one that counts."""
        self._add_event(session_id, step, details)

    def finish(self, session_id: str) -> None:
        """Note that nothing is left to resume."""
        self._add_event(session_id, None, {})

    def get(self, session_id: str) -> SessionRecord:
        found = self._find(1, sessions.c.id == rows.storable(session_id))
        if not found:
            raise _unknown(session_id)
        return found[0]

    def recent(self, *, fingerprint: str | None = None, limit: int = 50) -> list[SessionRecord]:
        """Newest first, even if the clock was set back."""
        if fingerprint is None:
            return self._find(limit)
        return self._find(limit, sessions.c.fingerprint == rows.storable(fingerprint))

    def named(self, name: str) -> list[SessionRecord]:
        """Those of this name, newest first. Case and spaces do not count."""
        names = select(sessions.c.name).where(sessions.c.kind == self._kind)
        with self._database.read() as connection:
            same = {n for n in connection.scalars(names) if serial_key(n) == serial_key(name)}
        return self._find(50, sessions.c.name.in_(same))

    def unfinished(self, fingerprint: str) -> SessionRecord | None:
        """The newest of these sessions that is not finished."""
        events, later = session_events.c, session_events.alias().c
        after = select(later.id).where(
            later.session_id == events.session_id, later.number > events.number
        )
        ended = select(events.id).where(
            events.session_id == sessions.c.id, events.step.is_(None), ~after.exists()
        )
        found = self._find(1, sessions.c.fingerprint == rows.storable(fingerprint), ~ended.exists())
        return found[0] if found else None

    def _add_event(self, session_id: str, step: str | None, details: Mapping[str, Any]) -> None:
        with self._database.read() as connection:
            if not connection.scalar(select(sessions.c.id).where(sessions.c.id == session_id)):
                raise _unknown(session_id)
        events = session_events.c
        with self._database.write() as connection:
            row = {
                "id": rows.new_id(),
                "session_id": session_id,
                "number": rows.next_number(
                    connection, events.number, events.session_id == session_id
                ),
                "created_at": rows.timestamp(),
                "step": step,
                "details": json.dumps(dict(details)),
            }
            rows.add(connection, session_events, row)

    def _find(self, limit: int, *where: ColumnElement[bool]) -> list[SessionRecord]:
        query = select(sessions).where(sessions.c.kind == self._kind, *where)
        with self._database.read() as connection:
            found = connection.execute(query.order_by(_TURN.desc()).limit(limit))
            return [_record(connection, row) for row in found.mappings().all()]


def _unknown(session_id: str) -> InputError:
    return InputError(f"The archive has no session {session_id!r}.")


def _record(connection: Connection, row: rows.Row) -> SessionRecord:
    query = select(session_events).where(session_events.c.session_id == row["id"])
    events = connection.execute(query.order_by(session_events.c.number)).all()
    finished = bool(events) and events[-1].step is None
    return SessionRecord(
        id=row["id"],
        name=row["name"],
        fingerprint=row["fingerprint"],
        started_at=datetime.fromisoformat(row["started_at"]),
        finished_at=datetime.fromisoformat(events[-1].created_at) if finished else None,
        operator=row["operator"],
        bench=row["bench"],
        details=json.loads(row["details"]),
        steps={e.step: json.loads(e.details) for e in events if e.step is not None},
    )
