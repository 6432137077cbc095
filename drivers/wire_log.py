"""The wire log, a text file of every message and reply, and playing one back.

A line is a UTC time, a resource, and then `> message`, `< 'reply'` or `! problem`.
"""

from __future__ import annotations

import ast
import re
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from drivers.connection import Connection

NO_ANSWER = "no answer"
_REPLY = re.compile(r"""'([^'\\]|\\.)*'|"([^"\\]|\\.)*\"""")


def add(
    connection: Connection,
    sent_at: datetime,
    messages: Sequence[str],
    reply: str | None,
    problem: str | None,
) -> None:
    """Add one exchange to the connection's wire log, if it has one."""
    if connection.wire_log is None:
        return
    lines = [(sent_at, f"> {message}") for message in messages]
    if problem is not None or reply is not None:
        lines.append((datetime.now(UTC), f"! {problem}" if problem else f"< {reply!r}"))
    text = "".join(
        f"{at:%Y-%m-%dT%H:%M:%S.%f}Z {connection.resource} {line}\n" for at, line in lines
    )
    # A full disk must not stand between the station and switching off.
    with suppress(OSError), Path(connection.wire_log).open("a", encoding="utf-8") as log:
        log.write(text)


class ReplayTransport:
    """Answers as one instrument did in a wire log, while the driver says what it said then."""

    def __init__(self, path: str, resource: str) -> None:
        line = re.compile(rf"\S+Z {re.escape(resource)} ([<>!]) (.*)")
        with Path(path).open(encoding="utf-8-sig", errors="replace") as log:
            matches = (line.fullmatch(text.rstrip()) for text in log)
            self._entries = deque((match[1], match[2]) for match in matches if match)

    def write(self, data: bytes) -> None:
        message = data.decode("ascii").strip()
        if (due := self._peek()) != (">", message):
            raise OSError(f"the recording has {due[1]} where the driver now sends {message}")
        self._entries.popleft()
        self._fail_as_recorded()

    def read_line(self, within_s: float) -> bytes:
        self._fail_as_recorded()
        mark, text = self._peek()
        if mark == "<" and _REPLY.fullmatch(text):
            with suppress(SyntaxError, ValueError):
                reply: str = ast.literal_eval(text)
                self._entries.popleft()
                return reply.encode("ascii", "backslashreplace")
        raise OSError(f"the recording has {text} where the driver now waits for a reply")

    def close(self) -> None:
        """The next connection goes on from the same place."""

    def _peek(self) -> tuple[str, str]:
        return self._entries[0] if self._entries else ("", "ended")

    def _fail_as_recorded(self) -> None:
        if self._peek()[0] == "!":
            problem = self._entries.popleft()[1]
            raise TimeoutError if problem.startswith(NO_ANSWER) else OSError(problem)
