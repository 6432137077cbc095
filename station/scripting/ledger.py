"""A session's record in the archive, from which it can be resumed."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from station.errors import InputError, StationFault
from station.jobs.cell_run import CellRun
from station.serials import serial_key

if TYPE_CHECKING:
    from station.api import Station


class Ledger:
    """`identity` says which sessions are the same work. `earlier` are the runs before a resume.

    `details` are the script's path and options, over those that the session began with.
    `scans` numbers the places where cells are scanned: a loop, or a script's `scan` step.
    """

    def __init__(
        self, station: Station, name: str, identity: str, details: Mapping[str, Any], resume: bool
    ) -> None:
        self._station, self._name, self.details = station, name, dict(details)
        work = ascii((identity, station.bench.name, station.simulated))
        self._fingerprint = hashlib.sha256(work.encode()).hexdigest()
        self._scanned: dict[int, dict[str, str]] = {}
        self._begun = False
        self.id: str | None = None
        self.earlier: list[CellRun] = []
        self.scans = itertools.count()
        self.finished = False
        if resume:
            self._read()

    def begin(self) -> str:
        """The session's id. The archive learns of the session only when something happens."""
        station, rack = self._station, self._station.dispatcher.rack
        if self.id is None:
            self.id = station.archive.sessions.start(
                self._name,
                fingerprint=self._fingerprint,
                operator=station.operator,
                bench=station.bench.name,
                details=self.details,
            ).id
        if not self._begun:
            self._begun = True
            rack.recall()
            rack.keep("session", id=self.id)
        return self.id

    def finish(self) -> None:
        """Note that nothing is left to resume."""
        self.finished = True
        if self.id:
            with suppress(InputError, StationFault):  # the runs are kept, with or without this
                self._station.archive.sessions.finish(self.id)

    def note_scan(self, place: int, serial: str) -> None:
        with suppress(InputError, StationFault):  # the cell's step will say what is wrong
            step, note = f"scan {place} {serial_key(serial)}", {"scan": place, "serial": serial}
            self._station.archive.sessions.record_step(self.begin(), step, note)

    def scanned(self, place: int) -> list[str]:
        """The cells that were scanned there before a resume, by their corrected serials."""
        return list(self._scanned.get(place, {}).values())

    def went_past(self, place: int) -> bool:
        return any(other > place for other in self._scanned)

    def still_has(self, serial: str) -> bool:
        """Whether a cell is in its holder or was cut off, and nobody has taken it over since."""
        archive, rack = self._station.archive, self._station.dispatcher.rack
        if channel := rack.where(serial):
            held = rack[channel]
            return held.session == self.id and not (held.run and held.run.withdrawn)
        last = archive.history(serial)[-1] if archive.knows(serial) else None
        return bool(last and last.session == self.id and not (last.in_use or last.withdrawn))

    def _read(self) -> None:
        station, archive = self._station, self._station.archive
        if not (found := archive.sessions.recent(fingerprint=self._fingerprint, limit=1)):
            raise InputError(
                f"There is nothing to resume: {archive.label} has no session of {self._name!r} on "
                f"the bench {station.bench.name}. Start it without resuming."
            )
        self.id, self.details = found[0].id, found[0].details | self.details
        runs = archive.session_runs(self.id)
        if any(run.outcome == "running" for run in runs):
            raise InputError(
                f"The session {self._name!r} is still running. Stop it first. If its station died "
                "and left a Neware running, `station collect` takes those runs up."
            )
        self.earlier = [CellRun.of(run) for run in runs]
        right = {
            serial_key(each.old_serial): run.serial
            for run in runs
            for each in run.amendments
            if each.old_serial
        } | {serial_key(run.serial): run.serial for run in runs}
        for note in (each for each in found[0].steps.values() if "scan" in each):
            serial = right.get(serial_key(note["serial"]), note["serial"])
            self._scanned.setdefault(note["scan"], {})[serial_key(serial)] = serial
