"""What the commands share: options, exit statuses and ways to print.

A command raises `InputError`, `StationFault` or `InstrumentError` and leaves the message and the
exit status to `main`. Results go to standard output, everything else to standard error.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from station.text import printable as printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from rich.console import Console


class Status(IntEnum):
    """Exit statuses. Where several apply, the highest is given."""

    DONE = 0
    REFUSED = 2
    UNRELIABLE = 3
    FAULT = 4
    STOPPED = 130


BenchOption = Annotated[
    Path | None,
    typer.Option(
        "--bench",
        metavar="FILE",
        help="The bench file. Default: $STATION_BENCH, your configured bench, or the simulator.",
    ),
]
ShortOption = Annotated[bool, typer.Option("--short", help="A CSV of only the ten main columns.")]
ArchiveOption = Annotated[
    str | None,
    typer.Option(
        "--archive",
        metavar="PATH_OR_URL",
        help="A folder or a PostgreSQL URL. Default: $STATION_ARCHIVE, or your data folder.",
    ),
]
CellOption = Annotated[
    str | None,
    typer.Option(
        "--cell",
        metavar="FILE_OR_NAME",
        help="The cell type: a cell file, a BPX file or a PyBaMM parameter set. Default: LG M50.",
    ),
]
OperatorOption = Annotated[
    str | None,
    typer.Option("--operator", metavar="NAME", help="Who is testing. Default: your login name."),
]
LimitsOption = Annotated[
    Path | None,
    typer.Option(
        "--limits", metavar="FILE", help="Grade by a YAML file such as `soh_percent: {min: 80}`."
    ),
]
MethodOption = Annotated[
    str,
    typer.Option(
        "--method",
        metavar="NAME",
        help="The estimator: robust, or the paper's reference or direct.",
    ),
]
UnreferencedCellOption = Annotated[
    str | None,
    typer.Option(
        "--cell",
        metavar="FILE_OR_NAME",
        help="The type of a cell with no reference. Default: its known type, or the bench's.",
    ),
]
LearnedOption = Annotated[
    str | None,
    typer.Option(
        "--learned",
        metavar="FILE",
        help="A file from `station learn`, or none. Default: the archive's for the cell type.",
    ),
]
LeaveAtOption = Annotated[
    float | None,
    typer.Option(
        "--leave-at",
        metavar="SOC",
        help="The charge to leave the cell with, from 0 to 1. Default: the bench's.",
    ),
]
LotOption = Annotated[
    str | None, typer.Option("--lot", metavar="NAME", help="The lot or tray that the cell is from.")
]
CyclesOption = Annotated[
    int | None, typer.Option("--cycles", metavar="N", help="How many cycles the cell has done.")
]
NoteOption = Annotated[
    str | None, typer.Option("--note", metavar="TEXT", help="A remark to keep with the run.")
]
SimAgeOption = Annotated[
    str | None,
    typer.Option(
        "--sim-age",
        metavar="AGEING",
        help="Age a simulated cell, as in lli=0.1,lam_n=0.08,lam_p=0.05,resistance_ohm=0.005.",
    ),
]
SimSocOption = Annotated[
    float | None,
    typer.Option(
        "--sim-soc", metavar="SOC", help="The charge that a simulated cell arrives with, 0 to 1."
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, one object a line.")]


def console(*, stderr: bool = False) -> Console:
    """A Rich console on which text is only text: no markup, emoji codes or highlighting."""
    from rich.console import Console

    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else 120
    return Console(file=stream, width=width, markup=False, emoji=False, highlight=False)


def say(message: str) -> None:
    """Tell the operator something, on standard error."""
    print(printable(message), file=sys.stderr, flush=True)


def complain(message: str) -> None:
    """Say why the command did not do its job."""
    say(f"Error: {message}")


def print_json(line: Mapping[str, Any]) -> None:
    """One line of strict, ASCII-only JSON on standard output. NaN and infinity become null."""
    from station.files.exports.write import json_text

    print(json_text(line, indent=None), end="", flush=True)


def check_plot_path(path: Path) -> None:
    """Refuse a place for a plot before the work that it shows is done."""
    from station.errors import InputError

    if path.suffix.lower() not in (".png", ".svg", ".pdf") or not path.parent.is_dir():
        raise InputError(
            f"Cannot save {path}. Name a .png, .svg or .pdf file in a folder that exists."
        )


def save_plot(figure: Figure, path: Path) -> None:
    from station.files.atomic import replacing

    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
