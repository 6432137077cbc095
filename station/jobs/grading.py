"""The one place where a stored run is graded, whichever way it came into the archive."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from sqlalchemy import Connection

from station.archive import (
    Archive,
    RunRecord,
    cell_list,
    events,
    packing,
    queries,
    results,
    standing,
)
from station.archive.capacities import nearest_test
from station.archive.resistances import stepped_resistance
from station.archive.self_discharge import self_discharge
from station.archive.standing import CellStanding
from station.results.grading import (
    Grade,
    Limits,
    LimitsLike,
    Observed,
    Verdict,
    grade,
    grade_capacity,
    grade_untested,
    load_limits,
    ungraded,
)
from station.results.labels import clean_operator
from station.results.result import Quantity
from station.results.shown import OBSERVED, SELF_DISCHARGE, TEMPERATURE_RISE
from station.serials import serial_key
from station.traces.kinds import KINDS

NO_RESULT = "There is no result."
_MEASURED = {"capacity_ah", "soh_percent"}


def grade_run(connection: Connection, run_id: str, limits: LimitsLike | None = None) -> RunRecord:
    """Grade a run by `limits`, else by those that it was given, else by its cell's.

    A measured capacity goes before an estimate. Earlier grades are kept, and nothing is added if
    the grade is the same. A voltage reading grades its cell again, and takes that grade itself.
    """
    run = queries.get_run(connection, run_id)
    if run.withdrawn or run.reference_withdrawn:
        return run
    cell = standing.of_cell(connection, run.serial, run.simulated)
    assert cell is not None
    inherited = cell.limits if run.in_use and KINDS[run.kind].graded else None
    if not (chosen := limits or run.limits or inherited):
        return run
    limits, rests_on = load_limits(chosen), None
    observed = _observed(connection, cell, run, limits)
    if run.kind == "voltage" and run.in_use:
        known = graded_run(cell)
        regraded = known and grade_run(connection, known.id, limits).grade
        found = Grade.from_dict(regraded) if regraded else grade_untested(limits, observed)
        if cell.run.rejects:
            found = Grade(Verdict.FAIL, (cell.run.reason,), "It is rejected.", found.limits)
    elif run.capacity and run.measured_soh_percent is not None:
        stepped = stepped_resistance(connection, run) if "resistance_ohm" in limits.names else None
        test = None
        if limits.names - _MEASURED - OBSERVED.keys() - ({"resistance_ohm"} if stepped else set()):
            test = run if run.result else nearest_test(run, cell.alike)
        result = test.result if test else None
        rests_on = test.result_id if test and result and result.reliable else None
        measured = run.capacity.capacity_ah, run.measured_soh_percent
        found = grade_capacity(*measured, limits, result, stepped, observed)
    else:
        found = grade(run.result, limits, observed) if run.result else ungraded(limits, NO_RESULT)
    if (found.to_dict(), rests_on) == (run.grade, run.grade_rests_on):
        return run
    results.add_grade(connection, run, found.to_dict(), rests_on)
    return queries.get_run(connection, run_id)


def graded_run(cell: CellStanding) -> RunRecord | None:
    """The cell's latest run with figures, unless that is a reference."""
    run = next((run for run in reversed(cell.alike) if run.has_figures), None)
    return run if run and KINDS[run.kind].graded else None


def _observed(
    connection: Connection, cell: CellStanding, run: RunRecord, limits: Limits
) -> Observed:
    observed: dict[str, Quantity | None] = {}
    if SELF_DISCHARGE in limits.names and (rate := self_discharge(cell.alike).rate):
        observed[SELF_DISCHARGE] = rate
    if TEMPERATURE_RISE in limits.names:
        rise = None
        if run.has_figures and run.peak_temperature_c is not None:
            rise = packing.temperature_rise_k(queries.stored_samples(connection, run.id))
        observed[TEMPERATURE_RISE] = None if rise is None else Quantity(rise, rise, rise)
    return observed


def grade_runs(
    archive: Archive, run_ids: Iterable[str], limits: LimitsLike | None = None
) -> list[RunRecord]:
    """`grade_run` for each, all in one transaction."""
    with archive.database.write() as connection:
        return [grade_run(connection, run_id, limits) for run_id in run_ids]


def grade_lot(
    connection: Connection, cells: Sequence[CellStanding], limits: Limits, operator: str
) -> None:
    """Give these cells new limits and grade them again. Each notes the grade that it had."""
    stated = limits.model_dump(exclude_none=True)
    before = cell_list.entries(connection, (serial_key(cell.serial) for cell in cells))
    for cell in cells:
        key = serial_key(cell.serial)
        if cell.limits != stated:
            details = {"limits": stated, "was": before[key].grade}
            events.add(connection, key, events.SET, details, clean_operator(operator))
        run = graded_run(cell) or cell.run
        if (run.has_figures or (run.in_use and run.kind == "voltage")) and KINDS[run.kind].graded:
            grade_run(connection, run.id, limits)


def grade_measurements(connection: Connection, serial: str) -> None:
    """Grade again what a change to a cell's other runs can reach: capacities and self-discharge."""
    cell = standing.of_cell(connection, serial)
    for run in cell.history if cell else ():
        if run.capacity and run.in_use and run.limits:
            limits = Limits.model_validate(run.limits)
            if run.grade is None or limits.names - _MEASURED:
                grade_run(connection, run.id)
    for run in filter(None, (graded_run(cell), cell.run) if cell else ()):
        if run.in_use and run.limits and SELF_DISCHARGE in load_limits(run.limits).names:
            grade_run(connection, run.id)
