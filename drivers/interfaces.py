"""What the station needs from a cycler and from a meter. Charge current is positive."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Self

from drivers.clock import Clock

STILL_ON = "THE OUTPUT MAY STILL BE ON. SWITCH THE CYCLER OFF OR DISCONNECT THE CELL NOW."


class InstrumentError(Exception):
    """An instrument, or the link to it, did not do what was asked."""


class LinkError(InstrumentError):
    """A reply was lost or unreadable, or the link dropped. The same call may be made again."""


class OutputNotOffError(InstrumentError):
    """The output could not be confirmed off: the cell may still carry current.

    Its message is the warning and then `detail`, which says what went wrong.
    """

    @property
    def detail(self) -> str:
        return super().__str__()

    def __str__(self) -> str:
        return f"{STILL_ON} {self.detail}".strip()


@dataclass(frozen=True)
class Identity:
    """Which instrument this is. `simulated` is true for simulators and emulators."""

    maker: str
    model: str
    serial: str
    firmware: str = ""
    simulated: bool = False

    def __str__(self) -> str:
        return f"{self.maker} {self.model} ({self.serial})"


@dataclass(frozen=True)
class Capabilities:
    """What a cycler can do. Currents are magnitudes: a step is 0 or at least `min_current_a`.

    `notices_open_sense` is whether an open sense lead shows with no voltage meter to compare.
    `beat_s` is the time between readings, for a cycler that takes them unasked.
    """

    max_charge_a: float
    max_discharge_a: float
    max_voltage_v: float
    reading_time_s: float = 0.0
    has_watchdog: bool = False
    min_current_a: float = 0.0
    notices_open_sense: bool = False
    beat_s: float = 0.0


@dataclass(frozen=True)
class Envelope:
    """The window that the instrument itself keeps the cell in, should the host die."""

    min_voltage_v: float
    max_voltage_v: float
    max_current_a: float


@dataclass(frozen=True)
class Measurement:
    """One reading. `limited` is true when the cycler is not regulating what it was told to.

    `age_s` is how long ago a cycler with its own beat took it. One that cannot hold a voltage
    lowers its current each time that the cell gets there, and `stepped_a` is then that current.
    """

    current_a: float
    voltage_v: float
    temperature_c: float | None = None
    limited: bool = False
    age_s: float = 0.0
    stepped_a: float | None = None


class Cycler(ABC):
    """A two-quadrant source on one cell. Leaving a `with` block switches the output off.

    Every method raises `InstrumentError` when the instrument fails. A setpoint outside the
    capabilities or the envelope raises it too, and is never clipped.
    """

    @property
    @abstractmethod
    def identity(self) -> Identity: ...

    @property
    @abstractmethod
    def capabilities(self) -> Capabilities: ...

    @property
    def units(self) -> Mapping[str, Identity]:
        """Each instrument by its role, for a cycler that is made of several."""
        return {}

    @property
    def fallbacks(self) -> Sequence[str]:
        """A sentence for each thing that the instrument lacks, and that the driver does without."""
        return ()

    @property
    def changed_at_s(self) -> float | None:
        """When the last setpoint took effect, on the clock of `keep_time`, if the driver knows."""
        return None

    def keep_time(self, clock: Clock) -> None:  # noqa: B027 - most drivers never wait
        """Wait, and date events, on the clock that the cell runs on."""

    def try_safeguards(self) -> None:  # noqa: B027 - most safeguards can be read back
        """Before a run, try with a small current what no query can show. See `fallbacks`."""

    @abstractmethod
    def prepare(self, envelope: Envelope) -> None:
        """Set and verify sensing, off state and limits. The output stays off."""

    @abstractmethod
    def open_circuit_voltage(self) -> float:
        """The voltage at the leads, read without driving current, whatever is connected."""

    @abstractmethod
    def set_current(self, current_a: float) -> None:
        """Drive this current, switching the output on if it is off. Zero is a rest."""

    @abstractmethod
    def hold_voltage(self, voltage_v: float, max_current_a: float) -> None:
        """Hold this voltage within a current magnitude, switching the output on if it is off."""

    @abstractmethod
    def measure(self) -> Measurement:
        """Read current and voltage together. Needs the output on."""

    @abstractmethod
    def output_is_on(self) -> bool:
        """Ask the instrument."""

    @abstractmethod
    def output_off(self) -> None:
        """Switch off and read back, or raise `OutputNotOffError`. Safe to call at any time."""

    def close(self) -> None:  # noqa: B027 - a cycler without a link has nothing to release
        """Release the link."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            self.output_off()
        finally:
            self.close()


class Meter(ABC):
    """A separate instrument that reads the cell's voltage (V) or temperature (degC)."""

    @property
    @abstractmethod
    def identity(self) -> Identity: ...

    @property
    @abstractmethod
    def quantity(self) -> Literal["voltage", "temperature"]: ...

    @property
    def reading_time_s(self) -> float:
        """How long `read` takes."""
        return 0.0

    @property
    def fallbacks(self) -> Sequence[str]:
        """A sentence for each thing that the instrument lacks, and that the driver does without."""
        return ()

    @abstractmethod
    def read(self) -> float:
        """Take one reading."""

    def close(self) -> None:  # noqa: B027 - a meter without a link has nothing to release
        """Release the link."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
