"""What the built-in cyclers share: checked setpoints, and a charge that needs a live computer."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

from drivers.charge_target import SLACK_V, ChargeTarget
from drivers.cut_off import CutOff
from drivers.interfaces import Capabilities, Cycler, Envelope, InstrumentError, Measurement

# A cut-off is tried just above the cell, at the least current or, where that is zero, at 1 mA.
TRIAL_A, MOST_TRIAL_A, TRIAL_LEAD_V = 0.001, 0.01, 0.04


@dataclass(frozen=True)
class Demand:
    """A voltage to go towards, and the most current allowed each way, as magnitudes."""

    voltage_v: float
    charge_a: float
    discharge_a: float

    @property
    def is_rest(self) -> bool:
        return not (self.charge_a or self.discharge_a)

    @property
    def is_hold(self) -> bool:
        return bool(self.charge_a and self.discharge_a)


@dataclass(frozen=True)
class SourceReading:
    """What a source reads, and whether its current limit, not its voltage, sets the current."""

    current_a: float
    voltage_v: float
    in_current_limit: bool


def is_near(current_a: float, limit_a: float) -> bool:
    """Whether a current, of either sign, is at this limit to within an ammeter's error."""
    return abs(current_a) >= 0.98 * limit_a - 0.005


class CheckedCycler(Cycler):
    """Turns each setpoint into a `Demand`, whose voltage in a charge follows `ChargeTarget`.

    A charge therefore goes on only for as long as `measure` is called. While the target is high,
    `cut_off` is armed too, provided that reading the open-circuit voltage has shown it to work.
    """

    #: Without this, a charge aims at its whole voltage from the start.
    aims_ahead = True

    def __init__(
        self,
        capabilities: Capabilities,
        error: Callable[[str], InstrumentError],
        cut_off: CutOff | None = None,
    ) -> None:
        self._capabilities, self._error = capabilities, error
        self._cut_off, self._has_tried_cut_off = cut_off, False
        self._envelope: Envelope | None = None
        self._demand: Demand | None = None  # None while the output is off
        # How far the cell may go, and the voltage that is set for that: NaN if it is unknown.
        self._target_v = self._set_v = 0.0

    @property
    def capabilities(self) -> Capabilities:
        return self._capabilities

    def prepare(self, envelope: Envelope) -> None:
        can = self._capabilities
        if not 0 <= envelope.min_voltage_v < envelope.max_voltage_v <= can.max_voltage_v:
            raise self._error(
                f"it works from 0 to {can.max_voltage_v:g} V, and cannot keep a cell between "
                f"{envelope.min_voltage_v:g} and {envelope.max_voltage_v:g} V."
            )
        if self.output_is_on():
            raise self._error(
                "its output is already on. Find out what left it on, and check the cell."
            )
        self._envelope = self._demand = None
        self._set_up(envelope)
        if self._cut_off and not self._cut_off.set_up(envelope):
            self._give_up(self._cut_off)
        self._envelope, self._charge_target = envelope, ChargeTarget(envelope)

    def open_circuit_voltage(self) -> float:
        self._prepared()
        if self._demand is not None:
            self.output_off()
        with self._off_on_failure():
            voltage_v = self._read_idle()
        if self._cut_off and not self._has_tried_cut_off:
            self._try_cut_off(self._cut_off, voltage_v)
        self._charge_target.for_step(0.0)
        self._charge_target.note(0.0, voltage_v)
        return voltage_v

    def set_current(self, current_a: float) -> None:
        envelope, can = self._prepared(), self._capabilities
        rating_a = can.max_charge_a if current_a > 0 else can.max_discharge_a
        self._check_current(abs(current_a), min(rating_a, envelope.max_current_a))
        end_v = envelope.max_voltage_v if current_a > 0 else envelope.min_voltage_v
        self._begin(Demand(end_v, max(current_a, 0.0), max(-current_a, 0.0)))

    def hold_voltage(self, voltage_v: float, max_current_a: float) -> None:
        envelope, can = self._prepared(), self._capabilities
        if not envelope.min_voltage_v <= voltage_v <= envelope.max_voltage_v:
            raise self._error(
                f"{voltage_v:g} V is outside {envelope.min_voltage_v:g} to "
                f"{envelope.max_voltage_v:g} V."
            )
        self._check_current(max_current_a, min(self._rating_a(voltage_v), envelope.max_current_a))
        limits_a = min(max_current_a, can.max_charge_a), min(max_current_a, can.max_discharge_a)
        self._begin(Demand(voltage_v, *limits_a))

    def measure(self) -> Measurement:
        if (demand := self._demand) is None:
            raise self._error("it cannot measure with its output off.")
        if math.isnan(self._set_v):
            self._aim(demand, self._charge_target.after_reading(0.0))
        first = reading = self._read()
        if self._target_v < demand.voltage_v and first.voltage_v > self._target_v - SLACK_V:
            self._aim(demand, demand.voltage_v)  # the cell has caught up, so find where it is
            reading = self._read()
        self._charge_target.note(reading.current_a, reading.voltage_v)
        if demand.charge_a:
            self._aim(demand, self._charge_target.after_reading(self._target_v))
        if demand.is_hold:
            limited = reading.in_current_limit
        else:
            limited = not (demand.is_rest or (first.in_current_limit and reading.in_current_limit))
        return Measurement(reading.current_a, reading.voltage_v, limited=limited)

    def output_is_on(self) -> bool:
        """A rest counts as on, even where the instruments make it by switching off."""
        return self._is_live() or (self._demand is not None and self._demand.is_rest)

    def output_off(self) -> None:
        self._demand = None
        self._switch_off()

    def _rating_a(self, hold_v: float) -> float:
        """The rating in the direction that a hold at this voltage will take the cell."""
        envelope, can, cell_v = self._prepared(), self._capabilities, self._charge_target.cell_v
        if hold_v in (envelope.min_voltage_v, envelope.max_voltage_v):
            cell_v = (envelope.min_voltage_v + envelope.max_voltage_v) / 2
        if cell_v is None:
            return min(can.max_charge_a, can.max_discharge_a)
        return can.max_charge_a if hold_v > cell_v else can.max_discharge_a

    def _begin(self, demand: Demand) -> None:
        with self._off_on_failure():
            self._set_v = self._covered(demand, self._charge_target.for_step(demand.charge_a))
            self._drive(replace(demand, voltage_v=self._set_v))
        self._demand = demand

    def _aim(self, demand: Demand, target_v: float) -> None:
        """If this fails, the voltage is unknown and the next reading sends it again."""
        was_v, self._set_v = self._set_v, math.nan
        if (set_v := self._covered(demand, target_v)) != was_v:
            self._move(set_v)
        self._set_v = set_v

    def _covered(self, demand: Demand, target_v: float) -> float:
        """Take this target, arm or release the cut-off for it, and give the voltage to set."""
        target_v = min(target_v, demand.voltage_v) if self.aims_ahead else demand.voltage_v
        self._target_v = target_v
        if self._cut_off is None or not self._has_tried_cut_off:
            return target_v
        if target_v <= self._charge_target.high_v:
            self._cut_off.release()
            return target_v
        is_steady = self._charge_target.is_steady
        return self._cut_off.arm(target_v, is_hold=demand.is_hold, is_steady=is_steady)

    def _try_cut_off(self, cut_off: CutOff, cell_v: float) -> None:
        """Take a reading with it armed, so that one that acts too soon cannot spoil a run.

        It is tried twice, so that one lost message does not decide.
        """
        envelope = self._prepared()
        least_a = self._capabilities.min_current_a or TRIAL_A
        target_v = min(round(cell_v + TRIAL_LEAD_V, 3), envelope.max_voltage_v)
        if target_v <= envelope.min_voltage_v or cell_v > target_v + TRIAL_LEAD_V:
            return  # no run will be made of what is in the holder
        if least_a > MOST_TRIAL_A:
            self._has_tried_cut_off = True  # it is trusted, since a trial would be a real charge
            return
        for _ in range(2):
            try:
                with suppress(InstrumentError):
                    set_v = cut_off.arm(target_v, is_hold=False, is_steady=True)
                    self._drive(Demand(set_v, least_a, 0.0))
                    self._move(set_v)
                    self._read()
                    self._has_tried_cut_off = True
                    return
            finally:
                self.output_off()
                cut_off.release()
        self._give_up(cut_off)

    def _give_up(self, cut_off: CutOff) -> None:
        cut_off.give_up()
        self._cut_off = None

    def _prepared(self) -> Envelope:
        if self._envelope is None:
            raise self._error("it must be prepared before its output goes on.")
        return self._envelope

    def _check_current(self, magnitude_a: float, most_a: float) -> None:
        if not 0 <= magnitude_a <= most_a:
            raise self._error(f"{magnitude_a:g} A is outside 0 to {most_a:g} A.")
        if 0 < magnitude_a < (least_a := self._capabilities.min_current_a):
            raise self._error(f"{magnitude_a:g} A is below its least current, {least_a:g} A.")

    @contextmanager
    def _off_on_failure(self) -> Iterator[None]:
        """After a setpoint that failed half way, nobody knows what the output is doing."""
        try:
            yield
        except BaseException:
            self.output_off()
            raise

    @abstractmethod
    def _set_up(self, envelope: Envelope) -> None:
        """Bring the instruments, which are off, to a known state that has the safeguards."""

    @abstractmethod
    def _read_idle(self) -> float:
        """The open-circuit voltage. The output is off before and after."""

    @abstractmethod
    def _drive(self, demand: Demand) -> None:
        """Begin to follow this demand, switching on if need be."""

    @abstractmethod
    def _move(self, voltage_v: float) -> None:
        """Change the voltage of the demand in force."""

    @abstractmethod
    def _read(self) -> SourceReading:
        """One reading. Raises if the output has tripped."""

    @abstractmethod
    def _is_live(self) -> bool:
        """Ask whether any output is on."""

    @abstractmethod
    def _switch_off(self) -> None:
        """Switch off and read back, or raise `OutputNotOffError`."""
