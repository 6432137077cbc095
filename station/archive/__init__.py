"""Cells, runs, traces and results, kept in a folder or on a PostgreSQL server."""

from station.archive.archive import Archive
from station.archive.estimates import estimate_run
from station.archive.records import (
    CellSummary,
    Kind,
    ResultRecord,
    RunRecord,
    SessionRecord,
    TypeReference,
)
from station.archive.writer import DeliveryPending, ReferenceTaken, RunWriter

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
