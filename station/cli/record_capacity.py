"""`station record-capacity`: keep capacities that other equipment measured."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from station.cli.common import (
    ArchiveOption,
    JsonOption,
    LimitsOption,
    OperatorOption,
    print_json,
    printable,
)

if TYPE_CHECKING:
    from station.archive import RunRecord


def record_capacity(
    serial: Annotated[str | None, typer.Argument(metavar="[SERIAL]", help="The cell.")] = None,
    capacity_ah: Annotated[
        float | None, typer.Argument(metavar="[AH]", help="Its capacity, in ampere hours.")
    ] = None,
    table: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Many at once, in columns serial and capacity_ah."),
    ] = None,
    energy: Annotated[float | None, typer.Option(metavar="WH", help="The energy.")] = None,
    current: Annotated[float | None, typer.Option(metavar="A", help="Of the discharge.")] = None,
    temperature: Annotated[float | None, typer.Option(metavar="DEGC", help="The cell's.")] = None,
    date: Annotated[
        str | None, typer.Option(metavar="YYYY-MM-DD", help="When it was measured. Default: now.")
    ] = None,
    lot: Annotated[str | None, typer.Option(metavar="NAME", help="The cell's lot.")] = None,
    cycles: Annotated[int | None, typer.Option(metavar="N", help="Its cycles so far.")] = None,
    note: Annotated[str | None, typer.Option(metavar="TEXT", help="Kept with the run.")] = None,
    cell: Annotated[
        str | None,
        typer.Option(metavar="FILE_OR_NAME", help="The cell type. Needed for an unknown serial."),
    ] = None,
    limits: LimitsOption = None,
    operator: OperatorOption = None,
    archive: ArchiveOption = None,
    as_json: JsonOption = False,
) -> None:
    """Record a capacity measured elsewhere. It settles the cell's grade."""
    from station.api import login_name
    from station.archive import Archive
    from station.archive.capacities import OutsideCapacity
    from station.errors import InputError
    from station.files.tables.capacities import CapacityRow, measurement_time, read_capacity_table
    from station.jobs.cell_run import CellRun
    from station.jobs.trays import find_cell_type
    from station.results.grading import load_limits
    from station.results.labels import Labels
    from station.traces.samples import Capacity

    single = serial, capacity_ah, energy, current, temperature, date, lot, cycles, note
    if table and all(value is None for value in single):
        rows, source = read_capacity_table(table), table.name
    elif not table and serial is not None and capacity_ah is not None:
        measured = Capacity(capacity_ah, energy, discharge_a=current, temperature_c=temperature)
        when = None if date is None else measurement_time(date)
        rows = [CapacityRow("", serial, measured, when, Labels(lot, cycles, note))]
        source = OutsideCapacity.source
    else:
        raise InputError("Give a serial and its capacity, or else --table with all in its columns.")
    cell_type = None if cell is None else find_cell_type(cell, archive)
    entries = {
        row.place: OutsideCapacity(
            row.serial, row.capacity, source, cell_type, row.measured_at, row.labels
        )
        for row in rows
    }
    checked = None if limits is None else load_limits(limits)
    with Archive(archive, create=cell_type is not None) as opened:
        runs = opened.record_capacities(entries, operator=operator or login_name(), limits=checked)
    for run in runs:
        if as_json:
            print_json(CellRun.of(run).to_dict())
        else:
            print(printable(_describe(run)))


def _describe(run: RunRecord) -> str:
    from station.jobs.cell_run import CellRun
    from station.reports.quantities import measured_baseline
    from station.reports.standing import standing

    assert run.capacity
    how = standing(step := CellRun.of(run))
    name = f"{run.serial} (simulated)" if run.simulated else run.serial
    share = f"{step.measured_soh_text} % of {measured_baseline(run)}"
    said = " ".join([f"{how.word}.", *how.notes, *how.warnings])
    return f"{name}: {run.capacity.capacity_ah:.3f} Ah, {share}. {said} Kept as run {run.id}."
