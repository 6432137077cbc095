"""What each checked cell would have shown in another cell's test, by the records of its check."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.spatial.distance import cdist

from station.learning.learned_file import LearnedCheck, LearnedFile
from station.learning.records import EMPTIED_V, KNEE, STEP_C_RATE, Mask, Record, stretched
from station.learning.regression import LEAST_EXAMPLES, MOST_EXAMPLES, Examples
from station.learning.surface import Surface, matern, stored_surface
from station.traces.trace import Array

MOST_REPLAYED = 48  # of more checks, so many are used, evenly from the healthiest to the most worn
WHOLE = 0.3  # a record that spans less of the capacity has no window for another arrival
BEYOND = 0.012  # of the capacity: how far past its end a record still speaks
GUESSED_MV = 20.0  # a replay that is less sure than this had other currents
LEAST_POINTS = 5
SEGMENT, FLAT_MV = 0.08, 50.0  # slopes are taken over this charge, and are never quite flat
# How cells of one age differ, in millivolts: at 1C, at a slope of a volt per capacity, in the bends
# of the curve and in one reading. Only the proportions matter much.
CONTACT_MV, SHIFT_MV, BEND_MV, READING_MV = 4.0, 4.0, 1.6, 0.8

_STEP = KNEE / 2
_SHIFTS = np.arange(0, 1.3, _STEP)
_GRID = np.interp(np.linspace(0, stretched(_SHIFTS)[-1], 200), stretched(_SHIFTS), _SHIFTS)


@dataclass(frozen=True, eq=False)
class _Replay:
    """One record under a test's currents, with the test's lowest charge at `offset` on its curve.

    `top` is the charge at which it has the voltage of the test's fullest rows.
    """

    mv: Array
    slope_v: Array
    unsure: Array
    offset: float
    top: float


def examples_for(
    learned: LearnedFile, test: Record, reference: Record | None = None
) -> Examples | None:
    """The checks as examples for this test. None if they hold nothing like it."""
    checks = sorted(learned.checks, key=lambda check: check.soh_percent)
    spread = np.linspace(0, len(checks) - 1, min(len(checks), MOST_REPLAYED)).round()
    checks = [checks[int(number)] for number in spread]
    records = [[Record.from_text(text, learned.window_v) for text in c.records] for c in checks]
    widest = [max(each, key=lambda record: np.ptp(record.charge)) for each in records]
    known = [learned.from_empty or bool(record.empties) for record in widest]
    begins_v = max((r.voltage_v[0] for r in widest if not r.empties), default=0) + EMPTIED_V
    placed = bool(test.empties) or (learned.from_empty and test.voltage_v[0] <= begins_v)
    placed &= sum(known) >= LEAST_EXAMPLES
    if not placed and np.median([np.ptp(record.charge) for record in widest]) < WHOLE:
        return _by_time(test, checks, records)
    usable = [
        (check, stored_surface(check.records[each.index(record)], learned.window_v))
        for check, each, record, ok in zip(checks, records, widest, known, strict=True)
        if ok or not placed
    ]
    return _by_charge(learned, test, reference, usable, placed)


def _by_charge(
    learned: LearnedFile,
    test: Record,
    reference: Record | None,
    usable: Sequence[tuple[LearnedCheck, Surface]],
    placed: bool,
) -> Examples | None:
    """From a window of each record: at the test's charge if that is `placed`, else its voltage."""
    rows = test.telling & ~test.held & (test.charge > KNEE if placed else True)
    if rows.sum() < LEAST_POINTS:
        return None
    charge, loads, own_mv = test.charge[rows], test.loads[rows], 1e3 * test.voltage_v[rows]
    replays = [_replay(surface, test, rows, placed) for _, surface in usable]
    levels = np.array([*(each.mv for each in replays), own_mv])
    tops = np.array([*(each.top for each in replays), charge.max()])
    new = np.zeros_like(levels)
    if reference:
        surfaces = [stored_surface(check.reference or "", learned.window_v) for check, _ in usable]
        surfaces.append(Surface(reference))
        of_new = {each: _replay(each, test, rows, placed) for each in set(surfaces)}
        new = np.array([of_new[each].mv for each in surfaces])
        tops -= [of_new[each].top for each in surfaces]
    kept, shown = _most_shown(np.isfinite(levels - new)[:-1] & np.isfinite(new[-1]))
    if kept.sum() < LEAST_EXAMPLES or shown.sum() < LEAST_POINTS:
        return None
    replays = [each for each, ok in zip(replays, kept, strict=True) if ok]
    checks = [check for (check, _), ok in zip(usable, kept, strict=True) if ok]
    both, charge, loads = np.ix_(np.append(kept, True), shown), charge[shown], loads[shown]
    bends = _log_slopes(levels[both], charge, loads[:, 0])
    bends -= _log_slopes(new[both], charge, loads[:, 0])
    at = charge + np.median([each.offset for each in replays])
    scatter = _scatter(at, loads, np.median([each.slope_v[shown] for each in replays], axis=0))
    scatter += np.mean([each.unsure[np.ix_(shown, shown)] for each in replays], axis=0)
    found = replace(Examples.of(checks, (levels - new)[both], loads[:, 0], scatter), bends=bends)
    found = found.with_new_cell(learned.new_percent) if reference else found
    if not placed:  # matching the voltage has taken up a contact's mean drop
        return replace(found, contact=found.contact - found.contact.mean())
    if np.ptp(test.charge) < WHOLE * 4 / 3:
        return found
    return found.with_count(np.append([0.0] * bool(reference), tops[np.append(kept, True)]))


def _replay(surface: Surface, test: Record, rows: Mask, placed: bool) -> _Replay:
    charge, loads, own_mv = test.charge[rows], test.loads[rows], 1e3 * test.voltage_v[rows]
    table, columns = surface.table(_GRID, loads), np.arange(len(charge))

    def at(places: Array) -> Array:
        row = np.interp(places, _GRID, np.arange(len(_GRID)))
        below = np.minimum(row.astype(int), len(_GRID) - 2)
        lower, upper = table[below, columns], table[below + 1, columns]
        return np.asarray(lower + (row - below) * (upper - lower))

    def matching(from_charge: Array, weights: Array) -> float:
        mean_mv = np.maximum.accumulate(at(_SHIFTS[:, None] + from_charge) @ weights)
        return float(np.interp(own_mv @ weights, mean_mv, _SHIFTS))

    offset = 0.0 if placed else matching(charge, np.minimum(np.gradient(test.time_s[rows]), 60))
    top = matching(charge - charge.max(), 1.0 * (charge > charge.max() - 3 * KNEE))
    charge = charge + offset
    mv, unsure = at(charge), surface.covariance(charge, loads)
    shown = charge < surface.reach(loads[:, 0]) + BEYOND * (1 if placed else 5)
    if shown.any() and np.median(np.diag(unsure)[shown]) > GUESSED_MV**2:
        shown[:] = False
    slope_v = (at(charge + _STEP) - mv) / _STEP / 1e3
    return _Replay(np.where(shown, mv, np.nan), slope_v, unsure, offset, top)


def _by_time(
    test: Record, checks: Sequence[LearnedCheck], records: Sequence[Sequence[Record]]
) -> Examples | None:
    """From each record that had the test's steps, wherever it began. This is how pulses learn."""
    rows = test.telling & ~test.held
    time_s, c_rate = _since_start(test)[rows], test.c_rate[rows]
    alike = []
    for check, each in zip(checks, records, strict=True):
        for record in each:
            theirs_s = _since_start(record)
            row = np.minimum(np.searchsorted(theirs_s, time_s - 0.05), len(theirs_s) - 1)
            same = np.abs(record.c_rate[row] - c_rate) < STEP_C_RATE
            if np.mean(same & (time_s <= theirs_s[-1] + 1)) > 0.9:
                alike.append((check, 1e3 * np.interp(time_s, theirs_s, record.voltage_v)))
    own_mv = 1e3 * test.voltage_v[rows]
    if len({id(check) for check, _ in alike}) < LEAST_EXAMPLES or rows.sum() < LEAST_POINTS:
        return None
    alike = sorted(alike, key=lambda pair: abs(pair[1][0] - own_mv[0]))[:MOST_EXAMPLES]
    mv = np.array([*(each for _, each in alike), own_mv])
    first_mv, mv = mv[:, 0], mv[:, 1:] - mv[:, :1]
    place = (first_mv - own_mv[0]) / max(first_mv[:-1].std(), GUESSED_MV)
    # What all cells do at a starting voltage is taken out, and what is left tells of age.
    near, mv = matern(place[:, None] - place[:-1]), mv - mv[:-1].mean(axis=0)
    mv -= near @ np.linalg.solve(near[:-1] + np.eye(len(alike)) / 3, mv[:-1])
    scatter = _scatter(test.charge[rows][1:], test.loads[rows][1:], 0 * mv[0])
    return replace(Examples.of([c for c, _ in alike], mv, c_rate[1:], scatter), place=place)


def _since_start(record: Record) -> Array:
    return np.asarray(record.time_s - record.time_s[np.argmax(record.telling)])


def _scatter(charge: Array, loads: Array, slope_v: Array) -> Array:
    """The covariance of voltages at these charges and loads among cells of one age."""
    places = np.column_stack([stretched(charge) / (1.5 * SEGMENT), loads / 2])
    alike, shifts = matern(cdist(places, places)), SHIFT_MV**2 * np.outer(slope_v, slope_v)
    readings = READING_MV**2 * np.diag(1 + (slope_v / 2) ** 2)
    contact = CONTACT_MV**2 * np.outer(loads[:, 0], loads[:, 0])
    return np.asarray(contact + shifts + alike * (shifts + BEND_MV**2) + readings)


def _most_shown(shown: Mask) -> tuple[Mask, Mask]:
    """The checks and the points that leave no gap, giving up points sooner than checks."""
    covers = np.asarray((shown[:, None] >= shown).all(axis=2))
    best = int(np.argmax(covers.sum(axis=0) ** 2 * shown.sum(axis=1)))
    return covers[:, best], shown[best]


def _log_slopes(mv: Array, charge: Array, c_rate: Array) -> Array:
    """The log of each row's slope over each stretch of steady current. No contact changes it."""
    found = [mv[:, :0]]
    steps = np.flatnonzero(np.abs(np.diff(c_rate)) > STEP_C_RATE) + 1
    for step in np.split(np.arange(len(charge)), steps):
        moved = charge[step]
        edges = np.linspace(moved.min(), moved.max(), max(round(np.ptp(moved) / SEGMENT), 1) + 1)
        for low, high in pairwise(edges):
            part = step[(low <= moved) & (moved <= high)]
            if part.size and np.ptp(charge[part]) > 3 * KNEE:
                slope_mv = np.polyfit(charge[part], mv[:, part].T, 1)[0]
                found.append(np.arcsinh(slope_mv / FLAT_MV)[:, None])
    return np.hstack(found)
