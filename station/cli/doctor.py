"""`station doctor`: check a bench before trusting it with a cell."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path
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
    from station.bench.findings import Finding

STYLES = {"ok": "green", "warning": "yellow", "problem": "bold red", "skipped": "dim"}


def doctor(
    bench: BenchOption = None,
    channel: Annotated[
        str | None, typer.Option(metavar="NAME", help="Check this channel only.")
    ] = None,
    cell: CellOption = None,
    protocol: Annotated[
        str | None,
        typer.Option(
            metavar="NAME_OR_FILE",
            help="The protocol that the bench must suit. Default: the bench's, or `default`.",
        ),
    ] = None,
    pulse: Annotated[
        bool, typer.Option(help="Try every mode and the wiring with C/10, for some seconds.")
    ] = True,
    record: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the whole exchange here, for a bug report."),
    ] = None,
    replay: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Check against a recording. No instrument is contacted."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Check each instrument, its modes, wiring and noise. Put a cell in each holder first."""
    from station.bench import recording
    from station.errors import InputError

    if replay is None:
        channels = _examine(bench, channel, cell, protocol, pulse, record)
    elif any(given is not None for given in (bench, channel, cell, protocol, record)) or not pulse:
        raise InputError("A recording holds its own bench, cell and protocol. Give --replay alone.")
    else:
        channels = recording.replay(replay)
    statuses = []
    for name, findings in channels:
        statuses += [finding.status for finding in findings]
        if as_json:
            for finding in findings:
                print_json(asdict(finding))
        else:
            _show(name, findings)
    problems, warnings = statuses.count("problem"), statuses.count("warning")
    verdict = "The bench is not ready" if problems else "The bench is ready"
    if replay is not None:
        verdict = "The recording shows problems" if problems else "The recording replays cleanly"
    say(f"{verdict}. Problems: {problems}. Warnings: {warnings}.")
    if record is not None:
        say(f"Recorded in {record}. It holds the instruments' addresses and serial numbers.")
    if problems:
        raise typer.Exit(Status.FAULT)


def _examine(
    bench_file: Path | None,
    channel: str | None,
    cell: str | None,
    protocol: str | None,
    pulse: bool,
    record: Path | None,
) -> Iterator[tuple[str, list[Finding]]]:
    from protocols import load_protocol
    from station.bench import load_bench
    from station.bench.doctor import Examination, examine_instruments, examine_simulator
    from station.bench.recording import Channels, record_findings, start_recording
    from station.model import load_cell_type

    bench = load_bench(bench_file)
    names = bench.channel_names if channel is None else (bench.channel_name(channel),)
    wanted = load_protocol(protocol or bench.protocol or "default")
    asked = Examination(load_cell_type(cell or bench.cell), wanted, pulse)
    channels: Channels = {name: bench.instruments[name] for name in names}
    if record is not None:
        channels = start_recording(record, channels, asked)
    say(f"Checking the {'simulated ' * bench.simulated}bench {bench.name!r}.")

    def examine(name: str) -> list[Finding]:
        if not channels[name]:
            return examine_simulator(bench, name, asked)
        with bench.clock_of(name) as clock:
            return examine_instruments(name, channels[name], clock, asked)

    # A rack has many channels, and runs their short schedules by itself.
    with ThreadPoolExecutor(len(names)) as pool:
        each = pool.map if bench.scheduled and record is None else map
        for name, findings in zip(names, each(examine, names), strict=True):
            if record is not None:
                record_findings(record, findings)
            yield name, findings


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
