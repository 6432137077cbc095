"""Runs on the local disk, from their first sample until the database holds them.

Each run has a journal, and a lock that the operating system takes back when the process dies. A
journal whose lock is free has been left behind. No clock or heartbeat is involved, so a run that
is slow, suspended or cut off from the server is never taken for dead.

A journal is one line of JSON that describes the run, room for its end, and then the samples.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from station.archive import packing
from station.archive.rows import storable, timestamp
from station.archive.schema import FORMATS
from station.traces.samples import Capacity, Outcome, RunEnd

# Bytes by format, set aside at the start so that a full disk cannot keep the end out.
_END_ROOM = {"1": 8192, "2": 32_768}
_MAX_TEXT = 1500  # characters of the reason, the warnings and the doubts, at up to six bytes each
_DIED = "The station's process ended during the run, without closing it."


@dataclass(frozen=True)
class Opening:
    """The rows that describe a run: enough to deliver it to a database that has lost them."""

    cell: dict[str, Any]
    definitions: list[dict[str, str]]
    run: dict[str, Any]


@dataclass(frozen=True)
class Judgement:
    """What the station made of a reference as it ended. Only one that `serves` is put in force."""

    doubts: Sequence[str] = ()
    serves: bool = True


@dataclass(frozen=True)
class Recording:
    """A whole run."""

    opening: Opening
    samples: bytes
    end: RunEnd
    ended_at: str
    judgement: Judgement = field(default_factory=Judgement)


class Journal:
    """One run's file. Only the holder of its lock writes to it or removes it."""

    def __init__(self, folder: Path, run_id: str) -> None:
        self.path = folder / f"{run_id}.run"
        self._lock = FileLock(folder / f"{run_id}.lock", thread_local=False)
        self._end_at = 0

    def claim(self) -> bool:
        """Take the lock, unless a living process has it."""
        try:
            self._lock.acquire(blocking=False)
        except Timeout:
            return False
        return True

    def release(self) -> None:
        self._lock.release()

    def begin(self, opening: Opening) -> None:
        line = json.dumps(asdict(opening) | {"format": FORMATS[-1]}).encode() + b"\n"
        self._end_at = len(line)
        self.path.touch(exist_ok=False)
        self.append(bytearray(line + b" " * _END_ROOM[FORMATS[-1]]))

    def append(self, data: bytearray) -> None:
        """Put `data` on the disk. What could not be written is left in it."""
        with self.path.open("r+b", buffering=0) as file:
            file.seek(0, os.SEEK_END)
            while data:
                del data[: file.write(data)]
            os.fsync(file.fileno())

    def close_with(self, end: RunEnd, judgement: Judgement) -> None:
        values = asdict(end) | {
            "reason": storable(end.reason)[:_MAX_TEXT],
            "warnings": _fitting(end.warnings),
            "judgement": asdict(judgement) | {"doubts": _fitting(judgement.doubts)},
            "at": timestamp(),
        }
        text = json.dumps(values, ensure_ascii=False, default=float)
        with self.path.open("r+b", buffering=0) as file:
            file.seek(self._end_at)
            file.write(text.encode())
            os.fsync(file.fileno())

    def read(self, unwritten: bytes = b"") -> Recording | None:
        """The run so far, as interrupted if it has no end; None if it never began."""
        with self.path.open("rb") as file:
            if not (line := file.readline()).endswith(b"\n"):
                return None
            opening = json.loads(line)
            room = _END_ROOM[opening.pop("format", "1")]  # a later one may have unknown phases
            ending, data = file.read(room), file.read()
            modified = datetime.fromtimestamp(os.fstat(file.fileno()).st_mtime, UTC)
        if len(ending) < room:
            return None
        samples = packing.whole_records(data + unwritten)
        try:
            values = json.loads(ending)
        except ValueError:
            end = RunEnd(Outcome.INTERRUPTED, _DIED, False, packing.excitation_start_s(samples))
            return Recording(Opening(**opening), samples, end, timestamp(modified))
        ended_at, found = values.pop("at"), values.pop("judgement", {})
        if values.get("capacity"):
            values["capacity"] = Capacity(**values["capacity"])
        values.update(outcome=Outcome(values["outcome"]), warnings=(*values.get("warnings", ()),))
        end = RunEnd(**values)
        return Recording(Opening(**opening), samples, end, ended_at, Judgement(**found))

    def remove(self) -> None:
        """Forget a run that the database holds. What cannot be removed now goes at a later look."""
        with suppress(OSError):
            self.path.unlink(missing_ok=True)
        self.release()
        with suppress(OSError):
            Path(self._lock.lock_file).unlink(missing_ok=True)


def _fitting(texts: Sequence[str]) -> list[str]:
    """The first texts, as many as the room for a run's end can take, and a count of the rest."""
    kept: list[str] = []
    room = _MAX_TEXT
    for text in texts:
        if room <= 0:
            return [*kept, f"And {len(texts) - len(kept)} more."]
        kept.append(storable(text)[:room])
        room -= len(kept[-1]) + 1
    return kept


class Spool:
    """The journals of one archive on this computer."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def journal(self, run_id: str) -> Journal:
        return Journal(self.folder, run_id)

    def begin(self, opening: Opening) -> Journal:
        """A new journal, claimed by this process."""
        self.folder.mkdir(parents=True, exist_ok=True)
        journal = self.journal(opening.run["id"])
        with self._turn():
            journal.claim()
        try:
            journal.begin(opening)
        except BaseException:
            journal.remove()
            raise
        return journal

    @contextmanager
    def left_behind(self) -> Iterator[list[Journal]]:
        """The journals that no living process holds, claimed for the length of the block."""
        run_ids = {path.stem for kind in ("*.run", "*.lock") for path in self.folder.glob(kind)}
        if not run_ids:
            yield []
            return
        with self._turn():
            journals = [each for each in map(self.journal, sorted(run_ids)) if each.claim()]
            try:
                yield journals
            finally:
                for journal in journals:
                    journal.release()

    def _turn(self) -> FileLock:
        """Claims are made in turn, so a lock found taken is a run's own and not another look's."""
        return FileLock(self.folder / "turn")
