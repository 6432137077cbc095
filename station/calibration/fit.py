"""Fitting a cell type to a new cell: first the electrode balance, then the dynamics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from pydantic import ValidationError
from scipy.optimize import least_squares

from station.calibration.mismatch import absorb_mismatch
from station.calibration.refine import MODEL_ERROR_V, TraceFit, refined
from station.errors import InputError
from station.estimation.excitation import Excitation, find_excitation
from station.model import CellType
from station.model.balance import Balance
from station.model.cell_type import Electrode, Limits, Table
from station.model.ocp import ocp_curve
from station.traces.trace import Array, Trace

SLOW_C_RATE = 0.35
MIN_SPAN_V = 0.3
EMPTY_RISE_V = 0.15  # an empty cell's voltage rises by more in the first tenth of its charge
SHORT_OF_FULL_V = 0.11
CHARGED_SHARE = (0.7, 1.5)  # of the nominal capacity
MISMATCH_V = 2 * MODEL_ERROR_V  # half-cell curves that miss by less are kept as measured
POOR_FIT_V = 0.03


@dataclass(frozen=True)
class Datasheet:
    """What the maker says. Anything left out is taken from the slow charge; currents are 1C."""

    name: str
    nominal_capacity_ah: float | None = None
    min_voltage_v: float | None = None
    max_voltage_v: float | None = None
    max_charge_a: float | None = None
    max_discharge_a: float | None = None


@dataclass(frozen=True)
class Calibration:
    """The cell type, and its fit to the slow charge and then to each faster trace.

    `warnings` has each reason not to rely on it.
    """

    cell: CellType
    fits: tuple[TraceFit, ...]
    warnings: tuple[str, ...]


def calibrate(
    slow: Trace,
    negative: Table,
    positive: Table,
    faster: Sequence[Trace],
    template: CellType,
    datasheet: Datasheet,
) -> Calibration:
    """A cell type with these potentials, built like `template`, that follows the traces."""
    cell = sized(template, slow, datasheet)
    charge = find_excitation(slow, cell)
    _check_slow_charge(charge, cell.limits)
    cell = _balanced(cell, charge, negative, positive)
    excitations = [charge, *(find_excitation(trace, cell) for trace in faster)]
    cell, fits = refined(cell, excitations)
    dynamics = "fitted to faster data" if faster else f"those of {template.name}, scaled"
    source = f"Calibrated on a slow charge. Its dynamics are {dynamics}."
    if MISMATCH_V < (missed_v := fits[0].rms_v) <= POOR_FIT_V:
        cell, fits = refined(absorb_mismatch(cell, charge), excitations)
        source += f" The half-cell curves missed by {1e3 * missed_v:.0f} mV RMS, and were adjusted."
    cell = CellType.model_validate(cell.model_dump() | {"source": source})
    return Calibration(cell, fits, (*_fit_warnings(fits), *_capacity_warnings(cell, slow)))


def _fit_warnings(fits: Sequence[TraceFit]) -> list[str]:
    """A fast charge is judged by its mean miss, since its first seconds would rule the RMS."""
    slow, *faster = fits
    poor = [slow] * (slow.rms_v > POOR_FIT_V)
    poor += [fit for fit in faster if np.mean(np.abs(fit.measured_v - fit.fitted_v)) > POOR_FIT_V]
    return [
        f"The model misses {fit.source} by {1e3 * fit.rms_v:.0f} mV RMS. Check that the "
        "half-cell curves are of this cell's electrodes, and that the charge is of a new cell."
        for fit in poor
    ]


def _capacity_warnings(cell: CellType, slow: Trace) -> list[str]:
    """A cell holds at least what was charged within its limits, a final hold included."""
    limits, capacity_ah = cell.limits, float(Balance.new(cell).capacity_ah)
    within = np.clip(slow.voltage_v, limits.min_voltage_v, limits.max_voltage_v + 0.005)
    charged_ah = _charged_ah(slow.charge_ah[within == slow.voltage_v])
    if capacity_ah > 0.97 * charged_ah:
        return []
    return [
        f"The model holds {capacity_ah:.3g} Ah, less than the {charged_ah:.3g} Ah charged in "
        f"{slow.source}. Give a slower charge, or add faster ones with --fast."
    ]


def _charged_ah(charge_ah: Array) -> float:
    """The greatest rise."""
    return float(np.max(charge_ah - np.minimum.accumulate(charge_ah), initial=0))


def sized(template: CellType, slow: Trace, datasheet: Datasheet) -> CellType:
    """The template with this cell's limits, and its area scaled to this cell's capacity."""
    charged_ah = _charged_ah(slow.charge_ah)
    if charged_ah <= 0:
        raise InputError(f"{slow.source} holds no charge. Give one slow charge from empty to full.")

    def given(value: float | None, otherwise: float) -> float:
        return otherwise if value is None else value

    nominal_ah = given(datasheet.nominal_capacity_ah, float(f"{charged_ah:.2g}"))
    if not CHARGED_SHARE[0] * nominal_ah < charged_ah < CHARGED_SHARE[1] * nominal_ah:
        raise InputError(
            f"{slow.source} charges {charged_ah:.3g} Ah, and the capacity is given as "
            f"{nominal_ah:g} Ah. Check --capacity, and that the charge runs from empty to full."
        )
    try:
        limits = Limits(
            min_voltage_v=given(datasheet.min_voltage_v, round(float(slow.voltage_v.min()), 2)),
            max_voltage_v=given(datasheet.max_voltage_v, round(float(slow.voltage_v.max()), 2)),
            max_charge_a=given(datasheet.max_charge_a, nominal_ah),
            max_discharge_a=given(datasheet.max_discharge_a, nominal_ah),
        )
        changes = {
            "name": datasheet.name,
            "nominal_capacity_ah": nominal_ah,
            "limits": limits,
            "area_m2": template.area_m2 * nominal_ah / template.nominal_capacity_ah,
            "resistance_ohm": 0,
        }
        return CellType.model_validate(template.model_dump() | changes)
    except ValidationError as error:
        first = error.errors()[0]
        where = " ".join(map(str, first["loc"])) or "limits"
        raise InputError(f"Cannot make a cell type with that {where}: {first['msg']}.") from None


def _check_slow_charge(charge: Excitation, limits: Limits) -> None:
    trace, passed_ah = charge.trace, charge.charge_ah[charge.start :]
    volts = trace.voltage_v[charge.start :]
    if passed_ah[-1] < 0.95 * np.abs(np.diff(passed_ah)).sum() or volts[-1] - volts[0] < MIN_SPAN_V:
        raise InputError(f"{trace.source} is not one charge from empty to full.")
    if charge.duration_s < 0.8 * 3600 / SLOW_C_RATE:
        raise InputError(
            f"{trace.source} lasts {charge.duration_s / 3600:.2g} h, too short for a slow charge. "
            "Give a whole charge at C/3 or slower (C/20 is better), and faster ones with --fast."
        )
    if np.interp(passed_ah[-1] / 10, passed_ah, volts) - volts[0] < EMPTY_RISE_V:
        raise InputError(
            f"{trace.source} starts at {volts[0]:.2f} V and rises slowly, so it is not a charge "
            "from empty. Discharge the cell to its lower voltage limit first."
        )
    if volts.max() < limits.max_voltage_v - SHORT_OF_FULL_V:
        raise InputError(
            f"{trace.source} ends at {volts.max():.2f} V, well short of the limit of "
            f"{limits.max_voltage_v:g} V. Check --max-voltage, or give a charge to full."
        )


def _balanced(cell: CellType, charge: Excitation, negative: Table, positive: Table) -> CellType:
    """The cell with the electrodes that best explain the charge as an open-circuit curve."""
    charge_ah = charge.charge_ah[charge.start :]
    share = np.linspace(0.01, 1, 200)
    measured_v = np.interp(share * charge_ah[-1], charge_ah, charge.trace.voltage_v[charge.start :])
    ocp_n, ocp_p = ocp_curve(negative), ocp_curve(positive)

    def missed(ends: Array) -> Array:
        x0, x1, y0, y1 = ends
        model_v = ocp_p(y0 + share * (y1 - y0)) - ocp_n(x0 + share * (x1 - x0))
        return np.asarray((model_v - measured_v) / MODEL_ERROR_V)

    bounds = ([0, 0.4, 0.55, 0], [0.3, 1, 1, 0.5])
    guesses = product([0.04], [0.6, 0.8, 0.95], [0.8, 0.95], [0.05, 0.3])
    fits = [least_squares(missed, guess, bounds=bounds, loss="soft_l1") for guess in guesses]
    x0, x1, y0, y1 = min(fits, key=lambda fit: fit.cost).x
    negative_ah, positive_ah = charge_ah[-1] / (x1 - x0), charge_ah[-1] / (y0 - y1)

    def electrode(like: Electrode, capacity_ah: float, ocp_v: Table) -> Electrode:
        thickness_m = like.thickness_m * capacity_ah / like.capacity_ah(cell.area_m2)
        return like.model_copy(update={"thickness_m": thickness_m, "ocp_v": ocp_v})

    changes = {
        "negative": electrode(cell.negative, negative_ah, negative),
        "positive": electrode(cell.positive, positive_ah, positive),
        "lithium_ah": x0 * negative_ah + y0 * positive_ah,
    }
    return CellType.model_validate(cell.model_dump() | changes)
