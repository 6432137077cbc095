"""The checks that need current: every mode of a run, briefly and gently, and then the wiring."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from statistics import fmean

from drivers import Clock, Cycler, InstrumentError, Measurement
from drivers.keithley import Keithley2460
from drivers.pair import SupplyAndLoad
from drivers.units import FLOOR_FAILS
from station.bench.findings import Findings
from station.errors import StationFault
from station.model import CellType
from station.runner.channel import Channel

PULSE_C_RATE = 0.1
SETTLE_S = 1.0
READINGS = 3
# A hold is tried this far from the cell's voltage, and only this far inside its window.
HOLD_STEP_V, CLEARANCE_V = 0.05, 0.1
# As volts at 1C, so that they suit a cell of any size.
MOST_DROP_V, LEAST_DROP_V, MOST_LEAD_DROP_V = 0.75, 0.01, 0.04
SUPPLY_AGREEMENT_V = 0.02
REST_C_RATE = 0.01


@dataclass(frozen=True)
class _Mean:
    """The mean of a few readings at one setpoint."""

    current_a: float
    cycler_v: float
    meter_v: float


def pulse_current_a(cycler: Cycler, cell: CellType) -> float:
    """C/10, or the nearest to it that the cycler and the cell allow."""
    can, limits = cycler.capabilities, cell.limits
    return min(
        max(PULSE_C_RATE * cell.nominal_capacity_ah, can.min_current_a),
        *(can.max_charge_a, can.max_discharge_a, limits.max_charge_a, limits.max_discharge_a),
    )


def check_resistance(ohm: float, current_a: float, cell: CellType) -> str:
    """Refuse a resistance that no working cell of the type has, or else put it in words."""
    seen = f"It sees {1000 * ohm:.0f} mOhm at {current_a:.2g} A"
    if not LEAST_DROP_V < ohm * cell.nominal_capacity_ah < MOST_DROP_V:
        raise StationFault(
            f"{seen}, which is unlike a working {cell.name}. Put the sense leads on this cell's "
            "own terminals, clean the contacts, or try another cell."
        )
    return seen


def fresh_reading(cycler: Cycler, clock: Clock) -> Measurement:
    """A reading that is not the last one over again, as a cycler with its own beat could give."""
    reading = cycler.measure()
    if beat_s := cycler.capabilities.beat_s:
        clock.sleep_until(clock.now() + beat_s - reading.age_s)
        return cycler.measure()
    return reading


class Exercise:
    """Takes a prepared channel through its modes. One that fails does not keep the rest back."""

    def __init__(self, channel: Channel, cell: CellType, rest_v: float, findings: Findings) -> None:
        self._channel, self._cycler, self._findings = channel, channel.cycler, findings
        self._cell, self._rest_v = cell, rest_v
        self._pulse_a = pulse_current_a(channel.cycler, cell)
        self._steps: list[tuple[_Mean, _Mean]] = []  # each pulse, and the rest before it

    def run(self) -> None:
        """The direction towards the middle of the cell's window goes first."""
        low_v, high_v = self._cell.limits.min_voltage_v, self._cell.limits.max_voltage_v
        room_v = {1: high_v - self._rest_v, -1: self._rest_v - low_v}
        for sign in sorted(room_v, key=room_v.__getitem__, reverse=True):
            name = "charge" if sign > 0 else "discharge"
            if room_v[sign] < CLEARANCE_V:
                why = "The cell is too near its limit. Use one that is part charged."
                self._findings.note("cycler", name, why, "skipped")
                continue
            with self._mode(name) as passed:
                passed(self._check_pulse(sign))
            with self._mode(f"{name} to a voltage") as passed:
                passed(self._check_hold(sign))
            if isinstance(pair := self._cycler, SupplyAndLoad):
                with self._mode(
                    *(("sensing", "supply") if sign > 0 else ("floor", "load"))
                ) as passed:
                    passed(self._check_supply(pair) if sign > 0 else self._check_floor(pair))
        with self._mode("rest") as passed:
            passed(self._check_rest())
        with self._mode("holding a voltage"):
            self._check_holding()
        if isinstance(self._cycler, Keithley2460):
            self._check_timer(self._cycler)
        with self._mode("wiring") as passed:
            self._cycler.output_off()
            if self._steps:
                passed(self._check_wiring(*self._steps[0]))

    @contextmanager
    def _mode(self, check: str, instrument: str = "cycler") -> Iterator[Callable[[str], None]]:
        """The output stays on from one mode to the next, as in a run, unless one fails."""
        with self._findings.checking(instrument, check):
            try:
                yield lambda message: self._findings.note(instrument, check, message)
            except (InstrumentError, StationFault):
                self._cycler.output_off()
                raise

    def _check_pulse(self, sign: int) -> str:
        cycler, wanted_a = self._cycler, sign * self._pulse_a
        cycler.set_current(0.0)
        rest = self._settled()
        cycler.set_current(wanted_a)
        driven = self._settled()
        if abs((flowed_a := driven.current_a - rest.current_a) - wanted_a) > 0.1 * self._pulse_a:
            raise StationFault(
                f"{flowed_a:.3f} A flowed instead of {wanted_a:.3f} A. "
                "Check the force leads, the fuse and the holder's contacts."
            )
        self._steps.append((rest, driven))
        return f"{flowed_a:.3f} A flowed for {wanted_a:.3f} A."

    def _check_supply(self, pair: SupplyAndLoad) -> str:
        """A difference between the two units that grows with the current is in the leads."""
        above_v = []
        for current_a in (max(self._pulse_a / 10, pair.capabilities.min_current_a), self._pulse_a):
            pair.set_current(round(current_a, 3))
            load_v = self._settled().cycler_v
            above_v.append(fmean(pair.supply_voltage_v() for _ in range(READINGS)) - load_v)
        leads_ohm = (above_v[1] - above_v[0]) / (0.9 * self._pulse_a)
        seen = f"In a charge it reads {1000 * above_v[1]:+.0f} mV from the load."
        if abs(leads_ohm) * self._cell.nominal_capacity_ah > MOST_LEAD_DROP_V:
            raise StationFault(f"{seen} Put the sense leads of both on the cell's terminals.")
        if abs(above_v[1]) > SUPPLY_AGREEMENT_V:
            raise StationFault(f"{seen} Have both calibrated.")
        return seen

    def _check_hold(self, sign: int) -> str:
        """The voltage is beyond reach, so the current must go to its limit, or most of the way."""
        hold_v = round(self._rest_v + sign * HOLD_STEP_V, 3)
        self._cycler.hold_voltage(hold_v, self._pulse_a)
        current_a = self._settled().current_a
        seen = f"{current_a:.3f} A flowed towards {hold_v:g} V, within {self._pulse_a:.3f} A."
        if not 0.25 <= sign * current_a / self._pulse_a <= 1.1:
            raise StationFault(f"{seen} Check the sense leads, or have the cycler calibrated.")
        return seen

    def _check_floor(self, pair: SupplyAndLoad) -> str:
        if (works := pair.floor_works()) is None:
            raise StationFault("It drew no current, so its floor could not be tried.")
        if not works:
            raise StationFault(f"It {FLOOR_FAILS}")
        return "It stops drawing below its turn-on voltage."

    def _check_timer(self, keithley: Keithley2460) -> None:
        """A timer that fails is among the driver's fallbacks, and so becomes a warning."""
        with self._mode("cut-off") as passed:
            if keithley.timer_fires(self._channel.clock):
                passed("Its timer switches the output off with no computer.")

    def _check_rest(self) -> str:
        self._cycler.set_current(0.0)
        rest = self._settled()
        self._rest_v = rest.cycler_v
        seen = f"{1000 * rest.current_a:.1f} mA flows after a step."
        if abs(rest.current_a) > REST_C_RATE * self._cell.nominal_capacity_ah:
            raise StationFault(f"{seen} A run needs under C/100. Have the cycler calibrated.")
        return seen

    def _check_holding(self) -> None:
        """At the cell's own voltage, next to nothing should flow."""
        limits = self._cell.limits
        hold_v = min(max(round(self._rest_v, 3), limits.min_voltage_v), limits.max_voltage_v)
        self._cycler.hold_voltage(hold_v, self._pulse_a)
        current_a = self._settled().current_a
        seen = f"{current_a:.3f} A flowed at the cell's own {hold_v:g} V."
        if abs(current_a) < max(0.9 * self._pulse_a, 1.2 * self._cycler.capabilities.min_current_a):
            self._findings.note("cycler", "holding a voltage", seen)
        else:
            fix = "The voltage that it sets is not the one it reads. Have it calibrated."
            self._findings.note("cycler", "holding a voltage", f"{seen} {fix}", "warning")

    def _check_wiring(self, rest: _Mean, driven: _Mean) -> str:
        """A pulse shows what resistance each instrument sees."""
        one_c_a, current_a = self._cell.nominal_capacity_ah, driven.current_a - rest.current_a
        cycler_ohm = (driven.cycler_v - rest.cycler_v) / current_a
        seen = check_resistance(cycler_ohm, current_a, self._cell)
        if self._channel.voltage_meter is None:
            return f"{seen}."
        meter_ohm = (driven.meter_v - rest.meter_v) / current_a
        if abs(cycler_ohm - meter_ohm) * one_c_a <= MOST_LEAD_DROP_V:
            return f"{seen}, as does the meter."
        if meter_ohm > cycler_ohm:
            fix = "Move the meter's leads to the cell's terminals, off the force leads."
        elif meter_ohm * one_c_a < LEAST_DROP_V:
            fix = "The meter does not follow this cycler: it may be on another channel's cell."
        else:
            fix = "Move the cycler's sense leads to the cell's terminals."
        raise StationFault(f"{seen}, and the meter {1000 * meter_ohm:.0f} mOhm. {fix}")

    def _settled(self) -> _Mean:
        clock, meter = self._channel.clock, self._channel.voltage_meter
        clock.sleep_until(clock.now() + SETTLE_S)
        rows = []
        for _ in range(READINGS):
            reading = fresh_reading(self._cycler, clock)
            rows.append((reading.current_a, reading.voltage_v, meter.read() if meter else 0.0))
        return _Mean(*(fmean(column) for column in zip(*rows, strict=True)))
