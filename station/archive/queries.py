"""Reading runs, traces and results."""

from __future__ import annotations

import difflib
import json
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from datetime import datetime
from functools import lru_cache
from typing import Any, TypeVar

from pydantic import BaseModel
from sqlalchemy import ColumnElement, Connection, Table, func, select

from drivers import Identity
from protocols import Protocol
from station.archive.records import CellSummary, ResultRecord, RunRecord
from station.archive.rows import Row, checksum, damaged, storable
from station.archive.schema import (
    cell_references,
    cells,
    definitions,
    grades,
    results,
    runs,
    traces,
)
from station.errors import InputError
from station.model import CellType
from station.results.result import Result
from station.serials import clean_serial, serial_key
from station.traces.samples import Outcome

ModelT = TypeVar("ModelT", bound=BaseModel)
_RUN_FIELDS = {f.name for f in fields(RunRecord)}


def find_runs(connection: Connection, *where: ColumnElement[bool]) -> list[RunRecord]:
    """The runs that meet the conditions, oldest first."""
    later = cell_references.alias()
    newest = select(func.max(later.c.generation)).where(
        later.c.cell_key == runs.c.cell_key, later.c.simulated == runs.c.simulated
    )
    query = (
        select(
            runs,
            cells.c.serial,
            cell_references.c.generation.label("held"),
            newest.scalar_subquery().label("newest"),
        )
        .join_from(runs, cells)
        .outerjoin(cell_references, cell_references.c.run_id == runs.c.id)
        .where(*where)
        .order_by(runs.c.started_at, runs.c.id)
    )
    rows = connection.execute(query).mappings().all()
    if not rows:
        return []
    reader = _Reader(connection, where)
    return [reader.run(row) for row in rows]


def get_run(connection: Connection, run_id: str) -> RunRecord:
    found = find_runs(connection, runs.c.id == storable(run_id))
    if not found:
        raise InputError(
            f"The archive has no run {run_id!r}. `station history SERIAL` lists a cell's runs."
        )
    return found[0]


def find_results(connection: Connection, run_id: str) -> list[ResultRecord]:
    """Every result of a run, oldest first."""
    reader = _Reader(connection, (runs.c.id == run_id,))
    return [reader.result(row) for row in reader.results[run_id]]


def stored_samples(connection: Connection, run_id: str) -> bytes:
    row = connection.execute(select(traces).where(traces.c.run_id == run_id)).mappings().first()
    if row is None or row["checksum"] != checksum(row):
        raise damaged(f"the trace of run {run_id}")
    return zlib.decompress(row["samples"])


def known_key(connection: Connection, serial: str) -> str:
    """The key of a cell that the archive holds, or a refusal that offers near matches."""
    key = serial_key(serial)
    if connection.scalar(select(cells.c.key).where(cells.c.key == key)) is None:
        near = near_matches(connection, key, cells, "serial")
        raise InputError(
            f"The archive has no cell {clean_serial(serial)!r}.{near} "
            "A new cell starts with `station reference`."
        )
    return key


def near_matches(connection: Connection, key: str, table: Table, shown: str) -> str:
    """A sentence, with a leading space, offering the table's nearest names; empty if none."""
    names = {row[0]: row[1] for row in connection.execute(select(table.c.key, table.c[shown]))}
    near = [repr(names[each]) for each in difflib.get_close_matches(key, names, cutoff=0.5)]
    return f" Did you mean {' or '.join(near)}?" if near else ""


def search_cells(connection: Connection, text: str, limit: int) -> list[CellSummary]:
    """Cells whose serial holds the text: an exact match first, then the most recently run."""
    key = serial_key(text) if text.strip() else ""
    query = (
        select(runs.c.cell_key)
        .where(runs.c.cell_key.contains(key, autoescape=True))
        .group_by(runs.c.cell_key)
        .order_by((runs.c.cell_key == key).desc(), func.max(runs.c.started_at).desc())
        .limit(limit)
    )
    keys = connection.scalars(query).all()
    histories = defaultdict(list)
    for run in find_runs(connection, runs.c.cell_key.in_(keys)):
        histories[serial_key(run.serial)].append(run)
    return [_summary(histories[each]) for each in keys]


def _summary(history: list[RunRecord]) -> CellSummary:
    return CellSummary(
        serial=history[-1].serial,
        run_count=len(history),
        has_reference=any(run.is_reference for run in history),
        last_run=history[-1],
        last_test=next((run for run in reversed(history) if run.result), None),
    )


class _Reader:
    """Turns the rows of some runs into records, with one query for each table."""

    def __init__(self, connection: Connection, where: tuple[ColumnElement[bool], ...]) -> None:
        self._connection = connection
        self._definitions: dict[str, str] = {}
        self.results = self._by_run(results, where)
        self._grades = self._by_run(grades, where)

    def run(self, row: Row) -> RunRecord:
        estimates = self.results[row["id"]]
        latest = self.result(estimates[-1]) if estimates else None
        values = {name: value for name, value in row.items() if name in _RUN_FIELDS}
        with _decoding(f"run {row['id']}"):
            units = json.loads(row["instruments"])
            values.update(
                outcome=Outcome(row["outcome"]),
                started_at=datetime.fromisoformat(row["started_at"]),
                ended_at=row["ended_at"] and datetime.fromisoformat(row["ended_at"]),
                protocol=self._definition(Protocol, row["protocol_id"]),
                cell=self._definition(CellType, row["cell_type_id"]),
                instruments={role: Identity(**unit) for role, unit in units.items()},
                reference_ids=tuple(json.loads(row["reference_ids"])),
                is_reference=row["held"] is not None and row["held"] == row["newest"],
                superseded=row["held"] is not None and row["held"] != row["newest"],
                result=latest and latest.result,
                grade=latest.grade if latest else self._grade(row["id"], None),
            )
        return RunRecord(**values)

    def result(self, row: Row) -> ResultRecord:
        with _decoding(f"a result of run {row['run_id']}"):
            curves = row["curves"] and json.loads(zlib.decompress(row["curves"]))
            return ResultRecord(
                id=row["id"],
                created_at=datetime.fromisoformat(row["created_at"]),
                software_version=row["software_version"],
                cell=self._definition(CellType, row["cell_type_id"]),
                result=Result.from_dict(json.loads(row["content"]) | {"curves": curves}),
                grade=self._grade(row["run_id"], row["id"]),
            )

    def _grade(self, run_id: str, result_id: str | None) -> dict[str, Any] | None:
        given = [row for row in self._grades[run_id] if row["result_id"] == result_id]
        return json.loads(given[-1]["content"]) if given else None

    def _by_run(self, table: Table, where: tuple[ColumnElement[bool], ...]) -> dict[str, list[Row]]:
        query = select(table).join(runs, table.c.run_id == runs.c.id).where(*where)
        order = table.c.number, table.c.created_at, table.c.id
        grouped: dict[str, list[Row]] = defaultdict(list)
        for row in self._connection.execute(query.order_by(*order)).mappings():
            grouped[row["run_id"]].append(row)
        return grouped

    def _definition(self, model: type[ModelT], name: str) -> ModelT:
        if name not in self._definitions:
            query = select(definitions).where(definitions.c.id == name)
            row = self._connection.execute(query).mappings().first()
            if row is None or row["checksum"] != checksum(row):
                raise damaged("a protocol or cell type")
            self._definitions[name] = row["content"]
        parsed = _parse(model, self._definitions[name])
        assert isinstance(parsed, model)
        return parsed


@lru_cache(maxsize=32)
def _parse(model: type[BaseModel], content: str) -> BaseModel:
    return model.model_validate(json.loads(content))


@contextmanager
def _decoding(what: str) -> Iterator[None]:
    try:
        yield
    except (AttributeError, KeyError, TypeError, ValueError, zlib.error) as error:
        raise damaged(what) from error
