"""`station reference`, `test` and `history`: one cell at a time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, cast

import typer

from station.cli.common import (
    ArchiveOption,
    BenchOption,
    CellOption,
    JsonOption,
    LimitsOption,
    MethodOption,
    OperatorOption,
    complain,
    print_json,
    printable,
    say,
)

if TYPE_CHECKING:
    from station.api import Station
    from station.jobs.cell_run import CellRun
    from station.jobs.job import Job
    from station.results.result import Method

Serial = Annotated[str, typer.Argument(metavar="SERIAL", help="The cell's serial, kept as typed.")]
ChannelOption = Annotated[
    str | None,
    typer.Option("--channel", metavar="NAME", help="Where the cell is, on a bench of several."),
]
SimAgeOption = Annotated[
    str | None,
    typer.Option(
        "--sim-age",
        metavar="AGEING",
        help="Age a simulated cell, as in lli=0.1,lam_n=0.08,lam_p=0.05,resistance_ohm=0.005.",
    ),
]


def reference(
    serial: Serial,
    bench: BenchOption = None,
    archive: ArchiveOption = None,
    protocol: Annotated[
        str, typer.Option(metavar="NAME_OR_FILE", help="What this cell's tests will replay.")
    ] = "default",
    cell: CellOption = None,
    channel: ChannelOption = None,
    supersede: Annotated[
        bool,
        typer.Option("--supersede", help="Replace the cell's reference. The old one is kept."),
    ] = False,
    operator: OperatorOption = None,
    as_json: JsonOption = False,
) -> None:
    """Record a new cell's reference, which its later tests are compared with."""
    from station.api import Station

    with Station(bench, archive, cell=cell, operator=operator) as station:
        job = station.start_reference(
            serial, channel=channel, protocol=protocol, supersede=supersede
        )
        announce(station)
        run = follow(station, job)
    _finish(run, as_json)


def test(
    serial: Serial,
    bench: BenchOption = None,
    archive: ArchiveOption = None,
    channel: ChannelOption = None,
    against: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A type reference, for a cell without its own."),
    ] = None,
    limits: LimitsOption = None,
    method: MethodOption = "robust",
    sim_age: SimAgeOption = None,
    operator: OperatorOption = None,
    as_json: JsonOption = False,
) -> None:
    """Test a cell with its reference's protocol and estimate its health."""
    from station.api import Station

    with Station(bench, archive, operator=operator) as station:
        job = station.start_test(
            serial,
            channel=channel,
            against=against,
            limits=limits,
            method=cast("Method", method),
            sim_age=sim_age,
        )
        announce(station)
        run = follow(station, job)
    _finish(run, as_json)


def history(serial: Serial, archive: ArchiveOption = None, as_json: JsonOption = False) -> None:
    """List a cell's runs, oldest first."""
    from station.archive import Archive
    from station.cli.display import origin, show_runs
    from station.jobs.cell_run import CellRun

    with Archive(archive, create=False) as opened:
        records = opened.history(serial)
    if as_json:
        for record in records:
            print_json(CellRun.of(record).to_dict())
        return
    for simulated in (False, True):
        if runs := [CellRun.of(record) for record in records if record.simulated == simulated]:
            show_runs(f"{runs[0].serial}, {origin(simulated)}", runs, by_date=True)


def announce(station: Station) -> None:
    """Say so where no real cell is being tested."""
    if station.simulated:
        say("Simulated bench: no real cell is being tested.")


def follow(station: Station, job: Job) -> CellRun:
    """Show a job's progress until it ends. Ctrl-C stops it."""
    from station.cli.live import Watcher
    from station.runner import stop_on_signals

    with stop_on_signals(job.stopping), Watcher(station):
        return job.wait()


def _finish(run: CellRun, as_json: bool) -> None:
    from station.cli.display import one_line, origin, show_result, status_of, warn_if_live
    from station.errors import InputError

    if run.outcome == "refused":
        raise InputError(run.reason)
    if as_json:
        print_json(run.to_dict())
    elif run.result is not None:
        show_result(
            f"{run.serial}, {origin(run.simulated)}. Run {run.run_id}", run.result, run.grade
        )
    elif run.succeeded:
        print(printable(f"{run.serial}, {origin(run.simulated)}: reference kept as {run.run_id}."))
    if not run.succeeded:
        (say if run.outcome == "stopped" else complain)(one_line(run))
        if run.run_id and run.output_confirmed_off:
            say(f"The output is off. What was measured is kept as run {run.run_id}.")
    warn_if_live(run)
    raise typer.Exit(status_of(run))
