"""Estimates from traces and files, with no bench and no archive."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from protocols.errors import InputError, suggestion
from station.model import CellType, load_cell_type
from station.result import Method, Result
from station.trace import Trace

if TYPE_CHECKING:
    from station.files.options import ReadOptions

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
    traces = [as_trace(source) for source in sources]
    baseline = traces[0] if len(traces) == 1 else traces
    return estimate_traces(baseline, as_trace(test), cell=load_cell_type(cell), method=method)


def estimate_traces(reference: Trace | Sequence[Trace], test: Trace, **options: Any) -> Result:
    """The estimator, imported only in the process that runs it."""
    from station import estimation

    return estimation.estimate(reference, test, **options)


def as_trace(source: TraceLike, options: ReadOptions | None = None) -> Trace:
    """The trace itself, or the excitation in this file."""
    if isinstance(source, Trace):
        return source
    from station.files import read_excitation

    return read_excitation(Path(source), options)


def check_method(method: str) -> None:
    """Refuse a name that is not an estimator's."""
    if method not in (methods := get_args(Method)):
        raise InputError(
            f"There is no method {method!r}.{suggestion(method, methods)} "
            f"Choose one of {', '.join(methods)}."
        )
