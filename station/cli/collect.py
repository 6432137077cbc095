"""`station collect`: take up the runs that a station which died left to a Neware."""

from __future__ import annotations

import threading
from typing import TYPE_CHECKING

import typer

from station.cli.common import ArchiveOption, BenchOption, JsonOption, Status, say

if TYPE_CHECKING:
    from station.api import Station
    from station.jobs.cell_run import CellRun

WORST_FIRST = (Status.FAULT, Status.STOPPED, Status.UNRELIABLE)


def collect(
    bench: BenchOption = None, archive: ArchiveOption = None, as_json: JsonOption = False
) -> None:
    """After a crash, follow the runs that a Neware went on with, and store them whole."""
    from station.api import Station
    from station.cli.cells import finish

    with Station(bench, archive) as station:
        statuses = [finish(run, as_json) for run in collected(station)]
    if not statuses:
        say("No run of this bench is waiting to be collected.")
    raise typer.Exit(next((each for each in WORST_FIRST if each in statuses), Status.DONE))


def collected(station: Station, serial: str | None = None) -> list[CellRun]:
    """Follow all such runs, or one cell's, to their ends. Ctrl-C stops them."""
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
