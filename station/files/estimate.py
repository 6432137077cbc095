"""Estimates from traces and files, with no bench and no archive."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args

from protocols.errors import InputError, suggestion
from station.model import CellType, load_cell_type
from station.results.result import Method, Result
from station.traces.trace import Trace

TraceLike = Trace | str | Path


def estimate(
    reference: TraceLike | Sequence[TraceLike],
    test: TraceLike,
    *,
    cell: CellType | str | Path | None = None,
    method: Method = "robust",
) -> Result:
    """A cell's health from a test and the same excitation of that cell when new.

    Several references, each of another new cell, stand for the type where the cell has none.
    """
    check_method(method)
    sources = [reference] if isinstance(reference, Trace | str | Path) else list(reference)
    if not sources:
        raise InputError("Give at least one reference.")
    cell = load_cell_type(cell)
    traces = [_as_trace(source, cell) for source in sources]
    if len({trace.voltage_v.tobytes() for trace in traces}) < len(traces):
        raise InputError("Two references hold the same data. Give each new cell's once.")
    baseline = traces[0] if len(traces) == 1 else traces
    return estimate_traces(baseline, _as_trace(test, cell), cell=cell, method=method)


def estimate_traces(reference: Trace | Sequence[Trace], test: Trace, **options: Any) -> Result:
    """The estimator, imported only in the process that runs it."""
    from station import estimation

    return estimation.estimate(reference, test, **options)


def _as_trace(source: TraceLike, cell: CellType) -> Trace:
    if isinstance(source, Trace):
        return source
    from station.files import read_excitation

    return read_excitation(source, cell=cell)


def check_method(method: str) -> None:
    """Refuse a name that is not an estimator's."""
    if method not in (methods := get_args(Method)):
        raise InputError(
            f"There is no method {method!r}.{suggestion(method, methods)} "
            f"Choose one of {', '.join(methods)}."
        )
