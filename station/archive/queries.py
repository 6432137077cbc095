"""Reading runs, traces and results."""

from __future__ import annotations

import difflib
import json
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from datetime import datetime
from functools import cache, lru_cache, reduce
from operator import or_
from statistics import fmean
from typing import Any, TypeVar

from pydantic import BaseModel
from sqlalchemy import Column, ColumnElement, Connection, Executable, Table, func, select

from drivers import Identity
from protocols import Protocol
from station.archive import filing
from station.archive.records import Amendment, CellSummary, ResultRecord, RunRecord
from station.archive.rows import Row, checksum, damaged, storable
from station.archive.schema import (
    CAPACITY,
    amendments,
    cell_list,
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
from station.results.capacity import DOUBTED_BASELINE
from station.results.findings import doubt, from_stored
from station.results.grading import Grade, Verdict
from station.results.result import Result
from station.serials import clean_serial, look, serial_key
from station.traces.kinds import KINDS
from station.traces.samples import Capacity, Outcome

ModelT = TypeVar("ModelT", bound=BaseModel)
_RUN_FIELDS = {f.name for f in fields(RunRecord)}
_MAX_NEAR = 3
_OUTDATED = doubt(
    "learning_outdated",
    "Its learned file rests on a run that was withdrawn or moved. Learn again (`station learn`).",
)
_TEST_GONE = "The test that this grade also rested on no longer stands."
_AMENDED = {"reference_ids": filing.REFERENCE_IDS, "cell_type_id": filing.CELL_TYPE_ID}
_RUNS = (
    select(*(_AMENDED.get(column.name, column).label(column.name) for column in runs.c))
    .add_columns(cells.c.key, cells.c.serial, cell_references.c.generation.label("placed"))
    .join_from(runs, cells, cells.c.key == filing.CELL_KEY)
    .outerjoin(cell_references, cell_references.c.run_id == runs.c.id)
    .order_by(filing.TURN, runs.c.id)
)
# The commonest statements are built once, since building one takes longer than running it.
_RUNS_BY_ID = _RUNS.where(runs.c.id.in_(filing.SOME))
_RUNS_BY_CELL = _RUNS.where(filing.of_cells(filing.SOME))
_BASELINES = select(runs.c.id, runs.c.capacity_ah, runs.c.doubts).where(runs.c.id.in_(filing.SOME))
_DEFINITION = select(definitions).where(definitions.c.id.in_(filing.SOME))


def find_runs(
    connection: Connection, *where: ColumnElement[bool], curves: bool = True
) -> list[RunRecord]:
    """The runs that meet the conditions, oldest first. Reading fitted `curves` takes longest."""
    return _records(connection, connection.execute(_RUNS.where(*where)).mappings().all(), curves)


def get_runs(
    connection: Connection, ids: Iterable[str], *, curves: bool = False
) -> list[RunRecord]:
    """Those of these runs that the archive has, oldest first."""
    rows = filing.rows_for(connection, _RUNS_BY_ID, ids)
    return _records(connection, sorted(rows, key=lambda r: r["turn"] or r["started_at"]), curves)


def _records(connection: Connection, rows: Sequence[Row], curves: bool) -> list[RunRecord]:
    reader = _Reader(connection, rows, curves)
    return [reader.run(row) for row in _oldest_first(rows)]


def find_ids(connection: Connection, *where: ColumnElement[bool]) -> list[str]:
    """The ids of those runs, in the same order."""
    needed = (runs.c[name] for name in ("id", "started_at", "turn", "dated", "source"))
    query = select(*needed, filing.CELL_KEY.label("key")).order_by(filing.TURN, runs.c.id)
    found = connection.execute(query.where(*where)).mappings().all()
    return [row["id"] for row in _oldest_first(found)]


def _oldest_first(in_turn: Sequence[Row]) -> list[Row]:
    """A cell's runs stay in turn whatever the clock said. One given a date goes where that says."""
    reached: dict[str, str] = {}
    times = {}
    for row in in_turn:
        times[row["id"]] = row["started_at"]
        if not (row["dated"] or (row["turn"] is None and row["source"] is not None)):
            latest = max(reached.get(row["key"], ""), row["started_at"])
            times[row["id"]] = reached[row["key"]] = latest
    return sorted(in_turn, key=lambda row: times[row["id"]])


def histories(
    connection: Connection, keys: Collection[str], *, curves: bool = True
) -> dict[str, list[RunRecord]]:
    """The runs of each of these cells that has any, oldest first, by its key."""
    found = defaultdict(list)
    for run in _records(connection, filing.rows_for(connection, _RUNS_BY_CELL, keys), curves):
        found[serial_key(run.serial)].append(run)
    return found


def get_run(connection: Connection, run_id: str) -> RunRecord:
    found = get_runs(connection, [storable(run_id)], curves=True)
    if not found:
        raise InputError(
            f"The archive has no run {run_id!r}. `station history SERIAL` lists a cell's runs."
        )
    return found[0]


def find_results(connection: Connection, run_id: str) -> list[ResultRecord]:
    """Every result of a run, oldest first."""
    rows = filing.rows_for(connection, _RUNS_BY_ID, [run_id])
    reader = _Reader(connection, rows, curves=True)
    return [reader.result(row) for row in reader.results[run_id]]


def stored_samples(connection: Connection, run_id: str) -> bytes:
    row = connection.execute(select(traces).where(traces.c.run_id == run_id)).mappings().first()
    if row is None or row["checksum"] != checksum(row):
        raise damaged(f"the trace of run {run_id}")
    return zlib.decompress(row["samples"])


def knows(connection: Connection, serial: str) -> bool:
    """Whether the archive has a run of this cell."""
    query = select(runs.c.id).where(filing.of_cells([serial_key(serial)])).limit(1)
    return connection.scalar(query) is not None


def known_key(connection: Connection, serial: str) -> str:
    """The key of a cell that the archive holds, or a refusal that offers near matches."""
    if not knows(connection, serial):
        raise unknown_cell(connection, serial, "A new cell starts with `station reference`.")
    return serial_key(serial)


def unknown_cell(connection: Connection, serial: str, advice: str) -> InputError:
    key, missing = serial_key(serial), f"The archive has no cell {clean_serial(serial)!r}."
    if moved := find_runs(connection, runs.c.cell_key == key, curves=False):
        return InputError(f"{missing} That serial was corrected to {moved[-1].serial!r}.")
    near = did_you_mean(near_matches(connection, key, cell_list, "serial"))
    return InputError(f"{missing}{near} {advice}")


def near_matches(connection: Connection, key: str, table: Table, shown: str) -> list[str]:
    """The table's names that are nearest to a key, with those that look like it first."""
    names = {row[0]: row[1] for row in connection.execute(select(table.c.key, table.c[shown]))}
    names.pop(key, None)
    typed = look(key)
    near = sorted(each for each in names if look(each) == typed)[:_MAX_NEAR]
    near += difflib.get_close_matches(key, names, _MAX_NEAR, cutoff=0.5)
    return [names[each] for each in dict.fromkeys(near)][:_MAX_NEAR]


def did_you_mean(names: Sequence[str]) -> str:
    """A sentence, with a leading space, that offers the names; empty if there are none."""
    return f" Did you mean {' or '.join(map(repr, names))}?" if names else ""


def distinct_values(
    connection: Connection, column: Column[str], *where: ColumnElement[bool]
) -> list[str]:
    """An indexed column's values in order, found with one look-up each and no scan."""
    found: list[str] = []
    query = select(column).where(*where).order_by(column).limit(1)
    while (value := connection.scalar(query.where(column > "".join(found[-1:])))) is not None:
        found.append(value)
    return found


def last_runs(connection: Connection, bench: str) -> dict[str, RunRecord]:
    """The newest run on each channel of a bench."""
    here = runs.c.bench == storable(bench)

    def newest(channel: str, by: Column[str]) -> str | None:
        query = select(runs.c.id).where(here, runs.c.channel == channel, by.is_not(None))
        return connection.scalars(query.order_by(by.desc()).limit(1)).first()

    channels = distinct_values(connection, runs.c.channel, here)
    ids = [newest(each, runs.c.turn) or newest(each, runs.c.started_at) for each in channels]
    return {run.channel: run for run in get_runs(connection, filter(None, ids), curves=True)}


def runs_of_type(
    connection: Connection, cell_name: str, limit: int | None, *where: ColumnElement[bool]
) -> list[RunRecord]:
    """The newest completed runs in use on a cell type, oldest first and without fitted curves."""
    quoted = definitions.c.content.contains(json.dumps(cell_name), autoescape=True)
    used = select(runs.c.id).where(runs.c.cell_type_id == definitions.c.id).exists()
    with decoding("a cell type"):
        stored = connection.execute(select(definitions).where(quoted, used)).all()
        types = [row.id for row in stored if json.loads(row.content)["name"] == cell_name]
    chosen = select(runs.c.id).where(
        filing.CELL_TYPE_ID.in_(types),
        runs.c.outcome == Outcome.COMPLETED.value,
        filing.IN_USE,
        *where,
    )
    ids = connection.scalars(chosen.order_by(filing.TURN.desc()).limit(limit)).all()
    return get_runs(connection, ids)


def search_cells(connection: Connection, text: str, limit: int) -> list[CellSummary]:
    """Cells whose serial holds the text: an exact match first, then the most recently run."""
    key = serial_key(text) if text.strip() else ""
    query = (
        select(filing.CELL_KEY.label("key"), runs.c.started_at)
        .where(filing.CELL_KEY.contains(key, autoescape=True))
        .subquery()
    )
    order = (query.c.key == key).desc(), func.max(query.c.started_at).desc()
    ranked = select(query.c.key).group_by(query.c.key).order_by(*order).limit(limit)
    keys = connection.scalars(ranked).all()
    found = histories(connection, keys)
    return [_summary(found[each]) for each in keys]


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

    def __init__(self, connection: Connection, rows: Sequence[Row], curves: bool) -> None:
        self._connection = connection
        self._definitions: dict[str, Any] = {}
        ids = {row["id"] for row in rows}
        with decoding("a run"):
            referred = {each for row in rows for each in json.loads(row["reference_ids"])}
        self.results = self._by_run(results, ids, without=None if curves else "curves")
        self._grades = self._by_run(grades, ids)
        used = {row["learned_id"] for each in self.results.values() for row in each} - {None}
        self._outdated = filing.outdated_learning(connection, used) if used else set()
        self._amendments = self._by_run(amendments, ids | referred)
        placed = {row["key"] for row in rows if row["placed"] is not None}
        self._in_force = set(filing.references_in_force(connection, placed).values())
        self._rows = {row["id"]: row for row in rows}
        self._rows |= {r["id"]: r for r in filing.rows_for(connection, _BASELINES, referred - ids)}

    def run(self, row: Row) -> RunRecord:
        values = {name: value for name, value in row.items() if name in _RUN_FIELDS}
        with decoding(f"run {row['id']}"):
            units = json.loads(row["instruments"])
            values.update(
                outcome=Outcome(row["outcome"]),
                started_at=datetime.fromisoformat(row["started_at"]),
                ended_at=row["ended_at"] and datetime.fromisoformat(row["ended_at"]),
                protocol=self._definition(Protocol, row["protocol_id"]),
                cell=self._definition(CellType, row["cell_type_id"]),
                instruments={role: Identity(**unit) for role, unit in units.items()},
                turn=row["turn"] or row["started_at"],
                limits=json.loads(row["limits"] or "null"),
                amendments=tuple(map(_amendment, self._amendments[row["id"]])),
            )
            for name in ("reference_ids", "doubts"):
                values[name] = tuple(json.loads(row[name] or "[]"))
            values["warnings"] = from_stored(json.loads(row["findings"] or row["warnings"] or "[]"))
            values |= self._service(row) | self._evaluation(row["id"])
            if row["capacity_ah"] is not None:
                values["capacity"] = Capacity(**{name: row[name] for name in CAPACITY})
                baseline = (row["id"],) if row["placed"] else values["reference_ids"]
                values["new_capacity_ah"] = self._mean_capacity(baseline)
                if values["new_capacity_ah"] and self._any_doubted(values["reference_ids"]):
                    values["warnings"] += (DOUBTED_BASELINE,)
            return self._marked(RunRecord(**values))

    def result(self, row: Row) -> ResultRecord:
        with decoding(f"a result of run {row['run_id']}"):
            curves = row.get("curves") and json.loads(zlib.decompress(row["curves"]))
            return ResultRecord(
                id=row["id"],
                created_at=datetime.fromisoformat(row["created_at"]),
                software_version=row["software_version"],
                cell=self._definition(CellType, row["cell_type_id"]),
                result=Result.from_dict(json.loads(row["content"]) | {"curves": curves}),
                grade=self._grade(row["run_id"], row["id"]),
                learned_id=row["learned_id"],
            )

    def _evaluation(self, run_id: str) -> dict[str, Any]:
        """The run's latest result and grade, leaving out what it was given as another cell's."""
        moves = (json.loads(row["details"]) for row in self._amendments[run_id] if row["details"])
        move: dict[str, Any] = reduce(or_, moves, {})
        values = {name: move[name] for name in move if name in ("lot", "limits", "type_reference")}
        estimates = self.results[run_id][move.get("void_results", 0) :]
        given = self._grades[run_id][move.get("void_grades", 0) :]
        latest = self.result(estimates[-1]) if estimates else None
        values.update(result=latest and latest.result, result_id=latest and latest.id, grade=None)
        for row in given:
            grade = json.loads(row["content"])
            values["limits"] = grade.get("limits")
            if row["result_id"] == values["result_id"]:
                values.update(grade=grade, grade_rests_on=row["rests_on"])
        return values | {"outdated": bool(latest and latest.learned_id in self._outdated)}

    def _service(self, row: Row) -> dict[str, bool]:
        """Whether the run serves as its cell's reference, used to, or still could."""
        whole = KINDS[row["kind"]].becomes_reference and row["outcome"] == Outcome.COMPLETED
        in_force = row["id"] in self._in_force
        idle = whole and not in_force and not self._withdrawal(row["id"])
        return {
            "is_reference": in_force,
            "superseded": idle and row["placed"] is not None,
            "held_back": idle and row["placed"] is None,
        }

    def _mean_capacity(self, run_ids: Sequence[str]) -> float | None:
        measured = [self._rows.get(each, {}).get("capacity_ah") for each in run_ids]
        return fmean(filter(None, measured)) if measured and all(measured) else None

    def _any_doubted(self, run_ids: Sequence[str]) -> bool:
        return any(self._rows[each]["doubts"] for each in run_ids)

    def _marked(self, run: RunRecord) -> RunRecord:
        """The run with its result and grade void, if it or what they rest on is out of use."""
        rests_on = run.reference_ids if KINDS[run.kind].estimated or run.new_capacity_ah else ()
        lost = next(filter(None, map(self._withdrawal, rests_on)), None)
        cause: str | None = None
        if run.withdrawn or lost:
            cause = doubt("withdrawn", str(run.withdrawn or f"Its reference is out of use. {lost}"))
        if run.result and (reason := cause or (_OUTDATED if run.outdated else None)):
            run = replace(run, result=replace(run.result, warnings=(reason, *run.result.warnings)))
            cause = cause if run.capacity else reason
        if not cause and run.grade_rests_on and not self._result_stands(run):
            cause = _TEST_GONE
        if cause and run.grade:
            void = Grade(Verdict.UNGRADED, (str(cause),), "", run.grade.get("limits", {}))
            run = replace(run, grade=void.to_dict())
        return replace(run, reference_withdrawn=True) if lost else run

    def _result_stands(self, run: RunRecord) -> bool:
        """Whether the result that a measurement's grade rests on is still good for its cell."""
        test = run
        if run.result is None:
            query = select(results.c.run_id).where(results.c.id == run.grade_rests_on)
            (test,) = find_runs(self._connection, runs.c.id.in_(query), curves=False)
        same = (test.serial, test.result_id) == (run.serial, run.grade_rests_on)
        return same and test.result is not None and test.result.reliable

    def _withdrawal(self, run_id: str) -> Amendment | None:
        rows = (row for row in self._amendments[run_id] if row["kind"] == filing.WITHDRAWN)
        return next(map(_amendment, rows), None)

    def _grade(self, run_id: str, result_id: str | None) -> dict[str, Any] | None:
        given = [row for row in self._grades[run_id] if row["result_id"] == result_id]
        return json.loads(given[-1]["content"]) if given else None

    def _by_run(
        self, table: Table, run_ids: Collection[str], without: str | None = None
    ) -> dict[str, list[Row]]:
        grouped: dict[str, list[Row]] = defaultdict(list)
        for row in filing.rows_for(self._connection, _of_runs(table, without), run_ids):
            grouped[row["run_id"]].append(row)
        return grouped

    def _definition(self, model: type[ModelT], name: str) -> ModelT:
        if name not in self._definitions:
            self._definitions[name] = definition(self._connection, model, name)
        parsed: ModelT = self._definitions[name]
        return parsed


@cache
def _of_runs(table: Table, without: str | None) -> Executable:
    query = select(*(column for column in table.c if column.name != without))
    order = table.c.number, table.c.created_at, table.c.id
    return query.where(table.c.run_id.in_(filing.SOME)).order_by(*order)


def _amendment(row: Row) -> Amendment:
    created_at = datetime.fromisoformat(row["created_at"])
    return Amendment(row["kind"], created_at, row["operator"], row["reason"], row["old_serial"])


def definition(connection: Connection, model: type[ModelT], name: str) -> ModelT:
    """A stored protocol, cell type or learned file."""
    row = next(iter(filing.rows_for(connection, _DEFINITION, [name])), None)
    if row is None or row["checksum"] != checksum(row):
        raise damaged("a protocol, cell type or learned file")
    parsed = _parse(model, row["content"])
    assert isinstance(parsed, model)
    return parsed


@lru_cache(maxsize=32)
def _parse(model: type[BaseModel], content: str) -> BaseModel:
    return model.model_validate(json.loads(content))


@contextmanager
def decoding(what: str) -> Iterator[None]:
    """Report a stored document that cannot be understood as damage to `what`."""
    try:
        yield
    except (AttributeError, KeyError, TypeError, ValueError, zlib.error) as error:
        raise damaged(what) from error
