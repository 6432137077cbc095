"""`station estimate`: health from files, with no bench and no archive."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from station.cli.common import (
    CellOption,
    JsonOption,
    LimitsOption,
    MethodOption,
    Status,
    print_json,
)
from station.cli.read_options import ReferenceExcitation, with_read_options

if TYPE_CHECKING:
    from station.files import ReadOptions
    from station.result import Method


@with_read_options
def estimate(
    aged: Annotated[list[Path], typer.Argument(metavar="AGED...", help="The tests to estimate.")],
    reference: Annotated[
        list[Path],
        typer.Option(
            metavar="NEW",
            help="The same cell when new. Repeat it with other new cells for a type reference.",
        ),
    ],
    read: ReadOptions,
    reference_excitation: ReferenceExcitation = None,
    cell: CellOption = None,
    method: MethodOption = "robust",
    limits: LimitsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Estimate health from logged files: a result for each aged file, in order."""
    from station import comparison
    from station.cli.progress import counting
    from station.files.traces import read_log
    from station.grading import grade, load_limits
    from station.model import load_cell_type

    comparison.check_method(method)
    checked = load_limits(limits) if limits else None
    cell_type = load_cell_type(cell)
    log = lru_cache(maxsize=1)(lambda path: read_log(path, read))  # one log may hold both
    as_new = replace(
        read, excitation=reference_excitation, whole=read.whole and not reference_excitation
    )
    references = [
        log(path).excitation(as_new, cell_type, "--reference-excitation") for path in reference
    ]
    simulated = any(log(path).simulated for path in reference)
    tests = [(log(path).excitation(read, cell_type), log(path).simulated) for path in aged]
    results = []
    with counting("Estimating") as count:
        for number, (test, _) in enumerate(tests):
            count(number, len(tests))
            results.append(
                comparison.estimate(references, test, cell=cell_type, method=cast("Method", method))
            )
    for path, (_, marked), result in zip(aged, tests, results, strict=True):
        verdict = grade(result, checked) if checked else None
        if as_json:
            about = {"file": path, "simulated": simulated or marked}
            print_json(about | result.to_dict() | {"grade": verdict and verdict.to_dict()})
        else:
            from station.cli.display import show_result

            title = f"{path}, against {', '.join(map(str, reference))}"
            show_result(title + " (simulated)" * (simulated or marked), result, verdict)
    if not all(result.reliable for result in results):
        raise typer.Exit(Status.UNRELIABLE)
