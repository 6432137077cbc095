"""`station withdraw`, `correct-serial` and `set-lot`: mending mistakes, on the record."""

from __future__ import annotations

from typing import Annotated

import typer

from station.cli.common import ArchiveOption, JsonOption, OperatorOption, print_json, printable, say

ReasonOption = Annotated[
    str, typer.Option("--reason", metavar="TEXT", help="Why. The archive keeps it with your name.")
]
DryRunOption = Annotated[
    bool, typer.Option("--dry-run", help="Say what would change, and change nothing.")
]


def withdraw(
    run_id: Annotated[str, typer.Argument(help="`station history SERIAL` lists a cell's runs.")],
    reason: ReasonOption,
    dry_run: DryRunOption = False,
    operator: OperatorOption = None,
    archive: ArchiveOption = None,
    as_json: JsonOption = False,
) -> None:
    """Take a run out of use, with the results that rest on it. Nothing is deleted."""
    from station.api import login_name
    from station.archive import Archive
    from station.jobs import mending
    from station.jobs.cell_run import CellRun

    with Archive(archive, create=False) as opened:
        mend = mending.withdraw(
            opened, run_id, reason=reason, operator=operator or login_name(), dry_run=dry_run
        )
    run, *marked = mend.runs
    if as_json:
        print_json(CellRun.of(run).to_dict() | {"marked": [each.id for each in marked]})
    done = f"The {run.kind} run {run.id} of cell {run.serial} is withdrawn."
    _tell([done, *mend.lines()], dry_run, as_json)


def correct_serial(
    wrong: Annotated[str, typer.Argument(help="The serial as it was mistyped.")],
    right: Annotated[str, typer.Argument(help="The cell's real serial, new or known.")],
    reason: ReasonOption = "The serial was mistyped.",
    run_id: Annotated[
        str | None, typer.Option("--run", metavar="ID", help="Only this run. Default: all.")
    ] = None,
    dry_run: DryRunOption = False,
    operator: OperatorOption = None,
    archive: ArchiveOption = None,
    as_json: JsonOption = False,
) -> None:
    """Move runs to the right serial, and estimate and grade them for that cell."""
    from station.api import login_name
    from station.archive import Archive
    from station.jobs import mending
    from station.jobs.cell_run import CellRun

    who = operator or login_name()
    with Archive(archive, create=False) as opened:
        mend = mending.correct_serial(
            opened, wrong, right, reason=reason, operator=who, run_id=run_id, dry_run=dry_run
        )
    moved = mend.runs
    old = moved[0].amendments[-1].old_serial
    for run in moved if as_json else ():
        print_json(CellRun.of(run).to_dict() | {"old_serial": old})
    done = f"Runs moved from {old} to {moved[0].serial}: {len(moved)}."
    _tell([done, *mend.lines()], dry_run, as_json)


def set_lot(
    lot: Annotated[str, typer.Argument(help='The lot, or "" for none.')],
    serials: Annotated[list[str], typer.Argument(metavar="SERIAL...", help="The cells.")],
    operator: OperatorOption = None,
    archive: ArchiveOption = None,
) -> None:
    """Put cells in another lot, without running them."""
    from station.api import login_name
    from station.archive import Archive

    with Archive(archive, create=False) as opened:
        opened.set_lot(serials, lot, operator=operator or login_name())
    print(printable(f"Now in {f'lot {lot}' if lot.strip() else 'no lot'}: {', '.join(serials)}."))


def _tell(lines: list[str], dry_run: bool, as_json: bool) -> None:
    if dry_run:
        lines = ["Nothing was changed. Without --dry-run, this would happen:", *lines]
    (say if as_json else print)(printable("\n".join(lines)))
