"""The page's guide through a tray of used cells: its form, and how far its grading has got."""

from __future__ import annotations

import base64
import threading
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any

from protocols import Protocol
from station.api import Station
from station.archive import RunRecord
from station.errors import FigureError, InputError
from station.jobs.cell_run import CellRun
from station.jobs.learn import checked_runs
from station.jobs.lifecycle import explain
from station.jobs.trays import Tray, Trays
from station.learning import MIN_CHECKS, check_next
from station.model import CellType, load_cell_type
from station.model.datasheet import CHEMISTRIES, Datasheet, resized, scaled_cell_type, sheet_of
from station.reports.quantities import spell_limits
from station.reports.summary import tally
from station.results.grading import Limits, load_limits
from station.serials import clean_serial, serial_key
from station.web.settings import Settings, describe_cell

ADVISED_CHECKS = 12
STORAGE_SOC = 0.3
# A limit that the forms offer beside SOH -> which end it sets, and its scale on the form.
_MORE = {
    "capacity_ah": ("min", 1),
    "resistance_ohm": ("max", 1000),
    "self_discharge_mv_per_day": ("max", 1),
    "temperature_rise_k": ("max", 1),
}
_CHEMISTRY_NAMES = {"nmc-silicon": "NMC with silicon"}


def trays(station: Station) -> Trays:
    return Trays(station.archive, station.bench.name, station.simulated)


def settings_in(tray: Tray, station: Station, own: Settings) -> Settings:
    """The settings that stand in for the station's `own` in this tray."""
    return replace(
        own,
        limits=tray.limits or own.limits,
        used_cells=True,
        checks=True,
        against=None,
        learned=None,
        lot=tray.name,
        leave_at=tray.details.get("leave_at", _usual_leave_at(station, own)),
        check_protocol=station.bench.protocol or _protocol_of_checks(station, tray.cell),
        max_time=tray.details.get("max_time"),
    )


def _protocol_of_checks(station: Station, cell: CellType) -> Protocol | str:
    """That of the cell type's checks so far, so that all can be learned from together."""
    checks = checked_runs(station.archive, cell, station.simulated)
    return checks[-1][0].protocol if checks else "as-found"


class GuidedTray:
    """An open tray. `changed` is called when learning may have changed stored results."""

    def __init__(
        self, station: Station, record: Tray, own: Settings, changed: Callable[[], None]
    ) -> None:
        self._station, self.record, self._changed = station, record, changed
        self.name, self.cell = record.name, record.cell
        self.settings = settings_in(record, station, own)
        self._checks: tuple[list[tuple[str, int]], list[str]] = [], []
        self._doing, self._failure, self.revision = "", "", 0

    def check_not_learning(self) -> None:
        if self._doing:
            raise InputError("The station is still learning. Wait until it has finished.")

    def view(self) -> dict[str, Any]:
        """What is live. `revision` changes when there is more to read in `progress`."""
        live = {"learning": self._doing, "failure": self._failure, "revision": self.revision}
        return {"id": self.record.id, "name": self.name, **live}

    def progress(self) -> dict[str, Any]:
        """How far each step has got, from the archive."""
        station, learning = self._station, self.record.notes.get("learning")
        cells = trays(station).cells(self.record)
        checks = self._check_ids([run for each in cells for run in each.alike])
        learned = station.dispatcher.learned()
        if learning and not (learned and learned.name == learning["name"]):
            learning = None  # another file has taken its place
        ours = self.cell.name, station.simulated
        files = [f for f in station.archive.learned_files() if (f.cell_name, f.simulated) == ours]
        counts = tally([CellRun.of(each.run) for each in cells])
        runs = (each.run for each in cells if each.run.in_use and not each.now_in)
        estimated = {run.serial: run.result for run in runs if run.result and not run.capacity}
        left = f"{100 * (self.settings.leave_at or 0):g}"
        minutes = f"{self.settings.max_time / 60:g}" if self.settings.max_time else ""
        cap = f", and a test ends after {minutes} min at most" * bool(minutes)
        return {
            "cell": f"{_describe(self.cell)}. The cells are left {left} % charged{cap}",
            "limits": _spell(self.settings.limits),
            "form": asdict(sheet_of(self.cell))
            | typed(self.record.limits)
            | {"leave_at": left, "max_minutes": minutes},
            "checks": len(checks),
            "new_checks": len(set(checks) - set(files[-1].run_ids if files else ())),
            "outdated": bool(files and files[-1].outdated),
            "wanted": ADVISED_CHECKS,
            "least": MIN_CHECKS,
            "learned": learned and learned.name,
            **(learned.model_dump(include={"enough", "verdict"}) if learned else {}),
            "learning": learning and {"id": learning["name"], "summary": learning["summary"]},
            "check_next": check_next(estimated) if learned else [],
            "tally": [asdict(each) | {"count": count} for each, count in counts],
        }

    def learn(self) -> None:
        """Begin to learn from the capacity checks, and return at once."""
        self.check_not_learning()
        self._doing, self._failure = "Reading the checks.", ""
        threading.Thread(target=self._learn, name="learning", daemon=True).start()

    def plot(self) -> bytes:
        """The last learning's estimates against the measurements, as a PNG."""
        if (learning := self.record.notes.get("learning")) is None:
            raise InputError("Nothing has been learned in this tray yet.")
        return base64.b64decode(learning["png"])

    def _learn(self) -> None:
        station = self._station
        try:
            learning = station.learn(self.cell, references=False, progress=self._note)
            kept = {
                "name": learning.learned.name,
                "summary": list(learning.summary),
                "png": base64.b64encode(station.compute(learning.png)).decode(),
            }
            self.record = trays(station).note(self.record, "learning", kept)
            self._changed()
        except Exception as error:
            self._failure = explain(error)
        finally:
            self.revision += 1
            self._doing = ""

    def _check_ids(self, own: list[RunRecord]) -> list[str]:
        """Pairing reads every run of the cell type, so it waits until the measurements change."""
        archive, simulated = self._station.archive, self._station.simulated
        measured = archive.runs_of_type(self.cell.name, simulated=simulated, kind="capacity")
        measured += [run for run in own if run.capacity or run.amendments]
        if (key := [(run.id, len(run.amendments)) for run in measured]) != self._checks[0]:
            self._checks = key, [run.id for _, run in checked_runs(archive, self.cell, simulated)]
        return self._checks[1]

    def _note(self, done: int, total: int) -> None:
        self._doing = f"Learning: step {done} of {total}."


def choices(station: Station, own: CellType, settings: Settings) -> dict[str, Any]:
    """What the form for a new tray offers, and the closed trays that could be opened again."""
    files = station.archive.learned_files()
    learned = {f.cell_name for f in files if f.simulated == station.simulated and not f.outdated}
    return {
        "cell_types": [
            [key, _describe(cell) + " (learned)" * (cell.name in learned)]
            for key, cell in known_cell_types(station, own).items()
        ],
        "chemistries": [[key, _CHEMISTRY_NAMES.get(key, key.upper())] for key in CHEMISTRIES],
        "without_bins": f"With none, these limits apply: {_spell(settings.limits)}"
        if settings.limits
        else "",
        "leave_at": f"{100 * _usual_leave_at(station, settings):g}",
        "closed": [
            {"name": each.name, "began": f"{each.opened_at.astimezone():%Y-%m-%d}"}
            for each in trays(station).recent()
            if each.closed_at
        ],
    }


def known_cell_types(station: Station, own: CellType) -> dict[str, CellType]:
    """The station's own cell type and those of recent trays, by a key for the form."""
    by_name = {own.name: ("own", own)}
    for each in trays(station).recent():
        by_name.setdefault(each.cell.name, (each.id, each.cell))
    return dict(by_name.values())


def cell_from_datasheet(
    sheet: Datasheet, chemistry: str | None, known: Iterable[CellType], before: CellType | None
) -> CellType:
    """A type of this chemistry, or else like the one `before`. A known name keeps its spelling."""
    name = clean_serial(sheet.name, "make and model")
    same = (each.name for each in known if serial_key(each.name) == serial_key(name))
    sheet = replace(sheet, name=next(same, name))
    if chemistry in CHEMISTRIES:
        return scaled_cell_type(load_cell_type(CHEMISTRIES[chemistry]), sheet)
    if chemistry or before is None:
        raise InputError(f"Choose the cells' chemistry: one of {', '.join(CHEMISTRIES)}.")
    window = before.limits.min_voltage_v, before.limits.max_voltage_v
    rebuilt = resized if (sheet.min_voltage_v, sheet.max_voltage_v) == window else scaled_cell_type
    return rebuilt(before, sheet)


def limits_from(
    bins: Mapping[str, float], otherwise: Limits | None, more: Mapping[str, float]
) -> Limits:
    """`bins` gives the least state of health of each. `more` has `BIN.name`, or `.name` for all."""
    ranges = {name: {"soh_percent": {"min": least}} for name, least in bins.items()}
    for field, figure in more.items():
        bin_name, _, name = field.rpartition(".")
        if name not in _MORE:
            raise FigureError(field, f"The form has no limit {name!r}.")
        end, scale = _MORE[name]
        ranges.setdefault(bin_name, {})[name] = {end: figure / scale}
    common = ranges.pop("", {})
    if ranges and not bins.keys() >= ranges.keys():
        ranges = dict(sorted(ranges.items()))
    base = {"bins": ranges} if ranges else otherwise.model_dump() if otherwise else {}
    if given := base | common:
        return load_limits(given)
    raise FigureError("A", "Give at least one bin, so that the cells can be graded.")


def leave_at_from(percent: float) -> float:
    if not (percent == 0 or 1 <= percent <= 100):
        raise FigureError("leave_at", "Give the leaving charge in percent, such as 30.")
    return percent / 100


def max_time_from(minutes: float | None) -> float | None:
    if minutes is not None and not 1 <= minutes <= 24 * 60:
        raise FigureError("max_minutes", "Give the longest test in minutes, such as 30, or none.")
    return minutes and 60 * minutes


def _usual_leave_at(station: Station, own: Settings) -> float:
    return next(
        soc for soc in (own.leave_at, station.bench.leave_at, STORAGE_SOC) if soc is not None
    )


def typed(limits: Limits | None) -> dict[str, str]:
    """Limits as the fields of a form. The inverse of `limits_from`."""
    fields = {}
    for bin_name, each in ({"": limits, **(limits.bins or {})} if limits else {}).items():
        for name, limit in each.ranges.items():
            end, scale = _MORE.get(name, ("min", 1))
            if (figure := getattr(limit, end)) is not None:
                field = bin_name if name == "soh_percent" else f"{bin_name}.{name}"
                fields[field] = f"{figure * scale:g}"
    return fields


def _describe(cell: CellType) -> str:
    return (
        f"{describe_cell(cell)}, at most {cell.limits.max_charge_a:g} A in charge and "
        f"{cell.limits.max_discharge_a:g} A in discharge"
    )


def _spell(limits: Limits | None) -> str:
    return f"{'; '.join(spell_limits(limits.model_dump(exclude_none=True)))}." if limits else ""
