"""A tray of used cells: its cell type and bins, and how far its grading has got.

The archive keeps it as a session of the kind `tray`, so an open tray outlasts a restart.
"""

from __future__ import annotations

import base64
import threading
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from station.api import Station
from station.archive import Archive, RunRecord, SessionRecord
from station.archive.sessions import Sessions
from station.errors import InputError
from station.jobs.cell_run import CellRun
from station.jobs.learn import checked_runs
from station.jobs.lifecycle import explain
from station.learning import MIN_CHECKS, check_next
from station.model import CellType, load_cell_type
from station.model.datasheet import CHEMISTRIES, Datasheet, scaled_cell_type
from station.reports.quantities import spell_limits
from station.reports.summary import tally
from station.results.grading import Limits, load_limits
from station.serials import clean_serial, serial_key
from station.web.settings import Settings, describe_cell

ADVISED_CHECKS = 12
_CHEMISTRY_NAMES = {"nmc-silicon": "NMC with silicon"}


def trays(archive: Archive) -> Sessions:
    """Every tray that was opened, on any bench."""
    return Sessions(archive.database, "tray")


class GuidedTray:
    """An open tray. `settings` and `cell` stand in for the station's own while it is open."""

    def __init__(self, station: Station, record: SessionRecord, settings: Settings) -> None:
        self._station, self._trays = station, trays(station.archive)
        self.id, self.name = record.id, record.name
        self.cell = CellType.model_validate(record.details["cell"])
        limits = record.details["limits"]
        self.settings = replace(
            settings,
            limits=load_limits(limits) if limits else settings.limits,
            used_cells=True,
            checks=True,
            against=None,
            learned=None,
            lot=record.name,
        )
        self._learning = record.steps.get("learning")
        self._checks: tuple[list[str], int] = [], 0
        self._doing, self._failure, self.revision = "", "", 0

    @classmethod
    def left_open(cls, station: Station, settings: Settings) -> GuidedTray | None:
        """The tray that is open on this bench."""
        found = trays(station.archive).recent(fingerprint=_bench(station), limit=1)
        return cls(station, found[0], settings) if found and not found[0].finished_at else None

    @classmethod
    def open(
        cls,
        station: Station,
        settings: Settings,
        name: str,
        cell: CellType,
        bins: Mapping[str, float],
    ) -> GuidedTray:
        """Begin a tray. `bins` gives the least state of health of each."""
        name = clean_serial(name, "tray's name")
        ranges = {each: {"soh_percent": {"min": least}} for each, least in bins.items()}
        limits = load_limits({"bins": ranges}).model_dump(exclude_none=True) if bins else None
        if not (limits or settings.limits):
            raise InputError("Give at least one bin, so that the cells can be graded.")
        _check_name_is_free(station, cell)
        with station.archive.refusing_unwritable():
            record = trays(station.archive).start(
                name,
                fingerprint=_bench(station),
                operator=station.operator,
                bench=station.bench.name,
                details={"cell": cell.model_dump(mode="json"), "limits": limits},
            )
        return cls(station, record, settings)

    def close(self) -> None:
        if self._doing:
            raise InputError("The station is still learning. Close the tray when it has finished.")
        self._trays.finish(self.id)

    def view(self) -> dict[str, Any]:
        """What is live. `revision` changes when there is more to read in `progress`."""
        live = {"learning": self._doing, "failure": self._failure, "revision": self.revision}
        return {"id": self.id, "name": self.name, **live}

    def progress(self) -> dict[str, Any]:
        """How far each step has got, from the archive."""
        station, learning = self._station, self._learning
        latest, limits = self._latest_runs(), self.cell.limits
        checks = self._count_checks(latest)
        learned = station.dispatcher.learned()
        if learning and not (learned and learned.name == learning["name"]):
            learning = None  # another file has taken its place
        counts = tally([CellRun.of(run) for run in latest])
        estimated = {run.serial: run.result for run in latest if run.result and not run.capacity}
        return {
            "cell": f"{describe_cell(self.cell)}, at most {limits.max_charge_a:g} A in charge and "
            f"{limits.max_discharge_a:g} A in discharge",
            "limits": _spell(self.settings.limits),
            "checks": checks,
            "new_checks": checks - (learning["checks"] if learning else 0),
            "wanted": ADVISED_CHECKS,
            "least": MIN_CHECKS,
            "learned": learned and learned.name,
            "learning": learning and {"id": learning["name"], "summary": learning["summary"]},
            "check_next": check_next(estimated) if learned else [],
            "tally": [asdict(each) | {"count": count} for each, count in counts],
        }

    def learn(self) -> None:
        """Begin to learn from the capacity checks, and return at once."""
        if self._doing:
            raise InputError("The station is already learning.")
        self._doing, self._failure = "Reading the checks.", ""
        threading.Thread(target=self._learn, name="learning", daemon=True).start()

    def plot(self) -> bytes:
        """The last learning's estimates against the measurements, as a PNG."""
        if self._learning is None:
            raise InputError("Nothing has been learned in this tray yet.")
        return base64.b64decode(self._learning["png"])

    def _learn(self) -> None:
        station = self._station
        try:
            checks = self._count_checks(self._latest_runs())
            self._doing = f"Learning from {checks} checks."
            learning = station.learn(self.cell, references=False, progress=self._note)
            kept = {
                "name": learning.learned.name,
                "checks": checks,
                "summary": list(learning.summary),
                "png": base64.b64encode(station.compute(learning.png)).decode(),
            }
            self._trays.record_step(self.id, "learning", kept)
            self._learning = kept
        except Exception as error:
            self._failure = explain(error)
        finally:
            self.revision += 1
            self._doing = ""

    def _count_checks(self, latest: list[RunRecord]) -> int:
        """Pairing reads every run of the cell type, so it waits for a new measurement."""
        archive, simulated = self._station.archive, self._station.simulated
        measured = archive.runs_of_type(self.cell.name, simulated=simulated, kind="capacity")
        measured += [run for run in latest if run.capacity]  # tests that went on to the end
        if (ids := [run.id for run in measured]) != self._checks[0]:
            self._checks = ids, len(checked_runs(archive, self.cell, simulated))
        return self._checks[1]

    def _note(self, done: int, total: int) -> None:
        self._doing = f"Learning: step {done} of {total}."

    def _latest_runs(self) -> list[RunRecord]:
        """The last completed run of each of the tray's cells."""
        archive = self._station.archive
        runs = archive.lot_runs(self.name) if archive.cells(lot=self.name, limit=1).total else []
        counted = (run for run in runs if run.outcome == "completed" and not run.withdrawn)
        return list({serial_key(run.serial): run for run in counted}.values())


def choices(station: Station, own: CellType, settings: Settings) -> dict[str, Any]:
    """What the form for a new tray offers."""
    known = known_cell_types(station, own)
    return {
        "cell_types": [[key, describe_cell(cell)] for key, cell in known.items()],
        "chemistries": [[key, _CHEMISTRY_NAMES.get(key, key.upper())] for key in CHEMISTRIES],
        "without_bins": f"With none, these limits apply: {_spell(settings.limits)}"
        if settings.limits
        else "",
    }


def known_cell_types(station: Station, own: CellType) -> dict[str, CellType]:
    """The station's own cell type and those of recent trays, by a key for the form."""
    by_name = {own.name: ("own", own)}
    for record in trays(station.archive).recent(limit=20):
        cell = CellType.model_validate(record.details["cell"])
        by_name.setdefault(cell.name, (record.id, cell))
    return dict(by_name.values())


def cell_from_datasheet(chemistry: str | None, sheet: Datasheet) -> CellType:
    if chemistry not in CHEMISTRIES:
        raise InputError(f"Choose the cells' chemistry: one of {', '.join(CHEMISTRIES)}.")
    named = replace(sheet, name=clean_serial(sheet.name, "make and model"))
    return scaled_cell_type(load_cell_type(CHEMISTRIES[chemistry]), named)


def _check_name_is_free(station: Station, cell: CellType) -> None:
    """Checks are gathered by the name of their cell type, so two types must not share one."""
    for run in station.archive.runs_of_type(cell.name, simulated=station.simulated, limit=1):
        if run.cell != cell:
            raise InputError(
                f"The archive has runs of another cell type named {cell.name!r}: "
                f"{describe_cell(run.cell)}. Choose that type, or give this one another name."
            )


def _spell(limits: Limits | None) -> str:
    return f"{'; '.join(spell_limits(limits.model_dump(exclude_none=True)))}." if limits else ""


def _bench(station: Station) -> str:
    """The fingerprint of a bench's trays."""
    return ascii((station.bench.name, station.simulated))
