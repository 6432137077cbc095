"""Fitting a cell type to a new cell: first the electrode balance, then the dynamics."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from station.calibration.electrodes import (
    MODEL_ERROR_V,
    Curve,
    KnownCapacity,
    installed_curves,
    ranked_pairs,
)
from station.calibration.mismatch import absorb_mismatch
from station.calibration.refine import Refined, TraceFit, refined
from station.errors import InputError
from station.estimation.excitation import Excitation, find_excitation
from station.model import CellType, load_cell_type
from station.model.balance import Balance
from station.model.cell_type import Table
from station.model.datasheet import Datasheet, resized, with_area
from station.traces.trace import Array, Trace

SLOW_C_RATE = 0.35  # a slower charge says nothing of the dynamics
MAX_C_RATE = 2.0
MIN_SPAN_V = 0.3
EMPTY_RISE_V = 0.15  # an empty cell's voltage rises by more in the first tenth of its charge
SHORT_OF_FULL_V = 0.11
CHARGED_SHARE = (0.4, 1.5)  # of the nominal capacity
MEASURED_SHARE = (0.9, 2.0)  # of the charge in the log
# The relative error of a capacity that is measured, counted to the end of a hold, or nominal.
MEASURED, COUNTED, NOMINAL = 0.002, 0.01, 0.1
MISMATCH_V = 2 * MODEL_ERROR_V  # a cell's own curves that miss by less are kept as measured
POOR_FIT_V = 0.025
CAPACITY_TOLERANCE = 0.05
FINALISTS = 3  # pairs of curves that the dynamic model is fitted with


@dataclass(frozen=True)
class Calibration:
    """The cell type, and its fit to the whole charge and then to each further trace.

    `warnings` has each reason not to rely on it. `electrodes` names the negative's curve and the
    positive's. `has_dynamics` is false where the data were too slow to show them.
    """

    cell: CellType
    fits: tuple[TraceFit, ...]
    warnings: tuple[str, ...]
    electrodes: tuple[str, str] = ("", "")
    has_dynamics: bool = False


def calibrate_charge(
    trace: Trace,
    datasheet: Datasheet,
    measured_ah: float | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Calibration:
    """A cell type from its data sheet and one charge of a new cell."""
    return calibrate(trace, None, None, (), load_cell_type(), datasheet, measured_ah, progress)


def calibrate(
    slow: Trace,
    negative: Table | None,
    positive: Table | None,
    faster: Sequence[Trace],
    template: CellType,
    datasheet: Datasheet,
    measured_ah: float | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Calibration:
    """A cell type, built like `template`, that follows a whole charge and any faster ones.

    A potential that is None is chosen among the installed curves.
    """
    cell = sized(template, slow, datasheet)
    charge = find_excitation(slow, cell)
    _check_charge(charge, cell)
    capacity = _capacity(cell, charge, measured_ah)
    traces = [slow, *faster]
    dynamic = bool(faster) or _c_rate(charge, cell) > SLOW_C_RATE
    installed = ([], []) if negative and positive else installed_curves()
    negatives, positives = (
        [Curve("its own curve", own)] if own else others
        for own, others in zip((negative, positive), installed, strict=True)
    )
    pairs, done = len(negatives) * len(positives), count(1)

    def step() -> None:
        if progress:
            progress(next(done), pairs + min(pairs, FINALISTS))

    finalists = []
    ranked = ranked_pairs(cell, charge, (negatives, positives), capacity, step)
    for cost, balanced, *pair in ranked[:FINALISTS]:
        found = refined(balanced, traces, capacity, dynamic)
        finalists.append((cost + found.cost, found, pair))
        step()
    _, found, pair = min(finalists, key=lambda each: each[0])
    fits = found.fits()
    warnings = _fit_warnings(fits)
    dynamics = "fitted" if dynamic else f"those of {template.name}, scaled"
    source = (
        f"Calibrated on a charge. The negative is {pair[0].name} and the positive {pair[1].name}. "
        f"The dynamics are {dynamics}."
    )
    if (missed_v := fits[0].rms_v) > (MISMATCH_V if pairs == 1 else 0) and not warnings:
        found = absorb_mismatch(found)
        if _off_ah(found, capacity) > 2 * capacity.deviation_ah:
            again = absorb_mismatch(refined(found.cell, traces, capacity, dynamic))
            found = min(found, again, key=lambda each: _off_ah(each, capacity))
        source += f" The curves missed by {1e3 * missed_v:.0f} mV RMS, and were adjusted."
    capacity_ah = float(Balance.new(found.cell).capacity_ah)
    warnings += _capacity_warnings(capacity_ah, charge, measured_ah)
    ratio = measured_ah / capacity_ah if measured_ah and not warnings else 1.0
    found = replace(found, cell=with_area(found.cell, ratio, {"source": source}))
    names = pair[0].name, pair[1].name
    return Calibration(found.cell, found.fits(), tuple(warnings), names, dynamic)


def _off_ah(found: Refined, capacity: KnownCapacity) -> float:
    return abs(float(Balance.new(found.cell).capacity_ah) - capacity.ah)


def _c_rate(charge: Excitation, cell: CellType) -> float:
    return float(charge.charge_ah[-1] * 3600 / charge.duration_s / cell.nominal_capacity_ah)


def _capacity(cell: CellType, charge: Excitation, measured_ah: float | None) -> KnownCapacity:
    """The best that is known of the capacity before any fit."""
    if measured_ah is not None:
        counted_ah = charge.hold.charge_ah if charge.hold else charge.charge_ah[-1]
        if not MEASURED_SHARE[0] * counted_ah < measured_ah < MEASURED_SHARE[1] * counted_ah:
            raise InputError(
                f"The measured capacity is given as {measured_ah:g} Ah, but {charge.trace.source} "
                f"charges {counted_ah:.3g} Ah. Give it in ampere hours, and of the same cell."
            )
        return KnownCapacity(measured_ah, MEASURED * measured_ah)
    if full_ah := charge.full_ah(cell):
        return KnownCapacity(full_ah, COUNTED * full_ah)
    least_ah = max(cell.nominal_capacity_ah, charge.charge_ah[-1])
    return KnownCapacity(least_ah, NOMINAL * least_ah)


def _fit_warnings(fits: Sequence[TraceFit]) -> list[str]:
    """A charge is judged by its median miss, since its steep ends would rule the RMS."""
    return [
        f"The model misses {fit.source} by {1e3 * fit.rms_v:.0f} mV RMS. Check that the charge is "
        "of a new cell, and that any half-cell curves are of this cell's electrodes."
        for fit in fits
        if fit.median_miss_v > POOR_FIT_V
    ]


def _capacity_warnings(
    capacity_ah: float, charge: Excitation, measured_ah: float | None
) -> list[str]:
    """A cell holds what was measured, or else at least what was charged."""
    least_ah = measured_ah or (charge.hold.charge_ah if charge.hold else charge.charge_ah[-1])
    excess = capacity_ah / least_ah - 1
    if (abs(excess) if measured_ah else -excess) < CAPACITY_TOLERANCE:
        return []
    known = "measured" if measured_ah else f"charged in {charge.trace.source}"
    return [
        f"The model holds {capacity_ah:.3g} Ah, against {least_ah:.3g} Ah {known}. "
        "Check the voltage limits, or give a slower charge."
    ]


def _charged_ah(charge_ah: Array) -> float:
    """The greatest rise."""
    return float(np.max(charge_ah - np.minimum.accumulate(charge_ah), initial=0))


def sized(template: CellType, slow: Trace, datasheet: Datasheet, checked: bool = True) -> CellType:
    """The template with this cell's limits, and its area scaled to this cell's capacity.

    If `checked`, the trace's charge must suit that capacity. A whole cycling log's need not.
    """
    charged_ah = _charged_ah(slow.charge_ah)
    if charged_ah <= 0:
        raise InputError(f"{slow.source} holds no charge. Give one charge from empty to full.")

    logged: dict[str, Any] = {
        "nominal_capacity_ah": float(f"{charged_ah:.2g}"),
        "min_voltage_v": round(float(slow.voltage_v.min()), 2),
        "max_voltage_v": round(float(slow.voltage_v.max()), 2),
    }
    sheet = replace(datasheet, **{k: v for k, v in logged.items() if vars(datasheet)[k] is None})
    nominal_ah = sheet.nominal_capacity_ah or 0.0
    if checked and not CHARGED_SHARE[0] * nominal_ah < charged_ah < CHARGED_SHARE[1] * nominal_ah:
        raise InputError(
            f"{slow.source} charges {charged_ah:.3g} Ah, and the capacity is given as "
            f"{nominal_ah:g} Ah. Check --capacity, and that the charge runs from empty to full."
        )
    return resized(template, sheet).model_copy(update={"resistance_ohm": 0.0})


def _check_charge(charge: Excitation, cell: CellType) -> None:
    limits = cell.limits
    trace, passed_ah = charge.trace, charge.charge_ah[charge.start :]
    volts = trace.voltage_v[charge.start :]
    if passed_ah[-1] < 0.95 * np.abs(np.diff(passed_ah)).sum() or volts[-1] - volts[0] < MIN_SPAN_V:
        raise InputError(f"{trace.source} is not one charge from empty to full.")
    if (c_rate := _c_rate(charge, cell)) > 1.1 * MAX_C_RATE:
        raise InputError(
            f"{trace.source} charges at {c_rate:.2g}C, too fast to calibrate on. "
            f"Give a charge from empty to full at {MAX_C_RATE:g}C or slower, and faster ones with "
            "--fast."
        )
    if np.interp(passed_ah[-1] / 10, passed_ah, volts) - volts[0] < EMPTY_RISE_V:
        raise InputError(
            f"{trace.source} starts at {volts[0]:.2f} V and rises slowly, so it is not a charge "
            "from empty. Discharge the cell to its lower voltage limit first."
        )
    if not charge.hold and volts.max() < limits.max_voltage_v - SHORT_OF_FULL_V:
        raise InputError(
            f"{trace.source} ends at {volts.max():.2f} V, well short of the limit of "
            f"{limits.max_voltage_v:g} V. Check --max-voltage, or give a charge to full."
        )
