"""From capacity checks to a learned file, with its error on the checks that were left out."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from station.errors import InputError
from station.estimation import estimate
from station.estimation.health import Z95, width
from station.learning.applying import (
    COUNT_ERROR,
    LEAST_SPANS,
    by_regression,
    reference_ah,
    with_physics,
)
from station.learning.checks import Check, check_agreement, check_capacities, check_count
from station.learning.from_empty import FromEmpty
from station.learning.learned import MAX_POINTS, Learned, LearnedCheck
from station.learning.points import (
    FIRST_CHARGE,
    Point,
    arrived_empty,
    choose_points,
    strays,
    voltages,
)
from station.learning.regression import Mask
from station.learning.report import Learning, LeftOut
from station.learning.scatter import Scatter
from station.model import CellType
from station.results.result import Result
from station.traces.trace import Array

LEAST_RATIO_ERROR = 0.005


@dataclass(frozen=True, eq=False)
class _Logs:
    """A check's excitations, and the capacity that its SOH is relative to."""

    test: FromEmpty
    reference: FromEmpty | None
    whole_ah: float


def learn(
    checks: Sequence[Check], cell: CellType, progress: Callable[[int, int], None] | None = None
) -> Learning:
    """Learn from checks of one cell type under one protocol. Raises `InputError`."""
    check_count(len(checks))
    check_capacities(checks, cell)
    logs = [_logs(check, cell) for check in checks]
    points, found_mv = _measured(checks, logs, cell)
    soh = np.array(
        [100 * c.capacity_ah / one.whole_ah for c, one in zip(checks, logs, strict=True)]
    )
    spans = np.array([point.span_s is not None for point in points])
    check_agreement(checks, 100 - soh, found_mv, found_mv[:, spans].mean(axis=1))
    # All are judged as far as the shortest goes, and a whole cycle by the test it begins with.
    healthiest, short_ah = logs[int(np.argmax(soh))], FIRST_CHARGE * cell.nominal_capacity_ah
    judged_s = min(
        1.15 * one.test.time_at(short_ah) if one.test.full_ah else 1.1 * one.test.duration_s
        for one in logs
    )
    physics = list[Result | None]()
    for check, one in zip(checks, logs, strict=True):
        rows_kept = max(int(np.searchsorted(one.test.trace.time_s, judged_s)), one.test.start + 12)
        test, new = check.test.rows(slice(rows_kept)), check.reference
        physics.append(estimate(new, test, cell=cell) if new else None)
        if progress:
            progress(len(physics), len(logs))
    relative = healthiest.reference is not None
    rows = [_row(*each) for each in zip(checks, logs, soh, found_mv, physics, strict=True)]
    scatter = Scatter.of(points, healthiest.reference or healthiest.test, cell)
    ratio = _capacity_ratio(checks, logs, physics)
    lengths_s = [min(one.test.duration_s, judged_s) for one in logs]

    def taught(kept: Mask) -> dict[str, Any]:
        """The fields that depend on which checks are used."""
        found = scatter.physics(np.column_stack([100 - soh, found_mv])[kept], relative)
        return {
            "checks": tuple(compress(rows, kept)),
            "physics": found.round(3).tolist(),
            "physics_error": _physics_error(list(compress(physics, kept)), soh[kept]),
        }

    learned = Learned(
        name="unnamed",
        cell_name=cell.name,
        nominal_capacity_ah=cell.nominal_capacity_ah,
        window_v=(cell.limits.min_voltage_v, cell.limits.max_voltage_v),
        has_references=relative,
        fast_discharge=all(
            one.test.ended_fast and not arrived_empty(one.test, cell) for one in logs
        ),
        judged_s=round(float(np.median(lengths_s)), 1),
        capacity_ratio=ratio,
        points=tuple(points),
        **taught(np.ones(len(checks), bool)),
    )
    digest = hashlib.sha256(learned.model_dump_json().encode()).hexdigest()[:8]
    learned = learned.model_copy(update={"name": f"{len(checks)} checks {digest}"})

    # Each check is estimated by a file that is learned afresh without its cell's checks.
    seen = np.array([not point.span_s or point.span_s[1] <= judged_s for point in points])
    whole, left_out = learned.regression(seen), {}
    for group in np.unique(whole.groups):
        others = learned.model_copy(update=taught(whole.groups != group))
        regression = others.regression(seen)
        for n in np.flatnonzero(whole.groups == group).tolist():
            alone, serial = physics[n], checks[n].serial
            finding = by_regression(regression, found_mv[n, seen])
            found = with_physics(others, finding, alone) if alone else finding.soh
            before = alone.soh_percent.value if alone else None
            label = checks[n].label or serial
            left_out[n] = LeftOut(serial, label, rows[n].soh_percent, found, before)
    return Learning(learned, tuple(left_out[n] for n in range(len(checks))), whole.by_cell)


def check_next(results: Mapping[str, Result], count: int = 3) -> list[str]:
    """The serials whose checks would teach most: the unreliable first, then the least certain."""
    ranked = sorted(results, key=lambda s: (results[s].reliable, -width(results[s].soh_percent)))
    return ranked[:count]


def _logs(check: Check, cell: CellType) -> _Logs:
    try:
        test = FromEmpty.of(check.test, cell)
        reference = check.reference and FromEmpty.of(check.reference, cell)
        if not reference:
            return _Logs(test, None, cell.nominal_capacity_ah)
    except InputError as error:
        raise check.refusal(str(error)) from None
    return _Logs(
        test,
        reference,
        check.reference_capacity_ah or reference.full_ah or cell.nominal_capacity_ah,
    )


def _measured(
    checks: Sequence[Check], logs: Sequence[_Logs], cell: CellType
) -> tuple[list[Point], Array]:
    """The points that every check shows, and each check's millivolts there."""
    points = choose_points([one.test for one in logs], cell)[:MAX_POINTS]
    found_v = np.array([voltages(points, one.test, cell) for one in logs])
    for check, one, row_v in zip(checks, logs, found_v, strict=True):
        if strays(points, row_v, one.test.duration_s):
            raise check.refusal(
                "its test had another current than the other checks'. Learn from one protocol."
            )
        if one.reference:
            row_v -= voltages(points, one.reference, cell)
    shown = np.isfinite(found_v).all(axis=0)
    points = [point for point, ok in zip(points, shown, strict=True) if ok]
    if sum(point.span_s is not None for point in points) < LEAST_SPANS:
        raise checks[int(np.argmax(np.isnan(found_v).sum(axis=1)))].refusal(
            "its logs are too short, or their steps too brief, to learn from."
        )
    return points, 1e3 * found_v[:, shown]


def _row(
    check: Check, logs: _Logs, percent: float, found_mv: Array, physics: Result | None
) -> LearnedCheck:
    return LearnedCheck(
        serial=check.serial,
        soh_percent=round(percent, 3),
        unlearned_percent=round(physics.soh_percent.value, 2) if physics else None,
        temperature_c=logs.test.start_c and round(logs.test.start_c, 1),
        voltages_mv=np.round(found_mv, 2).tolist(),
    )


def _physics_error(physics: Sequence[Result | None], soh: Array) -> float:
    """The error, in points, that the physics made on the checks beyond what it claimed."""
    pairs = [
        (r.soh_percent, true) for r, true in zip(physics, soh, strict=True) if r and r.reliable
    ]
    if len(pairs) < 2:
        return 0.0
    errors, claimed = np.array([[q.value - true, width(q) / 2 / Z95] for q, true in pairs]).T
    bias = errors.mean() ** 2 - errors.var(ddof=1) / len(errors)
    return round(float(np.sqrt(max(np.mean(errors**2 - claimed**2), bias, 0))), 2)


def _capacity_ratio(
    checks: Sequence[Check], logs: Sequence[_Logs], physics: Sequence[Result | None]
) -> tuple[float, float] | None:
    """The lab's capacity over the station's, and the relative error of that."""
    found = {
        check.serial: (check.reference_capacity_ah, reference_ah(result), LEAST_RATIO_ERROR)
        for check, result in zip(checks, physics, strict=True)
        if result and check.reference_capacity_ah
    }
    found |= {
        str(number): (check.capacity_ah, full_ah, COUNT_ERROR)
        for number, (check, one) in enumerate(zip(checks, logs, strict=True))
        if not one.reference and (full_ah := one.test.full_ah)
    }
    if not found:
        return None
    theirs_ah, ours_ah, errors = np.array(list(found.values())).T
    ratios = theirs_ah / ours_ah
    variance = (len(ratios) * np.var(np.log(ratios)) + errors.mean() ** 2) / len(ratios)
    return round(float(ratios.mean()), 4), round(max(float(variance**0.5), LEAST_RATIO_ERROR), 4)
