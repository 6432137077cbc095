"""Estimates from traces and files, with no bench and no archive."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from station import estimation
from station.errors import InputError
from station.estimation.methods import check_request
from station.files.logs.traces import read_excitation
from station.learning import Learned, load_learned
from station.model import CellType, load_cell_type
from station.results.result import Method, Result
from station.traces.trace import Trace

TraceLike = Trace | str | Path


def estimate(
    reference: TraceLike | Sequence[TraceLike] | None,
    test: TraceLike,
    *,
    cell: CellType | str | Path | None = None,
    method: Method = "robust",
    learned: Learned | str | Path | None = None,
) -> Result:
    """A cell's health from any stretch of its log, and a log of that cell when new.

    Several references, each of another new cell, stand for the type where the cell has none.
    `learned` is a file from `station learn`. If its checks had no reference, give None.
    """
    sources = [reference] if isinstance(reference, Trace | str | Path) else list(reference or ())
    cell = load_cell_type(cell)
    learned = load_learned(learned) if isinstance(learned, str | Path) else learned
    check_request(method, bool(sources), cell, learned)
    traces = [_as_trace(source, cell) for source in sources]
    if len({trace.voltage_v.tobytes() for trace in traces}) < len(traces):
        raise InputError("Two references hold the same data. Give each new cell's once.")
    baseline = traces[0] if len(traces) == 1 else traces
    return estimation.estimate(
        baseline, _as_trace(test, cell), cell=cell, method=method, learned=learned
    )


def _as_trace(source: TraceLike, cell: CellType) -> Trace:
    if isinstance(source, Trace):
        return source
    return read_excitation(source, cell=cell)
