"""Judging whether a reference looks like that of a new, well-connected cell of its type."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from station.errors import InputError
from station.jobs.baseline import opening_hash
from station.model.balance import Balance
from station.results.findings import Finding, note
from station.traces.trace import Trace

if TYPE_CHECKING:
    from protocols import Protocol
    from station.archive import Archive, RunRecord
    from station.model import CellType

# What a new cell measures, over the lesser and the greater of its type's rating and model.
NEW_CAPACITY = (0.93, 1.15)
# How far a new cell may lie from the median of its peers: this much, or this many of their
# robust standard deviations where that is more.
PEER_CAPACITY = 0.05
PEER_VOLTAGE_V = 0.025
PEER_DEVIATIONS = 4
MAD_TO_DEVIATION = 1.4826
MAX_PEERS = 12
COMPARED_S = 600.0


@dataclass(frozen=True)
class Specimen:
    """The figures that references are compared by: mean voltage early on, and any capacity."""

    voltage_v: float
    capacity_ah: float | None

    @classmethod
    def of(cls, trace: Trace, protocol: Protocol, capacity_ah: float | None) -> Specimen:
        start_s = trace.excitation_start_s
        if start_s is None:
            start_s = float(trace.time_s[max(int(np.argmax(trace.current_a > 0)) - 1, 0)])
        time_s = start_s + np.linspace(0, min(protocol.duration_s, COMPARED_S), 601)
        return cls(float(np.interp(time_s, trace.time_s, trace.voltage_v).mean()), capacity_ah)

    @classmethod
    def stored(cls, archive: Archive, run: RunRecord) -> Specimen:
        capacity_ah = run.capacity.capacity_ah if run.capacity else None
        return cls.of(archive.trace(run.id), run.protocol, capacity_ah)


def doubts_by_model(trace: Trace, cell: CellType) -> list[str]:
    """The estimator's doubts, imported only in the process that runs it."""
    from station.estimation import reference_doubts

    try:
        return reference_doubts(trace, cell)
    except InputError as error:
        return [str(error)]


def find_peers(
    archive: Archive, protocol: Protocol, cell: CellType, simulated: bool
) -> list[Specimen]:
    """The latest good references of this cell type and protocol."""
    earlier = archive.runs_of_type(
        cell.name, simulated=simulated, kind="reference", limit=4 * MAX_PEERS
    )
    alike = [
        run
        for run in earlier
        if run.is_reference
        and not run.doubts
        and run.cell.nominal_capacity_ah == cell.nominal_capacity_ah
        and opening_hash(run.protocol) == opening_hash(protocol)
    ]
    return [Specimen.stored(archive, run) for run in alike[-MAX_PEERS:]]


def judge_reference(
    peers: Sequence[Specimen],
    trace: Trace,
    protocol: Protocol,
    cell: CellType,
    capacity_ah: float | None,
    by_model: Callable[[Trace, CellType], list[str]] = doubts_by_model,
) -> tuple[str, ...]:
    """Each reason to doubt a reference that is about to be stored."""
    return (
        *_against_rating(capacity_ah, cell),
        *by_model(trace, cell),
        *against_peers(Specimen.of(trace, protocol, capacity_ah), peers),
    )


def may_serve(protocol: Protocol, doubts: Sequence[str], accept: bool) -> bool:
    """Whether a reference takes force. Only one with a whole cycle is held back for its doubts."""
    return accept or not doubts or protocol.cycle is None


def carried_doubts(archive: Archive, references: Sequence[RunRecord]) -> list[Finding]:
    """The warnings that a test gets from its reference, or from the members of a type reference."""
    if len(references) < 2:
        return [
            note(
                "doubted_reference",
                f"The cell's reference was doubted when it was taken. {' '.join(run.doubts)} "
                "If the cell was not new then, this SOH is too high.",
            )
            for run in references
            if run.doubts
        ]
    specimens = [Specimen.stored(archive, run) for run in references]
    found = []
    for number, run in enumerate(references):
        others = specimens[:number] + specimens[number + 1 :]
        if doubts := run.doubts or against_peers(specimens[number], others):
            text = (
                f"{run.serial} is an odd member of the type reference. {' '.join(doubts)} "
                "Make the type reference again without it."
            )
            found.append(note("odd_member", text))
    return found


def against_peers(specimen: Specimen, peers: Sequence[Specimen]) -> list[str]:
    """How a reference differs from others of its type, by capacity where they all have one.

    Of only two or three cells, the odd one is taken to be the more worn.
    """
    measured = [peer.capacity_ah for peer in peers if peer.capacity_ah is not None]
    if specimen.capacity_ah is not None and measured:
        usual_ah = float(np.median(measured))
        if _odd(-specimen.capacity_ah, [-each for each in measured], PEER_CAPACITY * usual_ah):
            return [
                f"It measured {specimen.capacity_ah:.3g} Ah, where other references of its type "
                f"measured about {usual_ah:.3g} Ah."
            ]
    elif peers and (
        off_v := _odd(specimen.voltage_v, [p.voltage_v for p in peers], PEER_VOLTAGE_V)
    ):
        how = "above" if off_v > 0 else "below"
        why = "worn, cold or badly connected" if off_v > 0 else "warm, or of another type"
        return [
            f"It charged {1000 * abs(off_v):.0f} mV {how} other references of its type, so it "
            f"may be {why}."
        ]
    return []


def _odd(wear: float, others: Sequence[float], least: float) -> float:
    """How far a sign of wear lies from the others' median, or zero if that is ordinary."""
    few = len(others) < 3
    usual = min(others) if few else float(np.median(others))
    spread = 0.0 if few else MAD_TO_DEVIATION * float(np.median(np.abs(np.array(others) - usual)))
    off = wear - usual
    return off if (off if few else abs(off)) > max(least, PEER_DEVIATIONS * spread) else 0.0


def _against_rating(capacity_ah: float | None, cell: CellType) -> list[str]:
    if capacity_ah is None:
        return []
    rated_ah = cell.nominal_capacity_ah, float(Balance.new(cell).capacity_ah)
    if capacity_ah < NEW_CAPACITY[0] * min(rated_ah):
        new_ah, why = min(rated_ah), "looks worn"
    elif capacity_ah > NEW_CAPACITY[1] * max(rated_ah):
        new_ah, why = max(rated_ah), "looks like another type"
    else:
        return []
    return [
        f"It measured {capacity_ah:.3g} Ah, which is {100 * capacity_ah / new_ah:.0f} % of the "
        f"{new_ah:.3g} Ah of a new {cell.name}, so it {why}."
    ]
