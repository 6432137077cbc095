"""The one path from a recorded test to its stored result and grade."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from drivers import Identity
from station.archive import Archive, RunRecord
from station.archive.results import check_estimable
from station.model import CellType
from station.results.grading import LimitsLike, grade
from station.results.result import Method, Result
from station.traces.trace import Trace


def estimate_traces(reference: Trace | Sequence[Trace], test: Trace, **options: Any) -> Result:
    """The estimator, imported only in the process that runs it."""
    from station import estimation

    return estimation.estimate(reference, test, **options)


@dataclass(frozen=True)
class Evaluation:
    """How tests are to be estimated and graded.

    `cell` stands in for each run's own cell type. `estimator` has the arguments of
    `station.estimation.estimate`, and may do the work in another process.
    """

    archive: Archive
    method: Method = "robust"
    limits: LimitsLike | None = None
    cell: CellType | None = None
    estimator: Callable[..., Result] = estimate_traces

    def of_trace(
        self,
        trace: Trace,
        references: Sequence[RunRecord],
        cell: CellType,
        instruments: Mapping[str, Identity],
        *,
        same_protocol: bool = False,
    ) -> Result:
        """Estimate a trace that need not be in the archive. Nothing is stored."""
        traces = [self.archive.trace(reference.id) for reference in references]
        units = _units(instruments)
        return self.estimator(
            traces[0] if len(traces) == 1 else traces,
            trace,
            cell=self.cell or cell,
            method=self.method,
            other_instruments=any(_units(each.instruments) != units for each in references),
            same_protocol=same_protocol,
        )

    def of_run(self, run_id: str) -> Result:
        """Estimate an archived test against the references it was taken for. Nothing is stored."""
        archive = self.archive
        run = archive.run(run_id)
        check_estimable(run)
        references = [archive.run(each) for each in run.reference_ids]
        replayed = all(_replayed(reference, run) for reference in references)
        return self.of_trace(
            archive.trace(run_id), references, run.cell, run.instruments, same_protocol=replayed
        )

    def store(self, run_id: str, result: Result, session: str | None = None) -> RunRecord:
        """Grade a result, and add both to the run."""
        verdict = grade(result, self.limits).to_dict() if self.limits else None
        return self.archive.add_result(
            run_id, result, grade=verdict, cell=self.cell, session=session
        )


def estimate_run(
    archive: Archive,
    run_id: str,
    method: Method = "robust",
    *,
    estimator: Callable[..., Result] = estimate_traces,
    grade: Callable[[Result], Mapping[str, Any] | None] | None = None,
) -> Result:
    """Estimate an archived test and add the result. `grade` gives what to store with it."""
    result = Evaluation(archive, method, estimator=estimator).of_run(run_id)
    archive.add_result(run_id, result, grade=grade(result) if grade else None)
    return result


def _replayed(reference: RunRecord, run: RunRecord) -> bool:
    """Whether the station itself ran both under one protocol. A file only claims its protocol."""
    imported = reference.source is not None or run.source is not None
    return not imported and reference.protocol.content_hash == run.protocol.content_hash


def _units(instruments: Mapping[str, Identity]) -> dict[str, tuple[str, str, str]]:
    """Which unit had each role. New firmware does not make it another."""
    return {role: (u.maker, u.model, u.serial) for role, u in instruments.items()}
