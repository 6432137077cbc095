"""Cells, runs, traces and results, kept in a folder or on a PostgreSQL server."""

from importlib import import_module
from typing import Any

from station.archive.archive import Archive
from station.archive.records import (
    CellSummary,
    ResultRecord,
    RunRecord,
    SessionRecord,
    TypeReference,
)
from station.archive.writer import DeliveryPending, ReferenceTaken, RunWriter
from station.traces.samples import Kind

__all__ = [
    "Archive",
    "CellSummary",
    "DeliveryPending",
    "Kind",
    "ReferenceTaken",
    "ResultRecord",
    "RunRecord",
    "RunWriter",
    "SessionRecord",
    "TypeReference",
    "estimate_run",
]


def __getattr__(name: str) -> Any:
    """`estimate_run` was released under this package, and lives in `station.jobs.evaluate`."""
    if name != "estimate_run":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("station.jobs.evaluate").estimate_run
