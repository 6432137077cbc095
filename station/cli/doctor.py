"""`station doctor`: check a bench before trusting it with a cell."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from station.cli.common import (
    BenchOption,
    CellOption,
    JsonOption,
    Status,
    console,
    print_json,
    printable,
    say,
)

if TYPE_CHECKING:
    from station.bench.doctor import Finding

STYLES = {"ok": "green", "warning": "yellow", "problem": "bold red", "skipped": "dim"}


def doctor(
    bench: BenchOption = None,
    channel: Annotated[
        str | None, typer.Option(metavar="NAME", help="Check this channel only.")
    ] = None,
    cell: CellOption = None,
    protocol: Annotated[
        str, typer.Option(metavar="NAME_OR_FILE", help="The protocol that the bench must suit.")
    ] = "default",
    pulse: Annotated[
        bool, typer.Option(help="Check the wiring with C/10 for about two seconds.")
    ] = True,
    as_json: JsonOption = False,
) -> None:
    """Check each instrument, its wiring, noise and sample rate. Put a cell in each holder first."""
    from protocols import load_protocol
    from station.bench import load_bench
    from station.bench.doctor import examine
    from station.model import load_cell_type

    loaded = load_bench(bench)
    names = loaded.channel_names if channel is None else (loaded.channel_name(channel),)
    cell_type, wanted = load_cell_type(cell or loaded.cell), load_protocol(protocol)
    say(f"Checking the {'simulated ' * loaded.simulated}bench {loaded.name!r}.")
    statuses = []
    for name in names:
        findings = examine(loaded, name, cell_type, wanted, pulse=pulse)
        statuses += [finding.status for finding in findings]
        if as_json:
            for finding in findings:
                print_json(asdict(finding))
        else:
            _show(name, findings)
    problems, warnings = statuses.count("problem"), statuses.count("warning")
    verdict = "The bench is not ready" if problems else "The bench is ready"
    say(f"{verdict}. Problems: {problems}. Warnings: {warnings}.")
    if problems:
        raise typer.Exit(Status.FAULT)


def _show(name: str, findings: list[Finding]) -> None:
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, show_header=False)
    for _ in range(3):
        table.add_column(no_wrap=True)
    table.add_column(overflow="fold")
    for finding in findings:
        status = finding.status.upper() if finding.status == "problem" else finding.status
        table.add_row(
            Text(status, STYLES[finding.status]),
            finding.instrument.replace("_", " "),
            finding.check,
            Text(printable(finding.message)),
        )
    out = console()
    out.print(f"Channel {name}", style="bold")
    out.print(table)
