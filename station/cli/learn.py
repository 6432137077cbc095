"""`station learn`: a learned file from a lab's capacity checks."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from station.cli.common import (
    ArchiveOption,
    CellOption,
    JsonOption,
    OperatorOption,
    Status,
    print_json,
    printable,
    say,
)
from station.cli.read_options import (
    AgedOptions,
    LogReader,
    ReferenceExcitation,
    ReferenceOptions,
    with_read_options,
)
from station.errors import InputError

if TYPE_CHECKING:
    from station.files import ReadOptions
    from station.learning import Check, Learning
    from station.model import CellType


@with_read_options
def learn(
    read: ReadOptions,
    checks: Annotated[
        Path | None,
        typer.Argument(
            metavar="[CHECKS]",
            help="A table with the columns serial, test, capacity_ah, reference and "
            "reference_capacity_ah. Default: the archive's own checks.",
        ),
    ] = None,
    cell: CellOption = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The learned file to write. A plot goes beside it."),
    ] = None,
    references: Annotated[
        bool | None,
        typer.Option(
            "--references/--no-references",
            help="Whether to learn for cells with a reference. Default: as the latest checks.",
            show_default=False,
        ),
    ] = None,
    archive: ArchiveOption = None,
    operator: OperatorOption = None,
    reference_excitation: ReferenceExcitation = None,
    reference_option: ReferenceOptions = None,
    test_option: AgedOptions = None,
    as_json: JsonOption = False,
) -> None:
    """Learn from capacity checks how your cells' tests relate to their capacity.

    What is learned from the archive is kept there, and later tests of that cell type use it.
    """
    from station import learning
    from station.cli.progress import counting
    from station.files.atomic import replacing
    from station.jobs.trays import find_cell_type

    cell_type = find_cell_type(cell, archive)
    if checks is not None and out is None:
        raise InputError("Give --out, the learned file to write.")
    plot = out and out.parent / f"{out.stem}.png"
    inputs = [plot, checks, Path(cell) if cell else None]
    with ExitStack() as stack:
        files = [stack.enter_context(replacing(path)) for path in (out, plot) if path]
        count, wanted = stack.enter_context(counting("Learning")), list[str]()
        if checks is None:
            _check_not_an_input(out, inputs)
            found, wanted = _from_archive(archive, cell_type, operator, references, count)
        else:
            logs = LogReader(read, cell_type, reference_excitation, reference_option, test_option)
            table = _from_table(checks, logs, references, inputs)
            _check_not_an_input(out, inputs)
            found = learning.learn(table, cell_type, count)
        if files:
            files[0].write(learning.learned_yaml(found.learned).encode())
            files[1].write(found.png())
    _show(found, wanted, out, plot, as_json)
    if out is not None:
        say(f"Wrote {out} and {plot}. Use it with --learned.")
    if checks is None:
        say(f"The archive keeps it as {found.learned.name!r}, and later tests of this type use it.")
    if found.warnings:
        raise typer.Exit(Status.UNRELIABLE)


def _check_not_an_input(out: Path | None, inputs: list[Path | None]) -> None:
    if out is not None and out.resolve() in [path.resolve() for path in inputs if path]:
        raise InputError(f"{out} is also an input or the plot. Give --out another name.")


def _from_table(
    path: Path, logs: LogReader, references: bool | None, inputs: list[Path | None]
) -> list[Check]:
    """The table's checks, with their logs read. Each log is added to `inputs`."""
    from station.files.tables.checks import read_check_table
    from station.learning import Check
    from station.learning.checks import check_count
    from station.serials import serial_key

    rows = read_check_table(path)
    if references:
        rows = [row for row in rows if row.reference]
    check_count(len({(serial_key(row.serial), row.capacity_ah) for row in rows}))
    found, read_reference = [], cache(logs.reference)
    for row in rows:
        label, own = f"{path.name}, row {row.row}", row.reference and references is not False
        try:
            reference = read_reference(row.reference) if own and row.reference else None
            test = logs.test(row.test)
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
        new_ah = row.reference_capacity_ah if own else None
        found.append(Check(row.serial, test, row.capacity_ah, reference, new_ah, label))
        inputs += [row.test, row.reference]
    return found


def _from_archive(
    location: str | None,
    cell: CellType,
    operator: str | None,
    references: bool | None,
    count: Callable[[int, int], None],
) -> tuple[Learning, list[str]]:
    """What the measured checks teach, or else the simulated ones, and which cells to check next."""
    from station.api import login_name
    from station.archive import Archive
    from station.jobs.learn import checked_runs, latest_results, learn_from_archive
    from station.learning import check_next

    with Archive(location, create=False) as archive:
        simulated = not checked_runs(archive, cell, False) and bool(
            checked_runs(archive, cell, True)
        )
        if simulated:
            say("These checks are of simulated cells, so only simulated benches will use them.")
        who = operator or login_name()
        found = learn_from_archive(archive, cell, simulated, who, references, count)
        return found, check_next(latest_results(archive, cell, simulated))


def _show(
    found: Learning, wanted: list[str], out: Path | None, plot: Path | None, as_json: bool
) -> None:
    lines = found.summary
    if wanted:
        lines.append(f"Of the cells already tested, these would teach most: {', '.join(wanted)}.")
    if not as_json:
        print(printable("\n".join(lines)))
        return
    print_json(
        {
            "name": found.learned.name,
            "file": out,
            "plot": plot,
            "error_rms": found.error,
            "enough": found.enough,
            "verdict": found.verdict,
            "checks": [asdict(each) for each in found.left_out],
            "check_next": wanted,
            "summary": lines,
            "warnings": found.warnings,
        }
    )
