"""`station reference`, `test` and `history`: one cell at a time."""

from __future__ import annotations

import threading
from typing import TYPE_CHECKING, Annotated, Any

import typer

from station.cli.common import (
    ArchiveOption,
    BenchOption,
    CellOption,
    CyclesOption,
    JsonOption,
    LearnedOption,
    LeaveAtOption,
    LimitsOption,
    LotOption,
    MethodOption,
    NoteOption,
    OperatorOption,
    SimAgeOption,
    SimSocOption,
    Status,
    UnreferencedCellOption,
    complain,
    print_json,
    printable,
    say,
)

if TYPE_CHECKING:
    from station.api import Station
    from station.jobs.cell_run import CellRun
    from station.jobs.job import Job
    from station.traces.samples import Kind

Serial = Annotated[str, typer.Argument(metavar="SERIAL", help="The cell's serial, kept as typed.")]
ChannelOption = Annotated[
    str | None,
    typer.Option("--channel", metavar="NAME", help="Where the cell is, on a bench of several."),
]
AgainstOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="A type reference, for a cell without its own.")
]
SupersedeOption = Annotated[
    bool, typer.Option("--supersede", help="Replace the cell's reference. The old one is kept.")
]
AcceptOption = Annotated[
    bool, typer.Option("--accept", help="Use the reference even if the cell does not look new.")
]


def reference(
    serial: Serial,
    bench: BenchOption = None,
    archive: ArchiveOption = None,
    protocol: Annotated[
        str | None,
        typer.Option(
            metavar="NAME_OR_FILE",
            help="What this cell's tests will replay. Default: the bench's, or else default.",
        ),
    ] = None,
    cell: CellOption = None,
    channel: ChannelOption = None,
    supersede: SupersedeOption = False,
    accept: AcceptOption = False,
    accept_run: Annotated[
        str | None,
        typer.Option(metavar="RUN_ID", help="Use a reference that was held back. Nothing is run."),
    ] = None,
    leave_at: LeaveAtOption = None,
    lot: LotOption = None,
    cycles: CyclesOption = None,
    note: NoteOption = None,
    sim_age: SimAgeOption = None,
    sim_soc: SimSocOption = None,
    operator: OperatorOption = None,
    as_json: JsonOption = False,
) -> None:
    """Record a new cell's reference, which its later tests are compared with."""
    from station.api import Station

    if accept_run is not None:
        raise typer.Exit(finish(_accept(serial, accept_run, archive, operator, supersede), as_json))
    with Station(bench, archive, operator=operator) as station:
        _, status = carry_out(station, "reference", serial, channel, as_json, locals())
    raise typer.Exit(status)


def test(
    serial: Serial,
    bench: BenchOption = None,
    archive: ArchiveOption = None,
    channel: ChannelOption = None,
    against: AgainstOption = None,
    limits: LimitsOption = None,
    precision: Annotated[
        float | None,
        typer.Option(metavar="POINTS", help="Carry the test on until SOH is known this closely."),
    ] = None,
    max_time: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="End a test that is still open after this long: 20min."),
    ] = None,
    learned: LearnedOption = None,
    cell: UnreferencedCellOption = None,
    protocol: Annotated[
        str | None,
        typer.Option(
            metavar="NAME_OR_FILE",
            help="as-found suits any reference of a whole cycle. Default: the reference's own.",
        ),
    ] = None,
    method: MethodOption = "robust",
    leave_at: LeaveAtOption = None,
    lot: LotOption = None,
    cycles: CyclesOption = None,
    note: NoteOption = None,
    sim_age: SimAgeOption = None,
    sim_soc: SimSocOption = None,
    operator: OperatorOption = None,
    as_json: JsonOption = False,
) -> None:
    """Test a cell against its reference, and estimate its health."""
    from station.api import Station

    with Station(bench, archive, operator=operator) as station:
        _, status = carry_out(station, "test", serial, channel, as_json, locals())
    raise typer.Exit(status)


def history(serial: Serial, archive: ArchiveOption = None, as_json: JsonOption = False) -> None:
    """List a cell's runs, oldest first."""
    from station.archive import Archive
    from station.cli.display import origin, show_runs
    from station.jobs.cell_run import CellRun

    with Archive(archive, create=False) as opened:
        records, cell = opened.history(serial), opened.standing(serial)
    if as_json:
        for record in records:
            print_json(CellRun.of(record).to_dict())
        return
    for simulated in (False, True):
        if runs := [CellRun.of(record) for record in records if record.simulated == simulated]:
            show_runs(f"{runs[0].serial}, {origin(simulated)}", runs, by_date=True)
    for event in cell.events if cell else ():
        print(printable(str(event)))


def carry_out(
    station: Station,
    kind: Kind,
    serial: str,
    channel: str | None,
    as_json: bool,
    arguments: dict[str, Any],
) -> tuple[CellRun, Status]:
    """Say what a run will do, follow it to its end, and print how it came out.

    A run of the cell that a crash left to its cycler comes first, and may be the one asked for.
    """
    from station.jobs.preview import preview
    from station.serials import looks_like

    for left in collected(station, serial):
        if left.kind == kind or left.outcome != "completed":
            return left, finish(left, as_json)
    request = station.dispatcher.request(kind, serial, **run_options(arguments))
    name, about = station.dispatcher.channel_for(request, channel), preview(request)
    announce(station)
    say("\n".join([about.text, *about.remarks]))
    if not station.archive.knows(serial):
        for alike in (e for e in station.archive.near_serials(serial) if looks_like(e, serial)):
            say(f"Warning: {serial} is new to the archive. Did you mean {alike}? Ctrl-C stops.")
    run = follow(station, job := station.dispatcher.submit(request, name))
    status = finish(run, as_json)
    return run, Status.STOPPED if job.stopping.is_set() and status != Status.FAULT else status


def run_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """The options of a run among a command's arguments, with its cell type loaded."""
    from station.jobs.options import options_among
    from station.jobs.trays import find_cell_type

    cell = arguments["cell"]
    return options_among(arguments) | {
        "cell": None if cell is None else find_cell_type(cell, arguments["archive"])
    }


def announce(station: Station) -> None:
    """Say so where no real cell is being tested, and where a crash may have left a cell."""
    if station.simulated:
        say("Simulated bench: no real cell is being tested.")
    if left := [run.serial for run, _ in station.dispatcher.unattended()]:
        say(f"The cycler went on with {', '.join(left)} after a crash. Run `station collect`.")
    for channel, run in station.archive.last_runs(station.bench.name).items():
        if run.outcome == "interrupted":
            say(
                f"Warning: the last run on channel {channel}, of cell {run.serial} on "
                f"{run.started_at.astimezone():%Y-%m-%d %H:%M}, was interrupted. The cell may "
                "still be in its holder. Check it and the cycler, and run it again."
                + "".join(f" {warning}" for warning in run.warnings)
            )


def follow(station: Station, job: Job) -> CellRun:
    """Show a job's progress until it ends. Ctrl-C stops it."""
    from station.cli.live import Watcher
    from station.runner import stop_on_signals

    with stop_on_signals(job.stopping), Watcher(station):
        return job.wait()


def collected(station: Station, serial: str | None = None) -> list[CellRun]:
    """Follow the runs that a crash left to a cycler, or one cell's. Ctrl-C stops them."""
    from station.cli.live import Watcher
    from station.jobs.job import POLL_S, stop_all
    from station.runner import stop_on_signals

    runs: list[CellRun] = []
    stop = threading.Event()
    while not stop.is_set() and (
        jobs := station.dispatcher.collect(serial, skip={run.run_id for run in runs})
    ):
        for job in jobs:
            say(f"Collecting the {job.kind} of {job.serial} from channel {job.channel}.")
        with stop_on_signals(stop), Watcher(station):
            while not all(job.done for job in jobs):
                if stop.wait(POLL_S):
                    stop_all(jobs)
        runs += [job.wait() for job in jobs]
    return runs


def finish(run: CellRun, as_json: bool) -> Status:
    """Print how a run came out, and give the exit status."""
    from station.cli.display import charge_left, one_line, show_run, status_of, warn_if_live
    from station.errors import InputError
    from station.results.old_sentences import as_findings

    if run.outcome == "refused":
        raise InputError(run.reason)
    if as_json:
        print_json(run.to_dict())
    elif run.succeeded or run.measured_capacity_ah is not None:
        show_run(run)
    if not run.succeeded:
        (say if run.outcome == "stopped" else complain)(one_line(run, remarks=False))
        if run.outcome == "rejected":
            say("No current flowed. The cell counts as rejected until a run of it completes.")
        elif run.started_at and run.output_confirmed_off:  # or else the reason says where it is
            say(f"The output is off. What was measured is kept as run {run.run_id}.")
    for line in filter(None, (*_doubted(run), charge_left(run))):
        say(line)
    for each in as_findings(run.warnings):
        say(f"{'Note' if each.routine else 'Warning'}: {each}")
    warn_if_live(run)
    return status_of(run)


def _doubted(run: CellRun) -> list[str]:
    lines = [f"Warning: {doubt}" for doubt in run.doubts]
    if run.held_back:
        lines.append(
            "The run is kept, but does not serve as the cell's reference. If the cell is new after "
            f"all, run `station reference` again with --accept-run {run.run_id}."
        )
    elif run.doubts:
        lines.append(
            "It serves as the reference, and its tests will carry this doubt. If the cell is not "
            f"new, take it out of use with `station withdraw {run.run_id}`."
        )
    return lines


def _accept(
    serial: str, run_id: str, location: str | None, operator: str | None, supersede: bool
) -> CellRun:
    from station.api import login_name
    from station.archive import Archive
    from station.errors import InputError
    from station.jobs.cell_run import CellRun
    from station.serials import serial_key

    with Archive(location, create=False) as archive:
        if serial_key(owner := archive.run(run_id).serial) != serial_key(serial):
            raise InputError(f"Run {run_id} is of cell {owner!r}, not {serial!r}. Check both.")
        return CellRun.of(
            archive.accept_reference(run_id, operator=operator or login_name(), supersede=supersede)
        )
