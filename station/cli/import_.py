"""`station import`: a cycler's export into the archive, as a run of a cell."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from station.cli.cells import (
    AcceptOption,
    AgainstOption,
    Serial,
    SupersedeOption,
    finish,
    run_options,
)
from station.cli.common import (
    ArchiveOption,
    CellOption,
    CyclesOption,
    JsonOption,
    LearnedOption,
    LimitsOption,
    LotOption,
    MethodOption,
    NoteOption,
    OperatorOption,
    UnreferencedCellOption,
    say,
)
from station.cli.read_options import with_read_options

if TYPE_CHECKING:
    from station.archive import Archive, RunRecord
    from station.files.logs.options import ReadOptions
    from station.jobs.imports import Import

app = typer.Typer(help="Put a cycler's export into the archive.")

Export = Annotated[Path, typer.Argument(metavar="EXPORT", help="The cycler's file.")]
InstrumentOption = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="The cycler and channel. A test on another than its reference's has wider intervals.",
    ),
]
DateOption = Annotated[
    datetime | None,
    typer.Option(
        formats=["%Y-%m-%d", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S"],
        metavar="YYYY-MM-DD",
        help="When it was measured, in local time. Default: now.",
    ),
]


@app.command()
@with_read_options
def reference(
    serial: Serial,
    export: Export,
    read: ReadOptions,
    archive: ArchiveOption = None,
    cell: CellOption = None,
    protocol: Annotated[
        str | None,
        typer.Option(
            metavar="NAME_OR_FILE",
            help="What the cycler ran. Default: the shipped one that fits, or the file's steps.",
        ),
    ] = None,
    supersede: SupersedeOption = False,
    accept: AcceptOption = False,
    lot: LotOption = None,
    cycles: CyclesOption = None,
    note: NoteOption = None,
    instrument: InstrumentOption = None,
    date: DateOption = None,
    operator: OperatorOption = None,
    as_json: JsonOption = False,
) -> None:
    """Keep a log of a new cell as its reference."""
    with _importing(locals()) as (log, opened):
        record = log.as_reference(opened)
    say(f"A bench will replay {record.protocol.name!r} ({record.protocol.duration_s:g} s).")
    _finish(record, as_json)


@app.command()
@with_read_options
def test(
    serial: Serial,
    export: Export,
    read: ReadOptions,
    archive: ArchiveOption = None,
    against: AgainstOption = None,
    learned: LearnedOption = None,
    cell: UnreferencedCellOption = None,
    limits: LimitsOption = None,
    method: MethodOption = "robust",
    lot: LotOption = None,
    cycles: CyclesOption = None,
    note: NoteOption = None,
    instrument: InstrumentOption = None,
    date: DateOption = None,
    operator: OperatorOption = None,
    as_json: JsonOption = False,
) -> None:
    """Keep a log as a test of a cell, and estimate its health against its reference."""
    with _importing(locals(), create=learned is not None) as (log, opened):
        record = log.as_test(opened)
    _finish(record, as_json)


@app.command()
@with_read_options
def capacity(
    serial: Serial,
    export: Export,
    read: ReadOptions,
    archive: ArchiveOption = None,
    discharge: Annotated[
        int | None,
        typer.Option(min=1, metavar="NUMBER", help="Which full discharge, if the log has several."),
    ] = None,
    cell: UnreferencedCellOption = None,
    limits: LimitsOption = None,
    lot: LotOption = None,
    cycles: CyclesOption = None,
    note: NoteOption = None,
    instrument: InstrumentOption = None,
    date: DateOption = None,
    operator: OperatorOption = None,
    as_json: JsonOption = False,
) -> None:
    """Keep the capacity that a logged discharge from full to empty measured."""
    from station.cli.display import rates

    with _importing(locals()) as (log, opened):
        record = log.as_capacity(opened, discharge)
    assert record.capacity is not None
    say(rates(record.capacity))
    _finish(record, as_json)


@contextmanager
def _importing(given: dict[str, Any], create: bool = True) -> Iterator[tuple[Import, Archive]]:
    """The log and the archive that a command's arguments name."""
    from station.api import login_name
    from station.archive import Archive
    from station.jobs.imports import Import, Origin
    from station.jobs.options import Options

    operator = given["operator"] or login_name()
    origin = Origin(given["export"], given["read"], operator, given["instrument"], given["date"])
    log = Import(given["serial"], origin, Options(**run_options(given)))
    with Archive(given["archive"], create=create) as archive:
        yield log, archive


def _finish(record: RunRecord, as_json: bool) -> None:
    from station.jobs.cell_run import CellRun

    raise typer.Exit(finish(CellRun.of(record), as_json))
