"""What the bench was doing when the station last stopped. Its cells may still be in place."""

from __future__ import annotations

from typing import Any

from station.api import Station
from station.jobs.cell_run import CellRun
from station.jobs.rack import Held, Rack
from station.web.scripts import ScriptFolder
from station.web.tiles import lacks_result


def interrupted(rack: Rack) -> dict[str, Held]:
    """The cells that were started by hand and not finished, by the channel that still has each."""
    return {channel: held for channel, held in rack.items() if _is_unfinished(held)}


def _is_unfinished(held: Held) -> bool:
    run = held.run
    if run is None or held.job or held.session or run.withdrawn or held.mark == "dismissed":
        return False
    cut_short = run.outcome == "stopped" and held.mark == "cut short"
    return run.outcome == "interrupted" or cut_short or lacks_result(CellRun.of(run))


def unfinished_session(station: Station, scripts: ScriptFolder) -> dict[str, Any] | None:
    """The session that was last at work on this bench, if it has work left."""
    sessions = station.archive.sessions
    if noted := station.dispatcher.rack.notes.get("session"):
        last = noted["id"] and sessions.get(noted["id"])
    else:  # an earlier release left no note
        recent = sessions.recent(limit=20)
        last = next((each for each in recent if each.bench == station.bench.name), None)
    if not last or last.finished_at is not None:
        return None
    return {
        "session": last.id,
        "name": last.name,
        "began": f"{last.started_at.astimezone():%Y-%m-%d %H:%M}",
        "script": scripts.name_of(last.details.get("script")),
    }
