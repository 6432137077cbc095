"""What the archive gives back."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, fields
from datetime import datetime
from typing import Any

from drivers import Identity
from protocols import Protocol
from station.model import CellType
from station.results.result import Result
from station.traces.samples import Kind, Outcome


@dataclass(frozen=True)
class RunRecord:
    """A run, with its latest result and the grade given to that result.

    `is_reference` marks the reference in force and `superseded` one that used to be. `source` is
    the file that an imported run came from. What only the end tells is None while a run is live.
    """

    id: str
    serial: str
    kind: Kind
    outcome: Outcome
    reason: str
    simulated: bool
    started_at: datetime
    ended_at: datetime | None
    protocol: Protocol = field(repr=False)
    cell: CellType = field(repr=False)
    instruments: dict[str, Identity]
    operator: str
    bench: str
    channel: str
    software_version: str
    session: str | None
    step: str | None
    source: str | None
    reference_ids: tuple[str, ...]
    type_reference: str | None
    is_reference: bool
    superseded: bool
    output_confirmed_off: bool | None
    excitation_start_s: float | None
    sample_count: int | None
    result: Result | None
    grade: dict[str, Any] | None

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON. The protocol and the cell type appear by name."""
        return {f.name: getattr(self, f.name) for f in fields(self)} | {
            "outcome": self.outcome.value,
            "started_at": self.started_at.isoformat(timespec="seconds"),
            "ended_at": self.ended_at and self.ended_at.isoformat(timespec="seconds"),
            "protocol": self.protocol.name,
            "protocol_hash": self.protocol.content_hash,
            "cell": self.cell.name,
            "instruments": {role: asdict(unit) for role, unit in self.instruments.items()},
            "reference_ids": list(self.reference_ids),
            "result": self.result and self.result.to_dict(),
        }


@dataclass(frozen=True)
class ResultRecord:
    """One estimate of a run, with the cell type that it assumed."""

    id: str
    created_at: datetime
    software_version: str
    cell: CellType = field(repr=False)
    result: Result
    grade: dict[str, Any] | None


@dataclass(frozen=True)
class CellSummary:
    """A cell in a search. `last_test` is its latest run that has a result."""

    serial: str
    run_count: int
    has_reference: bool
    last_run: RunRecord
    last_test: RunRecord | None


@dataclass(frozen=True)
class TypeReference:
    """Several new cells' references, standing in for cells that have none of their own."""

    name: str
    simulated: bool
    created_at: datetime
    runs: tuple[RunRecord, ...]


@dataclass(frozen=True)
class SessionRecord:
    """Work that can be resumed. `steps` holds what was last recorded for each step."""

    id: str
    name: str
    fingerprint: str
    started_at: datetime
    finished_at: datetime | None
    operator: str
    bench: str
    details: dict[str, Any]
    steps: dict[str, dict[str, Any]]
