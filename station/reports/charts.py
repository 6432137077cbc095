"""The geometry of small SVG charts, which `templates/charts.html` draws.

They take their colours from the style sheet, so one chart serves paper and the page's two themes.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from station.traces.trace import Array

WIDTH, LEFT, RIGHT, TOP, BOTTOM = 720, 56, 16, 22, 38
MAX_POINTS = 1400
_SPANS = {"Years": 365.25 * 86_400, "Days": 86_400, "Hours": 3600, "Minutes": 60}


@dataclass(frozen=True)
class Axis:
    """Maps values from `low` to `high` onto the chart's coordinates from `start` to `end`."""

    label: str
    low: float
    high: float
    start: float
    end: float
    ticks: list[tuple[float, str]]

    def at(self, value: float) -> float:
        share = (value - self.low) / (self.high - self.low)
        return round(self.start + share * (self.end - self.start), 1)


@dataclass(frozen=True)
class Line:
    """`style` is a class of the style sheet. A line without a label is left out of the key."""

    label: str
    style: str
    x: Array
    y: Array


@dataclass(frozen=True)
class Marker:
    """A value with its interval. `label` is its tooltip, and `series` the class of its colour."""

    label: str
    style: str
    x: float
    y: float
    low: float
    high: float
    series: str = ""


@dataclass(frozen=True)
class Chart:
    title: str
    height: int
    x: Axis
    y: Axis
    lines: Sequence[Line]
    points: Sequence[Marker] = field(default_factory=list)

    def path(self, line: Line) -> str:
        """The `points` of a polyline."""
        keep = extremes(line.y, MAX_POINTS)
        pairs = zip(line.x[keep].tolist(), line.y[keep].tolist(), strict=True)
        return " ".join(f"{self.x.at(x)},{self.y.at(y)}" for x, y in pairs if math.isfinite(x + y))


def chart(
    title: str,
    x_label: str,
    y_label: str,
    lines: Sequence[Line],
    points: Sequence[Marker] = (),
    *,
    height: int = 240,
) -> Chart:
    """A chart whose axes hold every line and interval."""
    xs = np.concatenate([*(line.x for line in lines), [point.x for point in points]])
    ys = np.concatenate([*(line.y for line in lines), *((p.low, p.high) for p in points)])
    x = axis(x_label, xs, LEFT, WIDTH - RIGHT, 8, tight=True)
    y = axis(y_label, ys, height - BOTTOM, TOP, 5 if height > 150 else 3)
    return Chart(title, height, x, y, lines, points)


def axis(
    label: str,
    values: Iterable[float],
    start: float,
    end: float,
    steps: int,
    *,
    tight: bool = False,
) -> Axis:
    """An axis in about this many round steps. It ends on a tick, or if `tight` with the values."""
    finite = np.fromiter(values, float)
    finite = finite[np.isfinite(finite)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    if high - low <= 1e-9 * max(abs(high), 1):
        margin = max(abs(high) / 100, 1)
        low, high = low - margin, high + margin
    power = 10.0 ** math.floor(math.log10((high - low) / steps))
    step = next(n * power for n in (1, 2, 5, 10, 20) if n * power * steps >= (high - low) * 0.999)
    first, last = math.floor(low / step + 0.01), math.ceil(high / step - 0.01)
    if tight:
        first, last = math.ceil(low / step - 0.01), math.floor(high / step + 0.01)
    decimals = max(0, -math.floor(math.log10(step) + 1e-9))
    ticks = [(n * step, f"{n * step:z.{decimals}f}") for n in range(first, last + 1)]
    return Axis(label, min(first * step, low), max(last * step, high), start, end, ticks)


def time_unit(span_s: float) -> tuple[str, float]:
    """The name and length of the longest unit that a span holds twice."""
    return next((unit for unit in _SPANS.items() if span_s >= 2 * unit[1]), ("Seconds", 1))


def extremes(values: Array, most: int) -> list[int]:
    """At most about this many indices, in order, that keep both ends and every spike."""
    if len(values) <= most:
        return list(range(len(values)))
    size = math.ceil(2 * len(values) / most)
    padded = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    starts = np.arange(len(padded)) * size
    ends = [0, len(values) - 1]
    keep = np.concatenate([ends, starts + padded.argmin(axis=1), starts + padded.argmax(axis=1)])
    return [int(index) for index in np.unique(keep)]
