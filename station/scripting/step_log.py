"""Which steps of a session are done.

A cell whose step goes wrong takes no further step. Its completed runs are therefore always the
first of its steps, and the archive alone tells a resumed session where to carry on.
"""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Iterable, Sequence

from station.jobs.cell_run import CellRun
from station.serials import serial_key
from station.traces.kinds import KINDS
from station.traces.samples import Kind

Slot = tuple[str, Kind, int]  # a cell, a kind of step, and how many such steps came before it


class StepLog:
    """Numbers each cell's steps and keeps how they came out."""

    def __init__(self, earlier: Iterable[CellRun] = ()) -> None:
        self._lock = threading.Lock()
        self._taken: Counter[tuple[str, Kind]] = Counter()
        self._runs: dict[Slot, CellRun] = {}
        self._completed: dict[Slot, CellRun] = {}
        self._order: dict[str, int] = {}
        self._set_aside: set[str] = set()
        self._excused: set[str] = set()
        for run in earlier:
            if run.outcome == "completed":
                self._completed[self.take(run.serial, run.kind)] = run
        self._taken.clear()
        self._order.clear()

    @property
    def runs(self) -> list[CellRun]:
        """Each step's last outcome, cell by cell."""
        with self._lock:
            slots = sorted(self._runs, key=lambda slot: self._order[slot[0]])
            return [self._runs[slot] for slot in slots]

    @property
    def nothing_left(self) -> bool:
        """Whether every step so far has done its job, but for misread and rejected cells'."""
        rejected = {serial_key(run.serial) for run in self.runs if run.outcome == "rejected"}
        left = {serial_key(run.serial) for run in self.runs if not run.succeeded}
        return left <= self._excused | rejected

    def excuse_misread(self, serial: str) -> bool:
        """Whether a scanned serial was refused and never ran. It then leaves nothing to resume."""
        key = serial_key(serial)
        runs = [run for slot, run in self._runs.copy().items() if slot[0] == key]
        if any(run.outcome == "refused" for run in runs) and not any(run.run_id for run in runs):
            self._excused.add(key)
        return key in self._excused

    def enlist(self, serials: Iterable[str]) -> None:
        """List these cells in this order, whichever channel reaches its cell first."""
        with self._lock:
            for serial in serials:
                self._order.setdefault(serial_key(serial), len(self._order))

    def take(self, serial: str, kind: Kind) -> Slot:
        """The slot of the cell's next step of this kind."""
        self.enlist([serial])
        key = serial_key(serial)
        with self._lock:
            self._taken[key, kind] += 1
            return key, kind, self._taken[key, kind] - 1

    def completed(self, slot: Slot) -> CellRun | None:
        return self._completed.get(slot)

    def next_is_completed(self, serial: str, kind: Kind) -> bool:
        key = serial_key(serial)
        return (key, kind, self._taken[key, kind]) in self._completed

    def are_completed(self, serial: str, actions: Sequence[str]) -> bool:
        """Whether these next steps include a run, and all such are completed."""
        key = serial_key(serial)
        slots = [
            (key, kind, taken + number)
            for kind, taken in self.position(serial).items()
            for number in range(actions.count(kind))
        ]
        return bool(slots) and all(slot in self._completed for slot in slots)

    def has(self, slot: Slot) -> bool:
        return slot in self._runs

    def enter(self, slot: Slot, run: CellRun) -> None:
        with self._lock:
            self._runs[slot] = run
            if run.outcome == "completed":
                self._completed[slot] = run
            else:
                self._set_aside.add(slot[0])

    def set_aside(self, serial: str) -> None:
        self._set_aside.add(serial_key(serial))

    def is_set_aside(self, serial: str) -> bool:
        return serial_key(serial) in self._set_aside

    def position(self, serial: str) -> dict[Kind, int]:
        key = serial_key(serial)
        return {kind: self._taken[key, kind] for kind in KINDS}

    def rewind(self, serial: str, position: dict[Kind, int]) -> None:
        """Let a cell go through its steps again from there. Completed ones stay completed."""
        key = serial_key(serial)
        with self._lock:
            self._set_aside.discard(key)
            self._excused.discard(key)
            for kind, count in position.items():
                self._taken[key, kind] = count
