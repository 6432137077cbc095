"""What an operator at the page can do with the bench."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from station.api import Station
from station.archive import RunRecord
from station.errors import InputError
from station.jobs.cell_run import CellRun
from station.jobs.job import Job, stop_all
from station.jobs.options import Options
from station.jobs.request import Request
from station.jobs.trays import Tray
from station.model import CellType
from station.reports.quantities import spell_limits
from station.results.grading import Limits, load_limits
from station.serials import clean_serial
from station.traces.samples import Kind
from station.web.recovery import interrupted, unfinished_session
from station.web.scripts import PageSession, ScriptFolder, plans
from station.web.settings import REFERENCES_OFF, Settings
from station.web.tiles import lacks_result, tile
from station.web.tray import GuidedTray, settings_in, trays


class Actions:
    """Cells are started by hand or by one script, never both: a script knows what is where.

    `own_cell` and `own_settings` are the station's, which hold whenever no tray is open.
    """

    def __init__(self, station: Station, settings: Settings, scripts: Path | None) -> None:
        self.station, self.own_cell, self.own_settings = station, station.cell, settings
        self.scripts = ScriptFolder(scripts)
        self._rack = rack = station.dispatcher.rack
        rack.recall()
        self._unfinished = unfinished_session(station, self.scripts)
        self._always_used_cells = settings.used_cells
        if rack.notes.get("used cells", {}).get("on"):
            self.own_settings = settings = replace(settings, used_cells=True)
        if settings.operator is None:
            station.operator = rack.notes.get("operator", {}).get("who", station.operator)
        self._session: PageSession | None = None
        self._starting, self._estimating = threading.Lock(), threading.Lock()
        self._stops = 0
        self._closed = False
        self._cut_short: list[Job] = []
        self.tray: GuidedTray | None = None
        self._use(trays(station).current())

    @property
    def settings(self) -> Settings:
        return tray.settings if (tray := self.tray) else self.own_settings

    def state(self, seen_s: Mapping[str, float]) -> dict[str, Any]:
        """All that is live. It is read from memory, so a slow archive cannot hold it up."""
        station, session, tray = self.station, self._session, self.tray
        settings, rate = self.settings, station.bench.clock_rate
        limits = settings.limits
        resumable = {} if session and session.running else interrupted(self._rack)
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
            "tiles": [tile(name, held, seen_s, rate) for name, held in self._rack.items()],
            "script": session and session.view(),
            "tray": tray and tray.view(),
            "unfinished": self._unfinished,
            "interrupted": [
                {"serial": held.serial, "channel": name} for name, held in resumable.items()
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
            f"The run of {held.serial} on channel {name} was interrupted. Check its cycler."
            for name, held in interrupted(self._rack).items()
        ]
        if session := self._unfinished:
            lines.append(f"The session {session['name']} of {session['began']} is not finished.")
        return lines

    def start(self, serial: str, kind: Kind, channel: str, **given: Any) -> None:
        with self._turn():
            self._submit(self.settings.request(self.station, kind, serial, **given), channel)

    def resume(self, sim_age: str | None) -> None:
        """Finish what was started by hand and interrupted, or else resume the last script."""
        stops, problems = self._stops, []
        with self._turn():
            self._rack.recall()  # a command may have corrected or withdrawn a run since
            cells = interrupted(self._rack)
            for channel, held in cells.items():
                try:
                    if held.run and held.run.in_use:
                        self.estimate_again(held.run.id)
                    elif held.run and stops == self._stops:
                        self._submit(self._repeat(held.run, held.sim_age or sim_age), channel)
                except InputError as error:
                    problems.append(f"{held.serial} was not resumed. {error}")
        if problems:
            raise InputError("\n".join(problems))
        if not cells:
            if not (self._unfinished and self._unfinished["script"]):
                raise InputError("There is nothing to resume.")
            self.start_script(self._unfinished["script"], resume=True, sim_age=None)

    def dismiss(self) -> None:
        """Stop offering what Resume would take up."""
        cells = interrupted(self._rack)
        for channel in cells:
            self._rack.mark(channel, "dismissed")
        self._rack.save()
        if self._unfinished and not cells:
            self._unfinished = None
            self._rack.keep("session", id=None)

    def made_safe(self, channels: Sequence[str]) -> None:
        for channel, held in self._rack.items():
            if channel in channels and held.unsafe:
                self._rack.mark(channel, "safe")
        self._rack.save()

    def estimate_again(self, run_id: str) -> RunRecord:
        """Estimate a whole test that has no result."""
        station, settings = self.station, self.settings
        with self._estimating:  # so that a second click finds the first one's result
            run = CellRun.of(station.archive.run(run_id))
            if not lacks_result(run):
                raise InputError(f"Run {run_id} is not a completed test that lacks a result.")
            limits = station.archive.run(run_id).limits or settings.limits
            run = station.dispatcher.conclude(run, Options(limits=limits, learned=settings.learned))
        if run.result is None:
            raise InputError(run.reason)
        self.refresh()
        return station.archive.run(run_id)

    def refresh(self) -> None:
        """Show the tiles and the tray as the archive now has them."""
        self._rack.refresh()
        if tray := self.tray:
            tray.revision += 1

    def set_operator(self, name: str) -> None:
        self.station.operator = clean_serial(name, "operator's name")
        self._rack.keep("operator", who=self.station.operator)

    def set_used_cells(self, on: bool) -> None:
        if self._always_used_cells or self.tray:
            raise InputError(f"{REFERENCES_OFF}: a tray is open, or the station was started so.")
        self.own_settings = replace(self.own_settings, used_cells=on)
        self._rack.keep("used cells", on=on)

    def open_tray(self, name: str, cell: CellType, limits: Limits, **more: Any) -> None:
        with self._turn():
            station = self.station
            self._use(trays(station).open(name, cell, limits, operator=station.operator, **more))

    def correct_tray(self, cell: CellType, limits: Limits, **more: Any) -> None:
        """Change the open tray's figures, once no run is going by the old ones."""
        with self._turn():
            station, tray = self.station, self.require_tray()
            tray.check_not_learning()
            self._check_idle()
            more["operator"] = station.operator
            self._use(trays(station).correct(tray.record, cell, limits, **more))
        self.refresh()

    def reload_tray(self) -> None:
        """Take up bins that were changed for the open tray's lot."""
        if (tray := self.tray) is not None:
            tray.record = trays(self.station).get(tray.record.id)
            tray.settings = settings_in(tray.record, self.station, self.own_settings)
        self.refresh()

    def reopen_tray(self, name: str) -> None:
        with self._turn():
            if (found := trays(self.station).named(name)) is None:
                raise InputError(f"There is no tray named {name!r}.")
            self._use(trays(self.station).reopen(found))

    def require_tray(self) -> GuidedTray:
        if (tray := self.tray) is None:
            raise InputError("No tray is open.")
        return tray

    def close_tray(self) -> None:
        with self._starting:
            (tray := self.require_tray()).check_not_learning()
            trays(self.station).close(tray.record)
            self._use(None)

    def script_plans(self, name: str) -> dict[str, Any]:
        path = self.scripts.path(name)
        found = plans(self.station, lambda resume: self._checked(path, resume, None))
        return found | {"problem": found["problem"].replace(str(path), path.name)}

    def start_script(self, name: str, resume: bool, sim_age: str | None) -> None:
        with self._turn():
            self._check_safe(self.station.channels)
            self._check_idle()
            self._session = self._checked(self.scripts.path(name), resume, sim_age)
            self._unfinished = None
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
            self._stops += 1
            if session := self._session:
                session.run.session.stop()
        for job in self.station.jobs.values():
            if channel in (None, job.channel):
                job.stop()
        if channel is not None:
            self._rack[channel].stop_waiting.set()

    def begin_closing(self) -> None:
        """Start nothing more, and stop everything. Returns at once."""
        self._closed = True
        self._cut_short += [job for job in self.station.jobs.values() if not job.stopping.is_set()]
        self.stop()

    def close(self) -> None:
        """Wait until every output is off and every run is kept. Those cut short can be resumed."""
        self.begin_closing()
        with self._starting:  # a start that was under way is stopped too
            self.stop()
        if self._session is not None:
            self._session.join()
        stop_all(list(self.station.jobs.values()))
        while self._cut_short:
            if (job := self._cut_short.pop()).wait().outcome == "stopped":
                self._rack.mark(job.channel, "cut short")
        self._rack.save()

    def _use(self, record: Tray | None) -> None:
        tray = GuidedTray(self.station, record, self.own_settings, self.refresh) if record else None
        if tray and self.tray:
            tray.revision = self.tray.revision + 1
        self.tray, self.station.cell = tray, tray.cell if tray else self.own_cell

    def _check_idle(self) -> None:
        if busy := [job.channel for job in self.station.jobs.values() if not job.done]:
            raise InputError(f"Channel {busy[0]} is busy. Wait for it, or stop it.")

    def _submit(self, request: Request, channel: str) -> None:
        self._check_safe([channel])
        self.station.dispatcher.submit(request, channel)
        self._session = None

    def _check_safe(self, channels: Sequence[str]) -> None:
        names = map(self.station.bench.channel_name, channels)
        if unsafe := [name for name in names if self._rack[name].unsafe]:
            raise InputError(
                f"The output of channel {unsafe[0]} may still be on. Switch it off, and then "
                "confirm that you have made it safe."
            )

    def _repeat(self, run: RunRecord, sim_age: str | None) -> Request:
        """The request for a run like this one. Its tray's figures hold, open or closed."""
        station, cell, limits = self.station, run.cell, run.limits or self.own_settings.limits
        settings = replace(self.own_settings, limits=load_limits(limits) if limits else None)
        if tray := run.lot and trays(station).named(run.lot):
            settings = settings_in(tray, station, settings)
            cell = tray.cell if tray.cell.name == cell.name else cell
        return replace(
            settings, protocol=run.protocol, checks=run.protocol.has_checkpoints
        ).request(
            station,
            run.kind,
            run.serial,
            run.type_reference,
            cell=cell,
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

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Hold the bench to start something. A Stop all that comes meanwhile stops that too."""
        stops = self._stops
        with self._starting:
            if self._closed:
                raise InputError("The station is shutting down.")
            if self._session is not None and self._session.running:
                raise InputError("A script has the bench. Wait for it to end, or stop it.")
            try:
                yield
            finally:
                if stops != self._stops:
                    self.stop()
        self._rack.save()
