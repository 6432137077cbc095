"""What a report is about, read from the archive as plain records."""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from station.archive import Archive, ResultRecord, RunRecord, SessionRecord, cell_list
from station.archive.capacities import checked_tests
from station.archive.records import CellEntry
from station.archive.standing import CellStanding, of_cells, standing
from station.errors import InputError
from station.jobs.cell_run import CellRun
from station.reports.differential import Sweep, whole_cycles
from station.reports.quantities import baseline
from station.serials import natural_order, serial_key
from station.traces.kinds import KINDS
from station.traces.samples import Phase, Sample
from station.traces.trace import Trace

MAX_DETAILS = 100
TRENDS = ("date", "cycles")
_DISCHARGE = (Phase.MEASURING_DISCHARGE, Phase.MEASURING_HOLD)
_CHARGE = (Phase.CHARGE, Phase.FULL_HOLD)


@dataclass(frozen=True)
class Detail:
    """A run to show in full. It has `trace` where no fit gives curves to draw.

    `measuring` is the part that measured its capacity.
    """

    run: RunRecord
    estimates: list[ResultRecord]
    trace: Trace | None
    measuring: Trace | None


@dataclass(frozen=True)
class ReportSubject:
    """The runs of one report, oldest first. `not_run` are steps that never reached the archive.

    `history` is what a trend is drawn from, and `references` what the runs were compared with.
    `cells` holds each cell's standing by its serial. A `summary` has a row for each cell, not for
    each run, and `entries` are those rows. `sweeps` are the whole cycles that dQ/dV is drawn from.
    """

    kind: Literal["run", "cell", "session", "lot"]
    name: str
    runs: list[RunRecord]
    references: dict[str, RunRecord]
    details: list[Detail]
    history: list[RunRecord]
    session: SessionRecord | None
    not_run: list[CellRun]
    summary: bool
    trend: str
    cells: dict[str, CellStanding]
    entries: dict[str, CellEntry]
    sweeps: Sequence[Sweep] = ()

    @property
    def is_study(self) -> bool:
        """Whether a cell or lots are followed as they age, unlike a tray's cells."""
        tests = sum(run.kind == "test" and run.has_figures for run in self.runs)
        if self.kind == "cell":
            return tests > 1
        return self.kind == "lot" and (
            self.trend == "cycles"
            or len({entry.lot for entry in self.entries.values()}) > 1
            or any(run.cycles for run in self.runs)
            or tests >= 2 * len(self.entries) > 0
        )

    @property
    def title(self) -> str:
        what = KINDS[self.runs[0].kind].noun if self.kind == "run" else self.kind
        return f"{what.capitalize()} {'summary' if self.summary else 'report'}: {self.name}"

    @cached_property
    def steps(self) -> list[CellRun]:
        """Everything that was done or left undone, cell by cell."""
        steps = (*map(CellRun.of, self.runs), *self.not_run)
        return sorted(steps, key=lambda step: natural_order(step.serial))

    @cached_property
    def baselines(self) -> dict[str, str]:
        """What each run's numbers are relative to, by run."""
        return {
            run.id: baseline(run, [self.references[each] for each in run.reference_ids])
            for run in self.runs
        }

    @cached_property
    def made_good(self) -> set[str]:
        """The runs that were cut short, and whose cell has completed such a run since."""
        completed, found = set(), set()
        for run in reversed(self.runs):
            step = serial_key(run.serial), run.kind, run.simulated
            if run.outcome == "completed":
                completed.add(step)
            elif run.outcome != "running" and step in completed:
                found.add(run.id)
        return found

    @cached_property
    def left_at(self) -> dict[str, float | None]:
        """The charge that each cell's last run left it with, by its serial."""
        return {run.serial: run.left_at_soc for run in self.runs if KINDS[run.kind].drives}

    @property
    def latest(self) -> list[CellRun]:
        """The step that each cell is known by.

        In a lot, that is the one in the list of cells. In a session it is the last that was
        tried, or else the one that was not.
        """
        if self.kind == "lot":
            return [step for step in self.steps if step.run_id == self.entries[step.serial].run_id]
        last: dict[str, CellRun] = {}
        for step in self.steps:
            before = last.get(key := serial_key(step.serial))
            if before is None or before.succeeded or step.outcome != "skipped":
                last[key] = step
        return list(last.values())

    def records(self, steps: Iterable[CellRun]) -> list[RunRecord]:
        """The stored runs of those of these steps that have one."""
        return [self.references[step.run_id] for step in steps if step.run_id in self.references]

    @cached_property
    def checks(self) -> list[tuple[RunRecord, RunRecord]]:
        """Each reliable estimate that a measurement checks, with the run that measured.

        A test that went on to measure is left out, since its estimate saw the measurement.
        """
        ours = {run.id for run in self.runs}
        return [
            (test, measured)
            for test, measured in checked_tests(self.history or self.runs)
            if test.result and test.result.reliable and not test.capacity
            if ours & {test.id, measured.id}
        ]


def find_subject(
    archive: Archive,
    *,
    serial: str | None = None,
    run_id: str | None = None,
    session: str | None = None,
    lot: str | Sequence[str] | None = None,
    details: bool = True,
    summary: bool = False,
    trend: str = "date",
) -> ReportSubject:
    """The one cell, run, session or lot that is named. Several lots are compared.

    Without `details`, no trace is read.
    """
    if [serial, run_id, session, lot].count(None) != 3:
        raise InputError("A report is of one thing: give a serial, a run, a session or a lot.")
    if trend not in TRENDS:
        raise InputError(f"A trend is drawn against {' or '.join(TRENDS)}, not {trend!r}.")
    kind: Literal["run", "cell", "session", "lot"]
    record, not_run, history, in_full, cells = None, [], [], [], {}
    if session is not None:
        record = archive.sessions.get(session)
        kind, name = "session", record.name
        runs, not_run = archive.session_runs(session), _not_run(record)
        in_full = sorted(filter(has_figures, runs), key=lambda run: natural_order(run.serial))
    elif lot is not None:
        lots = [lot] if isinstance(lot, str) else list(dict.fromkeys(lot))
        cells = _of_lots(archive, lots)
        kind, name, histories = "lot", ", ".join(lots), (each.history for each in cells.values())
        runs = list(heapq.merge(*histories, key=lambda run: run.started_at))
    elif run_id is not None:
        run = archive.run(run_id)
        kind, name, runs, in_full = "run", run.serial, [run], [run]
        history = [each for each in archive.history(run.serial) if each.simulated == run.simulated]
    else:
        runs = history = archive.history(serial or "")
        origins = sorted({run.simulated for run in runs})
        kind, name, in_full = "cell", runs[0].serial, [standing(runs, (), e).run for e in origins]
    if not details or (summary and kind != "run") or len(in_full) > MAX_DETAILS:
        in_full = []
    references = {run.id: run for run in runs}
    wanted = {each for run in runs for each in run.reference_ids} - references.keys()
    references |= {each: archive.run(each) for each in wanted}
    shown = [_detail(archive, run) for run in in_full]
    summary = kind == "lot" or (summary and kind == "session")
    cells = cells if kind == "lot" else _of_runs(archive, runs, alone=kind == "session")
    with archive.database.read() as connection:
        entries = {key: cell_list.entry(connection, cells[key]) for key in cells if summary}
    about = history, record, not_run, summary, trend, cells, entries
    found = ReportSubject(kind, name, runs, references, shown, *about)
    with_sweeps = details and (bool(shown) if kind == "cell" else found.is_study)
    return replace(found, sweeps=whole_cycles(archive, runs)) if with_sweeps else found


def _of_lots(archive: Archive, lots: list[str]) -> dict[str, CellStanding]:
    """Their cells. One that went from one of these lots to another stands as it does now."""
    found = [each for lot in lots for each in archive.lot_cells(lot, with_former=True)]
    return {each.serial: each for each in sorted(found, key=lambda each: each.now_in is None)}


def _of_runs(archive: Archive, runs: list[RunRecord], *, alone: bool) -> dict[str, CellStanding]:
    """The cells of these runs. If `alone`, each stands in its own lot by these runs only."""
    by_cell: dict[str, list[RunRecord]] = {}
    for run in runs:
        by_cell.setdefault(serial_key(run.serial), []).append(run)
    with archive.database.read() as connection:
        cells = of_cells(connection, by_cell)
    return {
        cell.serial: replace(standing(by_cell[key]), lot=cell.lot) if alone else cell
        for key, cell in cells.items()
    }


def has_figures(run: RunRecord) -> bool:
    """Whether a run says how healthy its cell is. A reference is only what that is relative to."""
    return KINDS[run.kind].graded and bool(run.result or run.capacity)


def _detail(archive: Archive, run: RunRecord) -> Detail:
    has_curves = run.result is not None and run.result.curves is not None
    trace = None if has_curves else archive.trace(run.id)
    samples = archive.samples(run.id) if run.capacity and run.source is None else []
    phases = _CHARGE if run.protocol.arrival else _DISCHARGE
    return Detail(run, archive.results(run.id), trace, _part(samples, phases))


def _part(samples: list[Sample], phases: tuple[Phase, ...]) -> Trace | None:
    measuring = [(s.time_s, s.current_a, s.voltage_v) for s in samples if s.phase in phases]
    rows = np.array(measuring).reshape(-1, 3)
    time_s, current_a, voltage_v = rows[np.isfinite(rows).all(axis=1)].T
    return Trace(time_s, current_a, voltage_v) if len(time_s) > 1 else None


def _not_run(session: SessionRecord) -> list[CellRun]:
    fields = ("serial", "kind", "outcome", "reason", "channel", "simulated", "output_confirmed_off")
    return [
        CellRun(session=session.id, **{name: step[name] for name in fields if name in step})
        for step in session.steps.values()
        if "outcome" in step and not step.get("run_id")
    ]
