"""`station design`: find the excitation that tells most about a cell type."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from station.cli.common import CellOption, JsonOption, print_json, printable, say
from station.cli.progress import counting
from station.errors import InputError

if TYPE_CHECKING:
    from protocols import Protocol


def design(
    out: Annotated[
        Path,
        typer.Option(metavar="FILE", help="The protocol file to write; with --shipped, a folder."),
    ],
    criterion: Annotated[
        str | None,
        typer.Option(
            metavar="d|e|a|soh",
            help="The paper's D-, E- or A-optimality, or the least SOH error. Default: soh.",
        ),
    ] = None,
    duration: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="In all. Default: 600.")
    ] = None,
    steps: Annotated[
        int | None, typer.Option(metavar="N", help="Of equal length. Default: 10.")
    ] = None,
    c_rate: Annotated[
        float | None, typer.Option(metavar="C", help="The greatest current. Default: 1.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="One seed gives one design. Default: 0.")
    ] = None,
    cell: CellOption = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE.png", help="Where the plot goes. Default: beside the protocol."),
    ] = None,
    shipped: Annotated[
        bool, typer.Option("--shipped", help="Design every shipped protocol afresh.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Design an excitation for a cell type, within its limits, and write it as a protocol."""
    options = {"criterion": criterion, "duration_s": duration, "steps": steps}
    options |= {"c_rate": c_rate, "seed": seed}
    given = {name: value for name, value in options.items() if value is not None}
    if not shipped:
        _design_one(given, cell, out, plot, as_json)
    elif given or cell or plot:
        raise InputError("The shipped designs are fixed. Give --shipped with --out FOLDER alone.")
    else:
        _design_shipped(out, as_json)


def _design_one(
    given: dict[str, Any], cell: str | None, out: Path, plot: Path | None, as_json: bool
) -> None:
    from protocols.library import protocol_yaml
    from station.design.criteria import DesignGoal
    from station.design.plot import design_plot
    from station.files.atomic import replacing
    from station.model import load_cell_type

    request = DesignGoal(**given | {"criterion": given.get("criterion", "soh").lower()})
    plot = plot or out.parent / f"{out.stem}.png"
    if plot.suffix.lower() != ".png":
        raise InputError(f"The plot is a PNG picture. Give --plot a name like {plot.stem}.png.")
    if out.resolve() in (plot.resolve(), Path(cell or plot).resolve()):
        raise InputError(f"{out} is also the plot or the cell file. Give --out another name.")
    cell_type = load_cell_type(cell)
    constraints = request.constraints(cell_type)
    with replacing(out) as protocol_file, replacing(plot) as plot_file:
        with counting("Designing") as on_progress:
            c_rates = request.solve(cell_type, on_progress)
        protocol = request.protocol(printable(out.stem)[:100], cell_type, c_rates)
        protocol_file.write(protocol_yaml(protocol).encode())
        plot_file.write(design_plot(protocol.description, constraints, c_rates))
    _show(protocol, out, as_json)
    say(f"Wrote {out} and {plot}. Use it with: station reference SERIAL --protocol {out}")


def _design_shipped(folder: Path, as_json: bool) -> None:
    from protocols.library import protocol_yaml
    from station.design.shipped import NAMES, design_shipped
    from station.files.atomic import write_text

    if not folder.is_dir():
        raise InputError(f"With --shipped, --out is a folder, and {folder} is not one. Create it.")
    protocols = {}
    for name in NAMES:
        with counting(f"Designing {name}") as on_progress:
            protocols[folder / f"{name}.yaml"] = design_shipped(name, on_progress)
    for path, protocol in protocols.items():
        write_text(path, protocol_yaml(protocol))
        _show(protocol, path, as_json)


def _show(protocol: Protocol, path: Path, as_json: bool) -> None:
    if as_json:
        steps = [step.model_dump(exclude_none=True) for step in protocol.steps]
        print_json(
            {"name": protocol.name, "file": path, "hash": protocol.content_hash, "steps": steps}
        )
    else:
        steps_text = ", ".join(f"{s.c_rate:g}C for {s.duration_s:g} s" for s in protocol.steps)
        print(f"{protocol.name}: {steps_text}")
