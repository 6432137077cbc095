"""A picture of an estimate: the traces, the model's fit, and the losses."""

from __future__ import annotations

from collections.abc import Mapping

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from station.results.result import FitCurves, Result

_LOSSES = {"lli_percent": "LLI", "lam_n_percent": "LAM\nnegative", "lam_p_percent": "LAM\npositive"}


def fit_figure(result: Result, name: str, truth: Mapping[str, float] | None = None) -> Figure:
    """The picture of a result that has curves. A simulated cell's `truth` is marked beside it."""
    curves, soh = result.curves, result.soh_percent
    assert curves is not None
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    axes = figure.subplot_mosaic("vm;cm;rm", width_ratios=[2, 1], height_ratios=[3, 1, 1])
    title = f"{name}: SOH {soh.value:.1f} % ({soh.low:.1f} to {soh.high:.1f})"
    title += f", truly {truth['soh_percent']:.1f} %" if truth else ""
    figure.suptitle(title + ". NOT RELIABLE" * (not result.reliable), parse_math=False, wrap=True)
    _draw_curves(axes, curves)
    _draw_losses(axes["m"], result, truth)
    figure.align_ylabels()
    return figure


def _draw_curves(axes: Mapping[str, Axes], curves: FitCurves) -> None:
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


def _draw_losses(axes: Axes, result: Result, truth: Mapping[str, float] | None) -> None:
    found = {name: each for name, each in result.quantities().items() if name in _LOSSES}
    if not found:
        axes.set_axis_off()
        return
    labels = [
        _LOSSES[name] + "\n(not determined)" * (name in result.undetermined) for name in found
    ]
    reach = [[q.value - q.low for q in found.values()], [q.high - q.value for q in found.values()]]
    values = [quantity.value for quantity in found.values()]
    axes.errorbar(labels, values, reach, fmt="o", capsize=5, label="Estimate, 95 %")
    if truth:
        axes.plot(labels, [truth[name] for name in found], "kx", ms=9, label="Truth", zorder=3)
    axes.axhline(0, color="0.55", lw=0.8)
    axes.set(ylabel="Lost since the reference / %", xlim=(-0.5, len(found) - 0.5))
    axes.tick_params(axis="x", labelsize=8)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
