"""From capacity checks to a learned file, with its error on the checks that were left out."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from station.errors import InputError
from station.estimation.excitation import Excitation, check_same_excitation, find_excitation
from station.estimation.health import Z95, width
from station.estimation.robust.ageing_priors import shipped_priors
from station.estimation.robust.checks import unsuitable
from station.estimation.robust.curve import ReferenceCurve, Rows, known_capacity
from station.estimation.robust.curve_fit import prior_root, unexplained
from station.estimation.robust.estimator import estimate_robust
from station.estimation.robust.kernels import matern
from station.estimation.robust.priors import Circumstances
from station.learning.applying import COUNT_ERROR, LEAST_SPANS, combined, widened
from station.learning.checks import Check, check_agreement, check_capacities, check_count
from station.learning.learned import MAX_POINTS, Learned, LearnedCheck
from station.learning.points import FIRST_CHARGE, Point, choose_points, strays, voltages
from station.learning.regression import TYPICAL_LOSS
from station.learning.report import Learning, LeftOut
from station.model import CellType
from station.results.result import Result
from station.traces.trace import Array

DISCHARGE_V = 0.6  # how much the end of a discharge differs between cells, per unit of age
MOST_START_SOC = 0.35  # as the cell type is not a worn cell, it can put one well above empty
LEAST_RATIO_ERROR = 0.005


@dataclass(frozen=True, eq=False)
class _Logs:
    """A check's excitations, and the capacity that its SOH is relative to."""

    test: Excitation
    reference: Excitation | None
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
    # Checks of a whole cycle are judged by the short test that it begins with.
    healthiest = logs[int(np.argmax(soh))]
    short_s = healthiest.test.time_at(FIRST_CHARGE * cell.nominal_capacity_ah) * 1.15
    judged_s = short_s if healthiest.test.hold else healthiest.test.duration_s * 1.1
    physics: list[Result | None] = []
    for one in logs:
        test, new = one.test.until(judged_s), one.reference
        alone = estimate_robust(cell, new, test, Circumstances(), shipped_priors()) if new else None
        physics.append(alone)
        if progress:
            progress(len(physics), len(logs))
    learned = Learned(
        name="unnamed",
        cell_name=cell.name,
        nominal_capacity_ah=cell.nominal_capacity_ah,
        window_v=(cell.limits.min_voltage_v, cell.limits.max_voltage_v),
        has_references=healthiest.reference is not None,
        physics_error=_physics_error(physics, soh),
        capacity_ratio=_capacity_ratio(checks, logs, cell),
        points=tuple(points),
        checks=tuple(
            LearnedCheck(
                serial=check.serial,
                soh_percent=round(percent, 3),
                unlearned_percent=round(alone.soh_percent.value, 2)
                if alone and alone.reliable
                else None,
                temperature_c=one.test.start_c and round(one.test.start_c, 1),
                voltages_mv=np.round(row_mv, 2).tolist(),
            )
            for check, one, percent, row_mv, alone in zip(
                checks, logs, soh, found_mv, physics, strict=True
            )
        ),
        physics=_physics(points, healthiest.reference or healthiest.test, cell).round(3).tolist(),
    )
    digest = hashlib.sha256(learned.model_dump_json().encode()).hexdigest()[:8]
    learned = learned.model_copy(update={"name": f"{len(checks)} checks {digest}"})
    return _judged(learned, checks, physics, judged_s)


def check_next(results: Mapping[str, Result], count: int = 3) -> list[str]:
    """The serials whose checks would teach most: the unreliable first, then the least certain."""
    ranked = sorted(results, key=lambda s: (results[s].reliable, -width(results[s].soh_percent)))
    return ranked[:count]


def _logs(check: Check, cell: CellType) -> _Logs:
    try:
        test = find_excitation(check.test, cell)
        reference = check.reference and find_excitation(check.reference, cell)
        for name, one in (("test", test), ("reference", reference)):
            for reason in unsuitable(cell, one, name, MOST_START_SOC) if one else ():
                raise InputError(reason)
        if not reference:
            return _Logs(test, None, cell.nominal_capacity_ah)
        check_same_excitation(reference, test)
    except InputError as error:
        raise check.refusal(str(error)) from None
    return _Logs(test, reference, check.reference_capacity_ah or known_capacity(cell, reference)[0])


def _measured(
    checks: Sequence[Check], logs: Sequence[_Logs], cell: CellType
) -> tuple[list[Point], Array]:
    """The points that every check shows, and each check's millivolts there."""
    points = choose_points([one.test for one in logs], cell)[:MAX_POINTS]
    for check, one in zip(checks, logs, strict=True):
        if strays(points, one.test, cell):
            raise check.refusal(
                "its test had another current than the other checks'. Learn from one protocol."
            )
    found_v = np.array(
        [
            voltages(points, one.test, cell)
            - (voltages(points, one.reference, cell) if one.reference else 0)
            for one in logs
        ]
    )
    shown = np.isfinite(found_v).all(axis=0)
    points = [point for point, ok in zip(points, shown, strict=True) if ok]
    if sum(point.span_s is not None for point in points) < LEAST_SPANS:
        raise checks[int(np.argmax(np.isnan(found_v).sum(axis=1)))].refusal(
            "its logs are too short, or their steps too brief, to learn from."
        )
    return points, 1e3 * found_v[:, shown]


def _physics(points: Sequence[Point], new: Excitation, cell: CellType) -> Array:
    """The covariance of loss, in percent, and of the points' millivolts, among ageing cells."""
    curve, rows, priors = ReferenceCurve(cell, new), Rows.of(new, cell), shipped_priors()
    time_s = [np.mean(point.span_s) for point in points if point.span_s]
    position = np.interp(time_s, rows.time_s, rows.charge_ah) / curve.capacity_ah
    loads = np.column_stack([np.interp(time_s, rows.time_s, load) for load in rows.loads.T])
    age = TYPICAL_LOSS / 100
    root = prior_root(priors, age, 0.0)
    root[0] *= age / root[0, 0]

    def volts(changes: Array) -> Array:
        return np.asarray(curve.aged_v(position, changes) + changes[:, 4:] @ loads.T)

    usual_v = volts(root[:1]) - volts(0 * root[:1])
    other_v = (volts(root[0] + root[1:]) - volts(root[0] - root[1:])) / 2
    jumps = np.array([point.c_rate for point in points if point.jump_s])
    jumps_v = np.outer(root[:, 4], jumps)
    causes = np.column_stack([100 * root[:, 0], 1e3 * np.vstack([usual_v, other_v]), 1e3 * jumps_v])
    depths = np.arange(sum(point.before_empty is not None for point in points))
    errors = block_diag(
        0,
        unexplained(curve, position, priors),
        np.eye(len(jumps)) * priors.bend_v**2,
        DISCHARGE_V**2 * (matern(depths / 2) + 0.1 * np.eye(len(depths))),
    )
    return np.asarray(errors * (1e3 * age) ** 2 + np.pad(causes.T @ causes, (0, len(depths))))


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
    checks: Sequence[Check], logs: Sequence[_Logs], cell: CellType
) -> tuple[float, float] | None:
    """The lab's capacity over the station's, and the relative error of that."""
    found = {
        check.serial: (check.reference_capacity_ah, *known_capacity(cell, one.reference))
        for check, one in zip(checks, logs, strict=True)
        if one.reference and check.reference_capacity_ah
    }
    found |= {
        str(number): (check.capacity_ah, full_ah, COUNT_ERROR)
        for number, (check, one) in enumerate(zip(checks, logs, strict=True))
        if not one.reference and (full_ah := one.test.full_ah(cell))
    }
    if not found:
        return None
    theirs_ah, ours_ah, errors = np.array(list(found.values())).T
    ratios = theirs_ah / ours_ah
    variance = (len(ratios) * np.var(np.log(ratios)) + errors.mean() ** 2) / len(ratios)
    return round(float(ratios.mean()), 4), round(max(float(variance**0.5), LEAST_RATIO_ERROR), 4)


def _judged(
    learned: Learned, checks: Sequence[Check], physics: Sequence[Result | None], until_s: float
) -> Learning:
    """Each check as it would have been estimated without its cell's checks."""
    seen = np.array([not point.span_s or point.span_s[1] <= until_s for point in learned.points])
    regression = learned.regression(seen)
    estimates, rows = regression.soh(regression.left_out), []
    for number, (check, alone, soh) in enumerate(zip(checks, physics, estimates, strict=True)):
        if alone and alone.reliable:
            soh = combined(soh, widened(alone.soh_percent, Z95 * learned.physics_error))
        measured = learned.checks[number].soh_percent
        label = check.label or check.serial
        rows.append(
            LeftOut(check.serial, label, measured, soh, alone.soh_percent.value if alone else None)
        )
    return Learning(learned, tuple(rows), regression.by_cell)
