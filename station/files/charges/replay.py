"""The protocol that a logged excitation followed, so that a bench can repeat it."""

from __future__ import annotations

import numpy as np

from protocols import Protocol, Step, load_protocol, shipped_names
from station.errors import InputError
from station.estimation.excitation import Excitation, find_excitation
from station.model import CellType
from station.traces.trace import Array, Trace

MAX_DERIVED_STEPS = 600
MOST_CHARGE = 1 / 3  # of the nominal capacity: an aged cell must be able to take the replay


def protocol_of(trace: Trace, cell: CellType, stated: Protocol | None = None) -> Protocol:
    """`stated` if the trace follows it; else the shipped protocol that it follows, or its steps."""
    excitation = find_excitation(trace, cell)
    if stated is not None:
        if _mismatch(excitation, stated, cell) > 1:
            raise InputError(
                f"{trace.source} does not follow the protocol {stated.name!r} to its end. "
                "Check --protocol and --cell, or leave --protocol out to use the file's own steps."
            )
        return stated
    shipped = [load_protocol(name) for name in shipped_names()]
    scored = [(_mismatch(excitation, each, cell), each) for each in shipped if not each.cycle]
    if followed := [(-each.duration_s, score, each) for score, each in scored if score <= 1]:
        return min(followed, key=lambda entry: entry[:2])[2]
    return _derived(excitation, cell)


def _charge_as(excitation: Excitation, time_s: Array) -> Array:
    return np.asarray(np.interp(time_s, excitation.trace.time_s, excitation.charge_ah * 3600))


def _mismatch(excitation: Excitation, protocol: Protocol, cell: CellType) -> float:
    """The worst difference in charge passed, where 1 is what timing and gain errors explain."""
    amperes, seconds = np.array(protocol.excitation(cell.nominal_capacity_ah)).T
    edges_s = np.append(0, np.cumsum(seconds))
    row_s = float(np.median(np.diff(excitation.trace.time_s[excitation.start :])))
    if excitation.duration_s < edges_s[-1] - 2 * row_s - 1:
        return np.inf
    time_s = np.linspace(0, min(edges_s[-1], excitation.duration_s), 601)
    planned_as = np.interp(time_s, edges_s, np.append(0, np.cumsum(amperes * seconds)))
    allowed_as = np.abs(amperes).max() * (0.01 * time_s + row_s + 1)
    return float(np.max(np.abs(_charge_as(excitation, time_s) - planned_as) / allowed_as))


def _derived(excitation: Excitation, cell: CellType) -> Protocol:
    """Steps of whole seconds that pass the same charge, with the default conditioning."""
    rows = slice(excitation.start + 1, None)
    time_s, current_a = excitation.trace.time_s[rows], excitation.trace.current_a[rows]
    over = np.flatnonzero(excitation.charge_ah[rows] > MOST_CHARGE * cell.nominal_capacity_ah)
    end_s = max(1, round(time_s[over[0] if over.size else -1]))
    stepped = np.abs(np.diff(current_a)) > 0.03 * np.abs(current_a).max()
    edges_s = np.unique(np.round([0, *time_s[:-1][stepped], end_s]).clip(0, end_s))
    if len(edges_s) > MAX_DERIVED_STEPS:
        edges_s = np.unique(np.round(np.linspace(0, end_s, MAX_DERIVED_STEPS)))
    seconds = np.diff(edges_s)
    amperes = np.diff(_charge_as(excitation, edges_s)) / seconds
    amperes[np.abs(amperes) < 0.004 * np.abs(amperes).max()] = 0
    try:
        steps = [
            Step(current_a=float(f"{a:.3g}"), duration_s=s)
            for a, s in zip(amperes, seconds.tolist(), strict=True)
        ]
        return Protocol(name="imported", description="Steps read from a log.", steps=tuple(steps))
    except ValueError:
        raise InputError(
            f"The excitation in {excitation.trace.source} cannot be repeated as a protocol of "
            "at most 7 days. Choose a part of it with --seconds."
        ) from None
