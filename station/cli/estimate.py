"""`station estimate`: health from files, with no bench and no archive."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar, cast

import typer

from station.cli.common import (
    CellOption,
    JsonOption,
    LimitsOption,
    MethodOption,
    Status,
    check_plot_path,
    print_json,
    save_plot,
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
    from station.results.result import Method, Result

T = TypeVar("T")
R = TypeVar("R")


@with_read_options
def estimate(
    aged: Annotated[list[Path], typer.Argument(metavar="AGED...", help="The tests to estimate.")],
    read: ReadOptions,
    reference: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="NEW",
            help="The same cell when new. Repeat it with other new cells for a type reference.",
        ),
    ] = None,
    learned: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="From `station learn`. If its checks had no reference, give none."
        ),
    ] = None,
    reference_excitation: ReferenceExcitation = None,
    reference_option: ReferenceOptions = None,
    test_option: AgedOptions = None,
    cell: CellOption = None,
    method: MethodOption = "robust",
    limits: LimitsOption = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Draw the fit: .png, .svg or .pdf. Several are numbered."
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Estimate health from logged files: a result for each aged file, in order.

    A file that is refused is named, and the others still get their results.
    """
    from station.cli.progress import counting
    from station.estimation.methods import check_request
    from station.files.charges.estimate import estimate as estimate_files
    from station.learning import load_learned
    from station.model import load_cell_type
    from station.results.grading import grade, load_limits

    if plot:
        check_plot_path(plot)
    checked = load_limits(limits) if limits else None
    cell_type = load_cell_type(cell)
    reference, lesson = reference or [], None if learned is None else load_learned(learned)
    check_request(method, bool(reference), cell_type, lesson)
    logs = LogReader(read, cell_type, reference_excitation, reference_option, test_option)
    references = _of_each(reference, logs.reference)
    results: list[Result | InputError] = []
    with counting("Estimating") as count:
        for number, path in enumerate(aged):
            count(number, len(aged))
            try:
                test, how = logs.test(path), cast("Method", method)
                results.append(
                    estimate_files(references, test, cell=cell_type, method=how, learned=lesson)
                )
            except InputError as error:
                results.append(error)
    for path, result in zip(aged, results, strict=True):
        if isinstance(result, InputError):
            if as_json and aged[1:]:
                print_json({"file": path, "refused": str(result)})
            continue
        marked = not logs.simulated.isdisjoint([path, *reference])
        verdict = grade(result, checked) if checked else None
        if as_json:
            about = {"file": path, "simulated": marked}
            print_json(about | result.to_dict() | {"grade": verdict and verdict.to_dict()})
        else:
            from station.cli.display import show_result

            title = f"{path}, against {', '.join(map(str, reference)) or learned}"
            show_result(title + " (simulated)" * marked, result, verdict)
        if plot:
            named = plot.with_stem(f"{plot.stem}-{aged.index(path) + 1}") if aged[1:] else plot
            _draw(result, path.name + " (simulated)" * marked, named)
    if refusals := [str(each) for each in results if isinstance(each, InputError)]:
        raise InputError("\n".join(dict.fromkeys(refusals)))
    if not all(isinstance(each, InputError) or each.reliable for each in results):
        raise typer.Exit(Status.UNRELIABLE)


def _draw(result: Result, name: str, plot: Path) -> None:
    from station.cli.fit_plot import fit_figure

    if result.curves is None:
        say(f"The result of {name} comes from no fit, so there is none to draw.")
    else:
        save_plot(fit_figure(result, name), plot)
        say(f"Wrote {plot}.")


def _of_each(files: Sequence[T], work: Callable[[T], R]) -> list[R]:
    """The work done for every file, or else one refusal that names each file at fault."""
    done, problems = [], []
    for file in files:
        try:
            done.append(work(file))
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError("\n".join(dict.fromkeys(problems)))
    return done
