"""A cell type from a data sheet alone: a like type, scaled to it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from pydantic import ValidationError

from station.errors import InputError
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
# How far the data sheet's upper voltage may lie below and above the like type's.
UPPER_VOLTAGE_V = (-0.25, 0.2)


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


def resized(like: CellType, sheet: Datasheet) -> CellType:
    """`like` with the sheet's name and limits, and its size in proportion to the nominal capacity.

    What the sheet leaves out, but for the currents, stays as it is in `like`.
    """
    given = {name: value for name, value in vars(sheet).items() if value is not None}
    name, nominal_ah = given.pop("name"), given.pop("nominal_capacity_ah", like.nominal_capacity_ah)
    if not 0 < nominal_ah <= MAX_CAPACITY_AH:
        raise InputError(
            f"The capacity, {nominal_ah:g} Ah, must be above 0 and at most {MAX_CAPACITY_AH:g} Ah. "
            "Give it in ampere hours, not mAh."
        )
    currents = {"max_charge_a": nominal_ah, "max_discharge_a": nominal_ah}
    limits = like.limits.model_dump() | currents | given
    if (most_a := max(limits[key] for key in currents)) > MAX_C_RATE * nominal_ah:
        raise InputError(
            f"{most_a:g} A is over {MAX_C_RATE:g}C for {nominal_ah:g} Ah. "
            "Give the currents in amperes, not mA."
        )
    changes = {"name": name, "nominal_capacity_ah": nominal_ah, "limits": limits}
    return with_area(like, nominal_ah / like.nominal_capacity_ah, changes)


def scaled_cell_type(like: CellType, sheet: Datasheet) -> CellType:
    """A cell type built like another, that holds the sheet's capacity between its voltages."""
    cell = resized(like, sheet)
    upper_v, own_v = cell.limits.max_voltage_v, like.limits.max_voltage_v
    balance = Balance.new(cell)
    share = float(balance.capacity_ah * like.lithium_ah / cell.lithium_ah)
    share /= new_capacity_ah(like)
    if not UPPER_VOLTAGE_V[0] <= upper_v - own_v <= UPPER_VOLTAGE_V[1] or share < 0.5:
        raise InputError(
            f"A cell of {cell.limits.min_voltage_v:g} to {upper_v:g} V is not like the "
            f"{like.name}, of {like.limits.min_voltage_v:g} to {own_v:g} V. Check the voltages, "
            f"or choose its chemistry: {', '.join(CHEMISTRIES)}."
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
