"""`station import`: a cycler's export into the archive, as a run of a cell."""

from __future__ import annotations

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from station.cli.cells import AcceptOption, AgainstOption, Serial, SupersedeOption, finish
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
    from station.archive import RunRecord
    from station.files.logs.options import ReadOptions
    from station.files.logs.traces import Log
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
    from protocols import load_protocol
    from station.archive import Archive
    from station.files.charges.discharges import equilibrium_capacity
    from station.files.charges.replay import protocol_of
    from station.files.logs.traces import read_log
    from station.jobs.doubts import find_peers, judge_reference, may_serve
    from station.model import load_cell_type

    cell_type, stated = load_cell_type(cell), load_protocol(protocol) if protocol else None
    log = read_log(export, read)
    trace = log.excitation(read, cell_type)
    origin = _origin(log, instrument, date, operator, lot, cycles, note)
    followed = protocol_of(trace, cell_type, stated)
    measured = equilibrium_capacity(log.trace, cell_type)
    with Archive(archive) as opened:
        capacity_ah = measured.capacity_ah if measured else None
        doubts = judge_reference(
            find_peers(opened, followed, cell_type, log.simulated),
            trace,
            followed,
            cell_type,
            capacity_ah,
        )
        record = opened.import_run(
            serial,
            "reference",
            trace,
            protocol=followed,
            cell=cell_type,
            supersede=supersede,
            capacity=measured,
            doubts=doubts,
            serves=may_serve(followed, doubts, accept),
            **origin,
        )
    say(f"A bench will replay {followed.name!r} ({followed.duration_s:g} s).")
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
    from station.archive import Archive
    from station.files.charges.replay import protocol_of
    from station.files.logs.traces import read_log
    from station.jobs.baseline import find_baseline
    from station.jobs.evaluate import Evaluation
    from station.jobs.options import Options
    from station.jobs.request import check_gradable
    from station.model import load_cell_type
    from station.results.grading import load_limits

    usual, checked = load_cell_type(cell), load_limits(limits) if limits else None
    check_gradable(checked, method)
    options = Options(
        usual if cell else None,
        against=against,
        limits=checked,
        method=cast("Method", method),
        learned=learned,
    )
    log = read_log(export, read)
    origin = _origin(log, instrument, date, operator, lot, cycles, note)
    with Archive(archive, create=learned is not None) as opened:
        baseline = find_baseline(opened, serial, log.simulated, usual, options)
        check_gradable(checked, method, baseline)
        trace, evaluation = (
            log.excitation(read, baseline.cell),
            Evaluation(opened, baseline, options),
        )
        # Estimated first: a log of another excitation is refused before anything is stored.
        result = evaluation.of_trace(trace, origin["instruments"])
        record = opened.import_run(
            serial,
            "test",
            trace,
            protocol=baseline.protocol or protocol_of(trace, baseline.cell),
            cell=baseline.cell,
            reference_ids=[each.id for each in baseline.references],
            type_reference=against,
            unreferenced=not baseline.references,
            **origin,
        )
        record = evaluation.store(record, result)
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
    from protocols import load_protocol
    from station.archive import Archive
    from station.cli.display import rates
    from station.files.charges.discharges import chosen_discharge
    from station.files.logs.traces import read_log
    from station.jobs.options import Options
    from station.jobs.request import baseline_for
    from station.model import load_cell_type
    from station.results.grading import load_limits

    usual, checked = load_cell_type(cell), load_limits(limits) if limits else None
    log, options = read_log(export, read), Options(usual if cell else None)
    origin = _origin(log, instrument, date, operator, lot, cycles, note)
    with Archive(archive) as opened:
        cell_type = baseline_for(opened, log.simulated, usual, "capacity", serial, options).cell
        measured = chosen_discharge(log.trace, cell_type, discharge)
        record = opened.import_run(
            serial,
            "capacity",
            log.trace,
            protocol=load_protocol("capacity"),
            cell=cell_type,
            capacity=measured,
            **origin,
        )
        record = opened.settle(record.id, checked)
    say(rates(measured))
    _finish(record, as_json)


def _origin(
    log: Log,
    instrument: str | None,
    date: datetime | None,
    operator: str | None,
    lot: str | None,
    cycles: int | None,
    note: str | None,
) -> dict[str, Any]:
    """Where an imported run came from, as arguments of `import_run`."""
    from drivers import Identity
    from station.api import login_name
    from station.errors import InputError
    from station.results.labels import Labels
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
        "labels": Labels(lot, cycles, note),
    }


def _finish(record: RunRecord, as_json: bool) -> None:
    from station.jobs.cell_run import CellRun

    raise typer.Exit(finish(CellRun.of(record), as_json))
