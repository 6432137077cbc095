"""`station archive`: keep an archive sound over the years."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from station.cli.common import (
    ArchiveOption,
    JsonOption,
    OperatorOption,
    Status,
    print_json,
    printable,
    say,
)
from station.cli.progress import counting

if TYPE_CHECKING:
    from station.archive.upkeep import Transfer, Verification

app = typer.Typer(help="Verify, back up and copy an archive.")


@app.command()
def verify(archive: ArchiveOption = None, as_json: JsonOption = False) -> None:
    """Check every trace and record against its checksum. Exit status 4 means damage."""
    from station.archive import Archive, upkeep

    with Archive(archive, create=False) as opened, counting("Verifying") as advance:
        check = upkeep.verify(opened, advance)
    if as_json:
        print_json({"archive": opened.label, "ok": not check.problems} | asdict(check))
    elif not check.problems:
        print(printable(f"{opened.label} is sound. Runs checked: {check.runs}."))
    if check.running:
        say(f"Runs still under way, or not yet delivered by their bench: {check.running}.")
    _fail_if_damaged(check, "Restore the archive from a backup.")


@app.command()
def backup(
    folder: Annotated[str, typer.Argument(help="A new folder. It will be an archive itself.")],
    archive: ArchiveOption = None,
    as_json: JsonOption = False,
) -> None:
    """Copy the archive to a new folder and verify the copy. Benches can go on testing."""
    from station.archive import Archive, upkeep

    with Archive(archive, create=False) as source, counting("Backing up") as advance:
        transfer = upkeep.backup(source, folder, advance)
    _report(transfer, source.label, folder, as_json)


@app.command()
def copy(
    source: Annotated[str, typer.Argument(help="A folder or a PostgreSQL URL.")],
    target: Annotated[str, typer.Argument(help="A folder or a PostgreSQL URL, new or in use.")],
    as_json: JsonOption = False,
) -> None:
    """Add to one archive all that it lacks of another, and verify it."""
    from station.archive import Archive, upkeep

    with Archive(source, create=False) as old, Archive(target) as new, counting("Copying") as step:
        transfer = upkeep.copy(old, new, step)
    _report(transfer, old.label, new.label, as_json)


@app.command("close-run")
def close_run(
    run_id: Annotated[str, typer.Argument(help="A run that `station history` shows as running.")],
    operator: OperatorOption = None,
    archive: ArchiveOption = None,
) -> None:
    """Close a run whose computer is gone for good, so that its cell can be mended."""
    from station.api import login_name
    from station.archive import Archive

    with Archive(archive, create=False) as opened:
        run = opened.close_run(run_id, operator=operator or login_name())
    print(printable(f"Run {run.id} of cell {run.serial} is closed, with no samples."))


def _report(transfer: Transfer, source: str, target: str, as_json: bool) -> None:
    if as_json:
        line = {"source": source, "target": target, "ok": not transfer.check.problems}
        counts = {"runs_added": transfer.runs_added, "left_running": transfer.left_running}
        print_json(line | counts | asdict(transfer.check))
    else:
        print(printable(f"Runs copied from {source} to {target}: {transfer.runs_added}."))
    if transfer.left_running:
        say(f"Runs left out because they have not ended: {transfer.left_running}.")
    _fail_if_damaged(transfer.check, "Keep your earlier backups.")


def _fail_if_damaged(check: Verification, advice: str) -> None:
    if check.problems:
        say("\n".join([*check.problems, f"Problems found: {len(check.problems)}. {advice}"]))
        raise typer.Exit(Status.FAULT)
