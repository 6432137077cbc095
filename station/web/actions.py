"""What an operator at the page can do with the station."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from protocols import Protocol
from station.api import Station
from station.errors import InputError
from station.jobs.job import stop_all
from station.reports.quantities import spell_limits
from station.results.grading import Limits
from station.serials import clean_serial, serial_key
from station.traces.samples import Kind
from station.web.scripts import PageSession, ScriptFolder, plans
from station.web.tiles import tile


class Actions:
    """Cells are started by hand or by one script, never both: a script knows what is where."""

    def __init__(
        self, station: Station, protocol: Protocol, limits: Limits | None, scripts: Path | None
    ) -> None:
        self.station = station
        self.scripts = ScriptFolder(scripts)
        self._protocol, self._limits = protocol, limits
        self._session: PageSession | None = None
        self._starting = threading.Lock()
        self._closed = False
        self._unfinished = _unfinished_session(station) if scripts else None

    def state(self, seen_s: Mapping[str, float]) -> dict[str, Any]:
        """All that is live. It is read from memory, so a slow archive cannot hold it up."""
        station, session, limits = self.station, self._session, self._limits
        jobs = station.jobs
        return {
            "bench": station.bench.name,
            "simulated": station.simulated,
            "real_time": station.bench.clock_rate == 1,
            "operator": station.operator,
            "limits": spell_limits(limits.model_dump(exclude_none=True)) if limits else [],
            "tiles": [tile(name, jobs.get(name), seen_s) for name in station.channels],
            "script": session and session.view(),
            "unfinished": None if session or jobs else self._unfinished,
        }

    def offer(self, serial: str) -> dict[str, Any]:
        """What can be done with a scanned cell, and the channel that last held it."""
        station, serial = self.station, clean_serial(serial)
        held = (j for j in station.jobs.values() if serial_key(j.serial) == serial_key(serial))
        jobs = sorted(held, key=lambda job: job.done)
        if jobs and not jobs[0].done:
            raise InputError(f"{jobs[0].serial} is already running on channel {jobs[0].channel}.")
        reference = station.archive.reference(serial, simulated=station.simulated)
        types = () if reference else station.archive.type_references()
        return {
            "serial": reference.serial if reference else serial,
            "referenced": reference and f"{reference.started_at.astimezone():%Y-%m-%d}",
            "types": [each.name for each in types if each.simulated == station.simulated],
            "channel": jobs[0].channel if jobs else None,
        }

    def start(
        self, serial: str, kind: Kind, channel: str, against: str | None, sim_age: str | None
    ) -> None:
        with self._starting:
            self._check_no_script()
            if kind == "reference":
                self.station.start_reference(serial, channel=channel, protocol=self._protocol)
            else:
                self.station.start_test(
                    serial, channel=channel, against=against, limits=self._limits, sim_age=sim_age
                )
            self._session = None

    def script_plans(self, name: str) -> dict[str, Any]:
        path, station = self.scripts.path(name), self.station
        found = plans(
            station, lambda resume: PageSession(station, path, resume=resume, sim_age=None)
        )
        return found | {"problem": found["problem"].replace(str(path), path.name)}

    def start_script(self, name: str, resume: bool, sim_age: str | None) -> None:
        with self._starting:
            self._check_no_script()
            if busy := [job.channel for job in self.station.jobs.values() if not job.done]:
                raise InputError(f"Channel {busy[0]} is busy. Wait for it, or stop it.")
            path = self.scripts.path(name)
            self._session = PageSession(self.station, path, resume=resume, sim_age=sim_age)
            self._session.start()

    def answer(self, question_id: str, text: str) -> None:
        if (session := self._session) is None:
            raise InputError("No script is running, so the answer was not used.")
        session.prompter.answer(question_id, text)

    def stop(self, channel: str | None = None) -> None:
        """Stop one channel's run, or else the script and every run. Returns at once."""
        if channel is not None:
            channel = self.station.bench.channel_name(channel)
        elif session := self._session:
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

    def _check_no_script(self) -> None:
        if self._closed:
            raise InputError("The station is shutting down.")
        if self._session is not None and self._session.running:
            raise InputError("A script has the bench. Wait for it to end, or stop it.")


def _unfinished_session(station: Station) -> dict[str, str] | None:
    """The bench's last session if it has work left, as after a crash: its cells may still be in."""
    recent = station.archive.sessions.recent(limit=20)
    last = next((each for each in recent if each.bench == station.bench.name), None)
    if last is None or last.finished_at is not None:
        return None
    began = f"{last.started_at.astimezone():%Y-%m-%d %H:%M}"
    return {"session": last.id, "name": last.name, "began": began}
