"""Runs on the local disk, from their first sample until the database holds them.

Each run has a journal, and a lock that the operating system takes back when the process dies. A
journal whose lock is free has been left behind. No clock or heartbeat is involved, so a run that
is slow, suspended or cut off from the server is never taken for dead.

A journal is one line of JSON that describes the run, room for its end, and then the samples.
The line and the end each carry a checksum, and the end counts and hashes the samples.
"""

from __future__ import annotations

import hashlib
import json
import math
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from filelock import FileLock, Timeout

from station.archive import packing
from station.archive.rows import checksum, storable, timestamp
from station.archive.schema import FORMATS, cells, runs
from station.errors import StationFault
from station.results.findings import Finding, from_stored, note
from station.traces.kinds import KINDS
from station.traces.samples import Capacity, Outcome, RunEnd

# Bytes by format, set aside at the start so that a full disk cannot keep the end out.
_END_ROOM = {"1": 8192, "2": 32_768, "3": 65_536}
_MAX_TEXT = 3000  # characters of the reason, the warnings and the doubts, at up to six bytes each
_ENTRY_COST = 30  # of those characters, for the code and the effect that go with a text
_ALIVE_S = 1.0  # for which a quick look trusts that another process's run is still alive
_LOOK_WAIT_S = 5.0  # for another process that is delivering
NOTE = ".left"
_DIED = "The station's process ended during the run, without closing it."


class DamagedJournal(StationFault):
    """A journal that is not as it was written. The message says how."""


class LaterJournal(DamagedJournal):
    """A journal from a later release, which is left for that release to deliver."""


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
        #: Where a run notes the tests that go on without it. While it is there, the run lives on.
        self.note_path = folder / f"{run_id}{NOTE}"
        self.run_id = run_id
        self._end_at = self._written = 0
        self._hash = hashlib.sha256()

    @property
    def claimed(self) -> bool:
        return self._lock.is_locked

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
        line = _sealed(asdict(opening) | {"format": FORMATS[-1]}) + b"\n"
        self._end_at = len(line)
        self.path.touch(exist_ok=False)
        self.append(bytearray(line + b" " * _END_ROOM[FORMATS[-1]]))
        self._written, self._hash = 0, hashlib.sha256()

    def reopen(self) -> Recording | None:
        """The run so far, to which more can now be appended. A torn last sample is dropped."""
        if (recording := self.read()) is not None:
            with self.path.open("r+b") as file:
                self._end_at = len(file.readline())
                file.write(b" " * _END_ROOM[FORMATS[-1]])
                file.truncate(file.tell() + len(recording.samples))
            self._written, self._hash = len(recording.samples), hashlib.sha256(recording.samples)
        return recording

    def append(self, data: bytearray) -> None:
        """Put `data` on the disk. What could not be written is left in it."""
        with self.path.open("r+b", buffering=0) as file:
            file.seek(0, os.SEEK_END)
            while data:
                count = file.write(data)
                self._hash.update(data[:count])
                self._written += count
                del data[:count]
            os.fsync(file.fileno())

    def close_with(self, end: RunEnd, judgement: Judgement) -> None:
        values = asdict(end) | {
            "reason": storable(end.reason)[:_MAX_TEXT],
            "warnings": _fitting(end.warnings),
            "judgement": asdict(judgement) | {"doubts": _fitting(judgement.doubts)},
            "at": timestamp(),
            "sample_count": self._written // packing.RECORD_SIZE,
            "sha256": self._hash.hexdigest(),
        }
        with self.path.open("r+b", buffering=0) as file:
            file.seek(self._end_at)
            file.write(_sealed(values))
            os.fsync(file.fileno())

    def read(self) -> Recording | None:
        """The run so far, as interrupted if it has no end; None if it never began."""
        with self.path.open("rb") as file:
            line, rest = file.readline(), file.read()
            modified = datetime.fromtimestamp(os.fstat(file.fileno()).st_mtime, UTC)
        if not line.endswith(b"\n"):
            return None
        try:
            return self._parse(json.loads(line), rest, timestamp(modified))
        except (AttributeError, KeyError, TypeError, ValueError):
            raise DamagedJournal("its description is unreadable") from None

    def _parse(self, described: dict[str, Any], rest: bytes, modified: str) -> Recording | None:
        version = described.get("format", "1")
        _check_seal(described, sealed := version not in ("1", "2"))
        if (room := _END_ROOM.get(version)) is None:
            raise LaterJournal(f"it is in format {version}")
        described.pop("format", None)
        opening = Opening(**described)
        _check_opening(opening, self.run_id)
        if len(rest) < room:
            return None
        ending, data = rest[:room], rest[room:]
        samples = packing.whole_records(data)
        if len(data[len(samples) :].rstrip(b"\0")) > packing.RECORD_SIZE:  # more than a torn write
            raise DamagedJournal("some of its samples were overwritten")
        if not ending.strip():
            end = RunEnd(Outcome.INTERRUPTED, _DIED, False, packing.excitation_start_s(samples))
            return Recording(opening, samples, end, modified)
        _check_seal(values := json.loads(ending), sealed)
        count = len(samples) // packing.RECORD_SIZE
        if (written := values.pop("sample_count", count)) != count:
            raise DamagedJournal(f"it holds {count:,} of its {written:,} samples")
        if sealed and values.pop("sha256") != hashlib.sha256(data).hexdigest():
            raise DamagedJournal("its samples do not match their checksum")
        if not sealed and packing.last_time_s(samples) < (values.get("excitation_end_s") or 0):
            raise DamagedJournal("its last samples are missing")
        ended_at, found = values.pop("at"), values.pop("judgement", {})
        if values.get("capacity"):
            values["capacity"] = Capacity(**values["capacity"])
        values["outcome"] = Outcome(values["outcome"])
        values["warnings"] = from_stored(values.get("warnings", ()))
        judgement = Judgement(from_stored(found.get("doubts", ())), found.get("serves", True))
        return Recording(opening, samples, RunEnd(**values), ended_at, judgement)

    def set_aside(self) -> Path:
        """Move the file to where it is never delivered from."""
        (folder := self.path.parent / "damaged").mkdir(exist_ok=True)
        return self.path.replace(folder / self.path.name)

    def remove(self) -> None:
        """Forget a run that the database holds. What cannot be removed now goes at a later look."""
        with suppress(OSError):
            self.path.unlink(missing_ok=True)
        self.release()
        with suppress(OSError):
            Path(self._lock.lock_file).unlink(missing_ok=True)


def _sealed(values: dict[str, Any]) -> bytes:
    plain = json.loads(json.dumps(values, default=float))
    text = json.dumps(plain | {"checksum": checksum(plain)}, ensure_ascii=False)
    return text.encode(errors="backslashreplace")


def _check_seal(values: dict[str, Any], required: bool) -> None:
    """Take the checksum out of the values. Journals of the first two formats have none."""
    if (required or "checksum" in values) and values.pop("checksum") != checksum(values):
        raise DamagedJournal("its description does not match its checksum")


def _check_opening(opening: Opening, run_id: str) -> None:
    """Refuse rows that the database could not take, as from a journal with no checksum."""
    for table, row in ((runs, opening.run), (cells, opening.cell)):
        needed = {column.name for column in table.c if not column.nullable} - {"checksum"}
        if not needed <= row.keys() <= set(table.c.keys()):
            raise DamagedJournal("its description is unreadable")
    hashes = [hashlib.sha256(each["content"].encode()).hexdigest() for each in opening.definitions]
    named = [opening.run[name] for name in ("protocol_id", "cell_type_id", "id")]
    if [*hashes, run_id] != named or opening.run["kind"] not in KINDS:
        raise DamagedJournal("its description is unreadable")


def _fitting(texts: Sequence[str]) -> list[str | dict[str, Any]]:
    """The first texts, as many as the room for a run's end can take, and a count of the rest."""
    kept: list[str | dict[str, Any]] = []
    room = _MAX_TEXT
    for text in texts:
        if room <= 0:
            return [*kept, note("more", f"And {len(texts) - len(kept)} more.").to_dict()]
        short = storable(text)[:room]
        kept.append(text.but(text=short).to_dict() if isinstance(text, Finding) else short)
        room -= len(short) + _ENTRY_COST
    return kept


class Spool:
    """The journals of one archive on this computer."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._own: WeakValueDictionary[str, Journal] = WeakValueDictionary()
        self._seen_alive: dict[str, float] = {}

    def damaged(self) -> list[Path]:
        """The journals that were set aside."""
        return sorted(self.folder.glob("damaged/*.run"))

    def journal(self, run_id: str) -> Journal:
        return Journal(self.folder, run_id)

    def begin(self, opening: Opening) -> Journal:
        """A new journal, claimed by this process."""
        self.folder.mkdir(parents=True, exist_ok=True)
        journal = self.journal(opening.run["id"])
        with self._turn():
            journal.claim()
            self._own[journal.run_id] = journal
        try:
            journal.begin(opening)
        except BaseException:
            journal.remove()
            raise
        return journal

    def claim_unattended(self, run_id: str) -> Journal | None:
        """The journal of a run that was left to its cycler, unless a living process has it."""
        journal = self.journal(run_id)
        if not journal.note_path.exists():
            return None
        with self._turn():
            return journal if journal.claim() else None

    @contextmanager
    def left_behind(self, *, quick: bool = False) -> Iterator[list[Journal]]:
        """The journals that no living process holds, claimed for the length of the block.

        A `quick` look passes over those that another process held a moment ago.
        """
        run_ids = [each for each in self._run_ids() if not self._known_alive(each, quick)]
        if not run_ids:
            yield []
            return
        # One look at a time, so that a lock found taken is a run's own and not another look's.
        with FileLock(self.folder / "look", timeout=_LOOK_WAIT_S):
            with self._turn():
                journals = [each for each in map(self.journal, run_ids) if each.claim()]
            alive = set(run_ids) - {journal.run_id for journal in journals}
            self._seen_alive = dict.fromkeys(alive, time.monotonic())
            try:
                yield journals
            finally:
                for journal in journals:
                    journal.release()

    def _run_ids(self) -> list[str]:
        names = os.listdir(self.folder) if self.folder.is_dir() else []  # noqa: PTH208 - quicker
        run_ids = {n.rpartition(".")[0] for n in names if n.endswith((".run", ".lock"))}
        return sorted(run_ids - {n.removesuffix(NOTE) for n in names})

    def _known_alive(self, run_id: str, quick: bool) -> bool:
        if (own := self._own.get(run_id)) is not None:
            return own.claimed
        return quick and time.monotonic() - _ALIVE_S < self._seen_alive.get(run_id, -math.inf)

    def _turn(self) -> FileLock:
        """Claims are made in turn, so that no look takes the lock of a journal as it begins."""
        return FileLock(self.folder / "turn", timeout=_LOOK_WAIT_S)
