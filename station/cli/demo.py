"""`station demo`: a simulated cell's reference and test, beside what the simulation knows."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from station.cli.cells import follow
from station.cli.common import (
    JsonOption,
    SimAgeOption,
    check_plot_path,
    print_json,
    printable,
    save_plot,
    say,
)

if TYPE_CHECKING:
    from station.jobs.cell_run import CellRun

SERIAL = "DEMO-001"
AGEING = "lli=0.1,lam_n=0.08,lam_p=0.05,resistance_ohm=0.006"


def demo(
    plot: Annotated[
        Path, typer.Option(metavar="FILE", help="Where to save the plot: .png, .svg or .pdf.")
    ] = Path("station-demo.png"),
    sim_age: SimAgeOption = AGEING,
    as_json: JsonOption = False,
) -> None:
    """Test a simulated cell, new and then aged. Your bench and archive are not touched."""
    from station.bench import simulated_truth
    from station.cli.display import show_result, status_of
    from station.cli.fit_plot import fit_figure
    from station.durations import spell_duration

    check_plot_path(plot)
    run = _reference_and_test(sim_age)
    assert run.result is not None
    truth = simulated_truth(SERIAL, sim_age)
    if as_json:
        print_json(run.to_dict() | {"truth": truth, "plot": plot})
    else:
        title = "Simulated LG M50, aged. The estimator was not told the truth."
        show_result(title, run.result, None, truth)
        taken = spell_duration(run.duration_s or 0)
        print(f"The cell arrived half charged. On a real bench, this would have taken {taken}.")
        print("The simulator and the estimator share a parameter set. Real cells are harder.")
    save_plot(fit_figure(run.result, "Simulated LG M50", truth), plot)
    (say if as_json else print)(printable(f"Plot saved to {plot}"))
    raise typer.Exit(status_of(run))


def _reference_and_test(sim_age: str | None) -> CellRun:
    from station.api import Station
    from station.bench import simulated_bench

    with (
        tempfile.TemporaryDirectory(prefix="station-demo-", ignore_cleanup_errors=True) as folder,
        Station(simulated_bench(), folder) as station,
    ):
        station.bench.check_sim_age(sim_age)
        say("The cell is simulated, and runs faster than real time.")
        say("1. A new LG M50 gets its reference, which is a whole cycle.")
        _require(follow(station, station.start_reference(SERIAL, protocol="as-found", sim_soc=0.3)))
        say(f"2. It is aged ({sim_age}) and tested as it arrives, half charged.")
        return _require(follow(station, station.start_test(SERIAL, sim_age=sim_age, sim_soc=0.5)))


def _require(run: CellRun) -> CellRun:
    from station.cli.display import one_line, status_of

    if not run.succeeded:
        say(one_line(run))
        raise typer.Exit(status_of(run))
    return run
