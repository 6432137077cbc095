"""The sign of a log's current, checked against what the voltage did.

The log is cut into pieces wherever the current steps. At a step the voltage jumps, and the jump
shows the direction of the larger of the two currents, whatever their signs. Within a piece the
voltage drifts the way the current flows. A piece whose cues disagree gives no verdict, and the
file's own signs stand unless the voltage clearly contradicts them.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from station.files.logs.clocks import step_changes
from station.files.logs.table import LogTable
from station.traces.sensors import rest_current_a, typical_size
from station.traces.trace import Array

MIN_JUMP_V = 0.003
MIN_DRIFT_V = 0.03
RELAXED_S = 900.0

Mask = NDArray[np.bool_]


def charge_positive(
    table: LogTable, time_s: Array, current_a: Array, volts: Array, unread: Mask
) -> Array:
    """The current with charge positive. What was changed is added to the table's notes.

    `unread` marks the rows whose voltage is interpolated, and so proves nothing at a step.
    """
    rest_a = rest_current_a(current_a)
    if len(current_a) < 3 or not rest_a:
        return current_a
    current_a = _by_step_type(table, current_a, rest_a)
    pieces = _Pieces(time_s, current_a, volts, step_changes(table), rest_a)
    beside = np.convolve(unread, [True] * 3, "same") if unread.any() else unread
    pieces.sure &= ~(beside[pieces.starts] | beside[pieces.ends])
    agree, against = pieces.seen * pieces.declared > 0, pieces.seen * pieces.declared < 0
    one_sign = pieces.declared.min() * pieces.declared.max() >= 0
    mixed = (agree & pieces.sure).any() if one_sign else pieces.share(agree & pieces.sure) > 0.1
    if not mixed and pieces.reversed_throughout():
        table.notes.append("The voltage shows that discharge is positive: the sign was reversed.")
        return -current_a
    if _types_agree(table, current_a, rest_a):
        return current_a
    hints, against = against & (pieces.ends - pieces.starts >= 3), against & pieces.sure
    if one_sign and hints.any() and not against.any():
        table.notes.append(
            f"The voltage moves against the current at line "
            f"{table.lines[pieces.starts[np.argmax(hints)]]}. If the current has no sign, export "
            "the log with one."
        )
    if not against.any() or (not one_sign and pieces.share(against) < 0.1):
        return current_a
    restored = _carried_forward(np.where(pieces.holds | (pieces.seen != 0), pieces.seen, 2))
    unknown = (np.abs(restored) != 1) & (pieces.declared != 0)
    if not one_sign or pieces.share(unknown) > 0.001:
        raise table.error(
            pieces.starts[np.argmax(against)],
            "the voltage moves against the current from here, but not throughout the log. Export "
            "it with a signed current or the step types, or overrule this check with --sign.",
        )
    table.notes.append("The current has no sign: it was taken from the voltage in each step.")
    signs = np.repeat(restored, pieces.ends - pieces.starts + 1)
    return np.asarray(np.where(np.abs(signs) == 1, signs * np.abs(current_a), current_a))


def _by_step_type(table: LogTable, current_a: Array, rest_a: float) -> Array:
    """The current signed by the steps' types, if it has no sign or always the opposite one."""
    if (state := table.data.get("state")) is None:
        return current_a
    stated = (state * current_a)[(state != 0) & (np.abs(current_a) > rest_a)]
    if current_a.min() >= -rest_a and (stated < 0).any():
        table.notes.append("The current has no sign: it was taken from each step's type.")
        return np.where(_carried_forward(state) < 0, -np.abs(current_a), current_a)
    if np.count_nonzero(stated < 0) > 0.9 * len(stated):
        table.notes.append("By each step's type, discharge is positive: the sign was reversed.")
        return -current_a
    return current_a


def _types_agree(table: LogTable, current_a: Array, rest_a: float) -> bool:
    """Whether the steps' types confirm the current's sign, so that no guess may overrule it."""
    stated = (table.data.get("state", 0) * current_a)[np.abs(current_a) > rest_a]
    return bool(np.mean(stated > 0) > 0.99)


def _noise_v(volts: Array, flowing: Mask) -> float:
    """How far two readings may differ by chance: by noise, ripple under load, or a last digit."""
    bends_v, steps_v = np.diff(volts, 2), np.abs(np.diff(volts[:100_000]))
    loaded_v = bends_v[flowing[1:-1]]  # in a few rows, bends are the cell's and not noise
    noise_v = 3 * max(typical_size(bends_v), typical_size(loaded_v) * (len(loaded_v) > 100))
    ticks_v = steps_v[steps_v > 0]
    coarse = 5 <= len(ticks_v) < 0.7 * len(steps_v) and np.mean(ticks_v < 1.5 * ticks_v.min()) > 0.5
    return max(noise_v, float(ticks_v.min()) if coarse else 0)


def _carried_forward(values: Array) -> Array:
    """Each zero replaced by the last value before it."""
    return np.asarray(values[np.maximum.accumulate((values != 0) * np.arange(len(values)))])


class _Pieces:
    """For each piece, the sign `declared` by the file and the one `seen` in the voltage, or 0."""

    def __init__(
        self, time_s: Array, current_a: Array, volts: Array, new_step: Mask, rest_a: float
    ) -> None:
        self._time_s, self._volts, self._rest_a = time_s, volts, rest_a
        self._flowing = np.where(np.abs(current_a) > rest_a, current_a, 0.0)
        self._size = size = np.abs(self._flowing)
        self._least_v = MIN_JUMP_V + _noise_v(volts, size > 0)
        self._stepped = np.abs(np.diff(current_a)) > 0.05 * np.maximum(size[1:], size[:-1]) + rest_a
        self._stepped |= np.diff(np.sign(self._flowing)) != 0
        self.starts = np.flatnonzero(np.append(True, self._stepped | self._turned() | new_step))
        self.ends = np.append(self.starts[1:], len(size)) - 1
        self.declared = np.sign(self._flowing[self.starts])
        self._passed = self._flowing * np.diff(time_s, prepend=time_s[0])
        self._moved = np.add.reduceat(np.abs(self._passed), self.starts)
        self._judge()

    def share(self, which: Mask) -> float:
        """The part of all the charge moved that these pieces moved."""
        return float(self._moved[which].sum() / max(self._moved.sum(), 1e-30))

    def reversed_throughout(self) -> bool:
        """Whether the voltage opposes the current both at its steps and as the charge adds up."""
        edges, volts = np.flatnonzero(self._stepped), self._volts
        change_a = self._flowing[edges + 1] - self._flowing[edges]
        # Two rows on, because some loggers read the voltage a row behind the current.
        answers = [volts[np.minimum(edges + n, len(volts) - 1)] - volts[edges] for n in (1, 2)]
        jump_v = sum(change_a @ answer for answer in answers) / (np.abs(change_a).sum() * 2 or 1)
        charge = np.cumsum(self._passed)
        drift_v = np.mean((charge - charge.mean()) * volts) / (charge.std() or 1)
        if jump_v < -self._least_v:
            return bool(drift_v < -jump_v / 4)
        enough = np.count_nonzero(self._flowing) >= 10
        chance_v = self._least_v / np.sqrt(len(volts))
        return bool(enough and drift_v < -MIN_DRIFT_V / 3 - chance_v and jump_v <= -drift_v / 10)

    def _turned(self) -> Mask:
        """An unsigned current can reverse with no change in size: only the voltage shows it.

        It jumps by more than when the current began, and then drifts the other way than before.
        A contact that shifts makes it jump too, but not turn.
        """
        volts = self._volts
        change_v = np.abs(np.diff(volts))
        step_s = np.diff(self._time_s) + 1e-3
        trend_v = np.append(np.inf, change_v[:-1] * np.maximum(step_s[1:] / step_s[:-1], 1))
        turned = change_v > 3 * np.maximum(self._least_v, trend_v)
        turned &= (self._size[1:] > 0) & ~np.append(False, self._stepped[:-1]) & ~self._stepped
        switched = (self._size[1:] > 0) != (self._size[:-1] > 0)
        if switched.any():
            least_ohm = (change_v[switched] / np.abs(np.diff(self._size))[switched]).min()
            turned &= change_v > least_ohm * self._size[1:]
        edges = np.flatnonzero(turned | self._stepped)
        drift_v = volts[np.append(edges, -1)] - volts[np.append(0, edges + 1)]
        jump = np.sign(volts[edges + 1] - volts[edges])
        turned[edges] &= (jump * drift_v[1:] > -self._least_v) & (
            jump * drift_v[:-1] < self._least_v
        )
        return np.asarray(turned)

    def _judge(self) -> None:
        time_s, volts, size = self._time_s, self._volts, self._size
        starts, ends, edges = self.starts, self.ends, self.starts[1:]
        jump_v, earlier = volts[edges] - volts[edges - 1], np.maximum(edges - 2, 0)
        ahead = (time_s[edges] - time_s[edges - 1]) / (time_s[edges - 1] - time_s[earlier] + 1e-3)
        trend_v = np.abs(volts[edges - 1] - volts[earlier]) * np.minimum(ahead, 10)
        jump = np.sign(jump_v) * (np.abs(jump_v) > np.maximum(self._least_v, 2 * trend_v))
        grew = np.append(True, size[edges] > 0.95 * size[edges - 1] - self._rest_a)
        fell = size[edges - 1] > 0.95 * size[edges] - self._rest_a
        entry, leaving = np.append(0, jump) * grew, np.append(-jump * fell, 0)

        # After a larger current the voltage relaxes, so only a long piece's second half counts.
        middle = np.searchsorted(time_s, (time_s[starts] + time_s[ends]) / 2).clip(starts, ends)
        larger = np.append(0, np.maximum.accumulate(np.maximum.reduceat(size, starts))[:-1])
        settled = (size[starts] > 0.5 * larger) | (time_s[ends] - time_s[starts] > RELAXED_S)
        steady = size[ends] > 0.98 * size[middle] - self._rest_a
        near = ((ends - middle) // 20)[:, None] * np.arange(5)  # so that no spike decides
        drift_v = np.median(volts[ends[:, None] - near] - volts[middle[:, None] + near], axis=1)
        drift_v *= settled * steady
        clear_v = max(MIN_DRIFT_V, self._least_v)
        drift = np.sign(drift_v) * (np.abs(drift_v) > clear_v)

        cues = np.stack([entry, leaving, drift]) * (self.declared != 0)
        votes = cues.sum(axis=0)
        self.seen = np.sign(votes) * (np.abs(votes) == np.abs(cues).sum(axis=0))
        support = np.abs(votes) + (self.seen * drift_v > self._least_v) * grew
        self.sure = (support > 1) | (self.seen * drift_v > 2 * MIN_DRIFT_V + clear_v)
        rested = np.append(False, (size[edges - 1] == 0) & (np.diff(starts) > 3))
        self.sure |= rested & (self.seen * np.append(0, jump_v) > 4 * self._least_v)
        self.sure &= (self.seen != 0) & (ends - starts >= 3)
        # A hold carries on the step before it, at the voltage that step reached.
        span_v = np.maximum.reduceat(volts, starts) - np.minimum.reduceat(volts, starts)
        level = np.append(False, np.abs(jump_v) < 3 * self._least_v) & (span_v < 3 * self._least_v)
        self.holds = level & (self.declared != 0)
