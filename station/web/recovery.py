"""What the bench was doing when the station last stopped. Its cells may still be in place."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from station.api import Station
from station.archive import RunRecord
from station.jobs.cell_run import CellRun
from station.web.scripts import ScriptFolder
from station.web.tiles import done_tile


class Recovery:
    """Each channel's last run, the interrupted runs that were started by hand, and the last
    session if it has work left. All are read once, so that showing them waits for no archive.
    """

    def __init__(self, station: Station, scripts: ScriptFolder) -> None:
        archive, bench = station.archive, station.bench.name
        self._runs = {
            channel: run
            for channel, run in archive.last_runs(bench).items()
            if channel in station.channels and run.simulated == station.simulated
        }
        self.tiles = {channel: _tile(run) for channel, run in self._runs.items()}
        self._interrupted = [
            run
            for run in self._runs.values()
            if (run.outcome, run.session, run.withdrawn) == ("interrupted", None, None)
            and archive.history(run.serial)[-1].id == run.id
        ]
        self.session: dict[str, Any] | None = None
        recent = archive.sessions.recent(limit=20)
        last = next((each for each in recent if each.bench == bench), None)
        if last is None or last.finished_at is not None:
            return
        by_hand = (run for run in self._runs.values() if run.session is None)
        if all(run.started_at < last.started_at for run in by_hand):
            self.session = {
                "session": last.id,
                "name": last.name,
                "began": f"{last.started_at.astimezone():%Y-%m-%d %H:%M}",
                "script": scripts.name_of(last.details.get("script")),
            }

    def interrupted(self, used_channels: Collection[str]) -> list[RunRecord]:
        """The runs that can be resumed: those whose channel has had no other cell since."""
        return [run for run in self._interrupted if run.channel not in used_channels]

    def dismiss(self) -> None:
        self._interrupted, self.session = [], None


def _tile(run: RunRecord) -> dict[str, Any]:
    return done_tile(CellRun.of(run)) | {"earlier": f"{run.started_at.astimezone():%Y-%m-%d %H:%M}"}
