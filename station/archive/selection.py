"""Choosing stored tests by serial, session or date."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import ColumnElement, Connection, select

from station.archive import filing, queries, rows
from station.archive.results import check_estimable
from station.archive.schema import amendments, results, runs
from station.errors import InputError
from station.traces.kinds import ESTIMATED
from station.traces.samples import Outcome


@dataclass(frozen=True)
class Selection:
    """The completed tests in use that meet every condition.

    `missing` means without a result that is still good for the cell.
    """

    serials: Sequence[str] = ()
    run_ids: Sequence[str] = ()
    session: str | None = None
    since: datetime | None = None
    before: datetime | None = None
    missing: bool = False

    def run_ids_in(self, connection: Connection) -> Sequence[str]:
        """The selected tests, oldest first."""
        query = select(runs.c.id).where(*_conditions(connection, self))
        ids = connection.scalars(query.order_by(filing.TURN)).all()
        if not self.missing:
            return ids
        return [r.id for r in queries.get_runs(connection, ids) if r.result is None or r.outdated]


def estimated_in(connection: Connection, session: str) -> set[str]:
    """The runs that a session of re-estimation has given a result."""
    return set(connection.scalars(select(results.c.run_id).where(results.c.session == session)))


def _conditions(connection: Connection, selection: Selection) -> list[ColumnElement[bool]]:
    where = [runs.c.kind.in_(ESTIMATED), runs.c.outcome == Outcome.COMPLETED.value]
    withdrawn = select(amendments.c.run_id).where(amendments.c.kind == filing.WITHDRAWN)
    gone = '%"' + amendments.c.run_id + '"%'
    where += [filing.IN_USE, ~withdrawn.where(filing.REFERENCE_IDS.like(gone)).exists()]
    if selection.serials:
        keys = [queries.known_key(connection, serial) for serial in selection.serials]
        where.append(filing.of_cells(keys))
    if selection.run_ids:
        for run_id in selection.run_ids:
            check_estimable(run := queries.get_run(connection, run_id))
            if run.withdrawn or run.reference_withdrawn:
                raise InputError(f"Run {run.id}, or its reference, was withdrawn.")
        where.append(runs.c.id.in_(selection.run_ids))
    if selection.session is not None:
        where.append(runs.c.session == rows.storable(selection.session))
        if not connection.execute(select(runs.c.id).where(where[-1]).limit(1)).first():
            raise InputError(f"The archive has no run of session {selection.session!r}.")
    if selection.since:
        where.append(runs.c.started_at >= rows.timestamp(selection.since))
    if selection.before:
        where.append(runs.c.started_at < rows.timestamp(selection.before))
    if selection.missing:
        own = select(results.c.id).where(results.c.run_id == runs.c.id)
        outdated = own.where(results.c.learned_id.in_(filing.outdated_learning(connection)))
        moved = select(amendments.c.run_id).where(amendments.c.details.is_not(None))
        where.append(~own.exists() | outdated.exists() | runs.c.id.in_(moved))
    return where
