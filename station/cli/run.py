"""`station run`: a scripted session."""

from __future__ import annotations

import itertools
import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from station.cli.cells import announce
from station.cli.common import (
    ArchiveOption,
    BenchOption,
    JsonOption,
    LotOption,
    OperatorOption,
    SimAgeOption,
    Status,
    complain,
    print_json,
    printable,
    say,
)

if TYPE_CHECKING:
    from station.jobs.cell_run import CellRun
    from station.scripting import ScriptRun


def run(
    script: Annotated[Path, typer.Argument(metavar="SCRIPT.yaml")],
    bench: BenchOption = None,
    archive: ArchiveOption = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check the script and show its plan and duration.")
    ] = False,
    yes: Annotated[
        bool, typer.Option("--yes", help="Answer prompts. A real cell is never assumed swapped.")
    ] = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Carry on this script's last session.")
    ] = False,
    lot: LotOption = None,
    sim_age: SimAgeOption = None,
    operator: OperatorOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run a script of runs and prompts, on all the bench's channels."""
    from station.api import Station
    from station.cli.display import one_line, warn_if_live
    from station.cli.live import WatchedPrompter, Watcher
    from station.runner import stop_on_signals
    from station.scripting import ScriptRun, load_script

    def on_run(cell_run: CellRun) -> None:
        with prompter.aside():
            if as_json:
                print_json(cell_run.to_dict())
            count = f"({next(steps)} of {scripted.step_count}) " if scripted.step_count else ""
            before = " (Done before.)" if cell_run.run_id in earlier else ""
            if cell_run.outcome != "skipped":
                say(count + one_line(cell_run) + before)
            warn_if_live(cell_run)

    loaded, steps = load_script(script), itertools.count(1)
    with Station(bench, archive, operator=operator) as station:
        watcher = Watcher(station)
        prompter = WatchedPrompter(watcher)
        scripted = ScriptRun(
            station,
            loaded,
            prompter=prompter,
            assume_yes=yes,
            resume=resume,
            attended=not yes or (sys.stdin is not None and sys.stdin.isatty()),
            sim_age=sim_age,
            lot=lot,
            on_run=on_run,
        )
        earlier = {each.run_id for each in scripted.runner.ledger.earlier}
        announce(station)
        if dry_run:
            if as_json:
                print_json({"plan": scripted.plan(), "duration_s": round(scripted.duration_s)})
            else:
                print(printable("\n".join(scripted.plan())))
            return
        if resume:
            started = station.archive.sessions.get(scripted.session.id or "").started_at
            say(f"Resuming the session of {started.astimezone():%Y-%m-%d %H:%M}.")
        with stop_on_signals(scripted.runner.stop), watcher:
            scripted.execute()
        _summarise(scripted, station.simulated, as_json)
    raise typer.Exit(_status(scripted))


def _summarise(scripted: ScriptRun, simulated: bool, as_json: bool) -> None:
    from station.cli.display import origin, show_runs, warn_if_live

    session, runs = scripted.session, scripted.session.runs
    title = f"{session.name}, {origin(simulated)}s. Session {session.id}"
    show_runs(title, runs, stderr=as_json)
    counts = Counter(map(_tally, runs))
    say(f"Steps: {', '.join(f'{n} {word}' for word, n in counts.items()) or 'none'}.")
    for path in scripted.reports:
        say(f"Report: {path}")
    for error in scripted.report_errors:
        complain(error)
    if session.ended:
        say(f"The session ended early. {session.ended}")
    if not scripted.runner.ledger.finished:
        say("To do what is left, run the same command with --resume.")
    for cell_run in runs:
        warn_if_live(cell_run)


def _tally(run: CellRun) -> str:
    """The word that a step is counted under."""
    if run.succeeded and run.grade:
        return f"in bin {run.grade.bin}" if run.grade.bin else run.grade.verdict
    return "held back" if run.held_back else run.outcome


def _status(scripted: ScriptRun) -> Status:
    from station.cli.display import status_of

    session = scripted.session
    statuses = [
        Status.REFUSED if scripted.learning_failed else Status.DONE,
        *map(status_of, session.runs),
    ]
    if not all(run.output_confirmed_off for run in session.runs):
        return Status.FAULT
    if scripted.runner.stop.is_set():
        return Status.STOPPED
    return max(*statuses, Status.FAULT if scripted.report_errors else Status.DONE)
