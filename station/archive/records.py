"""What the archive gives back."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, fields
from datetime import datetime
from typing import Any

from drivers import Identity
from protocols import Protocol
from station.model import CellType
from station.results.result import Result
from station.traces.samples import Capacity, Kind, Outcome


@dataclass(frozen=True)
class Amendment:
    """A later entry on a run: it was `withdrawn`, `accepted`, or `corrected` from `old_serial`."""

    kind: str
    created_at: datetime
    operator: str
    reason: str
    old_serial: str | None = None

    def __str__(self) -> str:
        what = f"Serial corrected from {self.old_serial}" if self.old_serial else self.kind.title()
        day = f"{self.created_at.astimezone():%Y-%m-%d}"
        return f"{what} by {self.operator} on {day}: {self.reason.rstrip('.')}."


@dataclass(frozen=True)
class CellEvent:
    """Something that happened to a cell. `turn` orders it among the cell's runs."""

    kind: str
    turn: str
    created_at: datetime
    operator: str
    details: dict[str, Any]

    def __str__(self) -> str:
        details = self.details
        if self.kind == "packed":
            what = f"Put in pack {details['name']}" if details else "Taken out of its pack"
        elif "lot" in details:
            what = f"Put in lot {details['lot']}" if details["lot"] else "Taken out of its lot"
        else:
            what = "Given new limits"
        was = f" Its grade had been {details['was']}." if details.get("was") else ""
        return f"{what} by {self.operator} on {self.created_at.astimezone():%Y-%m-%d}.{was}"


@dataclass(frozen=True)
class RunRecord:
    """A run, with its latest result and the grade given to that result.

    `is_reference` marks the reference in force, `superseded` one that used to be, and `held_back`
    a completed one that never was. `source` is the file that an imported run came from. What only
    the end tells is None while a run is live. `new_capacity_ah` is what a measured SOH is relative
    to, where that is not the nominal capacity. If the run or one of its references is withdrawn,
    `result` is unreliable and `grade` ungraded; `Archive.results` gives both as they were stored.
    The same holds for a result that is `outdated`, as its learned file rests on a mended run.

    `turn` orders runs as they were entered. `limits` are those of its latest grade, or else those
    that it was started with. `grade_rests_on` is the result, of this run or another, that the grade
    of a measured capacity took other quantities from.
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
    lot: str | None = None
    cycles: int | None = None
    note: str | None = None
    duration_s: float | None = None
    first_result_s: float | None = None
    left_at_soc: float | None = None
    excitation_end_s: float | None = None
    warnings: tuple[str, ...] = ()
    capacity: Capacity | None = None
    new_capacity_ah: float | None = None
    doubts: tuple[str, ...] = ()
    held_back: bool = False
    amendments: tuple[Amendment, ...] = ()
    reference_withdrawn: bool = False
    outdated: bool = False
    turn: str = ""
    limits: dict[str, Any] | None = None
    result_id: str | None = None
    grade_rests_on: str | None = None
    arrival_v: float | None = None
    leaving_v: float | None = None
    peak_temperature_c: float | None = None
    days_passed: float | None = None
    self_discharge_mv_per_day: float | None = None

    @property
    def withdrawn(self) -> Amendment | None:
        """The entry that took the run out of use."""
        return next((each for each in self.amendments if each.kind == "withdrawn"), None)

    @property
    def in_use(self) -> bool:
        """Whether the run completed and has not been withdrawn."""
        return self.outcome == Outcome.COMPLETED and not self.withdrawn

    @property
    def has_figures(self) -> bool:
        """Whether the run has a result or a capacity, and has not been withdrawn."""
        return bool(self.capacity or self.result) and not self.withdrawn

    @property
    def rejects(self) -> bool:
        """Whether the run found its cell unfit, and has not been withdrawn."""
        return self.outcome == Outcome.REJECTED and not self.withdrawn

    @property
    def measured_elsewhere(self) -> bool:
        """Whether this is only a figure from other equipment, with no protocol and no samples."""
        return self.source is not None and self.sample_count == 0

    @property
    def measured_soh_percent(self) -> float | None:
        """The measured capacity, relative to the references' or else to the nominal one."""
        if self.capacity is None or self.withdrawn or self.reference_withdrawn:
            return None
        new_ah = self.new_capacity_ah or self.cell.nominal_capacity_ah
        return round(100 * self.capacity.capacity_ah / new_ah, 9)  # so that 80 % is not just under

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON. The protocol and the cell type appear by name."""
        return {f.name: getattr(self, f.name) for f in fields(self)} | {
            "outcome": self.outcome.value,
            "started_at": self.started_at.isoformat(timespec="seconds"),
            "ended_at": self.ended_at and self.ended_at.isoformat(timespec="seconds"),
            "protocol": self.protocol.name,
            "protocol_hash": None if self.measured_elsewhere else self.protocol.content_hash,
            "cell": self.cell.name,
            "instruments": {role: asdict(unit) for role, unit in self.instruments.items()},
            "reference_ids": list(self.reference_ids),
            "result": self.result and self.result.to_dict(),
            "warnings": list(map(str, self.warnings)),
            "capacity": self.capacity and asdict(self.capacity),
            "doubts": list(self.doubts),
            "amendments": [str(each) for each in self.amendments],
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
    learned_id: str | None = None


@dataclass(frozen=True)
class LearnedRecord:
    """A learned file that the archive keeps. Tests of its cell type use the `current` one.

    One is `outdated` once a run that it was learned from has been withdrawn or moved. `run_ids` are
    those runs, and are empty where that was not recorded.
    """

    id: str
    name: str
    cell_name: str
    simulated: bool
    created_at: datetime
    operator: str
    current: bool
    outdated: bool = False
    run_ids: tuple[str, ...] = ()


@dataclass(frozen=True)
class CellEntry:
    """A cell in the list. `run_id` and `date` are of its latest run with a result or a capacity.

    A figure that may not be acted on is None. `measured` says that the capacity is no estimate.
    """

    serial: str
    soh_percent: float | None
    capacity_ah: float | None
    measured: bool
    resistance_ohm: float | None
    bin: str | None
    verdict: str | None
    lot: str | None
    cycles: int | None
    date: datetime
    run_id: str
    run_count: int
    has_reference: bool
    simulated: bool
    pack: str | None = None

    @property
    def grade(self) -> str:
        """Its bin or else its verdict, as lists and labels show it."""
        return f"Bin {self.bin}" if self.bin else (self.verdict or "").capitalize()

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON."""
        return vars(self) | {"date": self.date.isoformat(timespec="seconds")}


@dataclass(frozen=True)
class CellPage:
    """Part of the list of cells. `total` counts all that met the filter."""

    cells: list[CellEntry]
    total: int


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
