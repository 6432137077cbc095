"""Taking cells through the same steps on several channels at once."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from itertools import chain

from station.jobs.job import POLL_S, reclaim_signals
from station.scripting.holders import CellQueue
from station.scripting.prompts import SessionEnded
from station.scripting.step_runner import StepRunner
from station.serials import serial_key

# Deals with those of a loop's cells that were finished before a resume, and gives the others.
Sift = Callable[[list[str]], list[str]]


def on_each_channel(
    channels: Sequence[str], work: Callable[[str], None], end: Callable[[str], None]
) -> None:
    """Do the work for each channel on a thread, and wait for all. Errors come out here."""
    errors: list[BaseException] = []

    def lane(channel: str) -> None:
        try:
            work(channel)
        except SessionEnded:
            pass
        except BaseException as error:
            errors.append(error)
            end(f"{type(error).__name__}: {error}")

    threads = [threading.Thread(target=lane, args=(name,), daemon=True) for name in channels]
    for thread in threads:
        thread.start()
    for thread in threads:
        while thread.is_alive():
            reclaim_signals()
            thread.join(POLL_S)
    if errors:
        raise errors[0]


class ScannedCells:
    """Hands out cells as the operator scans them. Scanning one again retries what it has left.

    After a resume, the cells that were cut off come first, and each is asked for by name.
    """

    def __init__(self, runner: StepRunner, channels: Sequence[str], sift: Sift) -> None:
        self._runner, ledger = runner, runner.ledger
        self._place = next(ledger.scans)
        self._closed = ledger.went_past(self._place)
        earlier = ledger.scanned(self._place)
        self._starts = {serial_key(each): runner.log.position(each) for each in earlier}
        left = [serial for serial in sift(earlier) if ledger.still_has(serial)]
        self._left = CellQueue(runner.holders, left, channels)
        self._busy = set(map(serial_key, left))
        # Now, since a free channel's question would keep these back until it was answered.
        for channel, serial in self._left.first_cells().items():
            runner.mount(serial, channel, certain=False)

    @property
    def finished(self) -> bool:
        return self._closed and self._left.finished

    def for_channel(self, channel: str) -> Iterator[str]:
        rack, log = self._runner.rack, self._runner.log
        for serial in chain(self._left.for_channel(channel), iter(lambda: self._scan(channel), "")):
            yield serial
            self._busy.remove(serial_key(serial))
            if log.excuse_misread(serial) and rack[channel].job is None:
                rack.vacate(channel)

    def _scan(self, channel: str) -> str:
        """The next cell for this channel, or nothing if there is to be none."""
        runner, dialogue = self._runner, self._runner.dialogue
        if not runner.holders.usable([channel]):
            return ""
        text = f"Channel {channel} is free. Put in the next cell and scan it, or type done."
        # A misread cell stays in this holder, so until a cell is under way no other channel asks.
        dialogue.keep_turn()
        while not self._closed:
            serial = dialogue.scan(text, channel, ("done",))
            if serial is None or serial == "done":
                self._closed = True
            elif (key := serial_key(serial)) in self._busy:
                where = runner.rack.where(serial)
                state = f"is already on channel {where}" if where else "will be asked for by name"
                dialogue.tell(f"{serial} {state}. Check the cell.")
            else:
                self._busy.add(key)
                runner.log.rewind(serial, self._starts.setdefault(key, runner.log.position(serial)))
                runner.ledger.note_scan(self._place, serial)
                runner.holders.put(channel, serial, runner.ledger.begin())
                return serial
        return ""
