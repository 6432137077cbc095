"""What the two-quadrant sources share: each is run as a voltage source held in current limit.

A charge aims above the cell and a discharge at the bottom of the envelope, and the current limit
is the setpoint. So the instrument keeps the cell inside the envelope with no help from the host,
and no step needs a change of mode, which would switch the output off.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from drivers.checked import CheckedCycler, Demand, SourceReading, is_near
from drivers.cut_off import CutOff
from drivers.interfaces import Capabilities, Envelope, Identity, InstrumentError
from drivers.output import Output
from drivers.scpi import Setting


@dataclass(frozen=True)
class CurrentLimits:
    """The most current allowed in each direction, as magnitudes."""

    charge_a: float
    discharge_a: float


class LimitedSource(CheckedCycler):
    """A model gives its commands by overriding the methods at the end.

    Its `min_current_a` is the smallest current limit, which is what flows during a rest.
    """

    #: Whether one limit serves both directions.
    has_one_limit: bool = False

    def __init__(
        self, output: Output, capabilities: Capabilities, cut_off: CutOff | None = None
    ) -> None:
        super().__init__(capabilities, output.link.error, cut_off)
        self._link, self._output = output.link, output
        self._limits: CurrentLimits | None = None  # None unless it is on as a voltage source
        self._lost_reading = False

    @property
    def identity(self) -> Identity:
        return self._link.identity

    @property
    def fallbacks(self) -> Sequence[str]:
        return self._link.fallbacks

    def close(self) -> None:
        self._link.close()

    def _set_up(self, envelope: Envelope) -> None:
        """The largest limits are tried now, so that a refusal does not come an hour later."""
        self._link.errors()
        self._configure(envelope)
        can, most_a = self._capabilities, envelope.max_current_a
        most = self._settable(min(can.max_charge_a, most_a), min(can.max_discharge_a, most_a))
        try:
            self._link.configure(*self._limit_settings(None, most))
        finally:
            self._link.configure(*self._limit_settings(most, self._settable(0.0, 0.0)))

    def _read_idle(self) -> float:
        """Aims at 0 V through the least current limit: a cell wins, and open leads read zero."""
        self._start(0.0)
        voltage_v = self._read().voltage_v
        self.output_off()
        return voltage_v

    def _drive(self, demand: Demand) -> None:
        """Limits fall before the voltage moves and rise after it.

        So the current on the way is never more than the smaller of the old and new magnitudes.
        """
        old = self._limits or self._start(demand.voltage_v)
        new = self._settable(demand.charge_a, demand.discharge_a)
        low = CurrentLimits(min(old.charge_a, new.charge_a), min(old.discharge_a, new.discharge_a))
        self._change(
            [
                *self._limit_settings(old, low),
                self._voltage(demand.voltage_v),
                *self._limit_settings(low, new),
            ]
        )
        self._limits = new

    def _move(self, voltage_v: float) -> None:
        with self._link.hurried():
            self._change([self._voltage(voltage_v)])

    def _read(self) -> SourceReading:
        """A unit that has switched itself off may not answer for a reading, so ask after a loss."""
        with self._link.hurried():
            if self._lost_reading and self._limits:
                self._output.require(True)
            self._lost_reading = True
            reading = self._sample()
            self._lost_reading = False
        return reading

    def _is_live(self) -> bool:
        return self._output.is_on()

    def _switch_off(self) -> None:
        self._limits = None
        self._output.switch_off()
        with suppress(InstrumentError):
            self._after_off()

    def _start(self, target_v: float) -> CurrentLimits:
        """Switch on at the least current, with everything that protects the cell verified."""
        least = self._settable(0.0, 0.0)
        self._link.errors()
        self._link.verify(self._safeguards(self._prepared()))
        self._link.apply([*self._limit_settings(None, least), self._voltage(target_v)])
        self._before_on()
        self._link.apply([self._output.on])
        self._limits = least
        return least

    def _settable(self, charge_a: float, discharge_a: float) -> CurrentLimits:
        if self.has_one_limit:
            charge_a = discharge_a = max(charge_a, discharge_a)
        least_a = self._capabilities.min_current_a
        return CurrentLimits(max(charge_a, least_a), max(discharge_a, least_a))

    def _limit_settings(self, old: CurrentLimits | None, new: CurrentLimits) -> list[Setting]:
        """What changes the limits from `old`, which is None when they are unknown."""
        settings = []
        if old is None or old.charge_a != new.charge_a:
            settings += self._charge_limit(new.charge_a, old.charge_a if old else None)
        if not self.has_one_limit and (old is None or old.discharge_a != new.discharge_a):
            settings.append(self._discharge_limit(new.discharge_a))
        return settings

    def _judged(self, current_a: float, voltage_v: float) -> SourceReading:
        """A reading from an instrument with no limit flag: it is in limit when off its voltage."""
        limits = self._limits or self._settable(0.0, 0.0)
        at_limit = is_near(current_a, limits.charge_a if current_a > 0 else limits.discharge_a)
        is_off_target = abs(voltage_v - self._set_v) > 0.02
        return SourceReading(current_a, voltage_v, at_limit or is_off_target)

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
    def _sample(self) -> SourceReading:
        """One reading. Raises if the output has tripped."""

    def _change(self, settings: list[Setting]) -> None:
        """Apply settings while the output is on."""
        self._link.apply(settings)

    def _before_on(self) -> None:
        """The last things to do before switching on."""

    def _after_off(self) -> None:
        """What to tidy once the output is known to be off."""
