"""`station cell-type`: look at a cell type, and write it as a file to edit."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from station.cli.common import JsonOption, print_json, printable, say
from station.errors import InputError

if TYPE_CHECKING:
    from station.model import CellType


def cell_type(
    name: Annotated[
        str,
        typer.Argument(
            help="A cell file, a PyBaMM parameter set or a BPX file. "
            "A BPX file's expressions are executed: use only files you trust."
        ),
    ] = "lg-m50",
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write it as a new cell file, to edit its limits."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Show a cell type's capacity and limits, or write it as a cell file."""
    from station.files.atomic import write_text
    from station.model import load_cell_type
    from station.model.catalogue import cell_type_yaml

    cell = load_cell_type(name)
    if out is not None:
        if os.path.lexists(out):
            raise InputError(f"{out} exists, and may hold your own limits. Give --out a new name.")
        write_text(out, cell_type_yaml(cell))
    if as_json:
        print_json(summary(cell))
    else:
        print_summary(cell)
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
