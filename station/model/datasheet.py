"""A cell type from a data sheet alone: a like type, scaled to it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from pydantic import ValidationError

from station.errors import FigureError, InputError, Query, raise_first
from station.model.balance import Balance, new_capacity_ah
from station.model.cell_type import CellType

# For each chemistry, the name of a cell type that can stand for it.
CHEMISTRIES = {
    "nmc-silicon": "lg-m50",
    "nmc": "Mohtat2020",
    "nca": "NCA_Kim2011",
    "lco": "Ai2020",
    "lfp": "Prada2013",
}
MAX_CAPACITY_AH = 1000.0
MOST_CAPACITY = 1.15  # of the nominal capacity: makers rate cells low, but not by more
MAX_C_RATE = 50.0
VOLTAGES_V = (1.0, 5.0)
# Beyond these a figure is more often a slip than true.
USUAL_CAPACITY_AH = 350.0
USUAL_CHARGE_C_RATE = 4.0
USUAL_CUT_OFF = (0.45, 0.85)  # of the charge voltage
# How far the data sheet's upper voltage may lie below and above the like type's.
UPPER_VOLTAGE_V = (-0.25, 0.2)
# Each figure's name, as the page's form and the messages have it.
FIGURES = {
    "nominal_capacity_ah": "nominal capacity",
    "min_voltage_v": "discharge cut-off",
    "max_voltage_v": "charge voltage",
    "max_charge_a": "largest charge current",
    "max_discharge_a": "largest discharge current",
}


@dataclass(frozen=True)
class Datasheet:
    """What the maker says of a cell. Currents that are left out are 1C."""

    name: str
    nominal_capacity_ah: float | None = None
    min_voltage_v: float | None = None
    max_voltage_v: float | None = None
    max_charge_a: float | None = None
    max_discharge_a: float | None = None

    def completed(self, cell: CellType) -> Datasheet:
        """The sheet with what it leaves out taken from a cell type."""
        known = cell.limits.model_dump() | cell.model_dump(include={"nominal_capacity_ah"})
        return replace(self, **{k: known[k] for k, v in vars(self).items() if v is None})


def sheet_of(cell: CellType) -> Datasheet:
    """The data sheet that a cell type holds."""
    return Datasheet(cell.name).completed(cell)


def sheet_slips(sheet: Datasheet) -> Iterator[FigureError]:
    """The figures that cannot be right, and a `Query` for each that is unlikely."""
    given = {key: value for key in FIGURES if (value := getattr(sheet, key)) is not None}
    if unset := [key for key, value in given.items() if not value > 0]:
        yield FigureError(unset[0], f"The {FIGURES[unset[0]]} must be above 0.")
        return
    yield from _voltage_slips(given)
    capacity_ah, charge_a = sheet.nominal_capacity_ah, sheet.max_charge_a
    if charge_a and sheet.max_discharge_a and charge_a > sheet.max_discharge_a:
        yield Query(
            "max_charge_a",
            f"The largest charge current, {charge_a:g} A, is above the largest discharge current, "
            f"{sheet.max_discharge_a:g} A. They may be swapped.",
        )
    if capacity_ah is None:
        return
    if capacity_ah > USUAL_CAPACITY_AH:
        yield (FigureError if capacity_ah > MAX_CAPACITY_AH else Query)(
            "nominal_capacity_ah",
            f"The nominal capacity, {capacity_ah:g} Ah, is huge for one cell. Give ampere hours, "
            f"not mAh: {capacity_ah:g} mAh is {capacity_ah / 1000:g} Ah.",
        )
    for key in ("max_charge_a", "max_discharge_a"):
        if given.get(key, 0) > MAX_C_RATE * capacity_ah:
            yield FigureError(
                key,
                f"The {FIGURES[key]}, {given[key]:g} A, is over {MAX_C_RATE:g}C for "
                f"{capacity_ah:g} Ah. Give the currents in amperes, not mA.",
            )
    if charge_a and charge_a > USUAL_CHARGE_C_RATE * capacity_ah:
        yield Query(
            "max_charge_a",
            f"The largest charge current, {charge_a:g} A, would fill a cell of {capacity_ah:g} Ah "
            f"in {60 * capacity_ah / charge_a:.0f} min, which few cells survive.",
        )


def _voltage_slips(given: dict[str, float]) -> Iterator[FigureError]:
    for key in ("min_voltage_v", "max_voltage_v"):
        if key in given and not VOLTAGES_V[0] <= given[key] <= VOLTAGES_V[1]:
            yield FigureError(
                key,
                f"The {FIGURES[key]}, {given[key]:g} V, would ruin a lithium-ion cell. "
                f"It must lie between {VOLTAGES_V[0]:g} and {VOLTAGES_V[1]:g} V.",
            )
    if not ((low := given.get("min_voltage_v")) and (high := given.get("max_voltage_v"))):
        return
    cut_off = f"The discharge cut-off, {low:g} V,"
    if low >= high:
        yield FigureError(
            "min_voltage_v", f"{cut_off} must be below the charge voltage, {high:g} V."
        )
    elif not USUAL_CUT_OFF[0] <= low / high <= USUAL_CUT_OFF[1]:
        yield Query(
            "min_voltage_v",
            f"{cut_off} is far from the {0.55 * high:.1f} to {0.72 * high:.1f} V that are usual "
            f"for a cell that charges to {high:g} V.",
        )


def resized(like: CellType, sheet: Datasheet) -> CellType:
    """`like` with the sheet's name and limits, and its size in proportion to the nominal capacity.

    What the sheet leaves out, but for the currents, stays as it is in `like`.
    """
    given = {name: value for name, value in vars(sheet).items() if value is not None}
    name, nominal_ah = given.pop("name"), given.pop("nominal_capacity_ah", like.nominal_capacity_ah)
    currents = {"max_charge_a": nominal_ah, "max_discharge_a": nominal_ah}
    limits = like.limits.model_dump() | currents | given
    whole = replace(sheet, nominal_capacity_ah=nominal_ah, **currents | given).completed(like)
    raise_first(sheet_slips(whole), confirmed=True)
    changes = {"name": name, "nominal_capacity_ah": nominal_ah, "limits": limits}
    return with_area(like, nominal_ah / like.nominal_capacity_ah, changes)


def check_sheet(sheet: Datasheet, like: CellType, *, confirmed: bool = False) -> None:
    """Refuse a typed sheet that cannot be right, and query an unlikely one unless `confirmed`."""
    upper_v = like.limits.max_voltage_v if sheet.max_voltage_v is None else sheet.max_voltage_v
    raise_first(sheet_slips(replace(sheet, max_voltage_v=upper_v)), confirmed=confirmed)


def scaled_cell_type(like: CellType, sheet: Datasheet) -> CellType:
    """A cell type built like another, that holds the sheet's capacity between its voltages."""
    cell = resized(like, sheet)
    upper_v, own_v = cell.limits.max_voltage_v, like.limits.max_voltage_v
    balance = Balance.new(cell)
    share = float(balance.capacity_ah * like.lithium_ah / cell.lithium_ah)
    share /= new_capacity_ah(like)
    if not UPPER_VOLTAGE_V[0] <= upper_v - own_v <= UPPER_VOLTAGE_V[1] or share < 0.5:
        raise FigureError(
            "min_voltage_v" if abs(upper_v - own_v) < UPPER_VOLTAGE_V[1] else "max_voltage_v",
            f"A cell of {cell.limits.min_voltage_v:g} to {upper_v:g} V is not like those of the "
            f"chosen chemistry, which work from {like.limits.min_voltage_v:g} to {own_v:g} V. "
            "Check the voltages, or choose another chemistry.",
        )
    source = f"Scaled to a data sheet from {like.name}; no cell of this type was measured."
    return with_area(
        cell, cell.nominal_capacity_ah / float(balance.capacity_ah), {"source": source}
    )


def misrated(cell: CellType, most: float = MOST_CAPACITY) -> str | None:
    """A warning if the model holds far more than a cell of this rating can."""
    capacity_ah = new_capacity_ah(cell)
    if capacity_ah <= most * cell.nominal_capacity_ah:
        return None
    return (
        f"The model of the {cell.name} holds {capacity_ah:.3g} Ah, but the cell is rated at "
        f"{cell.nominal_capacity_ah:g} Ah. Do not edit the nominal capacity alone: "
        "`station cell-type --capacity` scales the whole model."
    )


def with_area(cell: CellType, ratio: float, changes: dict[str, Any]) -> CellType:
    """The same electrodes with this many times the area, and any other changes."""
    sized = {
        "area_m2": cell.area_m2 * ratio,
        "lithium_ah": cell.lithium_ah * ratio,
        "resistance_ohm": cell.resistance_ohm / ratio,
    }
    try:
        return CellType.model_validate(cell.model_dump() | sized | changes)
    except ValidationError as error:
        first = error.errors()[0]
        where = " ".join(map(str, first["loc"])) or "limits"
        raise InputError(f"Cannot make a cell type with that {where}: {first['msg']}.") from None
