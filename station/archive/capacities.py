"""What is found away from the bench: a capacity, which is paired with a test, or a rejection."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Connection

from protocols import Protocol, Step
from station.archive import intake, queries, rows, standing
from station.archive.records import RunRecord
from station.archive.spool import Recording
from station.errors import InputError
from station.model import CellType
from station.results.capacity import check_plausible
from station.results.grading import LimitsLike
from station.results.labels import Labels, clean_note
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
) -> str:
    """Store it as a run without samples, and give its id. It is simulated if the cell is."""
    known = standing.of_cell(connection, entry.serial)
    cell = entry.cell or (known.cell if known else None)
    if cell is None:
        advice = "To add a new cell, give its type with --cell."
        raise queries.unknown_cell(connection, entry.serial, advice)
    check_plausible(entry.capacity, cell.nominal_capacity_ah, cell.limits.max_voltage_v)
    _check_not_recorded(entry, known.alike if known else ())
    request = intake.NewRun(
        serial=entry.serial,
        kind="capacity",
        protocol=_UNKNOWN_PROTOCOL,
        cell=cell,
        simulated=bool(known and known.simulated),
        operator=operator,
        source=entry.source,
        started_at=entry.measured_at,
        labels=entry.labels,
        limits=limits,
    )
    opening, end = (
        intake.admit(connection, request),
        RunEnd(Outcome.COMPLETED, capacity=entry.capacity),
    )
    intake.store(connection, Recording(opening, b"", end, rows.timestamp()))
    return str(opening.run["id"])


def record_rejection(
    connection: Connection, serial: str, reason: str, cell: CellType, **details: Any
) -> str:
    """Store a rejection by sight, and give its id. `details` are fields of `intake.NewRun`."""
    if not (why := clean_note(reason, "reason")):
        raise InputError("Say why the cell is rejected. The archive keeps it with your name.")
    if known := standing.of_cell(connection, serial):
        if known.run.rejects and known.run.kind == "inspection":
            raise InputError(f"Cell {known.serial!r} is already rejected: {known.run.reason}")
        cell, details = known.cell, details | {"simulated": known.simulated}
    about: dict[str, Any] = {
        "protocol": _UNKNOWN_PROTOCOL,
        "cell": cell,
        "source": "seen by the operator",
    }
    request = intake.NewRun(serial=serial, kind="inspection", **about | details)
    opening, end = (
        intake.admit(connection, request),
        RunEnd(Outcome.REJECTED, f"{why.rstrip('.')}."),
    )
    intake.store(connection, Recording(opening, b"", end, rows.timestamp()))
    return str(opening.run["id"])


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
        test = run if run.result else nearest_test(run, by_cell[run.serial, run.simulated])
        if test and (test.id not in pairs or _gap(test, run) < _gap(*pairs[test.id])):
            pairs[test.id] = test, run
    return list(pairs.values())


def nearest_test(measured: RunRecord, history: Sequence[RunRecord]) -> RunRecord | None:
    """The cell's test in use that is nearest to a measurement, if one is of the same age."""

    def same_age(test: RunRecord) -> bool:
        cycles = [run.cycles for run in (test, measured) if run.cycles is not None]
        return _gap(test, measured) <= MAX_GAP and (not cycles or max(cycles) - min(cycles) <= 5)

    usable = (run for run in history if run.in_use and not run.reference_withdrawn)
    tests = [run for run in usable if KINDS[run.kind].estimated and same_age(run)]
    return min(tests, key=lambda test: _gap(test, measured), default=None)


def _gap(one: RunRecord, other: RunRecord) -> timedelta:
    return abs(one.started_at - other.started_at)
