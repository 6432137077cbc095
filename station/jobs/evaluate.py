"""The one path from a recorded test to its stored result and grade."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from drivers import Identity
from protocols import Protocol
from station.archive import Archive, RunRecord
from station.archive.results import check_estimable
from station.errors import InputError
from station.jobs.baseline import Baseline, choose_learned
from station.jobs.doubts import carried_doubts
from station.jobs.options import Options
from station.results.findings import Finding, note
from station.results.grading import grade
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
        references = tuple(archive.run(each) for each in run.reference_ids)
        baseline = Baseline(options.cell or run.cell, run.protocol, references)
        learned = choose_learned(archive, run.simulated, baseline, options)
        if not references and (learned is None or learned.has_references):
            raise InputError(
                f"Run {run.id} has no reference, so it needs the robust method and a file that "
                "was learned from cells with none (--learned)."
            )
        return cls(archive, replace(baseline, learned=learned), options, estimator)

    def of_trace(
        self, trace: Trace, instruments: Mapping[str, Identity], *, protocol: Protocol | None = None
    ) -> Result:
        """Estimate a trace that need not be in the archive. Nothing is stored.

        `protocol` is given where the station itself ran it. A file only claims its protocol.
        """
        learned, units = self.baseline.learned, _units(instruments)
        references = self.baseline.references if learned is None or learned.has_references else ()
        traces = [measured_part(self.archive, each) for each in references]
        replayed = protocol is not None and all(
            each.source is None and each.protocol.content_hash == protocol.content_hash
            for each in references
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
        return result.adding(*carried_doubts(self.archive, references))

    def of_run(self, run: RunRecord) -> Result:
        """Estimate an archived test. Nothing is stored."""
        protocol = run.protocol if run.source is None else None
        return self.of_trace(measured_part(self.archive, run), run.instruments, protocol=protocol)

    def store(self, run: RunRecord, result: Result, session: str | None = None) -> RunRecord:
        """Add a result and its grade to the run. A capacity that the run measured settles that."""
        limits, baseline = self.options.limits, self.baseline
        result = result.adding(*_misdated(run, baseline.references))
        stored = self.archive.add_result(
            run.id,
            result,
            grade=grade(result, limits).to_dict() if limits else None,
            cell=baseline.cell,
            session=session,
            learned=baseline.learned,
        )
        return self.archive.settle(run.id, limits) if limits and run.capacity else stored


def estimate_run(
    archive: Archive,
    run_id: str,
    method: Method = "robust",
    *,
    estimator: Callable[..., Result] = estimate_traces,
    grade: Callable[[Result], Mapping[str, Any] | None] | None = None,
) -> Result:
    """Estimate an archived test and add the result. `grade` gives what to store with it."""
    run = archive.run(run_id)
    evaluation = Evaluation.for_run(archive, run, Options(method=method), estimator)
    result = evaluation.of_run(run)
    verdict = grade(result) if grade else None
    archive.add_result(run_id, result, grade=verdict, learned=evaluation.baseline.learned)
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
