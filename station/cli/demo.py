"""`station demo`: a simulated cell's reference and test, beside what the simulation knows."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping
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
    from matplotlib.figure import Figure

    from station.jobs.cell_run import CellRun
    from station.results.result import Result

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
        print(f"The cell arrived 30 % charged. On a real bench, the test would have taken {taken}.")
        print("The simulator and the estimator share a parameter set. Real cells are harder.")
    save_plot(_figure(run.result, truth), plot)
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
        say("1. A new LG M50 gets its reference: the test's 600 s, then the rest of a cycle.")
        _require(follow(station, station.start_reference(SERIAL, protocol="adaptive")))
        say(f"2. It is aged ({sim_age}) and tested. The test shows SOH after its 600 s.")
        return _require(follow(station, station.start_test(SERIAL, sim_age=sim_age, sim_soc=0.3)))


def _require(run: CellRun) -> CellRun:
    from station.cli.display import one_line, status_of

    if not run.succeeded:
        say(one_line(run))
        raise typer.Exit(status_of(run))
    return run


def _figure(result: Result, truth: Mapping[str, float]) -> Figure:
    from matplotlib.figure import Figure

    curves, soh = result.curves, result.soh_percent
    assert curves is not None
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    axes = figure.subplot_mosaic("vm;cm;rm", width_ratios=[2, 1], height_ratios=[3, 1, 1])
    figure.suptitle(
        f"Simulated LG M50: SOH {soh.value:.1f} % ({soh.low:.1f} to {soh.high:.1f}), "
        f"truly {truth['soh_percent']:.1f} %"
    )
    axes["v"].plot(curves.time_s, curves.reference_v, color="0.55", label="New (reference)")
    axes["v"].plot(curves.time_s, curves.measured_v, color="C0", lw=2.5, label="Aged")
    axes["v"].plot(curves.time_s, curves.fitted_v, "--", color="C1", lw=1.2, label="Fit")
    axes["v"].set(ylabel="Voltage / V")
    axes["v"].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    axes["c"].step(curves.time_s, curves.current_a, color="C0")
    axes["c"].set(ylabel="Current / A")
    axes["r"].plot(curves.time_s, 1000 * (curves.measured_v - curves.fitted_v), color="C0", lw=0.8)
    axes["r"].set(ylabel="Residual / mV", xlabel="Time / s")
    for name in "vc":
        axes[name].sharex(axes["r"])
        axes[name].tick_params(labelbottom=False)

    losses = {
        "LLI": "lli_percent",
        "LAM\nnegative": "lam_n_percent",
        "LAM\npositive": "lam_p_percent",
    }
    found = [result.quantities()[name] for name in losses.values()]
    reach = [[q.value - q.low for q in found], [q.high - q.value for q in found]]
    values, true = [q.value for q in found], [truth[name] for name in losses.values()]
    axes["m"].errorbar(list(losses), values, reach, fmt="o", capsize=5, label="Estimate, 95 %")
    axes["m"].plot(list(losses), true, "kx", markersize=9, label="Truth", zorder=3)
    axes["m"].axhline(0, color="0.55", lw=0.8)
    axes["m"].set(ylabel="Lost since the reference / %", xlim=(-0.5, 2.5))
    axes["m"].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    figure.align_ylabels()
    return figure
