"""`station capacity`: a full measurement of one cell's capacity and energy."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from station.cli.cells import ChannelOption, Serial, carry_out
from station.cli.common import (
    ArchiveOption,
    BenchOption,
    CyclesOption,
    JsonOption,
    LeaveAtOption,
    LimitsOption,
    LotOption,
    NoteOption,
    OperatorOption,
    SimAgeOption,
    SimSocOption,
    UnreferencedCellOption,
    check_plot_path,
    complain,
    save_plot,
    say,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from station.archive import Archive, RunRecord


def capacity(
    serial: Serial,
    bench: BenchOption = None,
    archive: ArchiveOption = None,
    channel: ChannelOption = None,
    check: Annotated[
        bool,
        typer.Option("--check", help="Begin with the cell's test, for `station learn` to use."),
    ] = False,
    limits: LimitsOption = None,
    protocol: Annotated[
        str | None,
        typer.Option(
            metavar="NAME_OR_FILE", help="A protocol with other rates. Default: capacity."
        ),
    ] = None,
    cell: UnreferencedCellOption = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Where to save a plot of the cycle."),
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
    """Measure a cell's capacity and energy over a whole cycle. This settles its grade."""
    from station.api import Station
    from station.cli.display import rates
    from station.errors import InputError

    if plot is not None:
        check_plot_path(plot)
    with Station(bench, archive, operator=operator) as station:
        run, status = carry_out(station, "capacity", serial, channel, as_json, locals())
        if run.run_id and run.measured_capacity_ah is not None:
            record = station.archive.run(run.run_id)
            assert record.capacity is not None
            say(rates(record.capacity, charged=record.protocol.arrival is not None))
            if plot:
                try:
                    save_plot(_figure(station.archive, record), plot)
                    say(f"Plot saved to {plot}")
                except InputError as error:  # the measurement stands
                    complain(f"{error} `station report` draws the run too.")
    raise typer.Exit(status)


def _figure(archive: Archive, run: RunRecord) -> Figure:
    """Voltage against the charge held, on the way up and on the measuring discharge."""
    import numpy as np
    from matplotlib.figure import Figure

    from station.cli.display import origin
    from station.traces.samples import Phase

    assert run.capacity is not None
    trace = archive.trace(run.id)
    phases = np.array([sample.phase.value for sample in archive.samples(run.id)])
    legs: dict[str, tuple[Phase, ...]] = {
        "Charge": (Phase.EXCITATION, Phase.CHARGE, Phase.FULL_HOLD),
        "Measuring discharge": (Phase.MEASURING_DISCHARGE, Phase.MEASURING_HOLD),
    }
    if run.protocol.arrival:
        legs = {"Measuring charge": (Phase.CHARGE, Phase.FULL_HOLD)}
    figure = Figure(figsize=(8, 6), layout="constrained")
    top, bottom = figure.subplots(2, height_ratios=[2, 1])
    bottom.plot(trace.time_s / 3600, trace.current_a, color="0.7")
    for label, own in legs.items():
        leg = trace.rows(np.isin(phases, [phase.value for phase in own]))
        (line,) = top.plot(np.abs(leg.charge_ah), leg.voltage_v, label=label)
        bottom.plot(leg.time_s / 3600, leg.current_a, color=line.get_color())
    energy = "" if run.capacity.energy_wh is None else f", {run.capacity.energy_wh:.2f} Wh"
    measured = f"{run.capacity.capacity_ah:.3f} Ah{energy}"
    top.set_title(f"{run.serial}, {origin(run.simulated)}: {measured}", parse_math=False)
    top.set(xlabel="Charge passed / Ah", ylabel="Voltage / V")
    top.legend(loc="lower center")
    bottom.set(xlabel="Time / h", ylabel="Current / A")
    for axes in (top, bottom):
        axes.grid(alpha=0.3)
    return figure
