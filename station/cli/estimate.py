"""`station estimate`: health from files, with no bench and no archive."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from station.cli.common import (
    CellOption,
    JsonOption,
    LimitsOption,
    MethodOption,
    Status,
    console,
    print_json,
)

if TYPE_CHECKING:
    from station.result import Method


def estimate(
    aged: Annotated[list[Path], typer.Argument(metavar="AGED...", help="The tests to estimate.")],
    reference: Annotated[
        list[Path],
        typer.Option(
            metavar="NEW",
            help="The same cell when new. Repeat it with other new cells for a type reference.",
        ),
    ],
    cell: CellOption = None,
    method: MethodOption = "robust",
    limits: LimitsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Estimate health from logged files: a result for each aged file, in order."""
    from station import comparison
    from station.errors import InputError
    from station.grading import grade, load_limits
    from station.model import load_cell_type

    comparison.check_method(method)
    checked = load_limits(limits) if limits else None
    cell_type = load_cell_type(cell)
    references = [comparison.as_trace(path) for path in reference]
    if len({trace.voltage_v.tobytes() for trace in references}) < len(references):
        raise InputError("Two references hold the same data. Give each new cell's file once.")
    tests = [comparison.as_trace(path) for path in aged]
    results = []
    with console(stderr=True).status("", spinner="line") as status:
        for number, test in enumerate(tests, 1):
            status.update(f"Estimating {number} of {len(tests)}")
            results.append(
                comparison.estimate(references, test, cell=cell_type, method=cast("Method", method))
            )
    for path, result in zip(aged, results, strict=True):
        verdict = grade(result, checked) if checked else None
        if as_json:
            print_json({"file": path, **result.to_dict(), "grade": verdict and verdict.to_dict()})
        else:
            from station.cli.display import show_result

            show_result(f"{path}, against {', '.join(map(str, reference))}", result, verdict)
    if not all(result.reliable for result in results):
        raise typer.Exit(Status.UNRELIABLE)
