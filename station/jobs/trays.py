"""Trays of used cells. A tray is a record of its own, with a cell type, bins and its cells.

The archive keeps it as a session. Its name is the lot of the runs that are made in it.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from station.archive import Archive, SessionRecord, cell_list
from station.archive.sessions import Sessions
from station.archive.standing import TRAY, CellStanding
from station.errors import InputError, StationFault
from station.jobs.grading import grade_lot
from station.model import CellType, load_cell_type
from station.results.grading import Limits, LimitsLike, load_limits
from station.serials import clean_serial, serial_key

_MOST_TRAYS = 200  # that are searched for a cell type
_SHEET = "sheet"  # the step that holds a tray's corrected details


@dataclass(frozen=True)
class Tray:
    """`details` are what it was opened or last corrected with, and `notes` were added since."""

    id: str
    name: str
    cell: CellType
    limits: Limits | None
    opened_at: datetime
    closed_at: datetime | None
    details: Mapping[str, Any]
    notes: Mapping[str, Mapping[str, Any]]

    @classmethod
    def of(cls, record: SessionRecord) -> Tray:
        details = record.steps.get(_SHEET, record.details)
        cell = CellType.model_validate(details["cell"])
        limits = load_limits(details["limits"]) if details["limits"] else None
        times = record.started_at, record.finished_at
        return cls(record.id, record.name, cell, limits, *times, details, record.steps)


class Trays:
    """The trays of one bench, of which one at a time is open."""

    def __init__(self, archive: Archive, bench: str, simulated: bool) -> None:
        self._archive, self._bench, self._simulated = archive, bench, simulated
        self._sessions = Sessions(archive.database, TRAY)
        self._fingerprint = ascii((bench, simulated))

    def get(self, tray_id: str) -> Tray:
        return Tray.of(self._sessions.get(tray_id))

    def recent(self, limit: int = 20) -> list[Tray]:
        """Those of every bench, newest first."""
        return [Tray.of(record) for record in self._sessions.recent(limit=limit)]

    def named(self, name: str) -> Tray | None:
        return next(map(Tray.of, self._sessions.named(name)), None)

    def current(self) -> Tray | None:
        """The tray that is open on this bench."""
        record = self._sessions.unfinished(self._fingerprint)
        return Tray.of(record) if record else None

    def open(
        self, name: str, cell: CellType, limits: LimitsLike, *, operator: str, **more: Any
    ) -> Tray:
        """Begin a tray under a name that none has had. `more` is kept among its details."""
        name = clean_serial(name, "tray's name")
        self._check_none_open()
        if earlier := self.named(name):
            raise InputError(
                f"A tray named {earlier.name!r} was opened on "
                f"{earlier.opened_at.astimezone():%Y-%m-%d}. Reopen it, or choose another name."
            )
        details = self._details(cell, limits) | more
        with self._archive.refusing_unwritable():
            record = self._sessions.start(
                name,
                fingerprint=self._fingerprint,
                operator=operator,
                bench=self._bench,
                details=details,
            )
        return Tray.of(record)

    def correct(
        self, tray: Tray, cell: CellType, limits: LimitsLike, *, operator: str, **more: Any
    ) -> Tray:
        """Change an open tray's cell type and bins. New bins grade its cells again."""
        self._check_open(tray)
        details = {**tray.details, **self._details(cell, limits), **more}
        if details["limits"] != tray.details["limits"]:
            with self._archive.changing() as connection:
                cells = cell_list.lot_cells(connection, tray.name, with_former=False)
                grade_lot(connection, cells, load_limits(limits), operator)
        return self.note(tray, _SHEET, details)

    def note(self, tray: Tray, step: str, details: Mapping[str, Any]) -> Tray:
        """Keep something with an open tray, in place of what was noted for that step before."""
        self._check_open(tray)
        self._sessions.record_step(tray.id, step, details)
        return self.get(tray.id)

    def close(self, tray: Tray) -> None:
        self._sessions.finish(tray.id)

    def reopen(self, tray: Tray) -> Tray:
        self._check_none_open()
        if self._sessions.get(tray.id).fingerprint != self._fingerprint:
            raise InputError(f"The tray {tray.name!r} belongs to another bench. Reopen it there.")
        self._sessions.record_step(tray.id, "reopened", {})
        return self.get(tray.id)

    def cells(self, tray: Tray) -> list[CellStanding]:
        """Its cells. One that went on to another lot stands as it did here, and has `now_in`."""
        return self._archive.lot_cells(tray.name, with_former=True)

    def _check_open(self, tray: Tray) -> None:
        if self.get(tray.id).closed_at:
            raise InputError(f"The tray {tray.name!r} is closed. Reopen it first.")

    def _check_none_open(self) -> None:
        if tray := self.current():
            raise InputError(f"The tray {tray.name!r} is still open. Close it first.")

    def _details(self, cell: CellType, limits: LimitsLike) -> dict[str, Any]:
        """Checks are gathered by their type's name, so namesakes may differ only in currents."""
        for run in self._archive.runs_of_type(cell.name, simulated=self._simulated, limit=1):
            if difference := _difference(run.cell, cell):
                raise InputError(
                    f"The archive has runs of another cell type named {cell.name!r}, with "
                    f"{difference}. If that was a slip, withdraw those runs. Otherwise choose "
                    "that type, or give this one another name."
                )
        checked = load_limits(limits).model_dump(exclude_none=True)
        return {"cell": cell.model_dump(mode="json"), "limits": checked}


def note_limits(archive: Archive, lot: str, limits: Limits) -> None:
    """If this lot is a tray, its cells that are still to come get these limits too."""
    sessions = Sessions(archive.database, TRAY)
    for tray in (Tray.of(each) for each in sessions.named(lot) if each.name == lot):
        details = {**tray.details, "limits": limits.model_dump(exclude_none=True)}
        sessions.record_step(tray.id, _SHEET, details)
        if tray.closed_at:
            sessions.finish(tray.id)


def find_cell_type(
    cell: str | Path | CellType | None, archive: Archive | str | Path | None
) -> CellType:
    """As `load_cell_type`, but a name may also be that of a tray's type in this archive."""
    try:
        return load_cell_type(cell)
    except InputError:
        with suppress(InputError, StationFault), ExitStack() as stack:
            if not isinstance(archive, Archive):
                archive = stack.enter_context(Archive(archive, create=False))
            for record in Sessions(archive.database, TRAY).recent(limit=_MOST_TRAYS):
                if serial_key((known := Tray.of(record).cell).name) == serial_key(str(cell)):
                    return known
        raise


def _difference(stored: CellType, new: CellType) -> str | None:
    """The first way in which two cell types differ, other than in their highest currents."""
    figures = (
        ("a capacity", "Ah", stored.nominal_capacity_ah, new.nominal_capacity_ah),
        ("a cut-off", "V", stored.limits.min_voltage_v, new.limits.min_voltage_v),
        ("a charge voltage", "V", stored.limits.max_voltage_v, new.limits.max_voltage_v),
    )
    for name, unit, theirs, ours in figures:
        if theirs != ours:
            return f"{name} of {theirs:g} {unit}, not {ours:g} {unit}"
    same = (stored.negative, stored.positive) == (new.negative, new.positive)
    return None if same else "another chemistry"
