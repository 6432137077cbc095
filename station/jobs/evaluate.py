"""Estimating a stored test."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from station.archive.archive import Archive
from station.archive.records import RunRecord
from station.archive.results import check_estimable
from station.files.estimate import estimate_traces
from station.model import CellType
from station.results.result import Method, Result


def estimate_run(
    archive: Archive,
    run_id: str,
    method: Method = "robust",
    *,
    estimator: Callable[..., Result] = estimate_traces,
    grade: Callable[[Result], Mapping[str, Any] | None] | None = None,
) -> Result:
    """Estimate a test against the references that it was taken for, and add the result.

    `estimator` stands in for `station.estimation.estimate`. `grade` gives what to store with it.
    """
    result = compute_result(archive, run_id, method, estimator=estimator)
    archive.add_result(run_id, result, grade=grade(result) if grade else None)
    return result


def compute_result(
    archive: Archive,
    run_id: str,
    method: Method = "robust",
    cell: CellType | None = None,
    estimator: Callable[..., Result] = estimate_traces,
) -> Result:
    """The estimate alone, for the run's own cell type or for `cell`. Nothing is stored."""
    run = archive.run(run_id)
    check_estimable(run)
    references = [archive.run(each) for each in run.reference_ids]
    traces = [archive.trace(reference.id) for reference in references]
    return estimator(
        traces[0] if len(traces) == 1 else traces,
        archive.trace(run_id),
        cell=cell or run.cell,
        method=method,
        other_instruments=any(_units(reference) != _units(run) for reference in references),
        same_protocol=all(_replayed(reference, run) for reference in references),
    )


def _replayed(reference: RunRecord, run: RunRecord) -> bool:
    """Whether the station itself ran both under one protocol. A file only claims its protocol."""
    imported = reference.source is not None or run.source is not None
    return not imported and reference.protocol.content_hash == run.protocol.content_hash


def _units(run: RunRecord) -> dict[str, tuple[str, str, str]]:
    """Which unit had each role. New firmware does not make it another."""
    return {role: (u.maker, u.model, u.serial) for role, u in run.instruments.items()}
