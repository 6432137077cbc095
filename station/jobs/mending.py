"""Mending a mistake, so that the change reaches all that rests on it, and saying what that is."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from sqlalchemy import Connection

from station.archive import (
    Archive,
    RunRecord,
    amendments,
    cell_list,
    learned_files,
    queries,
    references,
    schema,
)
from station.archive.records import CellEntry
from station.archive.selection import Selection
from station.errors import InputError, StationFault
from station.jobs.evaluate import Evaluation, estimate_traces
from station.jobs.grading import grade_measurements, grade_run
from station.jobs.options import Options
from station.serials import clean_serial, looks_like, serial_key
from station.traces.kinds import KINDS

if TYPE_CHECKING:
    from station.results.result import Result

Estimator = Callable[..., "Result"]
_Amend = Callable[[Connection], tuple[list[RunRecord], list[str]]]  # the runs, and remarks


@dataclass(frozen=True)
class Mend:
    """What a withdrawal or a correction changes.

    `runs` begins with those that were amended. `before` and `after` hold the line in the list of
    each cell that it reaches, by key. `outdated` names the learned files that it makes void.
    """

    runs: Sequence[RunRecord]
    before: Mapping[str, CellEntry | None]
    after: Mapping[str, CellEntry]
    outdated: Sequence[str]
    remarks: Sequence[str] = ()

    @property
    def cells(self) -> list[tuple[CellEntry | None, CellEntry | None]]:
        """The lines whose grade, SOH or lot changes, before and after."""
        pairs = ((old, self.after.get(key)) for key, old in self.before.items())
        return [(old, new) for old, new in pairs if _spell(old) != _spell(new)]

    def lines(self) -> list[str]:
        """The changes in an operator's words."""
        said = [
            f"{either.serial}: from {_spell(before)} to {_spell(after)}."
            for before, after in self.cells
            if (either := before or after)
        ]
        said += [
            f"The learned file {name!r} rests on this, so its results are void. "
            "Run `station learn` again to bring them back."
            for name in self.outdated
        ]
        return [*said, *self.remarks] or ["No cell's standing changes."]


def withdraw(
    archive: Archive, run_id: str, *, reason: str, operator: str, dry_run: bool = False
) -> Mend:
    """Take a run out of use. A `dry_run` only says what that would change."""

    def amend(connection: Connection) -> tuple[list[RunRecord], list[str]]:
        served = queries.get_run(connection, run_id).is_reference
        run, *marked = amendments.withdraw(connection, run_id, reason, operator)
        said = [f"Run {each.id} of cell {each.serial} rests on it, and is void." for each in marked]
        if served and (earlier := references.in_force(connection, run.serial, run.simulated)):
            said.append(f"The cell's earlier reference, run {earlier.id}, is in force again.")
        elif served:
            said.append("The cell can take a new reference.")
        return [run, *marked], said

    return _mend(archive, amend, dry_run)


def correct_serial(
    archive: Archive,
    serial: str,
    new_serial: str,
    *,
    reason: str,
    operator: str,
    run_id: str | None = None,
    dry_run: bool = False,
    estimator: Estimator = estimate_traces,
) -> Mend:
    """File a cell's runs, or one, under another serial, and estimate and grade them for it."""

    def move(connection: Connection) -> tuple[list[RunRecord], list[str]]:
        said = []
        if not queries.knows(connection, new_serial):
            key = serial_key(new_serial)
            near = queries.near_matches(connection, key, schema.cell_list, "serial")
            others = [e for e in near if looks_like(e, key) and serial_key(e) != serial_key(serial)]
            offer = queries.did_you_mean(others)
            said.append(f"{clean_serial(new_serial)} is new to the archive.{offer}")
        moved = amendments.correct_serial(connection, serial, new_serial, reason, operator, run_id)
        for run in moved:
            if run.has_figures and KINDS[run.kind].graded:
                grade_run(connection, run.id)
        return moved, said

    mend = _mend(archive, move, dry_run)
    due = [run for run in mend.runs if run.in_use and KINDS[run.kind].estimated and not run.result]
    if dry_run:
        remarks = [f"Test {run.id} will be estimated and graded for {run.serial}." for run in due]
        return replace(mend, remarks=[*mend.remarks, *remarks])
    remarks = estimate_again(archive, due, estimator)
    with archive.reading() as connection:
        now = cell_list.entries(connection, mend.before)
    runs = [archive.run(run.id) for run in mend.runs]
    return replace(mend, runs=runs, after=now, remarks=[*mend.remarks, *remarks])


def redo_outdated(archive: Archive, cell_name: str, estimator: Estimator) -> list[str]:
    """Estimate again a cell type's tests whose learned file is outdated."""
    with archive.reading() as connection:
        run_ids = Selection(missing=True).run_ids_in(connection)
    due = [r for r in archive.runs(run_ids).values() if r.outdated and r.cell.name == cell_name]
    return estimate_again(archive, due, estimator)


def estimate_again(archive: Archive, tests: Sequence[RunRecord], estimator: Estimator) -> list[str]:
    """Give each test a new result and grade, and say of each how it came out."""
    said = []
    for run in tests:
        try:
            evaluation = Evaluation.for_run(archive, run, Options(), estimator)
            stored = evaluation.store(run, result := evaluation.of_run(run))
        except (InputError, StationFault) as error:
            said.append(f"Test {run.id} has no result, so test {run.serial} again. {error}")
        else:
            grade = stored.grade or {}
            soh = result.soh_percent.value if result.reliable else None
            now = _words(grade.get("verdict"), grade.get("bin"), soh)
            said.append(f"Test {run.id} was estimated for {run.serial}: {now}.")
    return said


def _mend(archive: Archive, amend: _Amend, dry_run: bool) -> Mend:
    """Make the change and compare the list of cells, so that what is foretold is what happens."""
    with archive.mending() as connection, connection.begin_nested() as change:
        known = {each.id for each in learned_files.find(connection) if each.outdated}
        with connection.begin_nested() as trial:
            keys = sorted(cell_list.reached(connection, [run.id for run in amend(connection)[0]]))
            trial.rollback()
        before = dict.fromkeys(keys) | cell_list.entries(connection, keys)
        amended, remarks = amend(connection)
        for key in keys:
            grade_measurements(connection, key)
        runs = [queries.get_run(connection, run.id) for run in amended]
        files = [each for each in learned_files.find(connection) if each.id not in known]
        outdated = [each.name for each in files if each.outdated]
        mend = Mend(runs, before, cell_list.entries(connection, keys), outdated, remarks)
        if dry_run:
            change.rollback()
    return mend


def _spell(cell: CellEntry | None) -> str:
    if cell is None:
        return "no entry"
    lot = f" in lot {cell.lot}" if cell.lot else ""
    return _words(cell.verdict, cell.bin, cell.soh_percent) + lot


def _words(verdict: str | None, bin_name: str | None, soh_percent: float | None) -> str:
    word = f"bin {bin_name}" if bin_name else verdict or "no grade"
    return word if soh_percent is None else f"{word} ({soh_percent:.1f} %)"
