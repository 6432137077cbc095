"""A SCPI conversation that stays in step: every reply answers the question just asked."""

from __future__ import annotations

import math
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import TypeVar

from drivers import wire_log
from drivers.connection import Connection, serial_port
from drivers.interfaces import Identity, InstrumentError, LinkError
from drivers.link_thread import LinkThread
from drivers.scpi import Setting, is_warning, parse_error, parse_identity
from drivers.transports import Framing, opener

T = TypeVar("T")

MAX_STALE_REPLIES = 20
# How long to wait on a query that the unit may not know, and so never answer.
DOUBTFUL_QUERY_S = 1.5
MAX_QUEUED_ERRORS = 100
SENDINGS = 3  # some units lose a command now and then


class Link:
    """Connects, and reads the identity without changing anything. Thread-safe.

    A timeout, an unreadable reply or an interrupt means that sync is lost. The call raises, and
    the next one reconnects and checks that the same instrument answers.
    """

    def __init__(
        self, connection: Connection, framing: Framing, error_query: str | None = "SYST:ERR?"
    ) -> None:
        self._connection = connection
        self._framing = replace(framing, pause_s=framing.pause_s / connection.clock_rate)
        self._error_query = error_query
        self._name = connection.resource
        self._lock = threading.RLock()
        self._thread: LinkThread | None = None
        self._identity_text = ""
        self._closed = self._is_another_unit = False
        self._within_s = math.inf
        self._lacked: set[str] = set()
        #: A sentence for each thing that the unit lacks, and that its driver does without.
        self.fallbacks: list[str] = []
        try:
            self._open_transport = opener(connection, self._framing)
        except Exception as error:
            raise self.error(
                f"cannot load the VISA library {connection.visa_library!r} ({error}). "
                "Install it, or leave `visa_library` out of the bench file."
            ) from error
        with self._in_step():
            self.identity: Identity = parse_identity(self._identity_text, framing.model)
        self._name = f"{self.identity.model} at {connection.resource}"

    def error(self, problem: str) -> InstrumentError:
        """An error that says which instrument it is about."""
        return InstrumentError(f"{self._name}: {problem}")

    def fall_back(self, sentence: str) -> None:
        """Note, once, something that the driver does without."""
        if (text := f"The {self.identity.model} {sentence}") not in self.fallbacks:
            self.fallbacks.append(text)

    def hurried(self) -> AbstractContextManager[None]:
        """Wait half as long for each reply, or 1 s, so that there is time left to ask again."""
        return self._within(max(self._connection.timeout_s / 2, 1 / self._connection.clock_rate, 1))

    @contextmanager
    def _within(self, seconds: float) -> Iterator[None]:
        with self._lock:
            usual_s, self._within_s = self._within_s, seconds
            try:
                yield
            finally:
                self._within_s = usual_s

    @contextmanager
    def closing_on_error(self) -> Iterator[None]:
        """For a driver's constructor, whose caller has nothing to close if it fails."""
        try:
            yield
        except BaseException:
            self.close()
            raise

    def require_model(self, pattern: str, wanted: str) -> None:
        """Refuse an instrument that a driver was not written for, before anything is changed."""
        if not re.search(pattern, self.identity.model, re.IGNORECASE):
            self.close()
            raise self.error(
                f"this is a {self.identity}, not {wanted}. "
                "Correct `driver` or `resource` in the bench file."
            )

    def send(self, *commands: str) -> None:
        """Send commands, each as its own message, unchecked."""
        with self._in_step() as thread:
            self._exchange(thread, commands, read=False)

    def send_blind(self, *commands: str) -> None:
        """Try a new connection with no check of identity: a mute instrument may still listen.

        Nothing is sent once another instrument has been seen at the address.
        """
        with self.hurried(), suppress(InstrumentError):
            if not (self._closed or self._is_another_unit):
                self._drop()
                with closing(self._new_thread()) as thread:
                    self._exchange(thread, commands, read=False)

    def query(self, query: str, parse: Callable[[str], T], *, after: Sequence[str] = ()) -> T:
        """Ask, after sending any commands, and parse the reply."""
        with self._in_step() as thread:
            reply = self._exchange(thread, [*after, query], read=True)
            for _ in range(MAX_STALE_REPLIES):
                if reply == self._identity_text:  # an earlier client asked too, and never read it
                    reply = self._exchange(thread, [], read=True)
            try:
                if not reply:
                    raise ValueError("it is empty")
                return parse(reply)
            except ValueError as error:
                raise self._lost(f"bad reply {reply[:80]!r} to {query}: {error}.") from None

    def ask(self, query: str, parse: Callable[[str], T]) -> T | None:
        """A query that the unit may not know. None if it gives no answer that can be read."""
        with self._lock:
            with self._within(DOUBTFUL_QUERY_S), suppress(LinkError):
                return self.query(query, parse)
            self.errors()
        return None

    def read(self, query: str, parse: Callable[[str], T]) -> T:
        """Take a reading, then check the error queue.

        One reading looks like the next, so only a question of another kind between them can show
        that a stray reply has put every answer one behind.
        """
        with self._lock:
            reading = self.query(query, parse)
            if errors := self.errors():
                raise self.error(f"it reports an error after {query}: {'; '.join(errors[:3])}.")
        return reading

    def apply(self, settings: Sequence[Setting], wrap: Callable[[str], str] = str) -> None:
        """Send the settings at once, in order. Then check the error queue and read each back.

        Where they go as one message, `wrap` may put other commands around it.
        """
        commands = [setting.command for setting in settings if setting.command]
        if self._framing.compound and commands:
            commands = [wrap(";".join(":" + command.lstrip(":") for command in commands))]
        with self._lock:
            self.run(*commands)
            self.verify(list({setting.query: setting for setting in settings}.values()))

    def configure(self, *settings: Setting) -> None:
        """Apply the settings one by one, and name in one error all that were not taken."""
        problems = []
        for setting in settings:
            if setting.without is not None:
                self._try(setting)
                continue
            try:
                self.apply([setting])
            except LinkError:
                raise
            except InstrumentError as error:
                problems.append(str(error).removeprefix(f"{self._name}: "))
        if problems:
            raise self.error(" ".join(problems))

    def insist(self, *settings: Setting) -> None:
        """Configure, and send the settings again if one of them was not taken."""
        for sending in range(1, SENDINGS + 1):
            try:
                with self.hurried():
                    self.configure(*settings)
                break
            except InstrumentError as error:
                if isinstance(error, LinkError) or sending == SENDINGS:
                    raise

    def takes(self, setting: Setting) -> bool:
        """Apply a setting that the unit may not have, and say whether it is in force.

        It is tried twice, so that one lost message does not decide.
        """
        return any(
            not self.errors(after=[setting.command]) and self.ask(setting.query, setting.is_met_by)
            for _ in range(2)
        )

    def _try(self, setting: Setting) -> None:
        if setting.query not in self._lacked and not self.takes(setting):
            self._lacked.add(setting.query)
            if setting.without:
                self.fall_back(f"does not take `{setting.command}`. {setting.without}")

    def verify(self, settings: Sequence[Setting]) -> None:
        """Read settings back, apart from their commands: a Keysight would give the old value."""
        for setting in (each for each in settings if each.query not in self._lacked):
            met, reply = self.query(setting.query, lambda text: (setting.is_met_by(text), text))  # noqa: B023
            if not met:
                unmet = f"`{setting.command}` is not in force: " if setting.command else ""
                problem = f"{unmet}{setting.query} gives {reply!r}. {setting.advice}"
                raise self.error(problem.strip())

    def run(self, *commands: str) -> None:
        """Send commands and require an empty error queue."""
        if errors := self.errors(after=commands):
            raise self.error(f"`{'; '.join(commands)}` was refused: {'; '.join(errors[:3])}.")

    def errors(self, *, after: Sequence[str] = ()) -> list[str]:
        """Empty the error queue, after sending any commands."""
        if self._error_query is None:
            self.send(*after)
            return []
        errors: list[str] = []
        with self._lock:
            while entry := self.query(self._error_query, parse_error, after=after):
                errors.append(entry)
                after = ()
                if len(errors) > MAX_QUEUED_ERRORS:
                    raise self.error(f"its error queue never empties: {entry}.")
        return [entry for entry in errors if not is_warning(entry)]

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._drop()

    @contextmanager
    def _in_step(self) -> Iterator[LinkThread]:
        with self._lock:
            if self._closed:
                raise self.error("the link is closed.")
            try:
                if self._thread is None:
                    self._thread = self._new_thread()
                    self._identify(self._thread)
                yield self._thread
            except BaseException:
                self._drop()
                raise

    def _lost(self, problem: str) -> LinkError:
        return LinkError(f"{self._name}: {problem}")

    def _new_thread(self) -> LinkThread:
        return LinkThread(self._open_transport, self._framing, self._connection.timeout_s)

    def _drop(self) -> None:
        thread, self._thread = self._thread, None
        if thread is not None:
            thread.close()

    def _identify(self, thread: LinkThread) -> None:
        """Ask for the identity and read up to it: on RS-232, late replies survive reconnecting."""
        is_serial = serial_port(self._connection.resource) is not None
        messages = [*(self._framing.serial_greeting if is_serial else ()), "*IDN?"]
        known, reply = self._identity_text, None
        for _ in range(1 + MAX_STALE_REPLIES):
            try:
                reply = self._exchange(thread, messages, read=True)
            except LinkError:
                if not reply:
                    raise
                break
            messages = []
            if known and reply.endswith(known):
                self._is_another_unit = False
                return
            with suppress(ValueError):
                found = parse_identity(reply, self._framing.model)
                if known:
                    self._is_another_unit = True
                    raise self.error(f"another instrument now answers at its address: {found}.")
                self._identity_text = reply
                return
        raise self._lost(f"it answers *IDN? with {(reply or '')[:80]!r}. {self._advice()}")

    def _exchange(self, thread: LinkThread, messages: Sequence[str], *, read: bool) -> str:
        """Messages are logged after the event, so that a slow disk cannot delay a setpoint."""
        sent_at = datetime.now(UTC)
        reply = problem = None
        try:
            reply = thread.exchange(messages, read=read, within_s=self._within_s)
            return reply
        except Exception as error:
            advice = self._advice()
            if isinstance(error, TimeoutError):
                last = messages[-1] if messages else "*IDN?"
                waited_s = min(self._connection.timeout_s, self._within_s)
                problem = f"{wire_log.NO_ANSWER} to {last} within {waited_s:g} s"
                if arrived := thread.unfinished:
                    problem += f": only {arrived[:80]!r} came, with no line end"
                    advice = "Set its replies to end in LF, or `line_end` in its command file."
                    advice += " If the text is garbled, check the baud rate and parity."
            else:
                problem = f"the link failed ({' '.join(str(error).split()) or repr(error)})"
            raise self._lost(f"{problem}. {advice}") from error
        finally:
            wire_log.add(self._connection, sent_at, messages, reply if read else None, problem)

    def _advice(self) -> str:
        if serial_port(self._connection.resource) is None:
            return "Check its power, cable and address, and that no other program is using it."
        return (
            "Check its power, the port, the baud rate and parity, that the cable is a full "
            "null-modem one, and that no other program is using the port."
        )
