"""What all emulated instruments share: the command table, the error queue and readings."""

from __future__ import annotations

import inspect
import math
import re
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from sim_backend.emulators.holder import Holder
from sim_backend.emulators.parameters import Choice, Kind, Number, Setting, T, Text, Whole
from sim_backend.emulators.scpi import ScpiError, compile_pattern, parse_message
from sim_backend.sensors import Accuracy, Sensor
from sim_backend.terminals import CellState

Handler = Callable[..., str | None]

OVERFLOW = 9.9e37
LINE_PERIOD_S = 0.02


@dataclass
class Client:
    """One connection. `unsent` is the start of a reply that an error cut short."""

    errors: deque[ScpiError] = field(default_factory=deque)
    unsent: str = ""


@dataclass(frozen=True)
class _Command:
    spellings: re.Pattern[str]
    handler: Handler
    fewest: int
    most: float


class Instrument:
    """A SCPI instrument. A subclass lists its commands in `install`.

    A handler takes the parameters as text, and its signature says how many there may be.
    """

    idn: str  # with {serial}
    error_capacity: ClassVar[int] = 20
    #: Other ways in which a real unit may behave. README.md here says what each does.
    variants: ClassVar[tuple[str, ...]] = ()

    def __init__(self, holder: Holder, role: str, serial: str, seed: int | None) -> None:
        self.holder, self.faults, self.role = holder, holder.faults, role
        self.serial, self._seed = serial, seed
        self.received: deque[str] = deque(maxlen=1000)
        self._turn = threading.Lock()
        self._commands: list[_Command] = []
        self._by_header: dict[str, _Command] = {}
        self._settings: list[Setting[Any]] = []
        self._errors: deque[ScpiError] = deque()
        self._event_status = 0
        self._last_readings: dict[Sensor, float] = {}
        self.client = self.panel = self.connect()
        self.install()
        self.reset()
        holder.event_runners.append(self.run_events)

    def install(self) -> None:
        self.command("*IDN?", self._identify)
        self.command("*RST", self.reset)
        self.command("*CLS", self.clear_status)
        self.command("*OPC", self._complete)
        self.command("*OPC?", lambda: "1")
        self.command("*WAI", lambda: None)
        self.command("*TST?", lambda: self.show(0))
        self.command("*ESR?", self._read_event_status)
        self.command("*STB?", lambda: self.show(4 if self.client.errors else 0))
        self.setting("*ESE", Whole(0, 255), 0)
        self.setting("*SRE", Whole(0, 255), 0)
        self.command(":STATus:PRESet", lambda: None)
        self.command(":SYSTem:ERRor[:NEXT]?", self._next_error)
        self.command(":SYSTem:VERSion?", lambda: "1999.0")

    def has(self, variant: str) -> bool:
        """Whether this unit is of that variant."""
        return variant in self.variants and variant in self.holder.variants

    def command(self, pattern: str, handler: Handler) -> None:
        parameters = inspect.signature(handler).parameters.values()
        fixed = [each for each in parameters if each.kind is not each.VAR_POSITIONAL]
        fewest = sum(each.default is each.empty for each in fixed)
        most = len(fixed) if len(fixed) == len(parameters) else math.inf
        self._commands.append(_Command(compile_pattern(pattern), handler, fewest, most))

    def remove(self, pattern: str) -> None:
        """Take away a command and its query."""
        gone = compile_pattern(pattern), compile_pattern(f"{pattern}?")
        self._commands = [each for each in self._commands if each.spellings not in gone]

    def setting(
        self, pattern: str, kind: Kind[T], default: T, apply: Callable[[T], None] | None = None
    ) -> Setting[T]:
        """A command and its query. `*RST` restores the default."""
        setting = Setting(kind, default, default, apply)
        quoted = isinstance(kind, Text) or (isinstance(kind, Choice) and kind.quoted)

        def query(bound: str = "") -> str:
            has_bounds = isinstance(default, float) and not self.has("no_limit_queries")
            if bound and not (has_bounds and bound.isalpha()):
                raise ScpiError(-108)
            value = setting.parse(bound) if bound else self.queried(setting)
            return f'"{value}"' if quoted else self.show(value)

        def write(text: str) -> None:
            setting.write(
                kind.clamp(text) if isinstance(kind, Number) and self.has("clamps") else text
            )

        self._settings.append(setting)
        self.command(pattern, write)
        self.command(f"{pattern}?", query)
        return setting

    def queried(self, setting: Setting[T]) -> T:
        return setting.value

    def show(self, value: object) -> str:
        """A setting as the instrument words it."""
        if isinstance(value, bool):
            return str(int(value))
        if isinstance(value, int):
            return f"{value:+d}"
        return f"{value:+.8E}" if isinstance(value, float) else str(value)

    def show_error(self, code: int, text: str) -> str:
        return f'{code:+d},"{text}"'

    def connect(self) -> Client:
        return Client(self._errors)

    def reset(self) -> None:
        for setting in self._settings:
            setting.reset()

    def power_cycle(self) -> None:
        self.reset()
        self.clear_status()

    def clear_status(self) -> None:
        self.client.errors.clear()
        self._event_status = 0

    def run_events(self) -> None:
        """Do whatever has fallen due by the holder's time."""
        if self.faults.take("power_cycle", self.role):
            self.power_cycle()
        if self.faults.take("old_errors", self.role):
            self._errors.extend([ScpiError(-113), ScpiError(-109)])

    def execute(self, message: str, client: Client) -> str | None:
        """Carry out a message, up to its first error, and return the reply if there is one."""
        with self._turn, self.holder.lock:
            self.holder.catch_up()
            self.client = client
            self.begin_message()
            replies: list[str] = []
            try:
                for header, parameters in parse_message(message):
                    if (reply := self.dispatch(header, parameters)) is not None:
                        replies.append(reply)
            except ScpiError as error:
                self.report(error, client)
                return self.reply_after_error(replies)
            if not replies:
                return None
            glued, client.unsent = client.unsent, ""
            return glued + ";".join(replies)

    def begin_message(self) -> None:
        """Called before a message's first command."""

    def reply_after_error(self, replies: list[str]) -> str | None:
        return ";".join(replies) or None

    def dispatch(self, header: str, parameters: list[str]) -> str | None:
        if header not in self._by_header:
            matches = (each for each in self._commands[::-1] if each.spellings.fullmatch(header))
            if (found := next(matches, None)) is None:
                raise ScpiError(-113)
            self._by_header[header] = found
        command = self._by_header[header]
        if not command.fewest <= len(parameters) <= command.most:
            raise ScpiError(-109 if len(parameters) < command.fewest else -108)
        return command.handler(*parameters)

    def report(self, error: ScpiError, client: Client) -> None:
        self._event_status |= {1: 32, 2: 16, 4: 4}.get(-error.code // 100, 8)
        if len(client.errors) < self.error_capacity:
            client.errors.append(error)
        else:
            client.errors[-1] = ScpiError(-350)

    def sensor(self, accuracy: Accuracy, name: str) -> Sensor:
        return Sensor(accuracy, f"{self.idn} {self.serial} {name}", self._seed)

    def integrate(self, duration_s: float) -> CellState:
        """Take this long over a reading. One that straddles a step is neither side's value."""
        first, started_s = self.holder.terminals(), self.holder.now_s
        self.holder.wait(duration_s)
        last, changed_s = self.holder.terminals(), self.holder.changed_at_s
        share = min((changed_s - started_s) / duration_s, 1.0) if changed_s > started_s else 0.5
        current_a, voltage_v, temperature_c = (
            share * before + (1 - share) * after
            for before, after in zip(vars(first).values(), vars(last).values(), strict=True)
        )
        return CellState(current_a, voltage_v, temperature_c)

    def convert(self, sensor: Sensor, true_value: float, nplc: float) -> float:
        """A reading with the instrument's errors, or the last one if readings are frozen."""
        frozen = self.faults.standing("frozen_readings", self.role)
        if not (frozen and sensor in self._last_readings):
            self._last_readings[sensor] = sensor.read(true_value, 1 / math.sqrt(nplc))
        return self._last_readings[sensor]

    def spoil(self, reading: float) -> float:
        """Let the faults of a voltage or temperature reading act on it."""
        offset = self.faults.standing("reading_offset", self.role)
        spike = self.faults.strikes("spike", self.role)
        if self.faults.strikes("overflow", self.role):
            return OVERFLOW
        return reading + sum(fault.size for fault in (offset, spike) if fault)

    def _identify(self) -> str:
        other = "9" if self.faults.standing("other_unit", self.role) else ""
        return self.idn.format(serial=self.serial + other)

    def _complete(self) -> None:
        self._event_status |= 1

    def _read_event_status(self) -> str:
        status, self._event_status = self._event_status, 0
        return self.show(status)

    def _next_error(self) -> str:
        if not self.client.errors:
            return self.show_error(0, "No error")
        error = self.client.errors.popleft()
        return self.show_error(error.code, error.text)


def within_range(reading: float, full_scale: float) -> float:
    return reading if abs(reading) <= full_scale else math.copysign(OVERFLOW, reading)
