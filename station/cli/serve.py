"""`station serve`: the operator's page."""

from __future__ import annotations

import threading
from pathlib import Path
from typing import Annotated

import typer

from station.cli.cells import announce
from station.cli.common import (
    ArchiveOption,
    BenchOption,
    CellOption,
    LearnedOption,
    LeaveAtOption,
    LimitsOption,
    LotOption,
    OperatorOption,
    Status,
    say,
)


def serve(
    bench: BenchOption = None,
    archive: ArchiveOption = None,
    limits: LimitsOption = None,
    scripts: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="The scripts that the page may run. Default: none."),
    ] = None,
    protocol: Annotated[
        str | None,
        typer.Option(
            metavar="NAME_OR_FILE",
            help="The protocol of new references. Default: the bench's, or default.",
        ),
    ] = None,
    used_cells: Annotated[
        bool, typer.Option("--used-cells", help="The cells are used, so take no reference.")
    ] = False,
    against: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The type reference for cells with none of their own."),
    ] = None,
    learned: LearnedOption = None,
    lot: LotOption = None,
    leave_at: LeaveAtOption = None,
    cell: CellOption = None,
    operator: OperatorOption = None,
    port: Annotated[int, typer.Option(min=0, max=65_535, help="0 takes a free one.")] = 8600,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Any but loopback needs a token.")
    ] = "127.0.0.1",
    token: Annotated[
        str | None,
        typer.Option(envvar="STATION_TOKEN", help="A secret that every browser must give."),
    ] = None,
) -> None:
    """Serve the page for testing cells in a browser. Ctrl-C switches every output off."""
    from protocols import load_protocol
    from station.api import Station
    from station.cli.display import one_line, warn_if_live
    from station.jobs.baseline import read_learned
    from station.jobs.job import POLL_S, reclaim_signals
    from station.results.grading import load_limits
    from station.results.labels import Labels
    from station.runner import check_leave_at, stop_on_signals
    from station.web.access import Access
    from station.web.actions import Actions
    from station.web.server import serving
    from station.web.settings import Settings

    access = Access(host, token)
    settings = Settings(
        protocol=None if protocol is None else load_protocol(protocol),
        limits=None if limits is None else load_limits(limits),
        used_cells=used_cells,
        against=against,
        learned=None if learned is None else read_learned(learned, "robust") or learned,
        lot=Labels(lot).lot,
        leave_at=check_leave_at(leave_at),
        operator=operator,
    )
    stop = threading.Event()
    with stop_on_signals(stop), Station(bench, archive, cell=cell, operator=operator) as station:
        settings.check(station)
        station.dispatcher.collect()
        actions = Actions(station, settings, scripts)
        with serving(actions, access, port) as address:
            announce(station)
            for line in actions.greeting():
                say(line)
            print(address, flush=True)
            suffix = ", with ?token=THE_TOKEN after it," if token else ""
            say(f"Open that address{suffix} in a browser. Ctrl-C stops the station.")
            while not stop.wait(POLL_S):
                reclaim_signals()
            cut_short = [job for job in station.jobs.values() if not job.done]
            actions.begin_closing()
            say("Stopping: switching every output off.")
    for job in cut_short:
        say(one_line(job.wait()))
    runs = [job.wait() for job in station.jobs.values()]
    for run in runs:
        warn_if_live(run)
    if not all(run.output_confirmed_off for run in runs):
        raise typer.Exit(Status.FAULT)
    raise typer.Exit(Status.STOPPED if cut_short else Status.DONE)
