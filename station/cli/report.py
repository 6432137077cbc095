"""`station report`: a cell, a run, a session or a lot as a page to print, or as data."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal

import typer

from station.cli.common import ArchiveOption, ShortOption, say


def report(
    serial: Annotated[
        str | None, typer.Argument(metavar="[SERIAL]", help="A cell, with all its runs.")
    ] = None,
    run_id: Annotated[str | None, typer.Option("--run", metavar="ID", help="One run.")] = None,
    session: Annotated[
        str | None, typer.Option(metavar="ID", help="A script's session, or `last`.")
    ] = None,
    lot: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A lot's cells. Repeat it to compare lots."),
    ] = None,
    summary: Annotated[
        bool, typer.Option("--summary", help="Leave out the pages of single runs.")
    ] = False,
    trend: Annotated[
        Literal["date", "cycles"],
        typer.Option(metavar="BY", help="Draw trends against date or cycles."),
    ] = "date",
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help=".html, .csv or .json. Default: HTML, in this folder."),
    ] = None,
    short: ShortOption = False,
    archive: ArchiveOption = None,
) -> None:
    """Write the report of a cell, a run, a session or a lot."""
    from station.archive import Archive
    from station.errors import InputError
    from station.reports.write import file_name, write_report

    if [serial, run_id, session, lot or None].count(None) != 3:
        raise InputError(
            "Say what to report, once: a serial, --run ID, --session ID or --lot NAME."
        )
    with Archive(archive, create=False) as opened:
        if session == "last":
            if not (recent := opened.sessions.recent(limit=1)):
                raise InputError("The archive has no session yet. `station run` starts one.")
            session = recent[0].id
        name = serial or run_id or session or "-".join(lot or ())
        out = out or Path(file_name(name, ".csv" if short else ".html"))
        write_report(
            opened,
            out,
            serial=serial,
            run_id=run_id,
            session=session,
            lot=lot or None,
            summary=summary,
            trend=trend,
            short=short,
        )
    say(f"Wrote {out}.")
