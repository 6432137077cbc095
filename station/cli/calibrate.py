"""`station calibrate`: a cell file from a data sheet and one charge of a new cell."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from station.cli.cell_type import (
    YesOption,
    check_typed_sheet,
    datasheet_option,
    print_summary,
    summary,
)
from station.cli.common import ArchiveOption, JsonOption, Status, print_json, printable, say
from station.cli.read_options import with_read_options
from station.errors import InputError

if TYPE_CHECKING:
    from station.calibration import Calibration, Datasheet
    from station.files import ReadOptions
    from station.model import CellType
    from station.model.cell_type import Table
    from station.traces.trace import Trace


RUN_ID = re.compile(r"\d{8}-[0-9a-f]{12}")


@with_read_options
def calibrate(
    charge: Annotated[
        Path,
        typer.Argument(
            metavar="CHARGE",
            help="A log of a new cell charged from empty to full, at up to 2C. Or the id of such "
            "a run in the archive: a capacity run, or an adaptive reference.",
        ),
    ],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The cell file to write. A plot goes beside it.")
    ],
    read: ReadOptions,
    measured_capacity: Annotated[
        float | None,
        typer.Option(metavar="AH", help="That cell's capacity, if it was measured."),
    ] = None,
    negative: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The negative's half-cell curve, if you have it."),
    ] = None,
    positive: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The positive's half-cell curve, if you have it."),
    ] = None,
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
    name: Annotated[str | None, datasheet_option("TEXT", "Default: the cell file's name.")] = None,
    capacity: Annotated[
        float | None, datasheet_option("AH", "Nominal, which sets 1C. Default: the charge's.")
    ] = None,
    min_voltage: Annotated[
        float | None, datasheet_option("VOLTS", "Default: the lowest in the charge's log.")
    ] = None,
    max_voltage: Annotated[
        float | None, datasheet_option("VOLTS", "Default: the highest in the charge's log.")
    ] = None,
    max_charge: Annotated[float | None, datasheet_option("AMPERES", "Default: 1C.")] = None,
    max_discharge: Annotated[float | None, datasheet_option("AMPERES", "Default: 1C.")] = None,
    yes: YesOption = False,
    archive: ArchiveOption = None,
    as_json: JsonOption = False,
) -> None:
    """Make a cell file from a data sheet and one charge of a new cell."""
    from station import calibration
    from station.calibration.plot import calibration_png
    from station.cli.progress import counting
    from station.files.atomic import replacing
    from station.model import load_cell_type
    from station.model.catalogue import cell_type_yaml

    plot = out.parent / f"{out.stem}.png"
    taken = filter(None, [plot, charge, negative, positive, *(fast or []), Path(cell or plot)])
    if out.resolve() in [path.resolve() for path in taken]:
        raise InputError(f"{out} is also an input or the plot. Give --out another name.")
    title = printable(out.stem[:200] if name is None else name).strip()
    sheet = calibration.Datasheet(
        title, capacity, min_voltage, max_voltage, max_charge, max_discharge
    )
    template = load_cell_type(cell)
    check_typed_sheet(sheet, template, yes)
    curves = _own_curve(negative, "negative"), _own_curve(positive, "positive")
    stored = None
    if RUN_ID.fullmatch(str(charge)) and not charge.exists():
        stored, sheet, measured_ah = _from_archive(archive, str(charge), sheet)
        measured_capacity = measured_ah if measured_capacity is None else measured_capacity
    whole, faster, sheet = _charges(stored or charge, fast or [], read, template, sheet)
    with replacing(out) as cell_file, replacing(plot) as plot_file, counting("Fitting") as count:
        found = calibration.calibrate(
            whole, *curves, faster, template, sheet, measured_capacity, count
        )
        cell_file.write(cell_type_yaml(found.cell).encode())
        plot_file.write(calibration_png(found))
    _show(found, out, plot, as_json)
    if not found.has_dynamics:
        say(
            f"A slow charge does not show the cell's dynamics, so they are the {template.name}'s. "
            "To test at 1C, add a 1C charge of the new cell with --fast."
        )
    if found.warnings:
        raise typer.Exit(Status.UNRELIABLE)


def _own_curve(path: Path | None, side: Literal["negative", "positive"]) -> Table | None:
    from station.calibration import half_cell_table
    from station.files import read_half_cell

    return None if path is None else half_cell_table(*read_half_cell(path), side, str(path))


def _from_archive(
    location: str | None, run_id: str, sheet: Datasheet
) -> tuple[Trace, Datasheet, float]:
    """A run's trace, the data sheet completed from the run's cell type, and its capacity."""
    from station.archive import Archive
    from station.jobs.evaluate import measured_part

    with Archive(location, create=False) as archive:
        run = archive.run(run_id)
        if run.capacity is None or run.measured_elsewhere or run.withdrawn:
            raise InputError(
                f"Run {run_id} is withdrawn, or holds no whole cycle. Give a completed run of "
                "`station capacity`, or an adaptive reference."
            )
        trace = measured_part(archive, run)
    return trace, sheet.completed(run.cell), run.capacity.capacity_ah


def _charges(
    whole: Path | Trace, fast: list[Path], read: ReadOptions, template: CellType, sheet: Datasheet
) -> tuple[Trace, list[Trace], Datasheet]:
    """The charge in each log. The options that choose a part of a log are the whole charge's.

    The data sheet comes back too, with what it left out taken from the log.
    """
    from station.calibration.fit import sized
    from station.files.logs.traces import read_log

    if isinstance(whole, Path):
        log = read_log(whole, read)
        rough = sized(template, log.trace, sheet, checked=False)
        whole = log.excitation(read, rough)
        sheet = replace(
            sheet,
            min_voltage_v=rough.limits.min_voltage_v,
            max_voltage_v=rough.limits.max_voltage_v,
        )
    rough = sized(template, whole, sheet)
    as_logged = replace(read, excitation=None, seconds=None)
    flag = "station convert FILE --out NEW_FILE --excitation"
    faster = [read_log(path, read).excitation(as_logged, rough, flag) for path in fast]
    return whole, faster, sheet.completed(rough)


def _show(found: Calibration, out: Path, plot: Path, as_json: bool) -> None:
    if as_json:
        fits = [{"file": fit.source, "residual_rms_v": fit.rms_v} for fit in found.fits]
        verdict = {"reliable": not found.warnings, "warnings": found.warnings}
        about = {"file": out, "plot": plot, "fits": fits}
        electrodes = dict(zip(("negative", "positive"), found.electrodes, strict=True))
        print_json(summary(found.cell) | about | electrodes | verdict)
    else:
        print_summary(found.cell)
        for fit in found.fits:
            print(printable(f"Fit          {1e3 * fit.rms_v:.1f} mV RMS to {fit.source}"))
    for warning in found.warnings:
        say(f"Warning: {warning}")
    say(f"Wrote {out} and {plot}. Check its limits against the data sheet; use it with --cell.")
