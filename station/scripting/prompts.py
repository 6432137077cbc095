"""What a session asks its operator, whether at a terminal or on a page."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from typing import Literal, Protocol

from station.errors import InputError
from station.serials import clean_serial, serial_key


class SessionEnded(Exception):
    """The operator or a fault ended the session early. Its outputs are off and its runs kept."""


@dataclass(frozen=True)
class Question:
    """`choices` are the words that mean something as an answer.

    `confirm` takes any answer, `scan` a serial, `mount` the serial in question, and `fault` only
    one of its choices.
    """

    kind: Literal["confirm", "scan", "mount", "fault"]
    text: str
    channel: str | None = None
    serial: str | None = None
    choices: tuple[str, ...] = ()


class AboutStep(str):
    """A message that holds only until the step of the cell `serial` has ended."""

    serial: str

    @classmethod
    def of(cls, serial: str, text: str) -> AboutStep:
        message = cls(f"{serial}: {text}")
        message.serial = serial
        return message


class Prompter(Protocol):
    """The operator's side of a session. It is called from any thread, one question at a time."""

    def ask(self, question: Question, cancelled: threading.Event) -> str | None:
        """Wait for the answer. None if there will be none, or soon after `cancelled` is set."""

    def tell(self, message: str) -> None:
        """Show a message."""


class Dialogue:
    """Asks until the answer can be used. None means that nobody answered.

    A bare Enter never counts as a swapped cell or a finished tray: scanners send stray ones.
    """

    def __init__(self, prompter: Prompter, over: threading.Event) -> None:
        self.tell = prompter.tell
        self._prompter = prompter
        self._over = over
        self._turn = threading.RLock()
        self._keeper: threading.Thread | None = None

    def keep_turn(self) -> None:
        """Keep other channels' questions back, until this thread passes the turn."""
        if self._keeper is not threading.current_thread():
            self._turn.acquire()
            self._keeper = threading.current_thread()

    def pass_turn(self) -> None:
        if self._keeper is threading.current_thread():
            self._keeper = None
            self._turn.release()

    def confirm(self, text: str, channel: str | None) -> str | None:
        with self._turn:
            return self._ask(Question("confirm", text, channel))

    def scan(self, text: str, channel: str | None, choices: tuple[str, ...] = ()) -> str | None:
        """A serial, or one of the choices."""
        return self._insist(Question("scan", text, channel, None, choices))

    def mount(self, serial: str, channel: str) -> str | None:
        """`skip`, or anything else once the cell is there."""
        text = f"Put cell {serial} on channel {channel}, then scan it or type yes."
        return self._insist(Question("mount", text, channel, serial, ("yes", "skip")))

    def fault(self, serial: str, channel: str) -> str | None:
        text = f"Channel {channel} had a fault with cell {serial}. Remove the cause before a retry."
        return self._insist(Question("fault", text, channel, serial, ("retry", "continue", "stop")))

    def _insist(self, question: Question) -> str | None:
        with self._turn:
            while (answer := self._ask(question)) is not None:
                try:
                    return _understood(question, answer)
                except InputError as error:
                    self.tell(str(error))
        return None

    def _ask(self, question: Question) -> str | None:
        answer = None if self._over.is_set() else self._prompter.ask(question, self._over)
        return None if self._over.is_set() else answer


def _understood(question: Question, answer: str) -> str:
    if (word := answer.strip().lower()) in question.choices:
        return word
    if question.kind == "fault":
        raise InputError(f"Answer with one of: {', '.join(question.choices)}.")
    serial = clean_serial(answer)
    if question.serial is not None and serial_key(serial) != serial_key(question.serial):
        raise InputError(f"That is {serial}, not {question.serial}. Check the cell.")
    return serial
