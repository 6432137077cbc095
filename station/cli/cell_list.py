"""`station cells`: every cell with its latest figures."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from station.cli.common import (
    ArchiveOption,
    JsonOption,
    ShortOption,
    console,
    print_json,
    printable,
    say,
)

if TYPE_CHECKING:
    from station.archive.records import CellEntry, RunRecord

PAGE_SIZE = 50


def cells(
    text: Annotated[str, typer.Argument(metavar="[TEXT]", help="Part of a serial.")] = "",
    lot: Annotated[str | None, typer.Option(metavar="NAME", help="Only this lot.")] = None,
    bin_name: Annotated[
        str | None, typer.Option("--bin", metavar="NAME", help="Only this bin.")
    ] = None,
    verdict: Annotated[
        str | None,
        typer.Option(
            metavar="WORD", help="Only pass, pending, marginal, fail, ungraded or rejected."
        ),
    ] = None,
    sort: Annotated[
        Literal["date", "serial", "soh", "capacity", "resistance", "bin", "lot"],
        typer.Option(metavar="BY", help="date, serial, soh, capacity, resistance, bin or lot."),
    ] = "date",
    reverse: Annotated[
        bool, typer.Option("--reverse", help="Put the oldest or worst first.")
    ] = False,
    page: Annotated[int, typer.Option(min=1, metavar="N", help="Which page.")] = 1,
    limit: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Cells a page. Default: 50, or all as JSON or CSV."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write them as .csv.")] = None,
    short: ShortOption = False,
    archive: ArchiveOption = None,
    as_json: JsonOption = False,
) -> None:
    """List the cells, each with its latest capacity, resistance and bin."""
    from station.archive import Archive
    from station.archive.cell_list import SORTS

    if limit is None and (page > 1 or not (as_json or out)):
        limit = PAGE_SIZE
    offset = (page - 1) * (limit or 0)
    with Archive(archive, create=False) as opened:
        found = opened.cells(
            text,
            lot=lot,
            bin=bin_name,
            verdict=verdict,
            sort=sort,
            descending=SORTS[sort][1] != reverse,
            offset=offset,
            limit=limit,
        )
        if out:
            from station.reports.write import write_cells

            write_cells(opened, found.cells, out, short)
            say(f"Wrote {out}.")
        elif found.cells and not as_json:
            _print_table(found.cells, opened.runs(cell.run_id for cell in found.cells))
    for cell in found.cells if as_json else ():
        print_json(cell.to_dict())
    last = offset + len(found.cells)
    if not found.cells:
        say(f"Page {page} is past the last cell." if found.total else "No cell was found.")
    elif len(found.cells) < found.total:
        more = f" Add --page {page + 1} for the next." if last < found.total else ""
        say(f"Cells {offset + 1:,} to {last:,} of {found.total:,}.{more}")


def _print_table(entries: list[CellEntry], runs: dict[str, RunRecord]) -> None:
    from rich.table import Column, Table

    from station.results.grading import spell_soh
    from station.results.shown import figure

    figures = ("SOH / %", "Capacity / Ah", "Resistance / milliohm", "Cycles")
    table = Table(
        Column("Cell", overflow="fold"),
        "Grade",
        *(Column(name, justify="right") for name in figures),
        Column("Lot", overflow="fold"),
        Column("Date", no_wrap=True),
        "From",
        box=None,
        pad_edge=False,
    )
    for cell in entries:
        how = "measurement" if cell.measured else "estimate" if cell.capacity_ah else "no result"
        table.add_row(
            printable(cell.serial),
            printable(cell.grade),
            spell_soh(cell.soh_percent, runs[cell.run_id].limits),
            figure("capacity_ah", cell.capacity_ah),
            figure("resistance_ohm", cell.resistance_ohm),
            "" if cell.cycles is None else str(cell.cycles),
            printable(" ".join(filter(None, (cell.lot, cell.pack and f"(in pack {cell.pack})")))),
            f"{cell.date.astimezone():%Y-%m-%d}",
            f"{how}, simulated" if cell.simulated else how,
        )
    console().print(table)
