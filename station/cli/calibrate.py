"""`station calibrate`: a cell file from half-cell curves and charges of a new cell."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from station.cli.cell_type import print_summary, summary
from station.cli.common import JsonOption, Status, print_json, printable, say
from station.cli.read_options import with_read_options
from station.errors import InputError

if TYPE_CHECKING:
    from station.calibration import Calibration, Datasheet
    from station.files import ReadOptions
    from station.model import CellType
    from station.traces.trace import Trace


def _datasheet(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="From the data sheet")


@with_read_options
def calibrate(
    slow_charge: Annotated[
        Path, typer.Argument(help="A new cell charged from empty to full, at C/3 or slower.")
    ],
    negative: Annotated[
        Path, typer.Option(metavar="FILE", help="The negative electrode's half-cell curve.")
    ],
    positive: Annotated[
        Path, typer.Option(metavar="FILE", help="The positive electrode's half-cell curve.")
    ],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The cell file to write. A plot goes beside it.")
    ],
    read: ReadOptions,
    fast: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="A faster charge from empty, to fit the dynamics. Repeatable."
        ),
    ] = None,
    cell: Annotated[
        str | None,
        typer.Option(
            metavar="FILE_OR_NAME",
            help="A cell type of like build, for what the data do not show. Default: LG M50.",
        ),
    ] = None,
    name: Annotated[str | None, _datasheet("TEXT", "Default: the cell file's name.")] = None,
    capacity: Annotated[
        float | None, _datasheet("AH", "Nominal, which sets 1C. Default: the slow charge's.")
    ] = None,
    min_voltage: Annotated[
        float | None, _datasheet("VOLTS", "Default: the lowest in the slow charge's log.")
    ] = None,
    max_voltage: Annotated[
        float | None, _datasheet("VOLTS", "Default: the highest in the slow charge's log.")
    ] = None,
    max_charge: Annotated[float | None, _datasheet("AMPERES", "Default: 1C.")] = None,
    max_discharge: Annotated[float | None, _datasheet("AMPERES", "Default: 1C.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Make a cell file from two half-cell curves and a slow charge of a new cell."""
    from station import calibration
    from station.calibration.plot import calibration_png
    from station.files import read_half_cell
    from station.files.atomic import replacing
    from station.model import load_cell_type
    from station.model.catalogue import cell_type_yaml

    plot = out.parent / f"{out.stem}.png"
    taken = [plot, slow_charge, negative, positive, *(fast or []), Path(cell or plot)]
    if out.resolve() in [path.resolve() for path in taken]:
        raise InputError(f"{out} is also an input or the plot. Give --out another name.")
    title = printable(out.stem[:200] if name is None else name).strip()
    sheet = calibration.Datasheet(
        title, capacity, min_voltage, max_voltage, max_charge, max_discharge
    )
    template = load_cell_type(cell)
    curves = (
        calibration.half_cell_table(*read_half_cell(negative), "negative", str(negative)),
        calibration.half_cell_table(*read_half_cell(positive), "positive", str(positive)),
    )
    slow, faster = _charges(slow_charge, fast or [], read, template, sheet)
    with replacing(out) as cell_file, replacing(plot) as plot_file:
        found = calibration.calibrate(slow, *curves, faster, template, sheet)
        cell_file.write(cell_type_yaml(found.cell).encode())
        plot_file.write(calibration_png(found))
    _show(found, out, plot, as_json)
    if not faster:
        say(
            f"A slow charge does not show the cell's dynamics, so they are the {template.name}'s. "
            "To test at 1C, add a 1C charge of the new cell with --fast."
        )
    if found.warnings:
        raise typer.Exit(Status.UNRELIABLE)


def _charges(
    slow: Path, fast: list[Path], read: ReadOptions, template: CellType, sheet: Datasheet
) -> tuple[Trace, list[Trace]]:
    """The charge in each log. The options that choose a part of a log are the slow charge's."""
    from station.calibration.fit import sized
    from station.files.traces import read_log

    log = read_log(slow, read)
    rough = sized(template, log.trace, sheet)
    as_logged = replace(read, excitation=None, seconds=None)
    flag = "station convert FILE --out NEW_FILE --excitation"
    faster = [read_log(path, read).excitation(as_logged, rough, flag) for path in fast]
    return log.excitation(read, rough), faster


def _show(found: Calibration, out: Path, plot: Path, as_json: bool) -> None:
    if as_json:
        fits = [{"file": fit.source, "residual_rms_v": fit.rms_v} for fit in found.fits]
        verdict = {"reliable": not found.warnings, "warnings": found.warnings}
        print_json(summary(found.cell) | {"file": out, "plot": plot, "fits": fits} | verdict)
    else:
        print_summary(found.cell)
        for fit in found.fits:
            print(printable(f"Fit          {1e3 * fit.rms_v:.1f} mV RMS to {fit.source}"))
    for warning in found.warnings:
        say(f"Warning: {warning}")
    say(f"Wrote {out} and {plot}. Check its limits against the data sheet; use it with --cell.")
