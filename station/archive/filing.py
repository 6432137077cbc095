"""SQL for which cell a run belongs to, and whether it is in use, after its amendments."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from itertools import islice

from sqlalchemy import ColumnElement, Connection, and_, func, select, union_all

from station.archive.schema import amendments, cell_references, runs

WITHDRAWN, ACCEPTED, CORRECTED = "withdrawn", "accepted", "corrected"
_BATCH = 500

_amended, _typed = amendments.alias("amended"), runs.alias("typed")
_corrected_key = (
    select(_amended.c.cell_key)
    .where(_amended.c.run_id == runs.c.id, _amended.c.kind == CORRECTED)
    .order_by(_amended.c.number.desc(), _amended.c.created_at.desc())
    .limit(1)
    .correlate(runs)
)
CELL_KEY = func.coalesce(_corrected_key.scalar_subquery(), runs.c.cell_key)
IN_USE = ~(
    select(_amended.c.id)
    .where(_amended.c.run_id == runs.c.id, _amended.c.kind == WITHDRAWN)
    .correlate(runs)
    .exists()
)


def of_cells(keys: Collection[str]) -> ColumnElement[bool]:
    """The condition that a run belongs to one of these cells. It is answered from indexes."""
    ever = union_all(
        select(_typed.c.id).where(_typed.c.cell_key.in_(keys)),
        select(_amended.c.run_id).where(_amended.c.cell_key.in_(keys)),
    )
    return and_(runs.c.id.in_(ever), CELL_KEY.in_(keys))


def compared_with(run_id: str) -> ColumnElement[bool]:
    """The condition that this run is among a run's references."""
    return runs.c.reference_ids.contains(f'"{run_id}"', autoescape=True)


def references_in_force(connection: Connection, keys: Iterable[str]) -> dict[tuple[str, bool], str]:
    """Each cell's newest reference that is not withdrawn, by its key and whether simulated."""
    found: dict[tuple[str, bool], str] = {}
    for some in batches(keys):
        query = (
            select(CELL_KEY, runs.c.simulated, runs.c.id)
            .join_from(runs, cell_references, cell_references.c.run_id == runs.c.id)
            .where(of_cells(some), IN_USE)
            .order_by(cell_references.c.generation, runs.c.id)
        )
        found |= {(key, simulated): run_id for key, simulated, run_id in connection.execute(query)}
    return found


def batches(values: Iterable[str]) -> Iterator[list[str]]:
    """The values in lists that are short enough for one statement."""
    remaining = iter(values)
    while some := list(islice(remaining, _BATCH)):
        yield some
