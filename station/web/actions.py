"""What an operator at the page can do with the bench."""

from __future__ import annotations

import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from station.api import Station
from station.archive import RunRecord
from station.errors import InputError
from station.jobs.cell_run import CellRun
from station.jobs.job import stop_all
from station.jobs.request import Request
from station.model import CellType
from station.reports.quantities import spell_limits
from station.traces.samples import Kind
from station.web.recovery import Recovery
from station.web.scripts import PageSession, ScriptFolder, plans
from station.web.settings import REFERENCES_OFF, Settings
from station.web.tiles import done_tile, tile
from station.web.tray import GuidedTray


class Actions:
    """Cells are started by hand or by one script, never both: a script knows what is where.

    `own_cell` and `own_settings` are the station's, which hold whenever no tray is open.
    """

    def __init__(self, station: Station, settings: Settings, scripts: Path | None) -> None:
        self.station, self.own_cell, self.own_settings = station, station.cell, settings
        self.scripts = ScriptFolder(scripts)
        self.recovery = Recovery(station, self.scripts)
        self._always_used_cells = settings.used_cells
        self._session: PageSession | None = None
        self._starting = threading.Lock()
        self._stopped = threading.Event()
        self._closed = False
        self._amended: dict[str | None, dict[str, Any]] = {}
        self._use(GuidedTray.left_open(station, settings))

    @property
    def settings(self) -> Settings:
        return tray.settings if (tray := self.tray) else self.own_settings

    def state(self, seen_s: Mapping[str, float]) -> dict[str, Any]:
        """All that is live. It is read from memory, so a slow archive cannot hold it up."""
        station, session, tray = self.station, self._session, self.tray
        jobs, settings, recovery = station.jobs, self.settings, self.recovery
        limits = settings.limits
        tiles = [
            tile(name, jobs.get(name), seen_s)
            if name in jobs or name not in recovery.tiles
            else recovery.tiles[name]
            for name in station.channels
        ]
        return {
            "bench": station.bench.name,
            "simulated": station.simulated,
            "real_time": station.bench.clock_rate == 1,
            "operator": station.operator,
            "limits": spell_limits(limits.model_dump(exclude_none=True)) if limits else [],
            "settings": {
                "text": settings.describe(station.cell),
                "used_cells": settings.used_cells,
                "locked": self._always_used_cells or tray is not None,
                "lot": settings.lot,
            },
            "tiles": [each | self._amended.get(each.get("run_id"), {}) for each in tiles],
            "script": session and session.view(),
            "tray": tray and tray.view(),
            "unfinished": None if session or jobs else recovery.session,
            "interrupted": [
                {"serial": run.serial, "channel": run.channel} for run in recovery.interrupted(jobs)
            ],
        }

    def greeting(self) -> list[str]:
        """What the terminal says at the start: the settings, and what was left unfinished."""
        lines = [self.settings.describe(self.station.cell)]
        if self.tray:
            lines.append(
                f"The tray {self.tray.name} is open, and sets the cell type, the bins and the lot "
                "until you close it on the page."
            )
        lines += [
            f"The run of {run.serial} on channel {run.channel} was interrupted. Check its cycler."
            for run in self.recovery.interrupted(())
        ]
        if session := self.recovery.session:
            lines.append(f"The session {session['name']} of {session['began']} is not finished.")
        return lines

    def start(self, serial: str, kind: Kind, channel: str, **given: Any) -> None:
        with self._starting:
            self._check_no_script()
            self._submit(self.settings.request(self.station, kind, serial, **given), channel)

    def resume(self, sim_age: str | None) -> None:
        """Run again what was started by hand and interrupted, or else resume the last script."""
        with self._starting:
            self._check_no_script()
            runs, problems = self.recovery.interrupted(self.station.jobs), []
            self._stopped.clear()
            for run in takewhile(lambda _: not self._stopped.is_set(), runs):
                try:
                    self._submit(self._repeat(run, sim_age), run.channel)
                except InputError as error:
                    problems.append(f"{run.serial} was not resumed. {error}")
            if self._stopped.is_set():  # Stop all came while a run was being started
                self.stop()
        if problems:
            raise InputError("\n".join(problems))
        if not runs:
            session = None if self._session or self.station.jobs else self.recovery.session
            if not (session and session["script"]):
                raise InputError("There is nothing to resume.")
            self.start_script(session["script"], resume=True, sim_age=None)

    def amend(self, changed: Sequence[RunRecord]) -> None:
        """Show these runs on their tiles as the archive now has them."""
        ended = (run for run in changed if run.outcome != "running")
        self._amended |= {run.id: done_tile(CellRun.of(run)) for run in ended}
        if tray := self.tray:
            tray.revision += 1

    def set_used_cells(self, on: bool) -> None:
        if self._always_used_cells or self.tray:
            raise InputError(f"{REFERENCES_OFF}: a tray is open, or the station was started so.")
        self.own_settings = replace(self.own_settings, used_cells=on)

    def open_tray(self, name: str, cell: CellType, bins: Mapping[str, float]) -> None:
        with self._starting:
            self._check_no_script()
            if self.tray:
                raise InputError(f"The tray {self.tray.name} is open. Close it first.")
            self._use(GuidedTray.open(self.station, self.own_settings, name, cell, bins))

    def require_tray(self) -> GuidedTray:
        if (tray := self.tray) is None:
            raise InputError("No tray is open.")
        return tray

    def close_tray(self) -> None:
        with self._starting:
            self.require_tray().close()
            self._use(None)

    def script_plans(self, name: str) -> dict[str, Any]:
        path = self.scripts.path(name)
        found = plans(self.station, lambda resume: self._checked(path, resume, None))
        return found | {"problem": found["problem"].replace(str(path), path.name)}

    def start_script(self, name: str, resume: bool, sim_age: str | None) -> None:
        with self._starting:
            self._check_no_script()
            if busy := [job.channel for job in self.station.jobs.values() if not job.done]:
                raise InputError(f"Channel {busy[0]} is busy. Wait for it, or stop it.")
            self._session = self._checked(self.scripts.path(name), resume, sim_age)
            self.recovery.dismiss()
            self._session.start()

    def answer(self, question_id: str, text: str) -> None:
        if (session := self._session) is None:
            raise InputError("No script is running, so the answer was not used.")
        session.prompter.answer(question_id, text)

    def stop(self, channel: str | None = None) -> None:
        """Stop one channel's run, or else the script and every run. Returns at once."""
        if channel is not None:
            channel = self.station.bench.channel_name(channel)
        else:
            self._stopped.set()
            if session := self._session:
                session.run.session.stop()
        for job in self.station.jobs.values():
            if channel in (None, job.channel):
                job.stop()

    def close(self) -> None:
        """Start nothing more, and wait until every output is off and every run is kept."""
        self._closed = True
        self.stop()
        with self._starting:  # a start that was under way is stopped too
            self.stop()
        if self._session is not None:
            self._session.join()
        stop_all(list(self.station.jobs.values()))

    def _use(self, tray: GuidedTray | None) -> None:
        self.tray, self.station.cell = tray, tray.cell if tray else self.own_cell

    def _submit(self, request: Request, channel: str) -> None:
        self.station.dispatcher.submit(request, channel)
        self._session = None

    def _repeat(self, run: RunRecord, sim_age: str | None) -> Request:
        """The request for a run like this one, of the same cell type."""
        checks = run.protocol.has_checkpoints
        return replace(self.settings, protocol=run.protocol, checks=checks).request(
            self.station,
            run.kind,
            run.serial,
            run.type_reference,
            cell=run.cell,
            lot=run.lot,
            cycles=run.cycles,
            note=run.note,
            sim_age=None if run.kind == "reference" else sim_age,
        )

    def _checked(self, path: Path, resume: bool, sim_age: str | None) -> PageSession:
        if self.tray:
            raise InputError(f"The tray {self.tray.name} is open. Close it to run a script.")
        session = PageSession(self.station, path, resume=resume, sim_age=sim_age)
        if self.settings.used_cells and session.takes_references:
            raise InputError(f"{REFERENCES_OFF}, and this script takes references.")
        return session

    def _check_no_script(self) -> None:
        if self._closed:
            raise InputError("The station is shutting down.")
        if self._session is not None and self._session.running:
            raise InputError("A script has the bench. Wait for it to end, or stop it.")
