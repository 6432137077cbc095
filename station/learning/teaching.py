"""From capacity checks to a learned file, with its error on the checks that were left out."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from station.errors import InputError
from station.estimation import estimate
from station.estimation.health import Z95, width
from station.learning import applying
from station.learning.checks import Check, check_agreement, check_capacities, check_order, gathered
from station.learning.format_1 import NEARLY_EMPTY
from station.learning.learned import Learned
from station.learning.learned_file import LearnedCheck
from station.learning.records import KNEE, Record
from station.learning.replay import WHOLE
from station.learning.report import ENOUGH_POINTS, Learning, LeftOut
from station.model import CellType
from station.model.resting_curve import RestingCurve
from station.results.result import Result
from station.traces.trace import Trace

SHORT = 1 / 6  # of the nominal capacity: what a short test passes
LEAST_RATIO_ERROR = 0.005


def learn(
    checks: Sequence[Check], cell: CellType, progress: Callable[[int, int], None] | None = None
) -> Learning:
    """Learn from checks of one cell type. Raises `InputError`.

    Those of one serial and capacity are one check, seen at several charges.
    """
    groups = gathered(checks)
    check_capacities(checks, cell)
    records = {id(check): _records(check, cell) for check in checks}
    check_agreement(checks, [records[id(check)][0] for check in checks])
    tried = [group[len(group) // 2] for group in groups]
    tests = [_short_test(check.test, cell) for check in tried]
    physics = []
    for check, test in zip(tried, tests, strict=True):
        physics.append(_physics(check, test, cell))
        if progress:
            progress(len(physics), 2 * len(tried))
    rows = [_row(group, [records[id(check)] for check in group], cell) for group in groups]
    learned = _learned(rows, [pair[0] for pair in records.values()], cell)
    if learned.from_empty or all(record.empties for record, _ in records.values()):
        check_order(tried, [records[id(check)][0] for check in tried])
    learned = learned.model_copy(update=_of_the_physics(learned, tried, physics, cell))

    # Each check's short test is estimated by a file without its cell's checks.
    by_cell, left_out, unlike = len({row.serial for row in rows}) > 2, [], []
    for number, (row, check, test, alone) in enumerate(
        zip(rows, tried, tests, physics, strict=True)
    ):
        others = [r for r in rows if r is not row and not (by_cell and r.serial == row.serial)]
        without = learned.model_copy(update={"checks": tuple(others)})
        found = applying.by_checks(without, cell, test, check.reference)
        soh = applying.with_physics(without, found, alone) if alone else found.soh
        before = alone.soh_percent.value * learned.new_percent / 100 if alone else None
        left_out.append(LeftOut(row.serial, check.name, row.soh_percent, soh, before))
        unlike += [f"{check.name}: {why}" for why in found.doubts if not found.comparable]
        if progress:
            progress(len(tried) + number + 1, 2 * len(tried))
    learning = Learning(learned, tuple(left_out), by_cell, tuple(unlike))
    excess = round(max(learning.error**2 - ENOUGH_POINTS**2, 0) ** 0.5, 2)
    said = {"enough": learning.enough, "verdict": learning.verdict, "excess_error": excess}
    learned = learned.model_copy(update=said)
    digest = hashlib.sha256(learned.model_dump_json().encode()).hexdigest()[:8]
    named = learned.model_copy(update={"name": f"{len(rows)} checks {digest}"})
    return replace(learning, learned=named)


def check_next(results: Mapping[str, Result], count: int = 3) -> list[str]:
    """The serials whose checks would teach most: the unreliable first, then the least certain."""
    ranked = sorted(results, key=lambda s: (results[s].reliable, -width(results[s].soh_percent)))
    return ranked[:count]


def _records(check: Check, cell: CellType) -> tuple[Record, Record | None]:
    try:
        new = Record.of(check.reference, cell) if check.reference else None
        return Record.of(check.test, cell), new
    except InputError as error:
        raise check.refusal(str(error)) from None


def _short_test(trace: Trace, cell: CellType) -> Trace:
    """A whole record as far as a short test would have gone. A shorter one is kept as it is."""
    moved = np.cumsum(np.abs(trace.current_a) * trace.step_s) / 3600 / cell.nominal_capacity_ah
    moved -= np.interp(trace.excitation_start_s or trace.time_s[0], trace.time_s, moved)
    if moved[-1] < 3 * SHORT:
        return trace
    end = max(int(np.searchsorted(moved, SHORT)), 20)
    return trace.rows(slice(int(np.searchsorted(moved, -WHOLE)), end))


def _physics(check: Check, test: Trace, cell: CellType) -> Result | None:
    try:
        return estimate(check.reference, test, cell=cell) if check.reference else None
    except InputError as error:
        raise check.refusal(str(error)) from None


def _row(
    group: Sequence[Check], records: Sequence[tuple[Record, Record | None]], cell: CellType
) -> LearnedCheck:
    check, new = group[0], records[0][1]
    whole_ah = check.reference_capacity_ah or cell.nominal_capacity_ah
    return LearnedCheck(
        serial=check.serial,
        soh_percent=round(100 * check.capacity_ah / whole_ah, 3),
        temperature_c=applying.first_celsius(check.test),
        c_rate=check.measured_at_a and round(check.measured_at_a / cell.nominal_capacity_ah, 4),
        records=tuple(record.text for record, _ in records),
        reference=new.text if new else None,
    )


def _learned(rows: Sequence[LearnedCheck], records: Sequence[Record], cell: CellType) -> Learned:
    """The file, with all that the checks' own records tell."""
    curve, unplaced = RestingCurve(cell), [record for record in records if not record.empties]
    from_empty = bool(unplaced) and all(
        curve.soc(each.voltage_v[0]) < NEARLY_EMPTY and each.charge[0] < KNEE < np.ptp(each.charge)
        for each in unplaced
    )
    learned = Learned(
        format="soh-station learned 2",
        name="unnamed",
        cell_name=cell.name,
        nominal_capacity_ah=cell.nominal_capacity_ah,
        window_v=records[0].window_v,
        has_references=rows[0].reference is not None,
        fast_discharge=all(map(applying.emptied_fast, records)),
        from_empty=from_empty,
        checks=tuple(rows),
    )
    counts = [
        (row.soh_percent / 100, share)
        for row in rows
        if (share := applying.counted(learned, Record.from_text(row.records[0], learned.window_v)))
    ]
    return learned.model_copy(update={"capacity_ratio": _ratio(counts, applying.COUNT_ERROR)})


def _of_the_physics(
    learned: Learned, checks: Sequence[Check], physics: Sequence[Result | None], cell: CellType
) -> dict[str, object]:
    """The fields that say how the estimates without learning stand to the checks."""
    known = [each for each in zip(checks, learned.checks, physics, strict=True) if each[2]]
    if not known:
        return {}
    wholes, unmeasured, errors = {}, [], []
    for check, row, result in known:
        assert result is not None
        whole_ah = check.reference_capacity_ah or cell.nominal_capacity_ah
        wholes[check.serial] = whole_ah, applying.reference_ah(result)
        share = 1.0 if check.reference_capacity_ah else applying.reference_ah(result) / whole_ah
        unmeasured.append(100 * share)
        if result.reliable:
            soh = result.soh_percent
            errors.append((share * soh.value - row.soh_percent) ** 2 - (width(soh) / 2 / Z95) ** 2)
    return {
        "new_percent": round(float(np.mean(unmeasured)), 2),
        "physics_error": round(float(np.sqrt(max(float(np.mean(errors or [0.0])), 0))), 2),
        "capacity_ratio": _ratio(list(wholes.values()), LEAST_RATIO_ERROR),
    }


def _ratio(pairs: Sequence[tuple[float, float]], usual: float) -> tuple[float, float] | None:
    """The mean of the lab's capacity over the station's, and the relative error of one more."""
    if not pairs:
        return None
    ratios = np.divide(*np.transpose(pairs))
    error = np.sqrt(np.var(np.log(ratios)) + usual**2 / len(ratios))
    return round(float(ratios.mean()), 4), round(max(float(error), LEAST_RATIO_ERROR), 4)
