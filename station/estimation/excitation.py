"""Finding the excitation in a trace, and checking that two traces had the same one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from station.errors import InputError
from station.model import CellType
from station.model.grid import coarse_rows, current_edges, mean_currents
from station.traces.sensors import bridged_temperature, rest_current_a
from station.traces.trace import Array, Trace

MIN_ROWS = 10
MAX_ROWS = 2_000_000
MAX_C_RATE = 20.0
REST_SHARES = (0.02, 0.1)  # above the readers', so that a ramp's first milliamperes start nothing
FITTED_ROWS = 8000  # a denser trace is averaged down to about this many rows
REST_S = 30.0  # how much of the rest before the excitation is fitted
AT_LIMIT_V, OVER_LIMIT_V = 0.02, 0.2
FULL_C_RATE = 0.15  # a hold that ends below this has all but filled the cell
HISTORY_S = 4 * 3600.0
SAME_CURRENT = 0.05  # mean difference, relative to the mean magnitude
MOST_UNSURE = 0.3  # what sparse sampling may add to that


@dataclass(frozen=True)
class Hold:
    """The end of a charge at the upper voltage limit: its last current, and all the charge in."""

    current_a: float
    charge_ah: float


@dataclass(frozen=True, eq=False)
class Excitation:
    """A trace whose time is zero where the excitation starts.

    Rows before `first` are history, thinned out; from there to `start` is the end of the rest.
    `start` is the row at time zero. `usable` is false for rows whose voltage cannot be trusted.
    The trace ends at the upper voltage limit, and `hold` sums up any charge that followed there.
    """

    trace: Trace
    first: int
    start: int
    usable: np.ndarray
    hold: Hold | None = None

    @property
    def duration_s(self) -> float:
        return float(self.trace.time_s[-1])

    @property
    def charge_ah(self) -> Array:
        """Net charge since the start, for every row."""
        charge = self.trace.charge_ah
        return np.asarray(charge - charge[self.start])

    def full_ah(self, cell: CellType) -> float | None:
        """The charge to where the hold ended. None if that did not fill the cell."""
        if self.hold is None or self.hold.current_a > FULL_C_RATE * cell.nominal_capacity_ah:
            return None
        return self.hold.charge_ah


def find_excitation(trace: Trace, cell: CellType) -> Excitation:
    """The excitation of a trace, up to where the cell is full, with the history before it."""
    check_plausible(trace, cell)
    if np.abs(trace.current_a).max() < cell.nominal_capacity_ah / 1000:
        raise InputError(f"{trace.source} has no excitation: its current never exceeds C/1000.")
    start = _start_row(trace)
    end = _end_row(trace, start, cell)
    whole, trace = trace, with_sane_temperature(trace.rows(slice(end)))
    trace, start, unmeasured = _with_true_start(trace, start)
    time_s = trace.time_s - trace.time_s[start]
    flowing = np.flatnonzero(
        np.abs(trace.current_a[: start + 1]) > _rest_current_a(trace.current_a)
    )
    first = max(int(np.searchsorted(time_s, -REST_S)), flowing[-1] + 1 if flowing.size else 0)
    first = max(min(first, start - unmeasured), 0)
    oldest = min(int(np.searchsorted(time_s, -HISTORY_S)), first)
    history = oldest + coarse_rows(time_s[oldest:], trace.current_a[oldest:], 10.0, 30.0)
    stride = -(-(len(time_s) - first) // FITTED_ROWS)
    edges = current_edges(trace.current_a)
    kept = [np.arange(first, len(time_s), stride), [start, len(time_s) - 1]]
    if len(edges) < FITTED_ROWS:
        kept.append(edges[edges > first] - 1)
    rows = np.unique(np.concatenate([history[history < first], *kept]))
    thinned = trace.rows(rows)
    current_a = thinned.current_a.copy()
    current_a[1:] = mean_currents(time_s, trace.current_a, rows)[1:]
    thinned = Trace(
        time_s[rows], current_a, thinned.voltage_v, thinned.temperature_c, 0.0, trace.source
    )
    usable = usable_rows(thinned) & (rows >= first) & ~((rows == start) & unmeasured)
    first, start = np.searchsorted(rows, [first, start]).tolist()
    found = Excitation(thinned, first, start, usable)
    return replace(found, hold=_hold(whole.rows(slice(end - 1, None)), found.charge_ah[-1], cell))


def _hold(after: Trace, before_ah: float, cell: CellType) -> Hold | None:
    """The hold in the rows from the end of the excitation, up to the next discharge."""
    least_a = cell.nominal_capacity_ah / 500
    fall_ah = np.maximum.accumulate(after.charge_ah) - after.charge_ah
    turned = np.flatnonzero(fall_ah > least_a)
    after = after.rows(slice(turned[0] if turned.size else None))
    at_limit = after.voltage_v > cell.limits.max_voltage_v - AT_LIMIT_V
    held = np.flatnonzero(at_limit & (after.current_a > least_a))
    if len(held) < 4 or after.current_a[held[-1]] > 0.9 * after.current_a[held].max():
        return None
    current_a = after.current_a[: held[-1] + 1]
    # A row holds the current at its own time, which while it decays is less than the mean.
    mean_a = np.where(
        at_limit[: held[-1]] & (current_a[:-1] > current_a[1:]) & (current_a[1:] > least_a),
        (current_a[:-1] + current_a[1:]) / 2,
        current_a[1:],
    )
    charge_ah = np.append(0, np.cumsum(mean_a * np.diff(after.time_s[: held[-1] + 1]))) / 3600
    return Hold(float(np.median(current_a[held[-3:]])), float(before_ah + charge_ah[-1]))


def check_same_excitation(reference: Excitation, test: Excitation) -> None:
    """Refuse a pair whose currents differ over the time that they share."""
    times = np.linspace(0, min(reference.duration_s, test.duration_s), 31)
    sparsest_s = max(np.diff(one.trace.time_s[one.start :]).max() for one in (reference, test))
    times = times[:: int(np.clip(2 * sparsest_s / times[1], 1, 10))]
    ours, theirs = (
        np.diff(np.interp(times, one.trace.time_s, one.charge_ah)) * 3600 / np.diff(times)
        for one in (reference, test)
    )
    gap = np.abs(ours - theirs)
    # A step that falls between two rows is misplaced by up to their distance.
    unsure_a = sum(_misplaced_as(one, times[-1]) for one in (reference, test)) / times[-1]
    typical_a = np.abs(reference.trace.current_a[reference.start :]).mean()
    if gap.mean() > SAME_CURRENT * typical_a + min(unsure_a, MOST_UNSURE * typical_a):
        worst = int(np.argmax(gap))
        raise InputError(
            f"The reference was taken under another excitation: from {times[worst]:.0f} s to "
            f"{times[worst + 1]:.0f} s, {reference.trace.source} has {ours[worst]:.3g} A and "
            f"{test.trace.source} has {theirs[worst]:.3g} A. Test with the reference's protocol."
        )


def _misplaced_as(excitation: Excitation, until_s: float) -> float:
    """How much charge the rows' spacing may put on the wrong side of the steps."""
    trace = excitation.trace
    edges = current_edges(trace.current_a)
    edges = edges[(edges > excitation.start) & (trace.time_s[edges] <= until_s)] - 1
    return float(np.abs(np.diff(trace.current_a))[edges] @ np.diff(trace.time_s)[edges])


def _rest_current_a(current_a: Array) -> float:
    return rest_current_a(current_a, REST_SHARES)


def check_plausible(trace: Trace, cell: CellType) -> None:
    if not MIN_ROWS < len(trace) <= MAX_ROWS:
        raise InputError(
            f"{trace.source} has {len(trace):,} samples; an estimate needs more than {MIN_ROWS} "
            f"and takes at most {MAX_ROWS:,}."
        )
    peak_a = np.abs(trace.current_a).max()
    if peak_a > MAX_C_RATE * cell.nominal_capacity_ah:
        raise InputError(
            f"{trace.source} reaches {peak_a:.4g} A, over {MAX_C_RATE:g}C for the cell type "
            f"{cell.name}. Check that the current is in amperes, and the cell type."
        )
    if not 0.5 < (typical_v := np.median(trace.voltage_v)) < 5.5:
        raise InputError(
            f"{trace.source} is at about {typical_v:.4g} V, which is not one lithium-ion cell. "
            "Check that the voltage is in volts."
        )
    if typical_v > cell.limits.max_voltage_v + OVER_LIMIT_V:
        raise InputError(
            f"{trace.source} is at about {typical_v:.3g} V, and not below the {cell.name}'s "
            f"{cell.limits.max_voltage_v:g} V. Check the cell type."
        )


def _start_row(trace: Trace) -> int:
    """The last row before the excitation, or the first row of a trace that starts under load."""
    history = 0
    if trace.excitation_start_s is not None:
        history = int(np.searchsorted(trace.time_s, trace.excitation_start_s, side="right"))
    flowing = np.abs(trace.current_a[history:]) > _rest_current_a(trace.current_a)
    if not flowing.any():
        raise InputError(f"{trace.source} has no current after the start of its excitation.")
    return max(history + int(np.argmax(flowing)) - 1, 0)


def _end_row(trace: Trace, start: int, cell: CellType) -> int:
    """Where the excitation stops: at the upper voltage limit, unless a lone spike reaches it."""
    full = trace.voltage_v[start:] >= _top_v(trace.rows(slice(start, None)), cell) - 0.002
    full &= np.append(full[1:], True) | (trace.voltage_v[start:] < cell.limits.max_voltage_v + 0.05)
    end = start + int(np.argmax(full)) if full[MIN_ROWS:].any() and not full[0] else len(trace)
    if end - start <= MIN_ROWS or trace.time_s[end - 1] <= trace.time_s[start]:
        limit = f" below the {cell.name}'s {cell.limits.max_voltage_v:g} V" * (end < len(trace))
        raise InputError(
            f"{trace.source}: the excitation has fewer than {MIN_ROWS} samples at different "
            f"times{limit}."
        )
    return end


def _top_v(trace: Trace, cell: CellType) -> float:
    """The upper voltage limit, or the voltage a little below it at which the cycler held."""
    limit_v = cell.limits.max_voltage_v
    near = trace.rows((trace.voltage_v > limit_v - AT_LIMIT_V) & (trace.current_a > 0))
    tapering = near.current_a < 0.8 * near.current_a.max(initial=0)
    if tapering.sum() < 3:
        return limit_v
    return min(limit_v, float(np.median(near.voltage_v[tapering])))


def with_sane_temperature(trace: Trace) -> Trace:
    """An unplugged sensor logs values such as -999. A few are bridged; most mean no sensor."""
    if (celsius := trace.temperature_c) is None:
        return trace
    return replace(trace, temperature_c=bridged_temperature(trace.time_s, celsius))


def _with_true_start(trace: Trace, start: int) -> tuple[Trace, int, bool]:
    """Add a row where the current began, if the log missed that. The last value says so."""
    gap_s, next_s = np.diff(trace.time_s[start : start + 3])
    is_history = (
        trace.excitation_start_s is not None and trace.time_s[0] <= trace.excitation_start_s
    )
    if start == 0 and not is_history and abs(trace.current_a[0]) > _rest_current_a(trace.current_a):
        longer = trace.rows(np.append(0, np.arange(len(trace))))
        clocked = 0 < trace.time_s[0] <= 1.5 * gap_s  # the clock began with the current
        longer.time_s[0] = 0 if clocked else trace.time_s[0] - gap_s
        longer.current_a[0] = 0
        return longer, 0, True
    if gap_s <= 2 * next_s + 1 or abs(trace.current_a[start]) > _rest_current_a(trace.current_a):
        return trace, start, False
    longer = trace.rows(np.insert(np.arange(len(trace)), start, start))
    longer.time_s[start + 1] = trace.time_s[start + 1] - next_s / 2
    return longer, start + 1, True


def usable_rows(trace: Trace) -> np.ndarray:
    """False for rows logged at the very instant of a step, and for lone spikes."""
    usable = np.ones(len(trace), dtype=bool)
    edges = current_edges(trace.current_a)
    instant = edges[trace.time_s[edges] - trace.time_s[edges - 1] < 0.02]
    usable[instant] = False
    steps_v = np.diff(trace.voltage_v)
    typical_v = np.median(np.abs(np.diff(steps_v)))
    spike_v = np.where(
        steps_v[:-1] * steps_v[1:] < 0, np.minimum(np.abs(steps_v[:-1]), np.abs(steps_v[1:])), 0
    )
    spike_v[np.clip(np.concatenate([edges - 2, edges - 1]), 0, len(spike_v) - 1)] = 0
    usable[1:-1] &= spike_v < max(10 * typical_v, 0.002)
    # Some cyclers log the first loaded voltage with the last current of the step before.
    before = instant[instant > 1] - 1
    usable[before] &= np.abs(steps_v[before - 1]) <= np.abs(steps_v[before])
    return usable
