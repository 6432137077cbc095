"""What a report is about, read from the archive as plain records."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from station.archive import Archive, ResultRecord, RunRecord, SessionRecord
from station.errors import InputError
from station.jobs.cell_run import CellRun
from station.reports.quantities import baseline
from station.serials import serial_key
from station.traces.trace import Trace

MAX_DETAILS = 100


@dataclass(frozen=True)
class Detail:
    """A run to show in full. It has `trace` where no fit gives curves to draw."""

    run: RunRecord
    estimates: list[ResultRecord]
    trace: Trace | None


@dataclass(frozen=True)
class Subject:
    """`runs` are oldest first. `not_run` are a session's steps that never reached the archive.

    `history` is what a trend is drawn from, and `references` what the tests were compared with.
    """

    kind: Literal["run", "cell", "session"]
    name: str
    runs: list[RunRecord]
    references: dict[str, RunRecord]
    details: list[Detail]
    history: list[RunRecord]
    session: SessionRecord | None
    not_run: list[CellRun]

    @property
    def title(self) -> str:
        what = self.runs[0].kind if self.kind == "run" else self.kind
        return f"{what.capitalize()} report: {self.name}"

    @property
    def steps(self) -> list[CellRun]:
        """Everything that was done or left undone, cell by cell."""
        by_cell: dict[str, list[CellRun]] = {}
        for step in (*map(CellRun.of, self.runs), *self.not_run):
            by_cell.setdefault(serial_key(step.serial), []).append(step)
        return [step for key in sorted(by_cell) for step in by_cell[key]]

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

    @property
    def latest(self) -> list[CellRun]:
        """Each cell's last step that was tried, or else the one that was not."""
        last: dict[str, CellRun] = {}
        for step in self.steps:
            before = last.get(key := serial_key(step.serial))
            if before is None or before.succeeded or step.outcome != "skipped":
                last[key] = step
        return list(last.values())


def find_subject(
    archive: Archive,
    *,
    serial: str | None = None,
    run_id: str | None = None,
    session: str | None = None,
    details: bool = True,
) -> Subject:
    """The one cell, run or session that is named. Without `details`, no trace is read."""
    if [serial, run_id, session].count(None) != 2:
        raise InputError("A report is of one thing: give a serial, a run or a session.")
    kind: Literal["run", "cell", "session"]
    record, not_run = None, []
    if session is not None:
        record = archive.sessions.get(session)
        kind, name, history = "session", record.name, []
        runs, not_run = archive.session_runs(session), _not_run(record)
        in_full = [run for run in runs if run.result]
        in_full = sorted(in_full, key=lambda run: run.serial) if len(in_full) <= MAX_DETAILS else []
    elif run_id is not None:
        run = archive.run(run_id)
        kind, name, runs, in_full = "run", run.serial, [run], [run]
        alike = (each for each in archive.history(run.serial) if each.simulated == run.simulated)
        history = [each for each in alike if each.started_at <= run.started_at]
    else:
        runs = history = archive.history(serial or "")
        kind, name, in_full = "cell", runs[0].serial, _newest_of_each_origin(runs)
    wanted = dict.fromkeys(each for run in runs for each in run.reference_ids)
    references = {each: archive.run(each) for each in wanted}
    shown = [_detail(archive, run) for run in in_full if details]
    return Subject(kind, name, runs, references, shown, history, record, not_run)


def _newest_of_each_origin(runs: list[RunRecord]) -> list[RunRecord]:
    """The latest test with a result, or else the latest run: measured first, then simulated."""
    ranked = sorted(runs, key=lambda run: run.result is not None)
    newest = {run.simulated: run for run in ranked}
    return [newest[simulated] for simulated in sorted(newest)]


def _detail(archive: Archive, run: RunRecord) -> Detail:
    has_curves = run.result is not None and run.result.curves is not None
    return Detail(run, archive.results(run.id), None if has_curves else archive.trace(run.id))


def _not_run(session: SessionRecord) -> list[CellRun]:
    fields = ("serial", "kind", "outcome", "reason", "channel", "simulated", "output_confirmed_off")
    return [
        CellRun(session=session.id, **{name: step[name] for name in fields if name in step})
        for step in session.steps.values()
        if "outcome" in step and not step.get("run_id")
    ]
