"""The charts that reports show."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from station.archive import RunRecord
from station.jobs.cell_run import CellRun
from station.reports.charts import Axis, Chart, Line, Point, axis, chart
from station.reports.quantities import MODES
from station.reports.standing import standing
from station.reports.subject import Detail
from station.results.result import Result

_TIME = "Time in the excitation / s"
_SPANS = {"Years": 365.25 * 86_400, "Days": 86_400, "Hours": 3600, "Minutes": 60, "Seconds": 1}


def run_charts(detail: Detail) -> list[Chart]:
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


def trends(history: Sequence[RunRecord]) -> list[Chart]:
    """SOH over time. Measured and simulated runs never share a chart."""
    origins = ([run for run in history if run.simulated == each] for each in (False, True))
    return [_trend(runs) for runs in origins if any(run.result for run in runs)]


def _trend(runs: Sequence[RunRecord]) -> Chart:
    runs = [run for run in runs if run.result or run.is_reference or run.superseded]
    began = runs[0].started_at
    span_s = (runs[-1].started_at - began).total_seconds()
    unit = next((name for name, length_s in _SPANS.items() if span_s >= 2 * length_s), "Seconds")
    points, joined = [], []
    for run in runs:
        x, day = (
            (run.started_at - began).total_seconds() / _SPANS[unit],
            run.started_at.astimezone(),
        )
        if run.result is None:
            point = Point(f"{day:%Y-%m-%d}: reference", "baseline", x, 100, 100, 100)
        else:
            how, soh = standing(CellRun.of(run)), run.result.soh_percent
            label = f"{day:%Y-%m-%d}: {how.word}, {soh.low:.1f} to {soh.high:.1f} %"
            style = "trusted" if how.trusted else "doubtful"
            point = Point(label, style, x, soh.value, soh.low, soh.high)
        points.append(point)
        if point.style != "doubtful":
            joined.append((run.reference_ids or (run.id,), point.x, point.y))
    lines = [  # a new baseline starts a new line
        Line("", "thin", *np.array([each[1:] for each in group]).T)
        for _, group in groupby(joined, key=lambda each: each[0])
    ]
    graded = next((run.grade for run in reversed(runs) if run.grade), None)
    if graded and (limit := graded["limits"].get("soh_percent", {}).get("min")) is not None:
        across = np.array([0, max(points[-1].x, 1e-3)])
        lines.append(Line(f"Minimum, {limit:g} %", "limit", across, np.full(2, limit)))
    title = f"State of health over time, {'simulated' if runs[0].simulated else 'measured'}"
    since = f"{unit} since {began.astimezone():%Y-%m-%d %H:%M}"
    return chart(title, since, "SOH / %", lines, points, height=190)


def loss_axis(result: Result) -> Axis:
    """One scale, from 0 to 100 % of a bar's width, for the modes that are in percent."""
    losses = [getattr(result, name) for name in MODES if name.endswith("_percent")]
    ends = [end for loss in losses for end in (loss.low, loss.high)]
    return axis("%", [0, 10, *ends], 2, 98, 5)
