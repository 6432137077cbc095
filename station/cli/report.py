"""`station report`: a cell, a run or a session as a page to print, or as data."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from station.cli.common import ArchiveOption, say


def report(
    serial: Annotated[
        str | None, typer.Argument(metavar="[SERIAL]", help="A cell, with all its runs.")
    ] = None,
    run_id: Annotated[
        str | None, typer.Option("--run", metavar="ID", help="One test or reference.")
    ] = None,
    session: Annotated[
        str | None, typer.Option(metavar="ID", help="A script's session, or `last`.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help=".html, .csv or .json. Default: HTML, in this folder."),
    ] = None,
    archive: ArchiveOption = None,
) -> None:
    """Write the report of a cell, a run or a session."""
    from station.archive import Archive
    from station.errors import InputError
    from station.reports.write import file_name, write_report

    if [serial, run_id, session].count(None) != 2:
        raise InputError("Say what to report, once: a serial, --run ID or --session ID.")
    with Archive(archive, create=False) as opened:
        if session == "last":
            if not (recent := opened.sessions.recent(limit=1)):
                raise InputError("The archive has no session yet. `station run` starts one.")
            session = recent[0].id
        out = out or Path(file_name(serial or run_id or session or "", ".html"))
        write_report(opened, out, serial=serial, run_id=run_id, session=session)
    say(f"Wrote {out}.")
