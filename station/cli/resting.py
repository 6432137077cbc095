"""`station voltage` and `station reject`: what is found of a cell without any current."""

from __future__ import annotations

from typing import Annotated

import typer

from station.cli import common
from station.cli.cells import ChannelOption, Serial, carry_out
from station.cli.mend import ReasonOption


def voltage(
    serial: Serial,
    bench: common.BenchOption = None,
    archive: common.ArchiveOption = None,
    channel: ChannelOption = None,
    limits: common.LimitsOption = None,
    cell: common.UnreferencedCellOption = None,
    lot: common.LotOption = None,
    note: common.NoteOption = None,
    sim_age: common.SimAgeOption = None,
    sim_soc: common.SimSocOption = None,
    sim_days: Annotated[
        float | None, typer.Option(metavar="N", help="First let days pass for all simulated cells.")
    ] = None,
    operator: common.OperatorOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Read a cell's voltage, and how many millivolts a day it has lost at rest."""
    from station.api import Station

    with Station(bench, archive, operator=operator) as station:
        if sim_days is not None:
            station.bench.pass_days(sim_days)
        _, status = carry_out(station, "voltage", serial, channel, as_json, locals())
    raise typer.Exit(status)


def reject(
    serial: Serial,
    reason: ReasonOption,
    lot: common.LotOption = None,
    cell: common.UnreferencedCellOption = None,
    bench: common.BenchOption = None,
    archive: common.ArchiveOption = None,
    operator: common.OperatorOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Record that a cell is unfit by sight: swollen, dented, corroded or leaking."""
    from station.api import Station

    with Station(bench, archive, cell=cell, operator=operator) as station:
        run = station.reject(serial, reason, lot=lot)
    if as_json:
        common.print_json(run.to_dict())
    common.say(f"{run.serial} is rejected. `station withdraw {run.run_id}` would undo that.")
