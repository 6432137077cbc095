"""Which cells a session knows to be in place, and which channels it can still trust."""

from __future__ import annotations

import math
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence

from station.jobs.cell_run import CellRun
from station.jobs.rack import Rack
from station.serials import serial_key

FAULTS_IN_A_ROW = 2


class Holders:
    """The cell that the session has seen put in each holder, and each channel's recent faults.

    A channel that fails with two cells in a row is retired, or it would spoil the whole tray.
    `home` gives the channel on which a cell's reference was taken, where its tests are most exact.
    """

    def __init__(self, rack: Rack, resumed: bool, home: Callable[[str], str | None]) -> None:
        self.home = home
        self._rack, self._resumed = rack, resumed
        self._channels = tuple(channel for channel, _ in rack.items())
        self._lock = threading.Lock()
        self._cells: dict[str, str | None] = {}
        self._faults: Counter[str] = Counter()

    def usable(self, among: Sequence[str] | None = None) -> list[str]:
        return [name for name in among or self._channels if self._faults[name] < FAULTS_IN_A_ROW]

    def channel_for(self, serial: str) -> str | None:
        """The usable channel that has the cell, or else its reference's, or else the first."""
        usable = self.usable()
        if held := [name for name in usable if self.may_hold(name, serial)]:
            return held[0]
        return home if (home := self.home(serial)) in usable else next(iter(usable), None)

    def may_hold(self, channel: str, serial: str) -> bool:
        """Whether the cell is there, or was before a resume. Only the operator knows if still."""
        key = serial_key(serial)
        with self._lock:
            if channel in self._cells or key in self._cells.values():
                return self._cells.get(channel) == key
            return self._resumed and self._rack[channel].is_cell(serial)

    def holds(self, channel: str, serial: str) -> bool:
        return self._cells.get(channel) == serial_key(serial)

    def would_be_first(self, channel: str, serial: str) -> bool:
        """Whether the cell can have been on this channel since before the session."""
        with self._lock:
            return channel not in self._cells and serial_key(serial) not in self._cells.values()

    def put(self, channel: str, serial: str, session: str) -> None:
        key = serial_key(serial)
        with self._lock:
            for name, held in self._cells.items():
                if held == key:
                    self._cells[name] = None
            self._cells[channel] = key
        self._rack.put(channel, serial, session=session)
        self._rack.save()

    def note(self, channel: str, run: CellRun) -> bool:
        """Count how a cell's step ended there. True if that retires the channel."""
        if not run.output_confirmed_off:
            self._faults[channel] = FAULTS_IN_A_ROW
        elif run.outcome in ("fault", "refused", "rejected"):
            self._faults[channel] += 1
        elif run.outcome == "completed":
            self._faults[channel] = 0
        return not self.usable([channel])


class CellQueue:
    """A list of cells, handed out in order as channels come free.

    A cell already in a holder stays there. Others wait for the channel of their reference, up to
    that channel's fair share of the list.
    """

    def __init__(self, holders: Holders, serials: Sequence[str], channels: Sequence[str]) -> None:
        self._holders = holders
        self._own: dict[str, deque[str]] = {channel: deque() for channel in channels}
        self._shared: deque[str] = deque()
        held = {s: c for c in channels for s in serials if holders.may_hold(c, s)}
        for serial, channel in held.items():
            self._own[channel].append(serial)
        share = math.ceil(len(serials) / max(len(channels), 1))
        for serial in (each for each in serials if each not in held):
            own = self._own.get(holders.home(serial) or "")
            (own if own is not None and len(own) < share else self._shared).append(serial)
        for own in self._own.values():
            if self._shared and not own:
                own.append(self._shared.popleft())

    @property
    def finished(self) -> bool:
        return not (self._shared or any(self._own.values()))

    def first_cells(self) -> dict[str, str]:
        return {channel: own[0] for channel, own in self._own.items() if own}

    def for_channel(self, channel: str) -> Iterator[str]:
        own = self._own[channel]
        while self._holders.usable([channel]):
            try:
                serial = (own or self._shared).popleft()
            except IndexError:
                return
            yield serial
        self._shared.extend(own)
        own.clear()
