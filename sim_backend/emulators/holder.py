"""The cell in its holder: what it is put through as time passes."""

from __future__ import annotations

import math
import threading
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import astuple, dataclass, replace
from statistics import fmean
from typing import Protocol

from drivers import Clock
from sim_backend.emulators.faults import Faults
from sim_backend.terminals import OPEN_CIRCUIT, Cell, CellError, CellState, Drive

# Protections and extremes are looked at this often while the source drives the cell.
WATCH_PERIOD_S = 0.5
# Solving blocks every thread, so it waits until a burst of commands is over (host time).
MAX_BACKLOG_S = 0.1
IDLE_A = 0.01
ROOM_C = 25.0


class CellDriver(Protocol):
    """What drives the cell: one source, or a supply and a load together."""

    @property
    def is_live(self) -> bool: ...

    def drive(self) -> Drive: ...

    def protect(self, seen: CellState) -> bool: ...

    def next_event_s(self) -> float: ...


@dataclass
class History:
    """What one cell has been through."""

    charge_ah: float = 0.0
    min_voltage_v: float = math.inf
    max_voltage_v: float = -math.inf
    min_current_a: float = 0.0
    max_current_a: float = 0.0
    max_temperature_c: float = -math.inf
    ruined: bool = False

    def add(self, state: CellState) -> None:
        self.min_voltage_v = min(self.min_voltage_v, state.voltage_v)
        self.max_voltage_v = max(self.max_voltage_v, state.voltage_v)
        self.min_current_a = min(self.min_current_a, state.current_a)
        self.max_current_a = max(self.max_current_a, state.current_a)
        self.max_temperature_c = max(self.max_temperature_c, state.temperature_c)


@dataclass
class _Spell:
    """A time under one drive that the cell has yet to be stepped through."""

    drive: Drive
    duration_s: float
    begun: bool = False


class Holder:
    """Joins a cell, a source and meters. Hold `lock`, and `catch_up`, before anything else.

    Nothing runs in the background. Timed events and the cell are brought up to date on demand,
    each at its own time, so the outcome does not depend on how often anybody looks.
    """

    source: CellDriver

    def __init__(self, cell: Cell, clock: Clock, speed: float, variants: Collection[str]) -> None:
        self.variants = variants
        self.lock = threading.Lock()
        self.closed = threading.Event()
        self.clock, self.speed = clock, speed
        self.now_s = self.cell_time_s = self.changed_at_s = clock.now()
        self.faults = Faults(speed, self.now_s)
        self.event_runners: list[Callable[[], None]] = []  # one for each instrument
        self._backlog = deque([_Spell(OPEN_CIRCUIT, 0.0)])
        self.changes: deque[tuple[float, float, float]] = deque(maxlen=1000)
        self._before: deque[tuple[float, CellState]] = deque(maxlen=8)  # the last changes of drive
        self._put_in(cell)

    def insert(self, cell: Cell) -> None:
        self.cell_state()
        self._put_in(cell)
        self._backlog[0].begun = False

    def _put_in(self, cell: Cell) -> None:
        self._cell, self.history = cell, History()
        self._failed_under: Drive | None = None
        self._state = cell.step(OPEN_CIRCUIT, 0.0)
        self.history.add(self._state)

    def catch_up(self) -> None:
        """Run to the clock's time."""
        end_s = self.clock.now()
        while True:
            for run_events in self.event_runners:
                run_events()
            if self.now_s >= end_s:
                return
            due_s = min(self.source.next_event_s(), self.faults.next_change_s(), end_s)
            self._note_drive()
            self._backlog[-1].duration_s += due_s - self.now_s
            self.now_s = self.faults.now_s = due_s
            if sum(spell.duration_s for spell in self._backlog) > MAX_BACKLOG_S * self.speed:
                self._work_off()

    def wait(self, duration_s: float) -> None:
        """Let this much of the rig's time pass, with the lock free meanwhile."""
        end_s = self.now_s + duration_s
        self.lock.release()
        try:
            while self.clock.now() < end_s and not self.closed.is_set():
                self.clock.sleep_until(min(end_s, self.clock.now() + 0.1 * self.speed))
        finally:
            self.lock.acquire()
        self.catch_up()

    def cell_state(self) -> CellState:
        """What the cell itself sees now."""
        self._note_drive()
        self._work_off()
        return self._state

    def terminals(self) -> CellState:
        """What instruments see at the holder now, whichever way round the cell is, if it is in."""
        return self._at_terminals(self.cell_state())

    def mean_terminals(self, from_s: float, to_s: float) -> CellState:
        """Their mean over a short time just past, in which the drive may have changed."""
        now = self.terminals()
        states = [
            next((self._at_terminals(was) for at_s, was in self._before if at_s > time_s), now)
            for time_s in (from_s + (to_s - from_s) * (part + 0.5) / 10 for part in range(10))
        ]
        return CellState(*map(fmean, zip(*map(astuple, states), strict=True)))

    def _at_terminals(self, state: CellState) -> CellState:
        if self.faults.standing("missing_cell"):
            drive = self.source.drive()
            return CellState(0.0, drive.voltage_v if drive.max_current_a > 0 else 0.0, ROOM_C)
        if self.faults.standing("reversed_cell"):
            return CellState(-state.current_a, -state.voltage_v, state.temperature_c)
        return state

    def _note_drive(self) -> None:
        drive = self.source.drive()
        if self.faults.standing("missing_cell"):
            drive = OPEN_CIRCUIT
        elif self.faults.standing("reversed_cell"):
            drive = drive.reversed()
        if weak := self.faults.standing("weak_source"):
            low_a, high_a = weak.size * drive.min_current_a, weak.size * drive.max_current_a
            drive = replace(drive, min_current_a=low_a, max_current_a=high_a)
        # A current source at zero has a wide limit one way, to clamp the voltage with.
        pushed_a = drive.clip(math.copysign(math.inf, drive.voltage_v - self._state.voltage_v))
        if (hot := self.faults.standing("overheat")) and abs(pushed_a) > IDLE_A:
            drive = replace(drive, heat_w=hot.size)
        if drive != self._backlog[-1].drive:
            self._backlog.append(_Spell(drive, 0.0))
            self.changed_at_s = self.now_s

    def _work_off(self) -> None:
        """Step the cell to the present, letting the source's protections act on the way."""
        while True:
            spell, over = self._backlog[0], len(self._backlog) > 1
            if over and spell.duration_s <= 0:
                self._backlog.popleft()
                continue
            brief = over and spell.duration_s <= WATCH_PERIOD_S
            if not (spell.begun or brief):
                step_s = 0.0  # the instant after a change is often an extreme
            elif spell.drive == OPEN_CIRCUIT:
                step_s = spell.duration_s
            else:
                step_s = min(spell.duration_s, WATCH_PERIOD_S)
            self._step(spell, step_s, last=brief)
            if self.source.protect(self._at_terminals(self._state)):
                left_s = sum(spell.duration_s for spell in self._backlog)
                self._note_drive()
                self._backlog = deque([_Spell(self._backlog[-1].drive, left_s)])
                self.changed_at_s = self.now_s - left_s
            elif not over and spell.duration_s <= 0:
                return

    def _step(self, spell: _Spell, step_s: float, *, last: bool) -> None:
        before, drive = self._state, spell.drive
        if drive != self._failed_under:
            try:
                self._state, self._failed_under = self._cell.step(drive, step_s, last=last), None
            except CellError:
                # The cell keeps its last voltage, and the instruments carry on.
                self._state = replace(before, current_a=drive.clip(before.current_a))
                self._failed_under, self.history.ruined = drive, True
        if not spell.begun:
            self._before.append((self.cell_time_s, before))
            self.changes.append((self.cell_time_s, self._state.current_a, self._state.voltage_v))
        first_a = before.current_a if spell.begun else self._state.current_a
        self.history.charge_ah += (first_a + self._state.current_a) / 2 * step_s / 3600
        self.history.add(self._state)
        self.cell_time_s += step_s
        spell.duration_s -= step_s
        spell.begun = True
