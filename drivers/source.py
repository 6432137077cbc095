"""What the SCPI cyclers share: each is run as a voltage source held in current limit.

A charge aims at the top of the envelope and a discharge at its bottom, and the current limit is
the setpoint. So the instrument keeps the cell inside the envelope with no help from the host, and
no step needs a change of mode, which would switch the output off.
"""

from __future__ import annotations

import time
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from typing import ClassVar

from drivers.interfaces import (
    Capabilities,
    Cycler,
    Envelope,
    Identity,
    InstrumentError,
    Measurement,
    OutputNotOffError,
)
from drivers.link import Link
from drivers.scpi import Setting, parse_switch

OFF_ATTEMPTS = 3
# A link that is down is tried for this long: a refused connection fails at once.
OFF_PATIENCE_S = 5.0
OFF_RETRY_S = 0.2
# Where an instrument has over-voltage protection, it is set this far above the envelope.
OVERVOLTAGE_MARGIN_V = 0.1


@dataclass(frozen=True)
class Limits:
    """The most current allowed in each direction, as magnitudes."""

    charge_a: float
    discharge_a: float


@dataclass(frozen=True)
class Reading:
    current_a: float
    voltage_v: float
    in_current_limit: bool


class LimitedSource(Cycler):
    """A model gives its commands by overriding the methods at the end."""

    switch_on: str = "OUTP ON"
    switch_off: str = "OUTP OFF"
    output_query: str = "OUTP?"
    #: Sent, unchecked, ahead of every switching off.
    before_off: ClassVar[tuple[str, ...]] = ()
    #: The smallest current limit, which is what flows during a rest.
    least_current_a: float = 0.0
    #: Whether one limit serves both directions.
    has_one_limit: bool = False

    def __init__(self, link: Link, capabilities: Capabilities) -> None:
        self._link, self._capabilities = link, capabilities
        self._envelope: Envelope | None = None
        self._on = False
        self._holding = self._off_failed = False
        self._target_v = 0.0
        self._limits = self._at_rest = self._settable(0.0, 0.0)

    @property
    def identity(self) -> Identity:
        return self._link.identity

    @property
    def capabilities(self) -> Capabilities:
        return self._capabilities

    def prepare(self, envelope: Envelope) -> None:
        can = self._capabilities
        if not 0 <= envelope.min_voltage_v < envelope.max_voltage_v <= can.max_voltage_v:
            raise self._link.error(
                f"it works from 0 to {can.max_voltage_v:g} V, and cannot keep a cell between "
                f"{envelope.min_voltage_v:g} and {envelope.max_voltage_v:g} V."
            )
        if self.output_is_on():
            raise self._link.error(
                "its output is already on. Find out what left it on, and check the cell."
            )
        self._envelope, self._on = None, False
        self._link.errors()
        self._configure(envelope)
        self._envelope = envelope

    def open_circuit_voltage(self) -> float:
        """Aims at 0 V through the least current limit: a cell wins, and open leads read zero."""
        self._prepared()
        if self._on:
            self.output_off()
        with self._off_on_failure():
            self._start(0.0)
            voltage_v = self._read().voltage_v
        self.output_off()
        return voltage_v

    def set_current(self, current_a: float) -> None:
        envelope, can = self._prepared(), self._capabilities
        rating_a = can.max_charge_a if current_a > 0 else can.max_discharge_a
        self._check_current(abs(current_a), min(rating_a, envelope.max_current_a))
        target_v = envelope.max_voltage_v if current_a > 0 else envelope.min_voltage_v
        self._drive(target_v, self._settable(max(current_a, 0.0), max(-current_a, 0.0)))
        self._holding = False

    def hold_voltage(self, voltage_v: float, max_current_a: float) -> None:
        envelope, can = self._prepared(), self._capabilities
        most_a = min(can.max_charge_a, can.max_discharge_a, envelope.max_current_a)
        self._check_current(max_current_a, most_a)
        if not envelope.min_voltage_v <= voltage_v <= envelope.max_voltage_v:
            raise self._link.error(
                f"{voltage_v:g} V is outside {envelope.min_voltage_v:g} to "
                f"{envelope.max_voltage_v:g} V."
            )
        self._drive(voltage_v, self._settable(max_current_a, max_current_a))
        self._holding = True

    def measure(self) -> Measurement:
        if not self._on:
            raise self._link.error("it cannot measure with its output off.")
        reading = self._read()
        if self._holding:
            limited = reading.in_current_limit
        else:
            limited = not reading.in_current_limit and self._limits != self._at_rest
        return Measurement(reading.current_a, reading.voltage_v, limited=limited)

    def output_is_on(self) -> bool:
        return self._link.query(self.output_query, parse_switch)

    def output_off(self) -> None:
        """Reconnects if it must. Ctrl-C takes effect once the output is off."""
        self._on = False
        interrupt: BaseException | None = None
        while True:
            try:
                self._insist_on_off()
                break
            except (KeyboardInterrupt, SystemExit) as caught:
                interrupt = caught
        if interrupt is not None:
            raise interrupt
        with suppress(InstrumentError):
            self._after_off()

    def close(self) -> None:
        self._link.close()

    def _insist_on_off(self) -> None:
        """Having given up before, it tries only once: the operator is waiting to be told."""
        commands = (*self.before_off, self.switch_off)
        deadline_s = time.monotonic() + OFF_PATIENCE_S
        for attempt in count(1):
            worth_waiting = time.monotonic() < deadline_s
            try:
                if not self._link.query(self.output_query, parse_switch, after=commands):
                    self._off_failed = False
                    return
                error = self._link.error("it says that its output is still on.")
                worth_waiting = False
            except InstrumentError as caught:
                error = caught
                self._link.send_blind(*commands)
            if self._off_failed or (attempt >= OFF_ATTEMPTS and not worth_waiting):
                self._off_failed = True
                raise OutputNotOffError(str(error)) from error
            time.sleep(OFF_RETRY_S)

    def _prepared(self) -> Envelope:
        if self._envelope is None:
            raise self._link.error("it must be prepared before its output goes on.")
        return self._envelope

    def _check_current(self, magnitude_a: float, most_a: float) -> None:
        if not 0 <= magnitude_a <= most_a:
            raise self._link.error(f"{magnitude_a:g} A is outside 0 to {most_a:g} A.")
        if 0 < magnitude_a < self.least_current_a:
            raise self._link.error(
                f"{magnitude_a:g} A is below its least current, {self.least_current_a:g} A."
            )

    def _settable(self, charge_a: float, discharge_a: float) -> Limits:
        if self.has_one_limit:
            charge_a = discharge_a = max(charge_a, discharge_a)
        return Limits(max(charge_a, self.least_current_a), max(discharge_a, self.least_current_a))

    @contextmanager
    def _off_on_failure(self) -> Iterator[None]:
        """After a setpoint that failed half way, nobody knows what the output is doing."""
        try:
            yield
        except BaseException:
            self.output_off()
            raise

    def _start(self, target_v: float) -> None:
        """Switch on at the least current, with everything that protects the cell verified."""
        self._link.errors()
        self._link.verify(self._safeguards(self._prepared()))
        self._link.apply([*self._limit_settings(None, self._at_rest), self._voltage(target_v)])
        self._target_v, self._limits = target_v, self._at_rest
        self._before_on()
        self._link.apply([Setting(self.switch_on, self.output_query, True)])
        self._on = True

    def _drive(self, target_v: float, limits: Limits) -> None:
        """Limits fall before the voltage moves and rise after it.

        So the current on the way is never more than the smaller of the old and new magnitudes.
        """
        with self._off_on_failure():
            if not self._on:
                self._start(target_v)
            old = self._limits
            low = Limits(
                min(old.charge_a, limits.charge_a), min(old.discharge_a, limits.discharge_a)
            )
            settings = [
                *self._limit_settings(old, low),
                *([self._voltage(target_v)] if target_v != self._target_v else []),
                *self._limit_settings(low, limits),
            ]
            if settings:
                self._link.apply(settings)
            self._target_v, self._limits = target_v, limits

    def _limit_settings(self, old: Limits | None, new: Limits) -> list[Setting]:
        """What changes the limits from `old`, which is None when they are unknown."""
        settings = []
        if old is None or old.charge_a != new.charge_a:
            settings += self._charge_limit(new.charge_a, old.charge_a if old else None)
        if not self.has_one_limit and (old is None or old.discharge_a != new.discharge_a):
            settings.append(self._discharge_limit(new.discharge_a))
        return settings

    def _judged(self, current_a: float, voltage_v: float) -> Reading:
        """A reading from an instrument with no limit flag: it is in limit when off its voltage."""
        limit_a = self._limits.charge_a if current_a > 0 else self._limits.discharge_a
        at_limit = abs(current_a) >= 0.98 * limit_a - 0.002
        return Reading(current_a, voltage_v, at_limit or abs(voltage_v - self._target_v) > 0.02)

    def _require_on(self, is_on: bool) -> None:
        if not is_on:
            raise self._link.error(
                "its output went off by itself: a protection, an interlock or the front panel."
            )

    @abstractmethod
    def _configure(self, envelope: Envelope) -> None:
        """Bring the instrument, whose output is off, to a known state that has the safeguards."""

    @abstractmethod
    def _safeguards(self, envelope: Envelope) -> list[Setting]:
        """Mode, sensing, off state and protection: read back before every switching on."""

    @abstractmethod
    def _voltage(self, voltage_v: float) -> Setting: ...

    @abstractmethod
    def _charge_limit(self, limit_a: float, old_a: float | None) -> list[Setting]:
        """The limit on charge, or the only limit."""

    def _discharge_limit(self, limit_a: float) -> Setting:
        raise NotImplementedError

    @abstractmethod
    def _read(self) -> Reading:
        """One reading. Raises if the output has tripped."""

    def _before_on(self) -> None:
        """The last things to do before switching on."""

    def _after_off(self) -> None:
        """What to tidy once the output is known to be off."""
