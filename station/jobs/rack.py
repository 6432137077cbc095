"""Which cell is in which holder of a bench, in memory and across restarts.

The archive's last run on each channel says most of it. What no run says, such as a cell that was
put in and is still waiting, is kept as notes in one session of the kind `bench`.
"""

from __future__ import annotations

import threading
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

from station.archive.sessions import Sessions
from station.errors import InputError, StationFault
from station.jobs.cell_run import CellRun
from station.serials import serial_key

if TYPE_CHECKING:
    from station.archive import Archive, RunRecord
    from station.bench import Bench
    from station.jobs.job import Job

# The run was stopped by a shutdown, the operator declined to resume it, or its output is off now.
Mark = Literal["", "cut short", "dismissed", "safe"]


@dataclass
class Held:
    """What a holder holds. With no `serial` it is empty.

    `job` is the cell's run there in this process, and `run` is its run as the archive has it.
    `after` is the id of the run before, which tells after a restart whether this cell has had one.
    A script's wait lasts until `wait_until`, on the monotonic clock, unless `stop_waiting` is set.
    """

    serial: str = ""
    session: str | None = None
    sim_age: str | None = None
    after: str | None = None
    mark: Mark = ""
    job: Job | None = None
    run: RunRecord | None = None
    wait_until: float | None = None
    stop_waiting: threading.Event = field(default_factory=threading.Event)

    @property
    def run_id(self) -> str | None:
        return self.run.id if self.run else self.job.run_id if self.job else None

    @property
    def outcome(self) -> CellRun | None:
        """How the cell's run there ended, if it has."""
        if self.job and not self.job.done:
            return None
        return CellRun.of(self.run) if self.run else self.job.wait() if self.job else None

    @property
    def unsafe(self) -> bool:
        """Whether the output refused to go off, and nobody has made it safe since."""
        if (run := self.outcome) is None or self.mark == "safe":
            return False
        return not run.output_confirmed_off and run.outcome != "interrupted"

    def is_cell(self, serial: str) -> bool:
        return bool(self.serial and serial) and serial_key(self.serial) == serial_key(serial)


class Rack:
    """A bench's holders, and its other `notes`. Looking and `put` never wait for the archive."""

    def __init__(self, bench: Bench, archive: Archive) -> None:
        self._bench, self._archive = bench, archive
        self._records = Sessions(archive.database, "bench")
        self._fingerprint = ascii((bench.name, bench.simulated))
        self._record_id: str | None = None
        self._recalled: dict[str, Held] = {}
        self._changed: dict[str, Held] = {}
        self._unsaved: set[str] = set()
        self._lock, self._saving = threading.Lock(), threading.RLock()
        self.notes: dict[str, Any] = {}

    def __getitem__(self, channel: str) -> Held:
        return self._changed.get(channel) or self._recalled.get(channel) or Held()

    def items(self) -> list[tuple[str, Held]]:
        return [(channel, self[channel]) for channel in self._bench.channel_names]

    def where(self, serial: str) -> str | None:
        """The channel that holds this cell."""
        holding = (name for name, held in self.items() if held.is_cell(serial) and not held.unsafe)
        return next(holding, None)

    def put(self, channel: str, serial: str, **details: Any) -> None:
        """The cell is now on this channel, and so on no other. An unsafe one keeps its cell.

        A cell that was there already keeps its run, unless `details` has a new job.
        """
        with self._lock:
            if (other := self.where(serial)) and other != channel:
                self._follow(other, Held())
            if self[channel].is_cell(serial) and "job" not in details:
                self._set(channel, replace(self[channel], **details))
            else:
                self._follow(channel, Held(serial, **details))

    def mark(self, channel: str, mark: Mark) -> None:
        with self._lock:
            self._set(channel, replace(self[channel], mark=mark))

    def vacate(self, channel: str) -> None:
        if not self[channel].unsafe:
            self.put(channel, "")
            self.save()

    def refresh(self) -> None:
        """Take up what corrections, withdrawals and new estimates have made of these runs."""
        ended = {held.run_id: held for _, held in self.items() if held.run_id and held.outcome}
        for run in self._archive.runs(ended).values():
            if run.outcome != "running":  # or it has yet to be delivered
                ended[run.id].serial, ended[run.id].run = run.serial, run

    def recall(self) -> None:
        """Read the notes, and the holders that this process has not changed."""
        with self._saving:
            for record in self._records.recent(fingerprint=self._fingerprint, limit=1):
                self._record_id, self.notes = record.id, dict(record.steps)
        runs = self._archive.last_runs(self._bench.name)
        self._recalled = {
            channel: self._held(self.notes.get(f"channel {channel}", {}), runs.get(channel))
            for channel in self._bench.channel_names
        }

    def save(self) -> None:
        """Note the holders that have changed. If that fails, the runs still tell most of it."""
        with self._saving, suppress(InputError, StationFault):
            while self._unsaved:
                held = self[channel := self._unsaved.pop()]
                names = ("serial", "session", "sim_age", "after", "mark", "run_id")
                self.keep(f"channel {channel}", **{name: getattr(held, name) for name in names})

    def keep(self, name: str, **note: Any) -> None:
        """Replace one of the notes."""
        with self._saving:
            self.notes[name] = note
            if self._record_id is None:
                started = self._records.start(self._bench.name, fingerprint=self._fingerprint)
                self._record_id = started.id
            self._records.record_step(self._record_id, name, note)

    def _follow(self, channel: str, held: Held) -> None:
        self._set(channel, replace(held, after=self[channel].run_id or self[channel].after))

    def _set(self, channel: str, held: Held) -> None:
        self._changed[channel] = held
        self._unsaved.add(channel)

    def _held(self, note: dict[str, Any], run: RunRecord | None) -> Held:
        noted = Held(note.get("serial", ""), note.get("session"), note.get("sim_age"))
        if run is None or run.simulated != self._bench.simulated:
            return noted
        if run.id == note.get("after") and not noted.is_cell(run.serial):
            return replace(noted, after=run.id)
        mark: Mark = note["mark"] if note.get("run_id") == run.id else ""
        session = noted.session if run.id == note.get("after") else run.session
        held = Held(run.serial, session, noted.sim_age, mark=mark, run=run)
        on_benches = [each.id for each in self._archive.history(run.serial) if each.channel]
        return held if held.unsafe or on_benches[-1] == run.id else Held(after=run.id)
