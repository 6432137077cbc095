"""`station collect`: take up the runs that a station which died left to a Neware."""

from __future__ import annotations

import typer

from station.cli.cells import collected, finish
from station.cli.common import ArchiveOption, BenchOption, JsonOption, Status, say

WORST_FIRST = (Status.FAULT, Status.STOPPED, Status.UNRELIABLE)


def collect(
    bench: BenchOption = None, archive: ArchiveOption = None, as_json: JsonOption = False
) -> None:
    """After a crash, follow the runs that a Neware went on with, and store them whole."""
    from station.api import Station

    with Station(bench, archive) as station:
        statuses = [finish(run, as_json) for run in collected(station)]
    if not statuses:
        say("No run of this bench is waiting to be collected.")
    raise typer.Exit(next((each for each in WORST_FIRST if each in statuses), Status.DONE))
