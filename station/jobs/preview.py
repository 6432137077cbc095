"""What a run is about to do, for the operator to read before any current flows."""

from __future__ import annotations

from dataclasses import dataclass

from station.durations import spell_duration
from station.jobs.request import Request
from station.jobs.resting import READING_S
from station.model.datasheet import sheet_of, sheet_slips
from station.results.reachable import limit_slips
from station.runner import expected_duration_s
from station.traces.kinds import KINDS


@dataclass(frozen=True)
class Preview:
    """The cell type, limits and length of a run, with what its operator should know first.

    The times are for a cell that arrives 30 % charged. An adaptive test shows its first result
    after `expected_s`, and may go on until `longest_s`. `notes` say what was decided for the
    operator, and `warnings` what needs their attention.
    """

    cell_type: str
    protocol: str
    min_voltage_v: float
    max_voltage_v: float
    peak_current_a: float
    expected_s: float
    longest_s: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def remarks(self) -> list[str]:
        """The notes and the warnings, each on a line that says which it is."""
        notes = (f"Note: {each}" for each in self.notes)
        return [*notes, *(f"Warning: {each}" for each in self.warnings)]

    @property
    def text(self) -> str:
        """All but the remarks, in a sentence."""
        if not self.peak_current_a:
            return f"{self.cell_type}: its voltage is read in a few seconds, with no current."
        length = f"about {spell_duration(self.expected_s)}"
        if self.longest_s > self.expected_s:
            length += (
                f" to the first result, or {spell_duration(self.longest_s)} if that stays open"
            )
        return (
            f"{self.cell_type}, protocol {self.protocol}: {self.min_voltage_v:g} to "
            f"{self.max_voltage_v:g} V, up to {self.peak_current_a:.3g} A, {length}."
        )


def preview(request: Request) -> Preview:
    """What this request will do."""
    cell, protocol, leave_at = request.cell, request.protocol, request.leave_at
    if not KINDS[request.kind].drives:
        window = cell.limits.min_voltage_v, cell.limits.max_voltage_v
        return Preview(cell.name, protocol.name, *window, 0, READING_S, READING_S, (), ())
    expected_s = expected_duration_s(
        protocol, cell, first_result=request.adaptive, leave_at=leave_at
    )
    longest_s = min(expected_duration_s(protocol, cell, leave_at=leave_at), request.max_s)
    goes_on = request.limits is not None or request.options.precision is not None
    return Preview(
        cell.name,
        protocol.name,
        cell.limits.min_voltage_v,
        cell.limits.max_voltage_v,
        protocol.peak_current_a(cell.nominal_capacity_ah),
        expected_s,
        max(longest_s, expected_s) if goes_on else expected_s,
        (*request.notes, *_graded_by(request)),
        (*_slips(request), *_warnings(request)),
    )


def _slips(request: Request) -> list[str]:
    """The unlikely figures in the cell type and the limits."""
    cell, limits = request.cell, request.limits
    of_limits = limit_slips(limits, cell.nominal_capacity_ah) if limits else ()
    return [str(slip) for slip in (*sheet_slips(sheet_of(cell)), *of_limits)]


def _graded_by(request: Request) -> list[str]:
    learned = request.baseline.learned
    if learned is None or request.baseline.references:
        return []
    return [f"The cell has no reference, so it is graded by {learned.name!r} alone."]


def _warnings(request: Request) -> list[str]:
    from station.estimation import why_ungradable

    kind, baseline = KINDS[request.kind], request.baseline
    by_model = (kind.estimated or kind.becomes_reference) and baseline.learned is None
    why = why_ungradable(request.cell) if by_model else None
    return [why] if why else []
