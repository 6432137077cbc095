"""A SCPI conversation that stays in step: every reply answers the question just asked."""

from __future__ import annotations

import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import TypeVar

from drivers.connection import Connection, serial_port
from drivers.interfaces import Identity, InstrumentError, LinkError
from drivers.link_thread import Session
from drivers.scpi import Setting, parse_error, parse_identity
from drivers.transports import Framing, opener

T = TypeVar("T")

MAX_STALE_REPLIES = 3
MAX_QUEUED_ERRORS = 100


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
        self._session: Session | None = None
        self._identity_text = ""
        self._closed = self._is_another_unit = False
        try:
            self._open_transport = opener(connection, self._framing)
        except Exception as error:
            raise self.error(
                f"cannot load the VISA library {connection.visa_library!r} ({error}). "
                "Install it, or leave `visa_library` out of the bench file."
            ) from error
        with self._in_step():
            self.identity: Identity = parse_identity(self._identity_text)
        self._name = f"{self.identity.model} at {connection.resource}"

    def error(self, problem: str) -> InstrumentError:
        """An error that says which instrument it is about."""
        return InstrumentError(f"{self._name}: {problem}")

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
        with self._in_step() as session:
            self._exchange(session, commands, read=False)

    def send_blind(self, *commands: str) -> None:
        """Try a new connection with no check of identity: a mute instrument may still listen.

        Nothing is sent once another instrument has been seen at the address.
        """
        with self._lock, suppress(InstrumentError):
            if not (self._closed or self._is_another_unit):
                self._drop()
                with closing(self._new_session()) as session:
                    self._exchange(session, commands, read=False)

    def query(self, query: str, parse: Callable[[str], T], *, after: Sequence[str] = ()) -> T:
        """Ask, after sending any commands, and parse the reply."""
        with self._in_step() as session:
            reply = self._exchange(session, [*after, query], read=True)
            try:
                if not reply:
                    raise ValueError("it is empty")
                return parse(reply)
            except ValueError as error:
                raise self._lost(f"bad reply {reply[:80]!r} to {query}: {error}.") from None

    def read(self, query: str, parse: Callable[[str], T], *, after: Sequence[str] = ()) -> T:
        """Take a reading, then check the error queue.

        One reading looks like the next, so only a question of another kind between them can show
        that a stray reply has put every answer one behind.
        """
        with self._lock:
            reading = self.query(query, parse, after=after)
            if errors := self.errors():
                raise self.error(f"it reports an error after {query}: {'; '.join(errors[:3])}.")
        return reading

    def apply(self, settings: Sequence[Setting]) -> None:
        """Send the settings at once, in order. Then check the error queue and read each back."""
        commands = [setting.command for setting in settings]
        if self._framing.compound and commands:
            commands = [";".join(":" + command.lstrip(":") for command in commands)]
        with self._lock:
            self.run(*commands)
            self.verify(list({setting.query: setting for setting in settings}.values()))

    def configure(self, *settings: Setting) -> None:
        """Apply the settings one by one, so that a refusal names its command."""
        for setting in settings:
            self.apply([setting])

    def verify(self, settings: Sequence[Setting]) -> None:
        """Read settings back, apart from their commands: a Keysight would give the old value."""
        for setting in settings:
            met, reply = self.query(setting.query, lambda text: (setting.is_met_by(text), text))  # noqa: B023
            if not met:
                raise self.error(
                    f"`{setting.command}` is not in force: {setting.query} gives {reply!r}."
                )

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
        return errors

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._drop()

    @contextmanager
    def _in_step(self) -> Iterator[Session]:
        with self._lock:
            if self._closed:
                raise self.error("the link is closed.")
            try:
                if self._session is None:
                    self._session = self._new_session()
                    self._identify(self._session)
                yield self._session
            except BaseException:
                self._drop()
                raise

    def _lost(self, problem: str) -> LinkError:
        return LinkError(f"{self._name}: {problem}")

    def _new_session(self) -> Session:
        return Session(self._open_transport, self._framing, self._connection.timeout_s)

    def _drop(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            session.close()

    def _identify(self, session: Session) -> None:
        """Ask for the identity and read up to it: on RS-232, late replies survive reconnecting."""
        is_serial = serial_port(self._connection.resource) is not None
        messages = [*(self._framing.serial_greeting if is_serial else ()), "*IDN?"]
        known = self._identity_text
        for _ in range(1 + MAX_STALE_REPLIES):
            reply = self._exchange(session, messages, read=True)
            messages = []
            if known and reply.endswith(known):
                self._is_another_unit = False
                return
            with suppress(ValueError):
                found = parse_identity(reply)
                if known:
                    self._is_another_unit = True
                    raise self.error(f"another instrument now answers at its address: {found}.")
                self._identity_text = reply
                return
        raise self._lost(f"it answers *IDN? with {reply[:80]!r}. {self._advice()}")

    def _exchange(self, session: Session, messages: Sequence[str], *, read: bool) -> str:
        """Messages are logged after the event, so that a slow disk cannot delay a setpoint."""
        sent_at = datetime.now(UTC)
        outcome = ""
        try:
            reply = session.exchange(messages, read=read)
            outcome = f"< {reply!r}" if read else ""
            return reply
        except Exception as error:
            if isinstance(error, TimeoutError):
                last = messages[-1] if messages else "*IDN?"
                problem = f"no answer to {last} within {self._connection.timeout_s:g} s"
            else:
                problem = f"the link failed ({' '.join(str(error).split()) or repr(error)})"
            outcome = f"! {problem}"
            raise self._lost(f"{problem}. {self._advice()}") from error
        finally:
            self._log(sent_at, messages, outcome)

    def _advice(self) -> str:
        if serial_port(self._connection.resource) is None:
            return "Check its power, cable and address, and that no other program is using it."
        return (
            "Check its power, the port, the baud rate and parity, that the cable is a full "
            "null-modem one, and that no other program is using the port."
        )

    def _log(self, sent_at: datetime, messages: Sequence[str], outcome: str) -> None:
        if (path := self._connection.wire_log) is None:
            return
        lines = [(sent_at, f"> {message}") for message in messages]
        lines += [(datetime.now(UTC), outcome)] if outcome else []
        resource = self._connection.resource
        text = "".join(f"{at:%Y-%m-%dT%H:%M:%S.%f}Z {resource} {line}\n" for at, line in lines)
        # A full disk must not stand between the station and switching off.
        with suppress(OSError), open(path, "a", encoding="utf-8") as log:  # noqa: PTH123
            log.write(text)
