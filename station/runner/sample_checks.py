"""The checks on every sample. Each raises `StationFault` with the cause."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from statistics import median

from station.errors import StationFault
from station.model.cell_type import CellLimits, CellType
from station.runner.readings import AGREEMENT_V, Reading, Trend
from station.runner.stuck_readings import WINDOW, StuckReading

VOLTAGE_MARGIN_V = 0.030  # a cell held at a limit, or delivered at one, is read with some error
DRIVEN_MARGIN_V = 0.005  # while a constant current pushes the cell further out
NO_CELL_V = 0.3
REMOVED = "The cell was removed from its holder, or a lead or the fuse is open."
CURRENT_TOLERANCE = 0.02
CURRENT_FLOOR_C_RATE = 0.01
LEAST_JUMP_V, SURE_JUMP_V = 0.006, 0.025  # on a quiet, fine instrument, and on any
JUMP_V_PER_S_AT_1C = 0.003
JUMP_HORIZON_S = 6.0  # over longer, a healthy cell's curve can bend by more
FLAT_HOLD = 0.1  # of the capacity: no hold passes this much at one unchanging current
COLLAPSE_V = 0.4  # this near its lower limit, a cell that is being emptied can fall ever faster


@dataclass(frozen=True)
class Setpoint:
    """A constant current or, with `voltage_v`, that voltage within the current's magnitude."""

    current_a: float
    voltage_v: float | None = None


def is_within_window(resting_v: float, limits: CellLimits) -> bool:
    """Whether a cell that rests at this voltage may be tested."""
    low_v, high_v = limits.min_voltage_v, limits.max_voltage_v
    return low_v - VOLTAGE_MARGIN_V <= resting_v <= high_v + VOLTAGE_MARGIN_V


def check_temperature(temperature_c: float | None, limits: CellLimits) -> None:
    low, high = limits.min_temperature_c, limits.max_temperature_c
    if temperature_c is not None and not low <= temperature_c <= high:
        raise StationFault(
            f"The cell's temperature is {temperature_c:.1f} degC, outside its limits of {low:g} "
            f"to {high:g} degC. Check the cell, the room and the sensor."
        )


def check_agreement(meter_v: float, cycler_v: float) -> None:
    if not abs(meter_v - cycler_v) <= AGREEMENT_V:
        raise StationFault(
            f"The meter and the cycler disagree: {meter_v:.3f} V against {cycler_v:.3f} V. "
            "Check the meter's leads and the cycler's sense leads."
        )


class SampleChecks:
    """Watches one run. `charge_ah` is the net charge that it has passed."""

    def __init__(self, cell: CellType) -> None:
        self.charge_ah = 0.0
        self._cell = cell
        self._capacity_ah = cell.nominal_capacity_ah
        self._setpoint = Setpoint(0.0)
        self._last: Reading | None = None
        self._lowest_ah = self._highest_ah = 0.0
        self._voltage = StuckReading(coarsest=0.01)
        self._current = StuckReading(coarsest=0.01 * self._capacity_ah)
        self._temperature = StuckReading(coarsest=1.0)
        self._moved_at = (0.0, 0.0)  # the charge and current when the voltage last changed
        self._tapered_at_ah = 0.0  # the charge when a hold's current last changed
        self._since_change = 0
        self._scatter_v = deque([SURE_JUMP_V] * 30, maxlen=30)

    def expect(self, setpoint: Setpoint) -> None:
        """The cycler has been told this."""
        self._setpoint = setpoint
        self._since_change = 0
        self._voltage.forget_drift()
        self._current = StuckReading(coarsest=0.01 * self._capacity_ah)

    def holding(self, reading: Reading) -> bool:
        """Whether the cycler is at the voltage that it was told to hold."""
        target_v = self._setpoint.voltage_v
        return target_v is not None and (
            reading.stepped_a is not None
            or abs(reading.cycler_voltage_v - target_v) <= VOLTAGE_MARGIN_V
        )

    def at_full_current(self, reading: Reading) -> bool:
        """Whether the current is at its setpoint."""
        wanted_a = self._setpoint.current_a
        return abs(reading.current_a - wanted_a) <= self._tolerance_a(wanted_a)

    def check(self, reading: Reading, trend: Trend) -> None:
        """`trend` is that of the readings before this one."""
        if self._last is not None:
            self.charge_ah += reading.current_a * (reading.time_s - self._last.time_s) / 3600
        last, self._last = self._last, reading
        self._since_change += 1
        check_agreement(reading.voltage_v, reading.cycler_voltage_v)
        self._check_connected(last, reading)
        self._check_voltage(reading)
        check_temperature(reading.temperature_c, self._cell.limits)
        self._check_current(reading)
        self._check_charge()
        self._check_jump(reading, trend)
        if self._frozen(reading):
            raise StationFault(
                f"The readings are frozen at {reading.voltage_v:.4f} V and "
                f"{reading.current_a:.3f} A. Restart the instruments."
            )
        self._check_thermometer(reading.temperature_c)

    def _tolerance_a(self, current_a: float) -> float:
        return CURRENT_TOLERANCE * abs(current_a) + CURRENT_FLOOR_C_RATE * self._capacity_ah

    def _check_connected(self, last: Reading | None, reading: Reading) -> None:
        """Open leads carry no current, whatever voltage the cycler puts on them."""
        floor_a = CURRENT_FLOOR_C_RATE * self._capacity_ah
        if abs(reading.current_a) > floor_a:
            return
        if abs(reading.voltage_v) < NO_CELL_V:
            raise StationFault(f"{REMOVED} The leads read {reading.voltage_v:.3f} V.")
        if self.at_full_current(reading) or reading.stepped_a is not None:
            return
        if self.holding(reading) and (last is None or self._has_tapered(last, reading)):
            return
        raise StationFault(
            f"{REMOVED} The current is not following its setpoint: none flows, and the leads "
            f"read {reading.voltage_v:.3f} V."
        )

    def _has_tapered(self, last: Reading, reading: Reading) -> bool:
        """Whether a cell could have gone from one reading to no current at the held voltage."""
        floor_a = CURRENT_FLOOR_C_RATE * self._capacity_ah
        if abs(last.current_a) <= floor_a:
            return abs(reading.voltage_v - last.voltage_v) <= 2 * VOLTAGE_MARGIN_V
        # The current of a hold dies away. It does not drop by half in a second, unless the hold
        # has just begun, at a voltage that the cell has passed.
        has_passed = (last.voltage_v - reading.voltage_v) * last.current_a > 0
        return (
            (self._since_change == 1 and has_passed)
            or abs(reading.current_a) >= (abs(last.current_a) - floor_a) / 2
            or (self.holding(last) and reading.time_s - last.time_s > JUMP_HORIZON_S / 2)
        )

    def _check_voltage(self, reading: Reading) -> None:
        low_v, high_v = self._cell.limits.min_voltage_v, self._cell.limits.max_voltage_v
        driven_a = self._setpoint.current_a if self._setpoint.voltage_v is None else 0.0
        if reading.voltage_v > high_v + (DRIVEN_MARGIN_V if driven_a > 0 else VOLTAGE_MARGIN_V):
            beyond = f"above its limit of {high_v:g} V"
        elif reading.voltage_v < low_v - (DRIVEN_MARGIN_V if driven_a < 0 else VOLTAGE_MARGIN_V):
            beyond = f"below its limit of {low_v:g} V"
        else:
            return
        raise StationFault(
            f"The cell's voltage is {reading.voltage_v:.3f} V, {beyond}. "
            "Check the sense leads, the contacts and the cell type."
        )

    def _check_current(self, reading: Reading) -> None:
        limits, wanted_a = self._cell.limits, self._setpoint.current_a
        most_a = limits.max_charge_a if reading.current_a > 0 else limits.max_discharge_a
        if abs(reading.current_a) > most_a + self._tolerance_a(most_a):
            raise StationFault(
                f"The current is {reading.current_a:.3f} A, beyond the cell's limit of "
                f"{most_a:g} A. Check the cycler."
            )
        if self.at_full_current(reading):
            return
        if self.holding(reading) and abs(reading.current_a) < abs(wanted_a):
            return
        limit_v = limits.max_voltage_v if wanted_a > 0 else limits.min_voltage_v
        advice = (
            f"The cell is at its voltage limit of {limit_v:g} V: check the contacts, or use a "
            "gentler protocol."
            if abs(reading.voltage_v - limit_v) <= VOLTAGE_MARGIN_V
            else "Check the leads, the fuse and the cycler's protections."
        )
        raise StationFault(
            f"The current is not following its setpoint: {reading.current_a:.3f} A instead of "
            f"{wanted_a:.3f} A. {advice}"
        )

    def _check_charge(self) -> None:
        self._lowest_ah = min(self._lowest_ah, self.charge_ah)
        self._highest_ah = max(self._highest_ah, self.charge_ah)
        passed_ah = self._highest_ah - self._lowest_ah
        # Some cell types hold well over their rating, but none more than an electrode can.
        if passed_ah > max(1.2 * self._capacity_ah, min(self._cell.electrode_capacities_ah)):
            raise StationFault(
                f"A charge of {passed_ah:.3g} Ah has passed, more than the {self._cell.name} can "
                "hold. Check the cell type and the sense leads."
            )

    def _check_jump(self, reading: Reading, trend: Trend) -> None:
        """At a steady setpoint a cell's voltage is smooth, so a jump is in the wiring."""
        if not trend.known or reading.stepped_a is not None:
            return
        before, last = trend.readings
        if self.holding(reading) and self.holding(last) and not self.at_full_current(reading):
            return  # the voltage is the cycler's, and an electronic load holds it in steps
        if reading.time_s - before.time_s + (reading.span_s + before.span_s) / 2 > JUMP_HORIZON_S:
            return
        is_nearly_empty = last.voltage_v < self._cell.limits.min_voltage_v + COLLAPSE_V
        is_falling = reading.voltage_v < last.voltage_v < before.voltage_v - LEAST_JUMP_V
        if is_nearly_empty and is_falling and self._setpoint.current_a < 0:
            return
        interval_s = reading.time_s - last.time_s + (reading.span_s + last.span_s) / 2
        c_rate = abs(reading.current_a) / self._capacity_ah
        noise_v = 12 * median(self._scatter_v) + 2 * self._voltage.resolution
        allowed_v = min(LEAST_JUMP_V + noise_v, SURE_JUMP_V)
        self._scatter_v.append(abs(reading.voltage_v - trend.voltage_at(reading.time_s)))
        if trend.surprise_v(reading) > allowed_v + JUMP_V_PER_S_AT_1C * c_rate * interval_s:
            raise StationFault(
                f"The voltage jumped from {last.voltage_v:.3f} V to {reading.voltage_v:.3f} V "
                "with no change of setpoint. A sense lead is open, a contact is loose or the cell "
                "was removed."
            )

    def _check_thermometer(self, temperature_c: float | None) -> None:
        """A stuck one would hide a cell that overheats."""
        if temperature_c is None:
            return
        self._temperature.add(temperature_c)
        if self._temperature.frozen:
            raise StationFault(
                f"The temperature reading is frozen at {temperature_c:.2f} degC. "
                "Restart the thermometer."
            )

    def _frozen(self, reading: Reading) -> bool:
        voltage = self._voltage
        voltage.add(reading.voltage_v)
        tapering = self.holding(reading) and not self.at_full_current(reading)
        if tapering or not voltage.repeats:
            self._moved_at = (self.charge_ah, reading.current_a)
        if self.holding(reading):
            voltage.forget_drift()
        if tapering:
            self._current.add(reading.current_a)
            # An electronic load lowers its current in steps, each flat for some readings.
            if not (repeats := self._current.repeats):
                self._tapered_at_ah = self.charge_ah
            passed = abs(self.charge_ah - self._tapered_at_ah) / self._capacity_ah
            return (self._current.frozen and repeats >= WINDOW) or passed > FLAT_HOLD
        passed = abs(self.charge_ah - self._moved_at[0]) / self._capacity_ah
        stepped = abs(reading.current_a - self._moved_at[1]) / self._capacity_ah
        return (
            voltage.frozen
            # Even iron phosphate's plateau rises by 1 mV in a tenth of its capacity.
            or passed > max(0.02, 100 * voltage.resolution)
            or (stepped >= 0.5 and self._since_change >= 3)
        )
