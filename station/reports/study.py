"""A study's charts: all the cells of one or more lots against their age, and the lots compared."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from station.archive import RunRecord
from station.reports.charts import Chart, Line, Marker, chart, time_unit
from station.reports.differential import Sweep
from station.reports.subject import ReportSubject

SERIES = 8  # in the style sheet
MOST_WITH_INTERVALS = 60  # cells
# Result field -> its name, its unit, the factor to that unit, and its value at the reference.
DRAWN = {
    "soh_percent": ("State of health", "%", 1, 100),
    "lli_percent": ("Lithium lost", "%", 1, 0),
    "lam_n_percent": ("Negative material lost", "%", 1, 0),
    "lam_p_percent": ("Positive material lost", "%", 1, 0),
    "resistance_growth_ohm": ("Resistance growth", "m\N{GREEK CAPITAL LETTER OMEGA}", 1000, 0),
    "resistance_ohm": ("Resistance", "m\N{GREEK CAPITAL LETTER OMEGA}", 1000, None),
}


@dataclass(frozen=True)
class Life:
    """One cell's runs in use, each at its age. `series` is its name in the key."""

    serial: str
    lot: str
    series: str
    style: str
    runs: list[tuple[float, RunRecord]]

    def markers(self, name: str) -> list[Marker]:
        """The quantity at each age, leaving out results that may not be acted on."""
        _, unit, scale, when_new = DRAWN[name]
        found = []
        for age, run in self.runs:
            if (run.is_reference or run.superseded) and when_new is not None:
                found.append(Marker("reference", "baseline", age, when_new, when_new, when_new))
                continue
            result = run.result
            quantity = getattr(result, name, None)
            if result and quantity and result.reliable and name not in result.undetermined:
                value, low, high = (
                    scale * x for x in (quantity.value, quantity.low, quantity.high)
                )
                label = f"{low:.1f} to {high:.1f} {unit}"
                found.append(Marker(label, "trusted", age, value, low, high))
            if name == "soh_percent" and (soh := run.measured_soh_percent) is not None:
                found.append(Marker(f"measured, {soh:.1f} %", "capacity", age, soh, soh, soh))
        return [
            replace(each, label=f"{self.serial}: {each.label}", series=self.style)
            for each in found
            if np.isfinite(each.low + each.high)
        ]

    def at(self, name: str, age: float) -> float:
        """The quantity interpolated at an age; NaN beyond the cell's results."""
        markers = self.markers(name)
        xs, ys = [each.x for each in markers], [each.y for each in markers]
        return float(np.interp(age, xs, ys, np.nan, np.nan)) if markers else np.nan


@dataclass(frozen=True)
class Study:
    """The lives of measured cells, or of simulated ones. `unit` is that of their ages."""

    lives: list[Life]
    simulated: bool
    unit: str
    x_label: str
    remarks: list[str]

    @property
    def quantities(self) -> list[str]:
        """Those that some test gave. The resistance itself stands in for its growth."""
        found = [
            name
            for name in DRAWN
            if any(m.style != "baseline" for life in self.lives for m in life.markers(name))
        ]
        return [n for n in found if n != "resistance_ohm" or "resistance_growth_ohm" not in found]

    def charts(self, without: str = "") -> Iterator[Chart]:
        """A chart for each quantity, but for one that is drawn elsewhere."""
        for name in (name for name in self.quantities if name != without):
            lines, points, named = [], [], set()
            for life in self.lives:
                markers = life.markers(name)
                label = life.series if markers and life.series not in named else ""
                named.add(label)
                lines.append(
                    Line(label, life.style, *np.reshape([(m.x, m.y) for m in markers], (-1, 2)).T)
                )
                points += markers if len(self.lives) <= MOST_WITH_INTERVALS else []
            title, unit = DRAWN[name][:2]
            yield chart(title, self.x_label, unit, lines, points, height=200)

    def comparison(self) -> tuple[str, list[list[str]]] | None:
        """The greatest age that every lot has reached, and a table of each lot's means there."""
        lots = {life.lot: [o for o in self.lives if o.lot == life.lot] for life in self.lives}
        age = min(
            max((m.x for life in lives for m in life.markers("soh_percent")), default=0)
            for lives in lots.values()
        )
        if len(lots) < 2 or not age:
            return None
        names = self.quantities
        rows = [["Lot", "Cells", *(" / ".join(DRAWN[name][:2]) for name in names)]]
        for lot, lives in lots.items():
            values = np.array([[life.at(name, age) for life in lives] for name in names])
            rows.append([lot, str(np.isfinite(values[0]).sum()), *map(_mean, values)])
        return f"{age:.4g} {self.unit.lower()}", rows


def studies(subject: ReportSubject) -> Iterator[Study]:
    """Measured and simulated cells never share a chart."""
    for simulated in (False, True) if subject.is_study else ():
        runs = [
            run
            for run in subject.runs
            if run.simulated == simulated
            and not (run.withdrawn or run.reference_withdrawn)
            and (
                run.is_reference or run.superseded or (run.has_figures and run.kind != "reference")
            )
        ]
        if any(run.kind != "reference" for run in runs):
            yield _study(subject, runs)


def _study(subject: ReportSubject, runs: list[RunRecord]) -> Study:
    lot_of = dict.fromkeys((run.serial for run in runs), "")
    lot_of |= {serial: e.lot or "" for serial, e in subject.entries.items() if serial in lot_of}
    age_of: Callable[[RunRecord], float | None]
    lots, remarks = sorted(set(lot_of.values())), []
    if subject.trend == "cycles" and any(run.cycles for run in runs):
        unit, x_label, age_of = "Cycles", "Cycles", _cycles
    else:
        unit, x_label, age_of = _by_date(runs, lot_of)
        if subject.trend == "cycles":
            remarks.append("No run has a count of cycles, so the charts are against the date.")
    if missing := sum(age_of(run) is None for run in runs):
        remarks.append(f"Runs left out for want of a count of cycles: {missing}.")
    if doubted := sum(bool(run.result and not run.result.reliable) for run in runs):
        remarks.append(f"Estimates left out as not reliable: {doubted}.")
    if len(lot_of) > MOST_WITH_INTERVALS:
        remarks.append("With so many cells, the intervals are left to each cell's own report.")
    aged: dict[str, list[tuple[float, RunRecord]]] = {serial: [] for serial in sorted(lot_of)}
    for run in runs:
        if (age := age_of(run)) is not None:
            aged[run.serial].append((age, run))
    by_cell = len(lots) == 1 and len(aged) <= SERIES
    lives = [
        Life(
            serial,
            lot := lot_of[serial],
            serial if by_cell else lot,
            _style(number if by_cell else lots.index(lot)),
            sorted(own, key=lambda each: each[0]),
        )
        for number, (serial, own) in enumerate(aged.items())
    ]
    lives.sort(key=lambda life: life.lot)
    return Study(lives, runs[0].simulated, unit, x_label, remarks)


def _cycles(run: RunRecord) -> float | None:
    return 0 if run.cycles is None and run.is_reference else run.cycles


def _by_date(
    runs: list[RunRecord], lot_of: dict[str, str]
) -> tuple[str, str, Callable[[RunRecord], float | None]]:
    """The unit, the axis's label and each run's age, counted from its lot's first run."""
    began: dict[str, datetime] = {}
    for run in sorted(runs, key=lambda run: run.started_at):
        began.setdefault(lot_of[run.serial], run.started_at)

    def age_s(run: RunRecord) -> float:
        return (run.started_at - began[lot_of[run.serial]]).total_seconds()

    unit, unit_s = time_unit(max(map(age_s, runs)))
    first = f"{min(began.values()).astimezone():%Y-%m-%d %H:%M}"
    since = first if len(began) == 1 else "each lot's first run"
    return unit, f"{unit} since {since}", lambda run: age_s(run) / unit_s


def _style(number: int) -> str:
    return f"series s{number % SERIES}"


def _mean(values: np.ndarray) -> str:
    """The cells' mean, with its 95 % interval from their scatter."""
    from scipy.special import stdtrit

    if len(values := values[np.isfinite(values)]) < 2:
        return "".join(f"{value:z.1f}" for value in values)
    half = stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / np.sqrt(len(values))
    return f"{values.mean():z.1f} \N{PLUS-MINUS SIGN} {half:.1f}"


def differential_charts(sweeps: Sequence[Sweep], lives: Sequence[Life] = ()) -> list[Chart]:
    """dQ/dV and dV/dQ. Given a study's `lives`, each cell has its colour, and is faint when new."""
    by_serial, keys = {life.serial: life for life in lives}, []
    sweeps = [each for each in sweeps if each.run.serial in by_serial or not lives]
    for number, each in enumerate(sweeps):
        run = each.run
        if life := by_serial.get(run.serial):
            earlier = any(other.run.serial == run.serial for other in sweeps[number + 1 :])
            earlier |= run.kind == "reference"
            name, style = life.series + ", first" * earlier, life.style + " faint" * earlier
        else:
            when = (
                "Reference" if run.is_reference else f"{run.started_at.astimezone():%Y-%m-%d %H:%M}"
            )
            name, style = when if run.cycles is None else f"{run.cycles} cycles", _style(number)
        keys.append((name, style))
    if not sweeps:
        return []
    keys = [("" if key in keys[:number] else key[0], key[1]) for number, key in enumerate(keys)]
    rates = " and ".join(sorted({f"{abs(each.current_a):.2g}" for each in sweeps}))
    how = f"of the {'charge' if sweeps[0].current_a > 0 else 'discharge'} at {rates} A"
    incremental = [Line(*key, *each.dq_dv()) for key, each in zip(keys, sweeps, strict=True)]
    differential = [Line(*key, *each.dv_dq()) for key, each in zip(keys, sweeps, strict=True)]
    return [
        chart(f"dQ/dV {how}", "Voltage / V", "Ah / V", incremental, height=200),
        chart(
            f"dV/dQ {how}", "Charge above the emptier end / Ah", "V / Ah", differential, height=200
        ),
    ]
