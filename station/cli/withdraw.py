"""`station withdraw`: take a run out of use, on the record."""

from __future__ import annotations

from typing import Annotated

import typer

from station.cli.common import ArchiveOption, JsonOption, OperatorOption, print_json, printable, say

ReasonOption = Annotated[
    str, typer.Option("--reason", metavar="TEXT", help="Why. The archive keeps it with your name.")
]


def withdraw(
    run_id: Annotated[str, typer.Argument(help="`station history SERIAL` lists a cell's runs.")],
    reason: ReasonOption,
    operator: OperatorOption = None,
    archive: ArchiveOption = None,
    as_json: JsonOption = False,
) -> None:
    """Take a run out of use, with the results that rest on it. Nothing is deleted."""
    from station.api import login_name
    from station.archive import Archive
    from station.jobs.cell_run import CellRun

    with Archive(archive, create=False) as opened:
        served = opened.run(run_id).is_reference
        run, *marked = opened.withdraw(run_id, reason=reason, operator=operator or login_name())
        earlier = opened.reference(run.serial, simulated=run.simulated)
        learned = [
            each.name
            for each in opened.learned_files()
            if each.current
            and (each.cell_name, each.simulated) == (run.cell.name, run.simulated)
            and each.created_at > run.started_at
        ]
    for name in learned:
        say(f"The learned file {name!r} may rest on this run. Run `station learn` again.")
    if as_json:
        print_json(CellRun.of(run).to_dict() | {"marked": [each.id for each in marked]})
        return
    lines = [f"The {run.kind} run {run.id} of cell {run.serial} is withdrawn."]
    lines += [f"Run {each.id} of cell {each.serial} rested on it, and is void." for each in marked]
    if served and earlier:
        lines.append(f"The cell's earlier reference, run {earlier.id}, is in force again.")
    elif served:
        lines.append("The cell can take a new reference.")
    print(printable("\n".join(lines)))
