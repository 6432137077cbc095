"""`station grade`, `pack` and `unpack`: from a tested lot to the groups of a pack."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from station.cli import common
from station.cli.common import print_json, printable, say
from station.cli.mend import DryRunOption

BAR_WIDTH = 40


def grade(
    lot: Annotated[str, typer.Option(metavar="NAME", help="The lot or tray.")],
    limits: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The new limits and bins. Without, only the histogram."),
    ] = None,
    dry_run: DryRunOption = False,
    operator: common.OperatorOption = None,
    archive: common.ArchiveOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Grade a lot again from what is stored, and show how its cells are spread."""
    from station.api import login_name
    from station.archive import Archive
    from station.jobs.regrading import histogram, regrade

    with Archive(archive, create=False) as opened:
        if limits:
            done = regrade(opened, lot, limits, operator=operator or login_name(), dry_run=dry_run)
            pairs, lines = done.cells, done.lines()
        else:
            opened.lot_cells(lot)  # refuses an unknown lot
            pairs, lines = [(cell, cell) for cell in opened.cells(lot=lot, limit=None).cells], []
    for old, new in pairs if as_json else ():
        print_json(new.to_dict() | {"old_bin": old.bin, "old_verdict": old.verdict})
    bars = histogram([new for _, new in pairs])
    scale = min(1, BAR_WIDTH / max((counts.total() for _, counts in bars), default=1))
    drawn = [
        f"{span:>16} {'#' * -int(-scale * counts.total() // 1):{BAR_WIDTH}} "
        + ", ".join(f"{word}: {n}" for word, n in sorted(counts.items()))
        for span, counts in bars
    ]
    origin = ", simulated" * any(new.simulated for _, new in pairs)
    ending = ["Nothing was changed."] * dry_run
    for line in (f"State of health in lot {lot}{origin}", *drawn, *lines, *ending):
        (say if as_json else print)(printable(line.rstrip()))


def pack(
    lot: Annotated[str | None, typer.Option(metavar="NAME", help="Whose cells to take.")] = None,
    series: Annotated[int | None, typer.Option(metavar="N", help="Groups in series.")] = None,
    parallel: Annotated[int | None, typer.Option(metavar="N", help="Cells in each group.")] = None,
    bin_name: Annotated[
        str | None, typer.Option("--bin", metavar="NAME", help="Only this bin of the lot.")
    ] = None,
    name: Annotated[
        str | None,
        typer.Option(metavar="TEXT", help="Record the pack. Alone, show one that is recorded."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.html", help="A map to print.")] = None,
    operator: common.OperatorOption = None,
    archive: common.ArchiveOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Share a lot's passing cells among parallel groups of equal capacity."""
    from station.api import login_name
    from station.archive import Archive
    from station.errors import InputError
    from station.files.atomic import write_text
    from station.jobs import packs
    from station.reports.document import render

    if out and (out.suffix.lower() != ".html" or not out.parent.is_dir() or out.is_dir()):
        raise InputError(f"Cannot write the map {out}. Name an .html file in a folder that exists.")
    with Archive(archive, create=False) as opened:
        if lot is not None and series is not None and parallel is not None:
            who = operator or login_name()
            made = packs.build(
                opened, lot, series, parallel, bin_name=bin_name, name=name, operator=who
            )
        elif name is not None and {lot, series, parallel, bin_name} == {None}:
            made = packs.find(opened, name)
        else:
            raise InputError("Give --lot, --series and --parallel, or only a pack's --name.")
    for group in made.to_dicts():
        if as_json:
            print_json(group)
            continue
        line = "{group:3}  {capacity_ah:.3f} Ah ({capacity_low_ah:.2f} to {capacity_high_ah:.2f})"
        print(printable(f"{line.format(**group)}  {', '.join(group['serials'])}"))
    state = (
        f"Its cells are recorded as pack {made.name}." if made.name else "Add --name to keep it."
    )
    origin = "Simulated cells: " * made.simulated
    say(" ".join([origin + made.summary, "Group 1 is the negative end.", *made.notes, state]))
    if out:
        write_text(out, render("pack_page.html", pack=made))
        say(f"Wrote {out}.")


def unpack(
    name: Annotated[str, typer.Argument(help="The pack's name.")],
    operator: common.OperatorOption = None,
    archive: common.ArchiveOption = None,
) -> None:
    """Take a pack apart, so that its cells can be used again."""
    from station.api import login_name
    from station.archive import Archive
    from station.jobs import packs

    with Archive(archive, create=False) as opened:
        freed = packs.take_apart(opened, name, operator=operator or login_name())
    print(printable(f"Pack {name} is taken apart. Cells that are free again: {len(freed)}."))
