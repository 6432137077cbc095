"""Measured capacities: recording one from elsewhere, grading it, and pairing it with a test."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from sqlalchemy import Connection

from protocols import Protocol, Step
from station.archive import filing, intake, queries, results, rows
from station.archive.records import RunRecord
from station.archive.resistances import stepped_resistance
from station.archive.spool import Recording
from station.errors import InputError
from station.model import CellType
from station.results.capacity import check_plausible
from station.results.grading import LimitsLike, grade_capacity
from station.results.labels import Labels
from station.serials import serial_key
from station.traces.kinds import KINDS
from station.traces.samples import Capacity, Outcome, RunEnd

MAX_GAP = timedelta(days=30)  # between a test and the measurement that checks it
# Every run names a protocol. This one is never run or shown.
_UNKNOWN_PROTOCOL = Protocol(name="measured elsewhere", steps=(Step(c_rate=-1, duration_s=1),))


@dataclass(frozen=True)
class OutsideCapacity:
    """A capacity that other equipment measured. `cell` is needed only for an unknown serial."""

    serial: str
    capacity: Capacity
    source: str = "entered by hand"
    cell: CellType | None = None
    measured_at: datetime | None = None
    labels: Labels = field(default_factory=Labels)


def record(
    connection: Connection, entry: OutsideCapacity, operator: str, limits: LimitsLike | None
) -> RunRecord:
    """Store it as a run without samples, and grade it. It is simulated if all the cell's are."""
    history = queries.find_runs(connection, filing.of_cells([serial_key(entry.serial)]))
    simulated = bool(history) and all(run.simulated for run in history)
    alike = [run for run in history if run.simulated == simulated]
    cell = entry.cell or (alike[-1].cell if alike else None)
    if cell is None:
        advice = "To add a new cell, give its type with --cell."
        raise queries.unknown_cell(connection, entry.serial, advice)
    check_plausible(entry.capacity, cell.nominal_capacity_ah, cell.limits.max_voltage_v)
    _check_not_recorded(entry, alike)
    request = intake.NewRun(
        serial=entry.serial,
        kind="capacity",
        protocol=_UNKNOWN_PROTOCOL,
        cell=cell,
        simulated=simulated,
        operator=operator,
        source=entry.source,
        started_at=entry.measured_at,
        labels=entry.labels,
    )
    opening, end = (
        intake.admit(connection, request),
        RunEnd(Outcome.COMPLETED, capacity=entry.capacity),
    )
    intake.store(connection, Recording(opening, b"", end, rows.timestamp()))
    return settle(connection, opening.run["id"], limits)


def _check_not_recorded(entry: OutsideCapacity, history: Sequence[RunRecord]) -> None:
    """Refuse a second copy, as from a table that is read twice."""
    day = entry.measured_at and entry.measured_at.astimezone().date()
    for run in history:
        same = run.capacity == entry.capacity and run.cycles == entry.labels.cycles
        if same and not run.withdrawn and day in (None, run.started_at.astimezone().date()):
            raise InputError(
                f"Cell {run.serial!r} already has this measurement, as run {run.id}. "
                "If it is another with the same figures, give its date."
            )


def settle(connection: Connection, run_id: str, limits: LimitsLike | None) -> RunRecord:
    """Grade a run's measured capacity, by `limits` or else those of the cell's latest grade."""
    run = queries.get_run(connection, run_id)
    if run.capacity is None or run.measured_soh_percent is None:
        return run
    everything = queries.find_runs(connection, filing.of_cells([serial_key(run.serial)]))
    history = [each for each in everything if each.simulated == run.simulated]
    grades = (each.grade for each in (run, *reversed(history)) if each.grade and not each.withdrawn)
    if not (limits := limits or next(grades, {}).get("limits")):
        return run
    test = run if run.result else _nearest_test(run, history)
    result = test.result if test else None
    stepped = stepped_resistance(connection, run)
    grade = grade_capacity(
        run.capacity.capacity_ah, run.measured_soh_percent, limits, result, stepped
    )
    results.add_grade(connection, run, grade.to_dict())
    return queries.get_run(connection, run.id)


def checked_tests(history: Sequence[RunRecord]) -> list[tuple[RunRecord, RunRecord]]:
    """Each test among these runs that a measurement checks, with the run that measured.

    A test that went on to a full measurement checks itself. Any other measurement checks its
    cell's nearest test within 30 days, unless their cycle counts differ by more than five.
    """
    by_cell: dict[tuple[str, bool], list[RunRecord]] = {}
    for run in history:
        by_cell.setdefault((run.serial, run.simulated), []).append(run)
    pairs: dict[str, tuple[RunRecord, RunRecord]] = {}
    for run in history:
        if not KINDS[run.kind].graded or run.withdrawn or not run.capacity:
            continue
        test = run if run.result else _nearest_test(run, by_cell[run.serial, run.simulated])
        if test and (test.id not in pairs or _gap(test, run) < _gap(*pairs[test.id])):
            pairs[test.id] = test, run
    return list(pairs.values())


def _nearest_test(measured: RunRecord, history: Sequence[RunRecord]) -> RunRecord | None:
    def same_age(test: RunRecord) -> bool:
        cycles = [run.cycles for run in (test, measured) if run.cycles is not None]
        return _gap(test, measured) <= MAX_GAP and (not cycles or max(cycles) - min(cycles) <= 5)

    usable = (run for run in history if run.in_use and not run.reference_withdrawn)
    tests = [run for run in usable if KINDS[run.kind].estimated and same_age(run)]
    return min(tests, key=lambda test: _gap(test, measured), default=None)


def _gap(one: RunRecord, other: RunRecord) -> timedelta:
    return abs(one.started_at - other.started_at)
