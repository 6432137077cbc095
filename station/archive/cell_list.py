"""The list of cells, each with its latest figures.

The `cell_list` table holds nothing of its own. It is worked out from a cell's runs in the same
transaction that changes them, so that listing does not slow down as the archive grows.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from datetime import datetime
from typing import Any

from sqlalchemy import Column, ColumnElement, Connection, func, select

from protocols.errors import suggestion
from station.archive import filing, queries, rows, standing
from station.archive.records import CellEntry, CellPage, RunRecord
from station.archive.resistances import is_whole_cycle, stepped_resistance
from station.archive.schema import amendments, cell_list, cells, learned_files, results, runs
from station.archive.standing import CellStanding
from station.errors import InputError, StationFault
from station.results.grading import Verdict
from station.serials import serial_key
from station.traces.samples import Outcome

# A way to sort -> its column, and whether the highest comes first unless asked otherwise.
SORTS = {
    "date": ("date", True),
    "serial": ("key", False),
    "soh": ("soh_percent", True),
    "capacity": ("capacity_ah", True),
    "resistance": ("resistance_ohm", False),
    "bin": ("bin", False),
    "lot": ("lot", False),
}
VERDICTS = (*map(str, Verdict), Outcome.REJECTED.value)
MAX_ROWS = 10**9
_KEYS = select(filing.CELL_KEY.label("key")).where(runs.c.id.in_(filing.SOME))


def entry(connection: Connection, cell: CellStanding) -> CellEntry:
    """A cell's line in the list."""
    latest, grade = cell.run, cell.grade or {}
    soh, capacity = (_estimate(latest, name) for name in ("soh_percent", "capacity_ah"))
    if measured := latest.capacity if latest.has_figures else None:
        soh, capacity = latest.measured_soh_percent, measured.capacity_ah
    resistances = (
        _resistance(connection, run)
        for run in reversed(cell.alike)
        if run.has_figures and (run.result or is_whole_cycle(run))
    )
    return CellEntry(
        serial=cell.serial,
        soh_percent=soh,
        capacity_ah=capacity,
        measured=measured is not None,
        resistance_ohm=next(resistances, None),
        bin=grade.get("bin"),
        verdict=Outcome.REJECTED.value if latest.rejects else grade.get("verdict"),
        lot=cell.lot,
        cycles=cell.cycles,
        date=latest.started_at,
        run_id=latest.id,
        run_count=len(cell.history),
        has_reference=any(run.is_reference for run in cell.alike),
        simulated=cell.simulated,
        pack=cell.packed.details["name"] if cell.packed else None,
    )


def _resistance(connection: Connection, run: RunRecord) -> float | None:
    if (estimated := _estimate(run, "resistance_ohm")) is not None:
        return estimated
    stepped = stepped_resistance(connection, run)
    return float(stepped.value) if stepped else None


def _estimate(run: RunRecord, name: str) -> float | None:
    """An estimated value, if it may be acted on."""
    result = run.result
    if result is None or not result.reliable or name in result.undetermined:
        return None
    quantity = getattr(result, name)
    return float(quantity.value) if quantity and math.isfinite(quantity.value) else None


def refresh(connection: Connection, run_ids: Iterable[str]) -> None:
    """Work out again the entries of these runs' cells."""
    rewrite(connection, {row["key"] for row in filing.rows_for(connection, _KEYS, run_ids)})


def reached(connection: Connection, run_ids: Iterable[str]) -> set[str]:
    """The cells that these runs' amendments can reach, as references and as checks too."""
    keys: set[str] = set()
    for some in filing.batches(run_ids):
        keys.update(connection.scalars(select(runs.c.cell_key).where(runs.c.id.in_(some))))
        amended = select(amendments).where(amendments.c.run_id.in_(some))
        for row in connection.execute(amended).all():
            taught = learned_files.c.rests_on.contains(f'"{row.run_id}"', autoescape=True)
            unknown = learned_files.c.rests_on.is_(None)
            files = select(learned_files.c.definition_id).where(taught | unknown)
            graded = select(results.c.run_id).where(results.c.learned_id.in_(files))
            resting: ColumnElement[bool] = runs.c.id.in_(graded)
            if row.kind == filing.WITHDRAWN:
                resting |= filing.compared_with(row.run_id)
            keys.update(connection.scalars(select(filing.CELL_KEY).where(resting)))
            keys.update(filter(None, [row.cell_key]))
    return keys


def rebuild(connection: Connection) -> None:
    """Work out every entry."""
    rewrite(connection, connection.scalars(select(cells.c.key)).all())


def keys_where(connection: Connection, *where: ColumnElement[bool]) -> Sequence[str]:
    return connection.scalars(select(cell_list.c.key).where(*where).order_by(cell_list.c.key)).all()


def entries(connection: Connection, keys: Iterable[str]) -> dict[str, CellEntry]:
    """The stored entries of these cells, by key."""
    query = select(cell_list).where(cell_list.c.key.in_(filing.SOME))
    return {row["key"]: _stored_entry(row) for row in filing.rows_for(connection, query, keys)}


def wrong_entries(connection: Connection, keys: Sequence[str]) -> list[str]:
    """Those of these cells whose stored entry is not what their runs give.

    A resistance that may have been read off a trace is not compared. Its last digits depend on the
    computer, and an entry from an earlier release lacks it.
    """
    query = select(cell_list).where(cell_list.c.key.in_(keys))
    stored = {row["key"]: dict(row) for row in connection.execute(query).mappings()}
    right = {row["key"]: row for row in _rows(connection, keys)}
    cycled = select(filing.CELL_KEY).where(
        filing.of_cells(keys), runs.c.capacity_ah.is_not(None), runs.c.source.is_(None)
    )
    for key in stored.keys() & right.keys() & set(connection.scalars(cycled)):
        stored[key]["resistance_ohm"] = right[key]["resistance_ohm"]
    return [key for key in keys if stored.get(key) != right.get(key)]


def rewrite(connection: Connection, keys: Iterable[str]) -> None:
    """Work out again the entries of these cells."""
    for some in filing.batches(keys):
        connection.execute(cell_list.delete().where(cell_list.c.key.in_(some)))
        if found := list(_rows(connection, some)):
            connection.execute(cell_list.insert(), found)


def _rows(connection: Connection, keys: Sequence[str]) -> Iterator[dict[str, Any]]:
    """A cell with a damaged run gets no entry, so that its new runs can still be stored."""
    try:
        standings = standing.of_cells(connection, keys)
    except StationFault:
        for key in keys if len(keys) > 1 else ():
            yield from _rows(connection, [key])
        return
    for key, cell in standings.items():
        found = entry(connection, cell)
        yield asdict(found) | {"key": key, "date": rows.timestamp(found.date)}


def page(
    connection: Connection,
    where: Sequence[ColumnElement[bool]],
    sort: str,
    descending: bool | None,
    offset: int,
    limit: int | None,
) -> CellPage:
    """Part of the list. Cells that lack the figure sorted by come last, in either direction."""
    if sort not in SORTS:
        raise InputError(
            f"Cells cannot be sorted by {sort!r}.{suggestion(sort, SORTS)} "
            f"Choose one of {', '.join(SORTS)}."
        )
    limit = MAX_ROWS if limit is None else limit
    if not (0 <= offset <= MAX_ROWS and 0 < limit <= MAX_ROWS):
        raise InputError(f"A page has 1 to {MAX_ROWS:,} cells, and starts within as many.")
    name, highest_first = SORTS[sort]
    column, key = cell_list.c[name], cell_list.c.key
    down = highest_first if descending is None else descending
    order = (column.desc(), key.desc()) if down else (column, key)

    def count(*more: ColumnElement[bool]) -> int:
        counting = select(func.count()).select_from(cell_list).where(*where, *more)
        return connection.execute(counting).scalar_one()

    # In parts, each answered from an index. PostgreSQL's puts nulls last in only one direction.
    parts: list[tuple[ColumnElement[bool], Sequence[Any]]] = [(column.is_not(None), order)]
    if name == "bin":
        verdicts = [cell_list.c.verdict == each for each in (*VERDICTS, None)]
        parts += [(column.is_(None) & each, [key]) for each in verdicts]
    elif column.nullable:
        parts.append((column.is_(None), [key]))
    found: list[rows.Row] = []
    skip = offset
    for part, by in parts:
        if len(found) < limit:
            query = select(cell_list).where(*where, part).order_by(*by)
            found += connection.execute(query.offset(skip).limit(limit - len(found))).mappings()
            skip = skip - count(part) if skip and not found else 0
    is_last = len(found) < limit and (found or not offset)
    return CellPage(
        [_stored_entry(row) for row in found], offset + len(found) if is_last else count()
    )


def conditions(
    connection: Connection, text: str, lot: str | None, bin_name: str | None, verdict: str | None
) -> list[ColumnElement[bool]]:
    """Cells whose serial holds the text, and that have the lot, bin and verdict given.

    A bin may be given by any word that the list shows as a grade, such as `Bin A` or `Fail`.
    """
    if verdict and verdict.lower() not in VERDICTS:
        raise InputError(f"There is no verdict {verdict!r}. Choose one of {', '.join(VERDICTS)}.")
    columns = cell_list.c
    where = [columns.verdict == verdict.lower()] if verdict else []
    if lot:
        where.append(columns.lot.in_(_spellings(connection, columns.lot, lot)))
    if bin_name:
        bins = _spellings(connection, columns.bin, bin_name, re.sub(r"(?i)^bin ", "", bin_name))
        as_verdict = not bins and (word := bin_name.strip().lower()) in VERDICTS
        where.append(columns.verdict == word if as_verdict else columns.bin.in_(bins))
    if text.strip():
        where.append(cell_list.c.key.contains(serial_key(text), autoescape=True))
    return where


def _spellings(connection: Connection, column: Column[str], *typed: str) -> list[str]:
    """The column's value that is the first of these, or else all that differ only in case."""
    if exact := connection.scalar(select(column).where(column == rows.storable(typed[0])).limit(1)):
        return [exact]
    folded = {each.strip().casefold() for each in typed}
    return [v for v in queries.distinct_values(connection, column) if v.casefold() in folded]


def lot_cells(connection: Connection, lot: str, *, with_former: bool) -> list[CellStanding]:
    """The cells of a lot, or a refusal that offers near matches.

    A tray may be empty, and `with_former` it also has the cells that went on to another lot.
    """
    keys = keys_where(connection, cell_list.c.lot == rows.storable(lot))
    if not ((is_tray := standing.is_tray(connection, lot)) or keys):
        near = suggestion(lot, queries.distinct_values(connection, cell_list.c.lot))
        raise InputError(f"The archive has no cell in lot {lot!r}.{near}")
    present = standing.of_cells(connection, keys)
    former = standing.left_from(connection, lot, keys) if is_tray and with_former else []
    return [*(present[key] for key in keys), *former]


def _stored_entry(row: rows.Row) -> CellEntry:
    values: dict[str, Any] = dict(row, date=datetime.fromisoformat(row["date"]))
    del values["key"]
    return CellEntry(**values)
