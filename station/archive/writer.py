"""Recording a live run."""

from __future__ import annotations

import json
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from types import TracebackType
from typing import Any, Self

from station.archive import delivery, packing
from station.archive.database import Database, DatabaseFault
from station.archive.queries import get_run
from station.archive.records import RunRecord
from station.archive.rows import timestamp
from station.archive.spool import DamagedJournal, Journal, Judgement, Opening, Recording
from station.errors import InputError, StationFault
from station.files.atomic import write_text
from station.traces.kinds import KINDS
from station.traces.samples import Outcome, RunEnd, Sample

FLUSH_PERIOD_S = 0.25
RETRY_DELAYS_S = (1, 2, 4, 8)  # enough for a server's restart


class DeliveryPending(StationFault):
    """The run has ended and is safe on this computer, but the database does not hold it yet."""

    def __init__(self, message: str, run_id: str, end: RunEnd) -> None:
        super().__init__(message)
        self.run_id = run_id
        self.end = end


class ReferenceTaken(InputError):
    """Another bench finished this cell's reference first. `run` is kept, but is not in force."""

    def __init__(self, run: RunRecord) -> None:
        super().__init__(
            f"Another run became the reference of cell {run.serial!r} while this one was being "
            f"taken. This trace is kept as run {run.id}, but is not used. Check that two cells "
            "do not share the serial; `station history` shows both runs."
        )
        self.run = run


class RunWriter:
    """Takes a run's samples. A thread of its own puts them on the local disk four times a second.

    Leaving a `with` block without `finish` ends the run as a fault, or as stopped after Ctrl-C.
    """

    def __init__(
        self,
        database: Database,
        journal: Journal,
        opening: Opening,
        grade: delivery.Grader,
        samples: bytes = b"",
    ) -> None:
        self.id: str = opening.run["id"]
        self._database = database
        self._journal = journal
        self._opening = opening
        self._grade = grade
        self._queue: deque[bytes] = deque()
        self._samples, self._unwritten = bytearray(samples), bytearray()
        self._held = len(samples) // packing.RECORD_SIZE
        self._disk_error: OSError | None = None
        self._finished = threading.Event()
        self._thread = threading.Thread(target=self._keep_flushing, name="spool", daemon=True)
        self._thread.start()

    def add(self, sample: Sample) -> None:
        """Queue a sample, without waiting for a disk or a server.

        A run that was taken over is given all its samples again, and skips those that it held.
        """
        if self._held:
            self._held -= 1
            return
        if self._finished.is_set():
            raise RuntimeError(f"Run {self.id} has ended.")
        self._queue.append(packing.pack_sample(sample))
        if self._disk_error:
            raise StationFault(self._disk_trouble())

    def leave_note(self, note: dict[str, Any]) -> None:
        """From now on the run outlives this process, and waits to be taken over with this note."""
        write_text(self._journal.note_path, json.dumps(note))

    def finish(self, end: RunEnd, *, doubts: Sequence[str] = (), serves: bool = True) -> RunRecord:
        """Store the run. Raises `DeliveryPending` or `ReferenceTaken`; the trace survives both.

        A completed reference is put in force if it `serves`, and is otherwise held back.
        """
        if self._finished.is_set() or end.outcome == Outcome.RUNNING:
            raise RuntimeError(f"Run {self.id} can end only once, and not as running.")
        self._finished.set()
        try:
            self._thread.join()
            self._flush()
            run = self._deliver(self._close(end, Judgement(doubts, serves)))
            self._journal.remove()
        except DamagedJournal as damage:  # it is set aside at the next look
            raise StationFault(f"Run {self.id} cannot be stored: {damage}.") from None
        finally:
            self._journal.release()
        if serves and run.held_back:
            raise ReferenceTaken(run)
        return run

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if not self._finished.is_set():
            outcome = Outcome.STOPPED if isinstance(error, KeyboardInterrupt) else Outcome.FAULT
            reason = str(error or "") or "The run was abandoned."
            with suppress(DeliveryPending):
                self.finish(RunEnd(outcome, reason, output_confirmed_off=False))

    def _keep_flushing(self) -> None:
        while not self._finished.wait(FLUSH_PERIOD_S):
            self._flush()

    def _flush(self) -> None:
        for _ in range(len(self._queue)):
            record = self._queue.popleft()
            self._samples += record
            self._unwritten += record
        if self._unwritten:
            try:
                self._journal.append(self._unwritten)
            except OSError as error:
                self._disk_error = error

    def _disk_trouble(self) -> str:
        cause = self._disk_error and (self._disk_error.strerror or self._disk_error)
        return f"Cannot write samples to {self._journal.path.parent}: {cause}."

    def _close(self, end: RunEnd, judgement: Judgement) -> Recording:
        """End the journal. The run is stored from memory, whatever became of the file."""
        samples = bytes(self._samples)
        if end.outcome == Outcome.COMPLETED and not samples:
            end = replace(end, outcome=Outcome.FAULT, reason="No sample was recorded.")
        on_disk = end
        if self._unwritten and end.outcome == Outcome.COMPLETED:
            on_disk = replace(end, outcome=Outcome.FAULT, reason=self._disk_trouble())
        with suppress(OSError):  # the database may still take the run
            self._journal.close_with(on_disk, judgement)
        with suppress(OSError):
            self._journal.note_path.unlink(missing_ok=True)
        return Recording(self._opening, samples, end, timestamp(), judgement)

    def _deliver(self, recording: Recording) -> RunRecord:
        give_up = time.monotonic() + 2 * sum(RETRY_DELAYS_S)
        delays = [] if self._database.location.folder else list(RETRY_DELAYS_S)
        while True:
            try:
                with self._database.write() as connection:
                    delivery.store(connection, recording, self._grade)
                    return get_run(connection, self.id)
            except (DatabaseFault, InputError) as error:
                if not delays or isinstance(error, InputError) or time.monotonic() > give_up:
                    account = self._account(recording.end, error)
                    raise DeliveryPending(account, self.id, recording.end) from None
                time.sleep(delays.pop(0))

    def _account(self, end: RunEnd, error: Exception) -> str:
        kind, serial = self._opening.run["kind"], self._opening.cell["serial"]
        if not self._journal.path.exists():
            return f"The {kind} run of cell {serial!r} is lost: its journal was deleted. {error}"
        whole = end.outcome == Outcome.COMPLETED and not self._unwritten
        why = self._disk_trouble() if self._unwritten else end.reason or end.outcome
        how = "completed" if whole else f"ended early ({why.rstrip('.')})"
        account = (
            f"The {kind} run of cell {serial!r} {how}, but is not in the archive yet. {error} "
            f"Its samples are safe in {self._journal.path.parent}, and are delivered as run "
            f"{self.id} when this computer next uses the archive."
        )
        if whole and KINDS[kind].estimated:
            account += " `station reestimate --missing` then gives its result."
        return account + (" The cell need not be run again." if whole else "")
