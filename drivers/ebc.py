"""ZKETECH EBC-A20 and EBC-A40L battery testers. Not yet run against a real unit.

A unit takes whole orders: a charge at a current and then a voltage, or a discharge to a voltage.
It acknowledges nothing and clamps in silence, so every order is confirmed from its echo. With no
computer, a discharge ends within minutes, and a charge goes on to its voltage and ends there.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from drivers.checked import CheckedCycler, Demand, SourceReading, is_near
from drivers.clock import Clock
from drivers.connection import Connection
from drivers.ebc_link import Command, Frame, FrameLink
from drivers.interfaces import (
    Capabilities,
    Envelope,
    Identity,
    InstrumentError,
    LinkError,
    Measurement,
    OutputNotOffError,
)

# By the byte that names each: its ratings in charge and discharge, and its highest voltage.
MODELS = {0x09: ("EBC-A20", 5.0, 20.0, 18.0), 0x0A: ("EBC-A40L", 40.0, 40.0, 5.0)}
LEAST_A = 0.1
SENDINGS = 3
# After a command, a frame may show it obeyed after the first time, and must after the second.
SOONEST_S, LATEST_S = 0.1, 1.0
SPARE_MINUTES = 3  # how long a discharge outlives the computer
STEP_DOWN = 0.7  # a discharge that meets its voltage goes on at this share of its current
GENTLE_V = 0.3  # and one that begins this near it begins with less
NEAR_V, NO_CELL_V = 0.03, 0.3


@dataclass(frozen=True)
class Order:
    """In the unit's counts of 10 mA and 10 mV. `end` is a current, or a discharge's minutes."""

    is_charge: bool
    current: int
    voltage: int
    end: int

    def is_echoed_by(self, frame: Frame) -> bool:
        """The unit may have raised a charge's end current, or lost a discharge's new time."""
        if frame.echo is None or frame.is_charge != self.is_charge:
            return False
        return frame.echo[:2] == (self.current, self.voltage) and (
            frame.echo[2] <= 100 * LEAST_A if self.is_charge else 0 < frame.echo[2] <= self.end
        )


class Ebc(CheckedCycler):
    """It has no serial number, so it is known by its port."""

    options = serial_options = ()
    replays = False
    aims_ahead = False  # a new target would interrupt the current

    def __init__(self, connection: Connection) -> None:
        self._link = link = FrameLink(connection)
        frame = link.next_frame(may_miss=1)
        if frame.model not in MODELS:
            link.close()
            raise InstrumentError(
                f"The unit at {connection.resource} is not an EBC-A20 or EBC-A40L (its model is "
                f"{frame.model:02X}). Other models take the same commands to mean other things."
            )
        name, charge_a, discharge_a, most_v = MODELS[frame.model]
        serial = "EMU" if frame.is_emulated else "0"
        self._identity = Identity("ZKETECH", name, serial, simulated=frame.is_emulated)
        self._order: Order | None = None
        self._may_run, self._has_beat, self._gave_up = frame.is_running, False, False
        self._sent_at_s = self._started_at_s = -math.inf
        self._frame = frame  # the last that was acted on
        self._stepped_a: float | None = None
        super().__init__(
            Capabilities(charge_a, discharge_a, most_v, min_current_a=LEAST_A, beat_s=link.beat_s),
            lambda problem: InstrumentError(f"{name} at {connection.resource}: {problem}"),
        )

    @property
    def identity(self) -> Identity:
        return self._identity

    @property
    def changed_at_s(self) -> float:
        return self._sent_at_s

    def keep_time(self, clock: Clock) -> None:
        if clock is not self._link.clock:
            self._sent_at_s = -math.inf
        self._link.keep_time(clock)

    def measure(self) -> Measurement:
        measured = super().measure()
        age_s = self._link.clock.now() - self._frame.at_s
        return replace(measured, age_s=age_s, stepped_a=self._stepped_a)

    def close(self) -> None:
        """Give the panel back, unless that could leave a test running unseen."""
        if not (self._may_run or self._gave_up):
            with suppress(InstrumentError):
                self._link.send(Command.DISCONNECT)
        self._link.close()

    def _set_up(self, envelope: Envelope) -> None:
        if not self._has_beat:
            self._link.learn_beat()
            self._has_beat = True
            self._capabilities = replace(self._capabilities, beat_s=self._link.beat_s)

    def _read_idle(self) -> float:
        self._frame = self._settled()
        return self._frame.voltage_v

    def _drive(self, demand: Demand) -> None:
        self._stepped_a, self._sent_at_s = None, self._link.clock.now()
        if demand.is_rest:
            self._obtain(None)
        elif self._goes_up(demand):
            voltage = math.floor(100 * demand.voltage_v + 1e-6)
            self._obtain(Order(True, round(100 * demand.charge_a), voltage, 1))
        else:
            current_a, room_v = demand.discharge_a, self._frame.voltage_v - demand.voltage_v
            gentle_a = max(self._prepared().max_current_a * room_v / GENTLE_V, LEAST_A)
            if (
                demand.is_hold
                and not self._frame.current_a
                and (gentle_a < current_a or room_v < NEAR_V)
            ):
                current_a = self._stepped_a = min(round(gentle_a, 2), current_a)
            self._discharge(current_a, demand.voltage_v)

    def _goes_up(self, demand: Demand) -> bool:
        """A cell that is already at a hold's voltage goes on the way that it was going."""
        if not demand.is_hold:
            return demand.charge_a > 0
        bias_v = NEAR_V * ((self._frame.current_a > 0) - (self._frame.current_a < 0))
        is_top = demand.voltage_v == self._prepared().max_voltage_v
        return is_top or demand.voltage_v + bias_v > self._frame.voltage_v

    def _discharge(self, current_a: float, end_v: float) -> None:
        if not (self._may_run and self._order and not self._order.is_charge):
            self._started_at_s = self._link.clock.now()
        voltage = math.ceil(100 * end_v - 1e-6)
        self._obtain(Order(False, round(100 * current_a), voltage, self._minutes()))

    def _minutes(self) -> int:
        """A time limit that is ahead whether or not a change restarts the unit's count."""
        return int(self._link.clock.now() - self._started_at_s) // 60 + SPARE_MINUTES

    def _obtain(self, order: Order | None) -> None:
        """Give an order, or with None stop, until a frame shows that it is in force."""
        link = self._link
        for _ in range(SENDINGS):
            before = self._frame.echo
            self._send(order)
            frame = self._after(SOONEST_S)
            while True:
                self._frame = frame
                if order is None and not frame.is_running:
                    return
                if (
                    order
                    and order.is_echoed_by(frame)
                    and (frame.is_running or link.may_have_ended)
                ):
                    return
                if frame.at_s >= self._sent_at_s + LATEST_S and (frame.echo or order is None):
                    break
                frame = link.next_frame(may_miss=1)
            self._may_run = frame.is_running
            if order and frame.echo and frame.is_running and before not in (None, frame.echo):
                raise self._error(
                    f"it took {frame.echo[0] / 100:g} A and {frame.echo[1] / 100:g} V for "
                    f"{order.current / 100:g} A and {order.voltage / 100:g} V. That is past its "
                    "rating: use a protocol with lower currents."
                )
            self._order = None
        raise self._error("it does not follow commands. Plug its cable in again, or restart it.")

    def _send(self, order: Order | None) -> None:
        """A stop goes only to a unit that may be running, since some say that it is a toggle."""
        link, was = self._link, self._order
        is_change = order and was and self._may_run and not (order.is_charge or was.is_charge)
        if self._may_run and not is_change:
            link.send(Command.STOP)
            self._may_run, self._sent_at_s = False, link.clock.now()
        self._order = order
        if order is not None:
            self._may_run = True
            start = Command.CHARGE if order.is_charge else Command.DISCHARGE
            numbers = order.current, order.voltage, order.end
            link.send(Command.CHANGE_DISCHARGE if is_change else start, numbers)
            self._sent_at_s = link.clock.now()

    def _after(self, delay_s: float) -> Frame:
        """The latest frame, once that is from this long after the last command."""
        link = self._link
        is_awaited = link.newest is None or link.newest.at_s < self._sent_at_s + delay_s
        frame = link.next_frame(may_miss=1) if is_awaited else link.latest()
        while frame.at_s < self._sent_at_s + delay_s:
            frame = link.next_frame(may_miss=1)
        return frame

    def _settled(self) -> Frame:
        """A frame may be a mean, and a start slow, so an early one must show the whole current."""
        frame, order = self._after(SOONEST_S), self._order
        wanted_a = order.current / 100 if order and frame.is_running else 0.0
        if abs(abs(frame.current_a) - wanted_a) <= 0.015 * wanted_a + 0.011:
            return frame
        return self._after(self._link.beat_s + LATEST_S)

    def _read(self) -> SourceReading:
        frame, order, demand = self._settled(), self._order, self._demand
        if order and not frame.is_running and frame.voltage_v > NO_CELL_V:
            assert demand is not None
            self._frame, self._may_run = frame, False
            self._go_on(order, demand, frame)
            frame, order = self._settled(), self._order
        self._frame = frame
        if frame.is_running and (order is None or (frame.echo and not order.is_echoed_by(frame))):
            self._may_run, self._order = True, None
            raise self._error("its output came on or changed by itself: check its panel.")
        at_limit = order is not None and is_near(frame.current_a, order.current / 100)
        if order and frame.is_running and not order.is_charge:
            self._renew(order, frame)
            if not at_limit:
                self._stepped_a = None  # no longer a step of a hold, but a fault to be seen
        return SourceReading(frame.current_a, frame.voltage_v, at_limit and not self._stepped_a)

    def _go_on(self, order: Order, demand: Demand, frame: Frame) -> None:
        """The unit has stopped. In a hold that is its way of saying that it met the voltage."""
        is_full = order.is_charge and frame.voltage_v > order.voltage / 100 - NEAR_V
        if not (self._link.may_have_ended or is_full):
            raise self._error("its output went off by itself: its panel, or a loss of power.")
        if not demand.is_hold or (order.is_charge and not is_full):
            raise self._error(
                f"it ended the step by itself, with the cell at {frame.voltage_v:.3f} V. The cell "
                f"met {order.voltage / 100:g} V, or a lead or the fuse is open."
            )
        if order.is_charge or order.current <= 100 * LEAST_A:
            self._order, self._stepped_a = None, 0.0
        else:
            self._stepped_a = max(round(STEP_DOWN * order.current) / 100, LEAST_A)
            self._discharge(self._stepped_a, demand.voltage_v)

    def _renew(self, order: Order, frame: Frame) -> None:
        """Keep a discharge's time limit ahead. The next frames show whether that was heard."""
        minutes = self._minutes()
        if frame.echo and frame.echo[2] < minutes and self._link.clock.now() - frame.at_s < 0.1:
            self._order = replace(order, end=minutes)
            self._link.send(Command.CHANGE_DISCHARGE, (order.current, order.voltage, minutes))

    def _move(self, voltage_v: float) -> None:
        raise self._error("it cannot change the voltage of a step.")

    def _is_live(self) -> bool:
        self._may_run = self._after(SOONEST_S).is_running
        return self._may_run

    def _switch_off(self) -> None:
        """Having given up before, it tries only once: the operator is waiting to be told."""
        tries = 1 if self._gave_up else 3
        for attempt in range(1, tries + 1):
            try:
                self._obtain(None)
                self._gave_up = False
                return
            except InstrumentError as error:
                if attempt == tries or not isinstance(error, LinkError):
                    self._gave_up = True
                    raise OutputNotOffError(str(error)) from error
            self._link.clock.sleep_until(self._link.clock.now() + LATEST_S)
