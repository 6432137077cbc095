"""`station cell-type`: look at a cell type, or make one from a data sheet."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from station.cli.common import JsonOption, print_json, printable, say
from station.errors import InputError, Query

if TYPE_CHECKING:
    from station.model import CellType
    from station.model.datasheet import Datasheet


def datasheet_option(metavar: str, text: str) -> Any:
    """An option that is read off the cell's data sheet."""
    return typer.Option(metavar=metavar, help=text, rich_help_panel="From the data sheet")


YesOption = Annotated[
    bool,
    typer.Option(
        "--yes", help="Accept figures that look like slips.", rich_help_panel="From the data sheet"
    ),
]


def check_typed_sheet(sheet: Datasheet, like: CellType, yes: bool) -> None:
    """Refuse the figures that cannot be right, and without `--yes` the unlikely ones."""
    from station.model.datasheet import check_sheet

    try:
        check_sheet(sheet, like, confirmed=yes)
    except Query as query:
        raise InputError(f"{query} If the data sheet says so, add --yes.") from None


def cell_type(
    cell_type: Annotated[
        str,
        typer.Argument(
            metavar="[NAME]",
            help="A cell file, a PyBaMM parameter set or a BPX file.",
        ),
    ] = "lg-m50",
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write it as a new cell file, to edit its limits."),
    ] = None,
    like: Annotated[
        str | None,
        datasheet_option(
            "CHEMISTRY", "nmc-silicon, nmc, nca, lco or lfp, or a cell type to scale in its place."
        ),
    ] = None,
    name: Annotated[str | None, datasheet_option("TEXT", "Default: the cell file's name.")] = None,
    capacity: Annotated[float | None, datasheet_option("AH", "Nominal, which sets 1C.")] = None,
    min_voltage: Annotated[
        float | None, datasheet_option("VOLTS", "The discharge cut-off.")
    ] = None,
    max_voltage: Annotated[float | None, datasheet_option("VOLTS", "The charge voltage.")] = None,
    max_charge: Annotated[float | None, datasheet_option("AMPERES", "Default: 1C.")] = None,
    max_discharge: Annotated[float | None, datasheet_option("AMPERES", "Default: 1C.")] = None,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Show a cell type's capacity and limits, or scale it to a data sheet."""
    from station.files.atomic import write_text
    from station.model import load_cell_type
    from station.model.catalogue import cell_type_yaml
    from station.model.datasheet import (
        CHEMISTRIES,
        Datasheet,
        misrated,
        scaled_cell_type,
        sheet_of,
        sheet_slips,
    )

    cell = load_cell_type(CHEMISTRIES.get(like.lower(), like) if like else cell_type)
    figures = capacity, min_voltage, max_voltage, max_charge, max_discharge
    if like or name is not None or any(each is not None for each in figures):
        if capacity is None:
            raise InputError("Give the nominal capacity from the data sheet, with --capacity.")
        usual = out.stem[:200] if out else f"{capacity:g} Ah cell"
        title = printable(usual if name is None else name).strip()
        sheet = Datasheet(title, *figures)
        check_typed_sheet(sheet, cell, yes)
        cell = scaled_cell_type(cell, sheet)
    if out is not None:
        if os.path.lexists(out):
            raise InputError(f"{out} exists, and may hold your own limits. Give --out a new name.")
        write_text(out, cell_type_yaml(cell))
    if as_json:
        print_json(summary(cell))
    else:
        print_summary(cell)
    for warning in filter(None, (misrated(cell), *sheet_slips(sheet_of(cell)))):
        say(f"Warning: {warning}")
    if out is not None:
        say(f"Wrote {out}. Check its limits against the cell's data sheet; use it with --cell.")


def summary(cell: CellType) -> dict[str, Any]:
    """What a user checks of a cell type."""
    from station.model.balance import Balance

    given = cell.model_dump(include={"name", "source", "nominal_capacity_ah", "limits"})
    return given | {"capacity_ah": float(Balance.new(cell).capacity_ah)}


def print_summary(cell: CellType) -> None:
    """The same for a terminal."""
    capacity_ah, limits = summary(cell)["capacity_ah"], cell.limits
    print(printable(f"{cell.name}. {cell.source}".strip()))
    print(f"Capacity     {capacity_ah:.4g} Ah, nominally {cell.nominal_capacity_ah:g} Ah")
    print(f"Voltage      {limits.min_voltage_v:g} to {limits.max_voltage_v:g} V")
    print(f"Charge       up to {limits.max_charge_a:g} A")
    print(f"Discharge    up to {limits.max_discharge_a:g} A")
    print(f"Temperature  {limits.min_temperature_c:g} to {limits.max_temperature_c:g} degC")
