"""`station import`: a cycler's export into the archive, as a cell's reference or test."""

from __future__ import annotations

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from station.cli.cells import Serial
from station.cli.common import (
    ArchiveOption,
    CellOption,
    JsonOption,
    LimitsOption,
    MethodOption,
    OperatorOption,
    print_json,
    printable,
)
from station.cli.read_options import with_read_options

if TYPE_CHECKING:
    from station.archive import RunRecord
    from station.files.options import ReadOptions
    from station.files.traces import Log
    from station.results.result import Method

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
    supersede: Annotated[
        bool,
        typer.Option("--supersede", help="Replace the cell's reference. The old one is kept."),
    ] = False,
    instrument: InstrumentOption = None,
    date: DateOption = None,
    operator: OperatorOption = None,
    as_json: JsonOption = False,
) -> None:
    """Keep a log of a new cell as its reference."""
    from protocols import load_protocol
    from station.archive import Archive
    from station.files.replay import protocol_of
    from station.files.traces import read_log
    from station.model import load_cell_type

    cell_type, stated = load_cell_type(cell), load_protocol(protocol) if protocol else None
    log = read_log(export, read)
    trace = log.excitation(read, cell_type)
    origin = _origin(log, instrument, date, operator)
    followed = protocol_of(trace, cell_type, stated)
    with Archive(archive) as opened:
        record = opened.import_run(
            serial,
            "reference",
            trace,
            protocol=followed,
            cell=cell_type,
            supersede=supersede,
            **origin,
        )
    _finish(record, as_json)


@app.command()
@with_read_options
def test(
    serial: Serial,
    export: Export,
    read: ReadOptions,
    archive: ArchiveOption = None,
    against: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A type reference, for a cell without its own."),
    ] = None,
    limits: LimitsOption = None,
    method: MethodOption = "robust",
    instrument: InstrumentOption = None,
    date: DateOption = None,
    operator: OperatorOption = None,
    as_json: JsonOption = False,
) -> None:
    """Keep a log as a test of a cell, and estimate its health against its reference."""
    from station.archive import Archive
    from station.files.traces import read_log
    from station.jobs.evaluate import Evaluation
    from station.jobs.request import check_gradable
    from station.results.grading import load_limits

    checked = load_limits(limits) if limits else None
    check_gradable(checked, method)
    log = read_log(export, read)
    origin = _origin(log, instrument, date, operator)
    with Archive(archive, create=False) as opened:
        if against is None:
            references = [opened.require_reference(serial, simulated=log.simulated)]
        else:
            references = list(opened.type_reference(against, simulated=log.simulated).runs)
        first, evaluation = references[0], Evaluation(opened, cast("Method", method), checked)
        trace = log.excitation(read, first.cell)
        # Estimated first: a log of another excitation is refused before anything is stored.
        result = evaluation.of_trace(trace, references, first.cell, origin["instruments"])
        record = opened.import_run(
            serial,
            "test",
            trace,
            protocol=first.protocol,
            cell=first.cell,
            reference_ids=[each.id for each in references],
            type_reference=against,
            **origin,
        )
        record = evaluation.store(record.id, result)
    _finish(record, as_json)


def _origin(
    log: Log, instrument: str | None, date: datetime | None, operator: str | None
) -> dict[str, Any]:
    """Where an imported run came from, as arguments of `import_run`."""
    from drivers import Identity
    from station.api import login_name
    from station.errors import InputError
    from station.serials import clean_serial

    if date and not datetime(1991, 1, 1) <= date <= datetime.now():
        raise InputError(f"--date {date:%Y-%m-%d} is not when a cell was measured. Check the year.")
    name = instrument and clean_serial(instrument, "instrument")
    return {
        "source": Path(log.trace.source).name,
        "simulated": log.simulated,
        "instruments": {"cycler": Identity("", name, "", "", log.simulated)} if name else {},
        "started_at": date and date.astimezone(),
        "operator": operator or login_name(),
    }


def _finish(record: RunRecord, as_json: bool) -> None:
    from station.cli.display import origin, show_result, status_of
    from station.jobs.cell_run import CellRun

    run = CellRun.of(record)
    title = f"{run.serial}, {origin(run.simulated)}"
    if as_json:
        print_json(run.to_dict())
    elif run.result is not None:
        show_result(f"{title}. Run {run.run_id}", run.result, run.grade)
    else:
        replay = f"{run.protocol!r} ({record.protocol.duration_s:g} s)"
        print(printable(f"{title}: reference kept as {run.run_id}. A bench will replay {replay}."))
    raise typer.Exit(status_of(run))
