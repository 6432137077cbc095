"""What `station doctor` finds on one channel."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from drivers import InstrumentError
from station.errors import InputError, StationFault

Severity = Literal["ok", "warning", "problem", "skipped"]


@dataclass(frozen=True)
class Finding:
    """The outcome of one check. The message of a warning or a problem gives the fix."""

    channel: str
    instrument: str
    check: str
    status: Severity
    message: str


class Findings:
    """Collects a channel's findings, in `found`."""

    def __init__(self, channel: str) -> None:
        self.channel = channel
        self.found: list[Finding] = []

    def note(self, instrument: str, check: str, message: str, status: Severity = "ok") -> None:
        self.found.append(Finding(self.channel, instrument, check, status, message))

    @contextmanager
    def checking(self, instrument: str, check: str) -> Iterator[None]:
        """A failure inside becomes a problem, and the next check goes ahead."""
        try:
            yield
        except (InstrumentError, StationFault, InputError) as error:
            self.note(instrument, check, str(error), "problem")
