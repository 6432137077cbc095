"""`station labels`: barcode labels for new cells, or for tested ones with their figures."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from station.cli.common import ArchiveOption, say


def labels(
    serials: Annotated[
        list[str] | None, typer.Argument(metavar="[SERIAL]...", help="These cells.")
    ] = None,
    lot: Annotated[str | None, typer.Option(metavar="NAME", help="A lot's cells.")] = None,
    bin_name: Annotated[
        str | None, typer.Option("--bin", metavar="NAME", help="Only this bin of the lot.")
    ] = None,
    new: Annotated[
        str | None, typer.Option(metavar="FIRST", help="New serials from this one, as BOX1-001.")
    ] = None,
    count: Annotated[
        int | None, typer.Option(metavar="N", help="How many new serials. Default: a page.")
    ] = None,
    paper: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="Sheets of a4 or letter, or single labels in mm, such as 50x25."
        ),
    ] = "a4",
    skip: Annotated[
        int, typer.Option(metavar="N", help="Labels already taken from the first sheet.")
    ] = 0,
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The page to print.")] = Path(
        "labels.html"
    ),
    archive: ArchiveOption = None,
) -> None:
    """Write labels to print, with serial, barcode, capacity and bin."""
    from station.archive import Archive
    from station.errors import InputError
    from station.files.atomic import write_text
    from station.files.exports.write import check_suffix
    from station.reports.labels import entries, labels_html, lot_serials, new_serials, paper_named

    if [serials or None, lot, new].count(None) != 2:
        raise InputError("Say what to label, once: serials, --lot NAME or --new FIRST.")
    if (bin_name and lot is None) or (count is not None and new is None):
        raise InputError("--bin goes with --lot, and --count with --new.")
    check_suffix(out, ".html")
    sheet = paper_named(paper)
    with Archive(archive, create=lot is None) as opened:
        if new is not None:
            page = max(sheet.grid[0] * sheet.grid[1] - skip, 1)
            chosen = new_serials(opened, new, page if count is None else count)
        elif lot is not None:
            chosen = lot_serials(opened, lot, bin_name)
        else:
            chosen = serials or []
        known = entries(opened, chosen)
    write_text(out, labels_html(chosen, known, sheet, skip))
    if unknown := [serial for serial in serials or () if serial not in known]:
        say(f"Not in the archive, so labelled with no figures: {', '.join(unknown)}.")
    span = chosen[0] if len(chosen) == 1 else f"{len(chosen)} labels, {chosen[0]} to {chosen[-1]}"
    say(f"Wrote {out}: {span}. Print it from a browser at 100 %.")
