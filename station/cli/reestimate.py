"""`station reestimate`: compute stored tests' results again."""

from __future__ import annotations

from contextlib import closing
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, cast

import typer

from station.cli.common import (
    ArchiveOption,
    JsonOption,
    LearnedOption,
    MethodOption,
    Status,
    print_json,
    printable,
    say,
)
from station.cli.progress import counting

if TYPE_CHECKING:
    from station.jobs.reestimate import Attempt
    from station.results.result import Method

_DAY = ["%Y-%m-%d"]


def reestimate(
    serials: Annotated[
        list[str] | None, typer.Argument(metavar="[SERIAL]...", help="Default: every cell.")
    ] = None,
    run: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Only this run. May be repeated.")
    ] = None,
    session: Annotated[str | None, typer.Option(metavar="ID", help="Only this session.")] = None,
    since: Annotated[
        datetime | None, typer.Option(formats=_DAY, metavar="YYYY-MM-DD", help="From this day on.")
    ] = None,
    before: Annotated[
        datetime | None, typer.Option(formats=_DAY, metavar="YYYY-MM-DD", help="Before this day.")
    ] = None,
    missing: Annotated[
        bool, typer.Option("--missing", help="Only tests with no result that stands.")
    ] = False,
    method: MethodOption = "robust",
    cell: Annotated[
        str | None,
        typer.Option(metavar="FILE_OR_NAME", help="A cell type to assume in place of each run's."),
    ] = None,
    learned: LearnedOption = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, max=256, help="Processes. Default: one for each core.")
    ] = None,
    archive: ArchiveOption = None,
    as_json: JsonOption = False,
) -> None:
    """Estimate stored tests again, keeping the old results. Repeat the command to resume it."""
    from station.archive import Archive
    from station.archive.selection import Selection
    from station.jobs.reestimate import Reestimation
    from station.jobs.trays import find_cell_type
    from station.results.result import check_method

    check_method(method)
    cell_type = None if cell is None else find_cell_type(cell, archive)
    selection = Selection(serials or (), run or (), session, since, before, missing)
    statuses = []
    with Archive(archive, create=False) as opened:
        work = Reestimation(opened, selection, cast("Method", method), cell_type, learned)
        if work.done_before:
            say(f"Resuming. Done before: {work.done_before}. Left: {len(work.pending)}.")
        elif not work.pending:
            say("No completed test matches the selection.")
            return
        try:
            with counting("Estimating") as advance, closing(work.run(jobs)) as attempts:
                for attempt in attempts:
                    statuses.append(_show(attempt, as_json))
                    advance(len(statuses), len(work.pending))
        except KeyboardInterrupt:
            say("Stopped. The new results are kept, and the same command does the rest.")
            raise typer.Exit(Status.STOPPED) from None
    failed, unreliable = statuses.count(Status.FAULT), statuses.count(Status.UNRELIABLE)
    say(f"New results: {len(statuses) - failed}. Unreliable: {unreliable}. Failed: {failed}.")
    raise typer.Exit(max(statuses, default=Status.DONE))


def _show(attempt: Attempt, as_json: bool) -> Status:
    from station.cli.display import soh_of

    run = attempt.run
    if run is None or run.result is None:
        say(f"Run {attempt.run_id} has no new result. {attempt.error}")
        if as_json:
            print_json({"run_id": attempt.run_id, "error": attempt.error})
        return Status.FAULT
    result = run.result
    if as_json:
        line = {"run_id": run.id, "serial": run.serial, "simulated": run.simulated}
        print_json(line | result.to_dict() | {"grade": run.grade})
    else:
        said = [run.id, run.serial, f"SOH {soh_of(result)} %", *["simulated"] * run.simulated]
        print(printable("  ".join(said)), flush=True)
    return Status.DONE if result.reliable else Status.UNRELIABLE
