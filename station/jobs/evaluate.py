"""The one path from a recorded test to its stored result and grade."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from drivers import Identity
from protocols import Protocol
from station.archive import Archive, RunRecord
from station.archive.queries import get_run
from station.archive.results import add_result, check_estimable
from station.errors import InputError
from station.jobs.baseline import Baseline, choose_learned
from station.jobs.doubts import carried_doubts
from station.jobs.grading import grade_measurements, grade_run
from station.jobs.options import Options
from station.results.findings import Finding, note
from station.results.result import Method, Result
from station.traces.trace import Trace


def estimate_traces(reference: Trace | Sequence[Trace], test: Trace, **options: Any) -> Result:
    """The estimator, imported only in the process that runs it."""
    from station import estimation

    return estimation.estimate(reference, test, **options)


def measured_part(archive: Archive, run: RunRecord) -> Trace:
    """A run's trace without the move to its leaving charge."""
    trace = archive.trace(run.id)
    end_s = run.excitation_end_s
    return trace if end_s is None else trace.rows(trace.time_s <= end_s)


@dataclass(frozen=True)
class Evaluation:
    """How one test is to be estimated and graded: by the `method` and `limits` of the options.

    `estimator` has the arguments of `station.estimation.estimate`, and may work in another process.
    """

    archive: Archive
    baseline: Baseline
    options: Options
    estimator: Callable[..., Result] = estimate_traces

    @classmethod
    def for_run(
        cls,
        archive: Archive,
        run: RunRecord,
        options: Options,
        estimator: Callable[..., Result] = estimate_traces,
    ) -> Evaluation:
        """That of an archived test. `options.cell` stands in for the run's own cell type."""
        check_estimable(run)
        return cls(archive, cls.baseline_of(archive, run, options), options, estimator)

    @staticmethod
    def baseline_of(archive: Archive, run: RunRecord, options: Options) -> Baseline:
        """What an archived test is compared with."""
        references = tuple(archive.run(each) for each in run.reference_ids)
        baseline = Baseline(options.cell or run.cell, run.protocol, references)
        learned = choose_learned(archive, run.simulated, baseline, options)
        if not references and (learned is None or learned.has_references):
            raise InputError(
                f"Run {run.id} has no reference, so it needs the robust method and a file that "
                "was learned from cells with none (--learned)."
            )
        return replace(baseline, learned=learned)

    @property
    def _references(self) -> tuple[RunRecord, ...]:
        learned = self.baseline.learned
        return self.baseline.references if learned is None or learned.has_references else ()

    @cached_property
    def compared_with(self) -> tuple[list[Trace], list[Finding]]:
        """The references' traces and their doubts: all that an estimate needs of the archive."""
        traces = [measured_part(self.archive, each) for each in self._references]
        return traces, carried_doubts(self.archive, self._references)

    def of_trace(
        self, trace: Trace, instruments: Mapping[str, Identity], *, protocol: Protocol | None = None
    ) -> Result:
        """Estimate a trace that need not be in the archive. Nothing is stored.

        `protocol` is given where the station itself ran it. A file only claims its protocol.
        """
        learned, units, references = self.baseline.learned, _units(instruments), self._references
        traces, carried = self.compared_with
        replayed = (
            protocol is not None
            and not protocol.arrival
            and all(
                each.source is None and each.protocol.content_hash == protocol.content_hash
                for each in references
            )
        )
        result = self.estimator(
            traces[0] if len(traces) == 1 else traces,
            trace,
            cell=self.baseline.cell,
            method=self.options.method,
            other_instruments=any(_units(each.instruments) != units for each in references),
            same_protocol=replayed and bool(references),
            learned=learned,
        )
        return result.adding(*carried)

    def of_run(self, run: RunRecord) -> Result:
        """Estimate an archived test. Nothing is stored."""
        protocol = run.protocol if run.source is None else None
        return self.of_trace(measured_part(self.archive, run), run.instruments, protocol=protocol)

    def store(self, run: RunRecord, result: Result, session: str | None = None) -> RunRecord:
        """Add a result and its grade to the run. A capacity that the run measured settles that."""
        baseline = self.baseline
        result = result.adding(*_misdated(run, baseline.references))
        with self.archive.database.write() as connection:
            now = get_run(connection, run.id)
            if set(now.reference_ids) != {each.id for each in baseline.references}:
                raise InputError(f"Run {run.id} was moved to cell {now.serial!r} meanwhile.")
            add_result(connection, now, result, baseline.cell, session, baseline.learned)
            stored = grade_run(connection, run.id, self.options.limits)
            grade_measurements(connection, now.serial)
            return stored


def estimate_run(
    archive: Archive,
    run_id: str,
    method: Method = "robust",
    *,
    estimator: Callable[..., Result] = estimate_traces,
    grade: Callable[[Result], Mapping[str, Any] | None] | None = None,
) -> Result:
    """Estimate an archived test and add the result. `grade` can give a grade of its own to it."""
    run = archive.run(run_id)
    evaluation = Evaluation.for_run(archive, run, Options(method=method), estimator)
    evaluation.store(run, result := evaluation.of_run(run))
    if grade and (verdict := grade(result)):
        archive.add_grade(run_id, verdict)
    return result


def _misdated(run: RunRecord, references: Sequence[RunRecord]) -> list[Finding]:
    """A warning for an imported test that is dated before its cell's own reference."""
    if run.source is None or run.type_reference or not references:
        return []
    tested, referenced = (each.started_at.astimezone().date() for each in (run, references[0]))
    if tested >= referenced:
        return []
    text = (
        f"This test is dated {tested}, before its reference of {referenced}. Check both dates, "
        "and that the two files were not swapped."
    )
    return [note("misdated", text)]


def _units(instruments: Mapping[str, Identity]) -> dict[str, tuple[str, str, str]]:
    """Which unit had each role. New firmware does not make it another."""
    return {role: (u.maker, u.model, u.serial) for role, u in instruments.items()}
