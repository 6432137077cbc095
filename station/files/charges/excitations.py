"""Finding the excitations in a log: the charges that start from an emptied cell."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from station.errors import InputError
from station.files.logs.options import ReadOptions
from station.model import CellType
from station.traces.sensors import rest_current_a
from station.traces.trace import Trace

EMPTY_MARGIN_V, AT_LIMIT_V = 0.1, 0.01
HIGHEST_CUT_OFF_V = 3.05
HIGHEST_REST_V = 3.35  # what an emptied cell may recover to, when cold
DEEP_FRACTION = 0.3
OPENING_FRACTION = 0.01
CONDITIONING_S = 900.0
SHORTEST_S = 30.0
RESTED_S = 100.0  # a test of its own has a longer rest before it
_LISTED = 20


@dataclass(frozen=True)
class Candidate:
    """Rows of a log: history from `first`, the excitation from `start` to before `stop`."""

    first: int
    start: int
    stop: int
    start_s: float
    duration_s: float
    current_a: float
    charge_ah: float
    rest_s: float
    start_v: float

    def to_dict(self) -> dict[str, float]:
        """What a user chooses by."""
        return {name: value for name, value in vars(self).items() if isinstance(value, float)}

    def describe(self) -> str:
        return (
            f"at {self.start_s:.0f} s: {self.current_a:.3g} A from {self.start_v:.3f} V after "
            f"{self.rest_s:.0f} s of rest, {self.charge_ah:.3g} Ah in {self.duration_s:.0f} s"
        )


class _Phases:
    """A log as alternating spells of charge and discharge, whatever rests lie within them."""

    def __init__(self, trace: Trace, cell: CellType) -> None:
        self.trace, self.charge_ah = trace, trace.charge_ah
        self.rest_a = rest_current_a(trace.current_a)
        flowing = np.flatnonzero(np.abs(trace.current_a) > self.rest_a)
        charging = trace.current_a[flowing] > 0
        turns = np.flatnonzero(np.diff(charging, prepend=~charging[:1]))
        self.first, self.charging = flowing[turns], charging[turns]
        self.last = np.append(flowing[turns[1:] - 1], flowing[-1:])
        self.capacity_ah = cell.nominal_capacity_ah
        lowest_v = min(float(trace.voltage_v.min()) + EMPTY_MARGIN_V, HIGHEST_CUT_OFF_V)
        self.limit_v = cell.limits.min_voltage_v + AT_LIMIT_V
        self.empty_v = max(lowest_v, cell.limits.min_voltage_v + EMPTY_MARGIN_V)

    def emptied(self) -> list[tuple[int, int]]:
        """Each phase that empties the cell, with the last row before its discharge began."""
        found: list[tuple[int, int]] = []
        low = np.minimum.reduceat(self.trace.voltage_v, self.first) <= self.empty_v
        fullest = None
        for phase in np.flatnonzero(~self.charging).tolist():
            before = max(int(self.first[phase]) - 1, 0)
            if fullest is None or self.charge_ah[before] > self.charge_ah[fullest]:
                fullest = before
            if not low[phase]:
                continue
            if found and self._is_blip(found[-1][0], fullest):
                found[-1], fullest = (phase, found[-1][1]), None
            elif self._is_deep(fullest, phase) or self._is_conditioning(phase):
                found.append((phase, fullest))
                fullest = None
        return found

    def _is_blip(self, emptied: int, fullest: int) -> bool:
        """Whether so little was charged since the cell was emptied that it is one discharge."""
        gained_ah = self.charge_ah[fullest] - self.charge_ah[self.last[emptied]]
        return bool(gained_ah < 0.002 * self.capacity_ah)

    def _is_deep(self, fullest: int, phase: int) -> bool:
        depth_ah = self.charge_ah[fullest] - self.charge_ah[self.last[phase]]
        return bool(depth_ah >= DEEP_FRACTION * self.capacity_ah)

    def _is_conditioning(self, phase: int) -> bool:
        """Whether a shallow discharge is more than a pulse: it opens the log or ends in a hold."""
        rows = slice(self.first[phase], self.last[phase] + 1)
        volts, size_a = self.trace.voltage_v[rows], -self.trace.current_a[rows]
        if size_a.max() < 3 * self.rest_a:
            return False
        if phase == 0 and (self._opens_as_history() or volts.min() <= self.limit_v):
            return True
        held_a = size_a[(np.abs(volts - volts[-1]) < 0.005) & (size_a > self.rest_a)]
        if len(held_a) < 6 or held_a[-1] > held_a[0] / 2:
            return False
        tapers = all(np.diff([part.mean() for part in np.array_split(np.log(held_a), 5)]) < -0.05)
        return bool(tapers and volts[-1] <= self.empty_v)

    def _opens_as_history(self) -> bool:
        """Whether the first discharge began before the log did, or is too large for a pulse."""
        time_s, first, last = self.trace.time_s, self.first[0], self.last[0]
        until_s = time_s[self.first[1] - 1 if len(self.first) > 1 else -1]
        removed = -self.charge_ah[last] / self.capacity_ah
        long = until_s - time_s[first] >= CONDITIONING_S
        return bool(first == 0 or removed >= OPENING_FRACTION or long)

    def rest_before(self, phase: int) -> tuple[int, int]:
        """The first and last row of the rest after a discharge.

        Some rigs draw current for one row as they switch to charging. That row is not the
        discharge's end, nor is its voltage the rest's.
        """
        last, end = int(self.last[phase]), int(self.first[phase + 1]) - 1
        drawn = np.flatnonzero(self.trace.current_a[self.first[phase] : last] < -self.rest_a)
        if last == end and drawn.size and (earlier := self.first[phase] + drawn[-1]) < last - 1:
            return int(earlier), end - 1
        return last, end


def find_candidates(trace: Trace, cell: CellType) -> list[Candidate]:
    """The charges from empty, each up to the discharge that next empties the cell."""
    if len(trace) < 3 or not trace.current_a.any():
        return []
    phases = _Phases(trace, cell)
    emptied = phases.emptied()
    spans = [
        (began, *phases.rest_before(phase), int(phases.first[phase + 1]))
        for phase, began in emptied
        if phase + 1 < len(phases.first)
    ]
    start = int(phases.first[0])
    conditioned_first = bool(emptied) and emptied[0][1] <= start
    if not conditioned_first and trace.voltage_v[max(start - 1, 0)] <= HIGHEST_REST_V:
        spans.insert(0, (0, 0, max(start - 1, 0), start))
    stops = np.array([began + 1 for _, began in emptied] + [len(trace)])
    found = []
    for first, resting, rested, start in spans:
        stop, before = int(stops[np.searchsorted(stops, start, side="right")]), max(start - 1, 0)
        time_s, gained_ah = trace.time_s, phases.charge_ah[before:stop] - phases.charge_ah[before]
        candidate = Candidate(
            first,
            start,
            stop,
            start_s=float(time_s[before]),
            duration_s=float(time_s[stop - 1] - time_s[before]),
            current_a=float(np.median(trace.current_a[start : min(start + 3, stop)])),
            charge_ah=float(gained_ah.max()),
            rest_s=float(time_s[rested] - time_s[resting]),
            start_v=float(trace.voltage_v[rested]),
        )
        if candidate.duration_s >= SHORTEST_S and candidate.charge_ah > 0:
            found.append(candidate)
    # A cell that is tested as found may be charged a little, and then emptied for its one charge.
    if len(found) == 2 and not conditioned_first:
        opening, later = found
        if opening.charge_ah < DEEP_FRACTION * phases.capacity_ah and later.rest_s < RESTED_S:
            return [later]
    return found


def cut_excitation(
    trace: Trace, options: ReadOptions, cell: CellType, flag: str = "--excitation"
) -> Trace:
    """The chosen excitation with its history. A log that is not a cycling log is kept whole."""
    found = [] if options.whole else find_candidates(trace, cell)
    number = options.excitation
    if (number or 0) > max(len(found), 1) or (not number and len(found) > 1):
        raise _choice(trace.source, found, flag)
    if found and (len(found) > 1 or found[0].first or found[0].start != _first_current(trace)):
        chosen = found[(number or 1) - 1]
        trace = replace(
            trace.rows(
                _kept(trace, chosen, cell) if len(found) == 1 else slice(chosen.first, chosen.stop)
            ),
            excitation_start_s=chosen.start_s if chosen.start else None,
            source=f"{trace.source} (excitation {number})" if number else trace.source,
        )
    if options.seconds is None:
        return trace
    start_s = trace.excitation_start_s
    if start_s is None:
        start_s = trace.time_s[max(_first_current(trace) - 1, 0)]
    return trace.rows(trace.time_s <= start_s + options.seconds + 0.05)


def _kept(trace: Trace, only: Candidate, cell: CellType) -> slice:
    """The rows about a log's one charge: a short opening too, and the discharge of a full cell."""
    opening_ah = np.abs(np.diff(trace.charge_ah[: only.first + 1])).sum()
    filled = trace.voltage_v[only.start : only.stop].max() > cell.limits.max_voltage_v - AT_LIMIT_V
    first = 0 if opening_ah < 2 * DEEP_FRACTION * cell.nominal_capacity_ah else only.first
    return slice(first, None if filled else only.stop)


def _first_current(trace: Trace) -> int:
    return int(np.argmax(np.abs(trace.current_a) > rest_current_a(trace.current_a)))


def _choice(source: str, found: list[Candidate], flag: str) -> InputError:
    if len(found) < 2:
        return InputError(f"{source} holds only one excitation. Leave out {flag}.")
    listed = "".join(f"\n  {n}. {c.describe()}" for n, c in enumerate(found[:_LISTED], 1))
    more = "\n  ... `station convert FILE --list` shows all." if len(found) > _LISTED else ""
    return InputError(
        f"{source} holds {len(found)} charges from empty. Choose one with {flag} NUMBER:"
        f"{listed}{more}\nIf all of the log is one excitation, give --whole."
    )
