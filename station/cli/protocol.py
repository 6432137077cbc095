"""`station protocol`: look at what is done to a cell."""

from __future__ import annotations

from typing import Annotated

import typer

from station.cli.common import CellOption, JsonOption, console, print_json, printable

app = typer.Typer(help="List and show protocols.")


@app.command("list")
def list_protocols(as_json: JsonOption = False) -> None:
    """List the shipped protocols."""
    from protocols import load_protocol, shipped_names

    for name in shipped_names():
        protocol = load_protocol(name)
        seconds, description = protocol.duration_s, protocol.description
        if as_json:
            print_json({"name": name, "duration_s": seconds, "description": description})
        else:
            print(f"{name:<10}{seconds:>6g} s  {description}")


@app.command()
def show(
    name: Annotated[str, typer.Argument(help="A shipped protocol or a YAML file.")] = "default",
    cell: CellOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show a protocol's steps in amperes for a cell type. Charge is positive."""
    from rich import box
    from rich.table import Table

    from protocols import load_protocol
    from station.model import load_cell_type

    protocol, cell_type = load_protocol(name), load_cell_type(cell)
    capacity_ah, conditioning = cell_type.nominal_capacity_ah, protocol.conditioning
    steps = protocol.excitation(capacity_ah)
    discharge_a = conditioning.discharge.amperes(capacity_ah)
    until_a = conditioning.hold_until.amperes(capacity_ah)
    if as_json:
        print_json(
            {
                "name": protocol.name,
                "description": protocol.description,
                "hash": protocol.content_hash,
                "cell_type": cell_type.name,
                "sample_period_s": protocol.sample_period_s,
                "conditioning": {
                    "discharge_a": discharge_a,
                    "hold_voltage_v": cell_type.limits.min_voltage_v,
                    "hold_until_a": until_a,
                    "max_hold_s": conditioning.max_hold_s,
                    "rest_s": conditioning.rest_s,
                },
                "steps": [{"current_a": a, "duration_s": s} for a, s in steps],
            }
        )
        return
    out = console()
    out.print(printable(f"{protocol.name}, for {cell_type.name}. {protocol.description}"))
    out.print(
        f"Conditioning: discharge at {discharge_a:g} A to {cell_type.limits.min_voltage_v:g} V, "
        f"hold until {until_a:g} A, rest {conditioning.rest_s:g} s."
    )
    table = Table(box=box.SIMPLE_HEAD)
    for heading in ("Step", "Current / A", "C-rate", "Duration / s"):
        table.add_column(heading, justify="right")
    for number, (amperes, seconds) in enumerate(steps, 1):
        table.add_row(str(number), f"{amperes:.3f}", f"{amperes / capacity_ah:.2f}", f"{seconds:g}")
    out.print(table)
    net_ah = sum(amperes * seconds for amperes, seconds in steps) / 3600
    out.print(f"{protocol.duration_s:g} s, {net_ah:.3f} Ah net. Hash {protocol.content_hash[:12]}.")
