"""The charts that reports show."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from station.archive import RunRecord
from station.jobs.cell_run import CellRun
from station.reports.charts import Axis, Chart, Line, Marker, axis, chart, time_unit
from station.reports.quantities import MODES, measured_baseline
from station.reports.standing import standing
from station.reports.subject import Detail, has_figures
from station.results.result import Result
from station.results.shown import shown

_TIME = "Time in the excitation / s"


def run_charts(detail: Detail) -> list[Chart]:
    """The part that measured a capacity, if there was one, and then the run's other curves."""
    if (trace := detail.measuring) is None:
        return _curves(detail)
    line = Line("", "measured", abs(trace.charge_ah), trace.voltage_v)
    part, way = ("charge", "put in") if trace.charge_ah[-1] > 0 else ("discharge", "taken out")
    title = f"The {part} that measured the capacity"
    return [chart(title, f"Charge {way} / Ah", "Voltage / V", [line]), *_curves(detail)]


def _curves(detail: Detail) -> list[Chart]:
    """The two traces with the fit, its residual and the current; without a fit, the whole run."""
    result, trace = detail.run.result, detail.trace
    if result is not None and (curves := result.curves) is not None:
        time_s = curves.time_s
        traces = [
            Line("Reference", "reference", time_s, curves.reference_v),
            Line("This test", "measured", time_s, curves.measured_v),
            Line("Model fit", "fitted", time_s, curves.fitted_v),
        ]
        residual = Line("", "thin", time_s, 1000 * (curves.measured_v - curves.fitted_v))
        current = Line("", "thin", time_s, curves.current_a)
        title = f"Residual, test minus fit: {1000 * result.residual_rms_v:.1f} mV RMS"
        return [
            chart("The reference, this test and the fit", _TIME, "Voltage / V", traces),
            chart(title, _TIME, "Residual / mV", [residual], height=120),
            chart("Current, with charge positive", _TIME, "Current / A", [current], height=120),
        ]
    if trace is None or len(trace) < 2:
        return []
    minutes, label = (trace.time_s - trace.time_s[0]) / 60, "Time in the run / min"
    voltage = Line("", "measured", minutes, trace.voltage_v)
    current = Line("", "thin", minutes, trace.current_a)
    return [
        chart("What was recorded", label, "Voltage / V", [voltage]),
        chart("Current, with charge positive", label, "Current / A", [current], height=120),
    ]


def trends(history: Sequence[RunRecord], against: str) -> list[Chart]:
    """SOH against `date` or `cycles`. Measured and simulated cells never share a chart.

    It is against the date unless two cycle counts differ. Runs of a single moment have no trend.
    """
    charts = []
    for simulated in (False, True):
        runs = [run for run in history if run.simulated == simulated and _is_in_trend(run)]
        runs = [replace(run, cycles=run.cycles or 0) if run.is_reference else run for run in runs]
        counted = [run for run in runs if run.cycles is not None]
        spread = len({run.cycles for run in counted}) > 1
        if against == "cycles" and spread and any(map(has_figures, counted)):
            charts.append(_by_cycles(runs))
        elif len({run.started_at for run in runs}) > 1 and any(map(has_figures, runs)):
            charts.append(_by_date(runs))
    return charts


def _is_in_trend(run: RunRecord) -> bool:
    if run.withdrawn or run.reference_withdrawn:
        return False
    return has_figures(run) or run.is_reference or run.superseded


def _by_date(runs: Sequence[RunRecord]) -> Chart:
    runs = sorted(runs, key=lambda run: run.started_at)
    began = runs[0].started_at
    span_s = (runs[-1].started_at - began).total_seconds()
    unit, unit_s = time_unit(span_s)
    placed = [((run.started_at - began).total_seconds() / unit_s, run) for run in runs]
    return _trend(placed, "over time", f"{unit} since {began.astimezone():%Y-%m-%d %H:%M}")


def _by_cycles(runs: Sequence[RunRecord]) -> Chart:
    placed = [(float(run.cycles), run) for run in runs if run.cycles is not None]
    missing = len(runs) - len(placed)
    label = "Cycles" + (f" (runs left out for want of a count: {missing})" if missing else "")
    return _trend(sorted(placed, key=lambda each: each[0]), "against cycles", label)


def _trend(placed: Sequence[tuple[float, RunRecord]], against: str, x_label: str) -> Chart:
    points: list[Marker] = []
    joined: dict[tuple[str, ...], list[tuple[float, float]]] = {}  # a line for each baseline
    for x, run in placed:
        points += (own := _points(x, run))
        if own[-1].style != "doubtful":
            joined.setdefault(_baseline_ids(run), []).append((x, own[-1].y))
    lines = [Line("", "thin", *np.array(each).T) for each in joined.values()]
    runs = sorted((run for _, run in placed), key=lambda run: run.turn)
    grades = [run.grade for run in runs if run.grade]
    limits = grades[-1]["limits"] if grades else {}
    across = np.array([placed[0][0], placed[-1][0]])
    bins = {f"Bin {name}": ranges for name, ranges in limits.get("bins", {}).items()}
    for name, ranges in ({"Minimum": limits} | bins).items():
        if (least := ranges.get("soh_percent", {}).get("min")) is not None:
            lines.append(Line(f"{name}, {least:g} %", "limit", across, np.full(2, least)))
    title = f"State of health {against}, {'simulated' if runs[0].simulated else 'measured'}"
    return chart(title, x_label, "SOH / %", lines, points, height=190)


def _baseline_ids(run: RunRecord) -> tuple[str, ...]:
    """The references that a run's SOH is relative to: none if that is the nominal capacity."""
    if not has_figures(run):
        return (run.id,)
    return () if run.capacity and not run.new_capacity_ah else run.reference_ids


def _points(x: float, run: RunRecord) -> list[Marker]:
    """A run's estimate and then its measurement, or its place as a reference."""
    day, points = f"{run.started_at.astimezone():%Y-%m-%d}", []
    if not has_figures(run):
        return [Marker(f"{day}: reference", "baseline", x, 100, 100, 100)]
    if run.result:
        how, soh = standing(CellRun.of(run)), run.result.soh_percent
        label = f"{day}: {how.word}, {soh.low:.1f} to {soh.high:.1f} %"
        style = "trusted" if how.trusted else "doubtful"
        points.append(Marker(label, style, x, soh.value, soh.low, soh.high))
    if (value := run.measured_soh_percent) is not None:
        label = f"{day}: measured, {value:.1f} % of {measured_baseline(run)}"
        points.append(Marker(label, "capacity", x, value, value, value))
    return points


def loss_axis(result: Result) -> Axis:
    """One scale, from 0 to 100 % of a bar's width, for the modes that are in percent."""
    found = {name for name, row in shown(result).items() if row.determined and row.unit == "%"}
    losses = [getattr(result, name) for name in found & MODES.keys()]
    ends = [end for loss in losses for end in (loss.low, loss.high)]
    return axis("%", [0, 10, *ends], 2, 98, 5)
