"""A session's questions on standard error, and their answers from standard input."""

from __future__ import annotations

import queue
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TextIO

from station.jobs.job import POLL_S
from station.scripting.prompts import Question
from station.text import printable


class TerminalPrompter:
    """Takes typed, scanned or piped lines."""

    def __init__(self) -> None:
        self._open = ""
        self._writing = threading.Lock()

    def ask(self, question: Question, cancelled: threading.Event) -> str | None:
        if sys.stdin is None:
            return None
        lines = _lines(sys.stdin)
        typed = sys.stdin.isatty()
        if typed:
            lines.drop_early_ones()
        hint = "Enter" if question.kind == "confirm" else "/".join(question.choices)
        with self._writing:
            self._open = f"{question.text} [{hint}] " if hint else f"{question.text} "
            _write(self._open)
        answer = lines.next(cancelled)
        with self._writing:
            self._open = ""
            if answer is None or not typed:
                _write(f"{answer or ''}\n")
        return answer

    def tell(self, message: str) -> None:
        with self.interrupting():
            _write(f"{message}\n")

    @contextmanager
    def interrupting(self) -> Iterator[None]:
        """Print on a fresh line, and then show an open question again."""
        with self._writing:
            _write("\n" if self._open else "")
            yield
            _write(self._open)


def _write(text: str) -> None:
    print(printable(text), end="", file=sys.stderr, flush=True)


class _Lines:
    """Reads on a thread, since a read cannot be cancelled and a question can."""

    def __init__(self, stream: TextIO) -> None:
        self._lines: queue.Queue[str] = queue.Queue(maxsize=100)
        self._ended = threading.Event()
        threading.Thread(target=self._read, args=(stream,), name="stdin", daemon=True).start()
        if stream.isatty():
            self._ended.wait(POLL_S)  # for what was typed before the first question

    def drop_early_ones(self) -> None:
        """What was typed before a question was shown is no answer to it."""
        while not self._lines.empty():
            self._lines.get()

    def next(self, cancelled: threading.Event) -> str | None:
        while not cancelled.is_set():
            ended = self._ended.is_set()
            try:
                return self._lines.get(block=not ended, timeout=POLL_S)
            except queue.Empty:
                if ended:
                    break
        return None

    def _read(self, stream: TextIO) -> None:
        # Below the buffer: a thread that waits in one holds a lock that Python needs to exit.
        raw = getattr(getattr(stream, "buffer", None), "raw", None)
        try:
            while line := (raw or stream).readline(10_000):
                text = line.decode(stream.encoding, "replace") if isinstance(line, bytes) else line
                self._lines.put(text.rstrip("\r\n"))
        except (OSError, ValueError):
            pass  # a closed console is the end of input
        finally:
            self._ended.set()


_lines = cache(_Lines)
