"""The sign of a log's current, checked against what the voltage did.

The log is cut into pieces wherever the current steps. At a step the voltage jumps, and the jump
shows the direction of the larger of the two currents, whatever their signs. Within a piece the
voltage drifts the way the current flows. A piece whose cues disagree gives no verdict, and the
file's own signs stand unless a verdict contradicts them.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from station.files.table import Table
from station.trace import Array

MIN_JUMP_V = 0.003
MIN_DRIFT_V = 0.03
SURE_DRIFT_V = 0.1


def rest_current_a(current_a: Array) -> float:
    """The largest current that counts as none: a little of the peak, or the meter's noise."""
    peak = float(np.abs(current_a).max())
    noise = float(np.median(np.abs(np.diff(current_a)))) if len(current_a) > 1 else 0.0
    return min(max(0.004 * peak, 6 * noise), 0.05 * peak)


def charge_positive(
    table: Table, time_s: Array, current_a: Array, volts: Array, new_step: NDArray[np.bool_]
) -> Array:
    """The current with charge positive. What was changed is added to the table's notes."""
    rest_a = rest_current_a(current_a)
    if len(current_a) < 3 or not rest_a:
        return current_a
    state = table.data.get("state", np.zeros(len(current_a)))
    if current_a.min() >= -rest_a and (current_a[state < 0] > rest_a).any():
        table.notes.append("The current has no sign: it was taken from each step's type.")
        current_a = np.where(_carried_forward(state) < 0, -np.abs(current_a), current_a)
    flowing = np.where(np.abs(current_a) > rest_a, current_a, 0.0)
    starts = _piece_starts(flowing, volts, new_step)
    declared = np.sign(flowing[starts])
    seen, sure = _verdicts(time_s, np.abs(flowing), volts, starts)
    against = sure & (seen * declared < 0)
    if not against.any():
        return current_a
    moved = np.add.reduceat(np.abs(flowing) * np.diff(time_s, prepend=time_s[0]), starts)
    wrong, right = moved[against].sum(), moved[seen * declared > 0].sum()
    one_sign = declared.min() * declared.max() >= 0
    if right <= (0 if one_sign else 0.1 * wrong):
        table.notes.append("The voltage shows that discharge is positive: the sign was reversed.")
        return -current_a
    if not one_sign and wrong <= 0.1 * right:
        return current_a
    restored = _carried_forward(np.where(declared == 0, 2, seen))  # a hold follows its step
    unknown = (np.abs(restored) != 1) & (declared != 0)
    if not one_sign or moved[unknown].sum() > 0.001 * moved.sum():
        raise table.error(
            starts[np.argmax(against)],
            "the voltage moves against the current from here, but not throughout the log. Export "
            "it with a signed current or the step types, or overrule this check with --sign.",
        )
    table.notes.append("The current has no sign: it was taken from the voltage in each step.")
    signs = np.repeat(restored, np.diff(starts, append=len(current_a)))
    return np.asarray(np.where(np.abs(signs) == 1, signs * np.abs(current_a), current_a))


def _carried_forward(values: Array) -> Array:
    """Each zero replaced by the last value before it."""
    return values[np.maximum.accumulate(np.where(values != 0, np.arange(len(values)), 0))]


def _piece_starts(flowing: Array, volts: Array, new_step: NDArray[np.bool_]) -> NDArray[np.intp]:
    size, change_v = np.abs(flowing), np.diff(volts)
    stepped = np.abs(np.diff(flowing)) > 0.05 * np.maximum(size[1:], size[:-1])
    # An unsigned current can reverse with no change in size: only the voltage shows it.
    before_v = np.append(np.inf, change_v[:-1])
    turned = (np.abs(change_v) > np.maximum(0.01, 3 * np.abs(before_v))) & (size[1:] > 0)
    turned[1:] &= ~stepped[:-1]
    return np.flatnonzero(np.append(True, stepped | turned | new_step))


def _verdicts(
    time_s: Array, size: Array, volts: Array, starts: NDArray[np.intp]
) -> tuple[Array, NDArray[np.bool_]]:
    """Each piece's direction, 0 if unclear, and whether that is sure enough to overrule a file."""
    ends, edges = np.append(starts[1:], len(size)) - 1, starts[1:]
    jump_v = volts[edges] - volts[edges - 1]
    gap_s = time_s[edges] - time_s[edges - 1]
    earlier = np.maximum(edges - 2, 0)
    lead_s = np.maximum(time_s[edges - 1] - time_s[earlier], 1e-3)
    trend_v = np.abs(volts[edges - 1] - volts[earlier]) * np.minimum(gap_s / lead_s, 10)
    noise_v = float(np.median(np.abs(np.diff(volts, 2))))
    jump = np.sign(jump_v) * (np.abs(jump_v) > np.maximum(MIN_JUMP_V + 3 * noise_v, 2 * trend_v))
    entry = np.append(0, jump * (size[edges] > 0.95 * size[edges - 1]))
    leaving = np.append(-jump * (size[edges - 1] > 0.95 * size[edges]), 0)

    # The first half of a piece still relaxes from the one before.
    middle = np.searchsorted(time_s, (time_s[starts] + time_s[ends]) / 2).clip(starts, ends)
    drift_v = (volts[ends] - volts[middle]) * (size[ends] > 0.98 * size[middle])
    drift = np.sign(drift_v) * (np.abs(drift_v) > MIN_DRIFT_V)

    cues = np.stack([entry, leaving, drift]) * (size[starts] > 0)
    votes = cues.sum(axis=0)
    seen = np.sign(votes) * (np.abs(votes) == np.abs(cues).sum(axis=0))
    strong = size[starts] > 0.2 * size.max()
    from_rest = np.append(True, size[edges - 1] == 0) & (seen * drift_v > MIN_JUMP_V + 3 * noise_v)
    sure = (np.abs(votes) > 1) | (strong & from_rest) | (np.abs(drift_v) > SURE_DRIFT_V)
    return seen, sure & (seen != 0)
