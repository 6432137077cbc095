"""How one run of a cell came out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from station.results.findings import Finding, doubt, note
from station.results.grading import Grade, spell_soh
from station.results.old_sentences import as_findings
from station.traces.kinds import KINDS
from station.traces.samples import Kind

if TYPE_CHECKING:
    from station.archive import RunRecord
    from station.results.result import Result

FAULT_LEAVING = note(
    "leaving_fault", "The fault came on the way to its leaving charge. The measurement is whole."
)


@dataclass(frozen=True)
class CellRun:
    """A reference, test, capacity or voltage reading. `reason` says why, if it went wrong.

    `outcome` is `completed`, `stopped` by the operator, `fault` of the station, or `refused` before
    any current flowed. A session also has `skipped`, and a history `running` and `interrupted`.
    A cell that is unfit to run is `rejected`. `voltage_v` is its voltage on arrival.
    `run_id` is None where nothing reached the archive, and `grade` where no limits were set.
    `doubts` say why a reference does not look like a new cell's; one that is `held_back` for them
    is not in force. `warnings` are about the run itself, and `withdrawn` is the reason given.
    """

    serial: str
    kind: Kind
    outcome: str
    reason: str = ""
    run_id: str | None = None
    started_at: str | None = None
    channel: str | None = None
    session: str | None = None
    protocol: str | None = None
    type_reference: str | None = None
    simulated: bool = False
    is_reference: bool = False
    output_confirmed_off: bool = True
    result: Result | None = None
    grade: Grade | None = None
    duration_s: float | None = None
    first_result_s: float | None = None
    left_at_soc: float | None = None
    measured_capacity_ah: float | None = None
    measured_energy_wh: float | None = None
    measured_soh_percent: float | None = None
    doubts: tuple[str, ...] = ()
    held_back: bool = False
    warnings: tuple[str, ...] = ()
    lot: str | None = None
    cycles: int | None = None
    note: str | None = None
    withdrawn: str | None = None
    voltage_v: float | None = None
    leaving_v: float | None = None
    peak_temperature_c: float | None = None
    self_discharge_mv_per_day: float | None = None

    @classmethod
    def of(cls, record: RunRecord) -> CellRun:
        """A run as the archive holds it."""
        return cls(
            serial=record.serial,
            kind=record.kind,
            outcome=str(record.outcome),
            reason=record.reason,
            run_id=record.id,
            started_at=record.started_at.isoformat(timespec="seconds"),
            channel=record.channel,
            session=record.session,
            protocol=record.protocol.name,
            type_reference=record.type_reference,
            simulated=record.simulated,
            is_reference=record.is_reference,
            output_confirmed_off=record.output_confirmed_off is not False,
            result=record.result,
            grade=Grade.from_dict(record.grade) if record.grade else None,
            duration_s=record.duration_s,
            first_result_s=record.first_result_s,
            left_at_soc=record.left_at_soc,
            measured_capacity_ah=record.capacity.capacity_ah if record.capacity else None,
            measured_energy_wh=record.capacity.energy_wh if record.capacity else None,
            measured_soh_percent=record.measured_soh_percent,
            doubts=record.doubts,
            held_back=record.held_back,
            warnings=record.warnings,
            lot=record.lot,
            cycles=record.cycles,
            note=record.note,
            withdrawn=record.withdrawn.reason if record.withdrawn else None,
            voltage_v=record.arrival_v,
            leaving_v=record.leaving_v,
            peak_temperature_c=record.peak_temperature_c,
            self_discharge_mv_per_day=record.self_discharge_mv_per_day,
        )

    @property
    def succeeded(self) -> bool:
        """Whether the station did its job. That says nothing of the cell's health."""
        if self.outcome != "completed" or not self.output_confirmed_off:
            return False
        if any(each.code == FAULT_LEAVING.code for each in as_findings(self.warnings)):
            return False
        if KINDS[self.kind].estimated:
            return self.result is not None
        return self.is_reference or not self.reason  # another bench's may have been first

    @property
    def measured_soh_text(self) -> str:
        """The measured SOH as it is shown: never rounded onto one of its grade's limits."""
        return spell_soh(self.measured_soh_percent, self.grade.limits if self.grade else None)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The result's findings, the run's own, and the doubts about a reference."""
        of_result = self.result.findings if self.result else ()
        doubts = (doubt("unlike_new", text) for text in self.doubts)
        return tuple(dict.fromkeys((*of_result, *as_findings(self.warnings), *doubts)))

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, with the result's fields at the top level.

        `warnings` holds the result's, and then the run's own.
        """
        data = {**vars(self), "grade": self.grade.to_dict() if self.grade else None}
        del data["result"]
        warnings = [*(self.result.warnings if self.result else ()), *self.warnings]
        lists = {
            "doubts": list(map(str, self.doubts)),
            "warnings": list(dict.fromkeys(map(str, warnings))),
            "findings": [each.to_dict() for each in self.findings],
        }
        return data | (self.result.to_dict() if self.result else {}) | lists
