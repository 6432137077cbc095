"""`station correct-serial`: file runs under the serial that they should have had."""

from __future__ import annotations

from typing import Annotated

import typer

from station.cli.common import ArchiveOption, JsonOption, OperatorOption, print_json, printable
from station.cli.withdraw import ReasonOption


def correct_serial(
    wrong: Annotated[str, typer.Argument(help="The serial as it was mistyped.")],
    right: Annotated[str, typer.Argument(help="The cell's real serial, new or known.")],
    reason: ReasonOption = "The serial was mistyped.",
    run_id: Annotated[
        str | None, typer.Option("--run", metavar="ID", help="Only this run. Default: all.")
    ] = None,
    operator: OperatorOption = None,
    archive: ArchiveOption = None,
    as_json: JsonOption = False,
) -> None:
    """Correct a mistyped serial. Each run keeps a note of the old one."""
    from station.api import login_name
    from station.archive import Archive
    from station.jobs.cell_run import CellRun

    with Archive(archive, create=False) as opened:
        moved = opened.correct_serial(
            wrong, right, reason=reason, operator=operator or login_name(), run_id=run_id
        )
    old = moved[0].amendments[-1].old_serial
    if as_json:
        for run in moved:
            print_json(CellRun.of(run).to_dict() | {"old_serial": old})
    else:
        print(printable(f"Runs moved from {old} to {moved[0].serial}: {len(moved)}."))
