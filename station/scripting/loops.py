"""Taking cells through the same steps on several channels at once."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence

from station.jobs.job import POLL_S, reclaim_signals
from station.scripting.holders import Holders
from station.scripting.prompts import Dialogue, SessionEnded
from station.scripting.step_log import StepLog
from station.serials import serial_key
from station.traces.samples import Kind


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


class ScannedTray:
    """Hands out cells as the operator scans them. Scanning one again retries what it has left."""

    def __init__(self, dialogue: Dialogue, holders: Holders, log: StepLog) -> None:
        self._dialogue, self._holders, self._log = dialogue, holders, log
        self._starts: dict[str, dict[Kind, int]] = {}
        self._busy: dict[str, str] = {}
        self.finished = False

    def for_channel(self, channel: str) -> Iterator[str]:
        while self._holders.usable([channel]) and (serial := self._scan(channel)):
            yield serial
            del self._busy[serial_key(serial)]

    def _scan(self, channel: str) -> str | None:
        text = f"Channel {channel} is free. Put in the next cell and scan it, or type done."
        # A misread cell stays in this holder, so until a cell is under way no other channel asks.
        self._dialogue.keep_turn()
        while not self.finished:
            serial = self._dialogue.scan(text, channel, ("done",))
            if serial is None or serial == "done":
                self.finished = True
            elif where := self._busy.get(key := serial_key(serial)):
                self._dialogue.tell(f"{serial} is already on channel {where}. Check the cell.")
            else:
                self._busy[key] = channel
                start = self._starts.setdefault(key, self._log.position(serial))
                self._log.rewind(serial, start)
                self._holders.put(channel, serial)
                return serial
        return None
