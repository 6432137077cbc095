"""A supply and an electronic load as one cycler. Not yet run against real units.

The supply charges, the load discharges, and in a rest both are off. One is read back as off
before the other goes on. Every voltage is read by the load, which can do so with its input off,
so that a step does not hold the difference between two voltmeters.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from statistics import median

from drivers.charge_target import MOST_DROP_V
from drivers.checked import CheckedCycler, Demand, SourceReading, is_near
from drivers.clock import Clock
from drivers.interfaces import Capabilities, Envelope, Identity, InstrumentError, LinkError
from drivers.units import Load, Supply, Unit

# A load holds a voltage by having its current lowered at each reading: its own constant-voltage
# mode has no current limit. The voltage is held this far above the floor, and this closely.
ABOVE_FLOOR_V, BAND_V = 0.015, 0.010
TAPER_TRIES, TAPER_S = 7, 1.5  # at one reading: the most corrections, and their time
# A hold passes to the other unit when the cell is this far on that unit's side.
HAND_OVER_V = 0.02
# A change of voltage smaller than this is mostly the readings' rounding.
TELLING_V = 0.004
# The floor is tried this far below the cell and then above it, and given this long to act.
TRIAL_FLOOR_V, TRIAL_A, TRIAL_S = 0.2, 0.1, 1.0
FLOWING_A = 0.015  # more than a unit reads when nothing flows
LEAST_A = 0.001
NO_CELL_V = 0.3


class SupplyAndLoad(CheckedCycler):
    """Its identity is made of both units'. Closing it closes them."""

    def __init__(self, supply: Supply, load: Load) -> None:
        self._supply, self._load = supply, load
        self._active: Unit | None = None
        self._following = Demand(0.0, 0.0, 0.0)
        self._drawn_a = self._ohm = 0.0
        self._before: SourceReading | None = None  # the reading before the load's last change
        capabilities = Capabilities(
            supply.max_current_a(),
            load.max_current_a(),
            min(supply.max_voltage_v, load.max_voltage_v),
            reading_time_s=supply.reading_time_s + load.reading_time_s,
            min_current_a=LEAST_A,
        )
        super().__init__(
            capabilities,
            lambda problem: InstrumentError(f"{self.identity}: {problem}"),
            supply.trip,
        )

    @property
    def identity(self) -> Identity:
        supply, load = self._supply.identity, self._load.identity
        return Identity(
            supply.maker if supply.maker == load.maker else f"{supply.maker} and {load.maker}",
            f"{supply.model} + {load.model}",
            f"{supply.serial} + {load.serial}",
            f"{supply.firmware} + {load.firmware}",
            supply.simulated or load.simulated,
        )

    @property
    def units(self) -> Mapping[str, Identity]:
        return {"supply": self._supply.identity, "load": self._load.identity}

    @property
    def fallbacks(self) -> Sequence[str]:
        return [*self._supply.fallbacks, *self._load.fallbacks]

    @property
    def changed_at_s(self) -> float:
        return max(self._supply.changed_at_s, self._load.changed_at_s)

    def keep_time(self, clock: Clock) -> None:
        self._supply.keep_time(clock)
        self._load.keep_time(clock)

    def try_safeguards(self) -> None:
        if self._load.has_floor and self.floor_works() is False:
            self._load.distrust_floor()

    def close(self) -> None:
        with ExitStack() as both:
            both.callback(self._load.close)
            self._supply.close()

    def supply_voltage_v(self) -> float:
        """What the supply's own sense leads see during a charge."""
        return self._supply.voltage_v()

    def floor_works(self) -> bool | None:
        """Whether a floor above the cell stops a small discharge; None if that did not flow.

        The load has to be drawing first, since with its latch on it heeds the floor only to start.
        """
        load, trial_a = self._load, min(TRIAL_A, self._prepared().max_current_a)
        cell_v = self.open_circuit_voltage()
        try:
            load.set_floor(max(round(cell_v - TRIAL_FLOOR_V, 2), 0.0))
            self._draw(trial_a)
            self._switch_on(load, trial_a)
            if -self._sample().current_a < trial_a / 2:
                return None
            load.set_floor(round(cell_v + TRIAL_FLOOR_V, 2))
            load.settle(TRIAL_S - load.settle_s)
            return median(load.current_a() for _ in range(3)) < trial_a / 3
        finally:
            self.output_off()

    def _set_up(self, envelope: Envelope) -> None:
        """The largest currents are tried now, so that a refusal does not come an hour later."""
        can, problems = self._capabilities, []
        for unit, rating_a in ((self._supply, can.max_charge_a), (self._load, can.max_discharge_a)):
            try:
                unit.configure(envelope)
                unit.set_current(min(rating_a, envelope.max_current_a))
                unit.set_current(0.0)
            except LinkError:
                raise
            except InstrumentError as error:
                problems.append(str(error))
        if problems:
            raise InstrumentError(" ".join(problems))
        self._load.set_floor(envelope.min_voltage_v)
        self._ohm = MOST_DROP_V / max(envelope.max_current_a, LEAST_A)

    def _read_idle(self) -> float:
        return self._sample().voltage_v

    def _drive(self, demand: Demand) -> None:
        self._following, self._before = demand, None
        if demand.is_rest:
            self._use(None)
        elif not demand.discharge_a:
            self._charge()
        elif not demand.charge_a:
            self._discharge(demand.discharge_a)
        else:
            self._hold(self._load.voltage_v())

    def _move(self, voltage_v: float) -> None:
        demand = self._following
        self._following = Demand(voltage_v, demand.charge_a, demand.discharge_a)
        if self._active is self._supply:
            self._supply.set_voltage(voltage_v)

    def _read(self) -> SourceReading:
        reading = self._sample()
        if not self._following.is_hold:
            return reading
        beyond_v = reading.voltage_v - self._following.voltage_v
        if self._active is self._supply:
            is_other_side = beyond_v > HAND_OVER_V and reading.current_a < 5 * LEAST_A
        else:
            is_other_side = (
                reading.voltage_v > NO_CELL_V and beyond_v < -HAND_OVER_V and self._drawn_a == 0
            )
        if is_other_side:
            with self._off_on_failure():
                self._hold(reading.voltage_v)
            reading = self._sample()
        return self._tapered(reading, BAND_V) if self._active is self._load else reading

    def _is_live(self) -> bool:
        return self._supply.output.is_on() or self._load.output.is_on()

    def _switch_off(self) -> None:
        """Both are tried whatever happens, beginning with the one that is on."""
        first, second = self._supply, self._load
        units = (second, first) if self._active is second else (first, second)
        self._active = None
        with ExitStack() as both:
            both.callback(units[1].output_off)
            units[0].output_off()

    @property
    def _floor_v(self) -> float:
        demand = self._following
        below_v = demand.voltage_v - (ABOVE_FLOOR_V if demand.is_hold else 0.0)
        return max(round(below_v, 3), self._prepared().min_voltage_v)

    def _use(self, unit: Unit | None) -> None:
        """Switch off the unit that is on, unless it is this one."""
        if self._active not in (unit, None):
            self._active.output_off()
            self._active = None

    def _switch_on(self, unit: Unit, current_a: float) -> None:
        """Wait for a current that is set this high to begin."""
        if self._active is not unit:
            (self._load if unit is self._supply else self._supply).require(False)
            self._active = unit
            unit.switch_on(FLOWING_A if current_a > 2 * FLOWING_A else 0.0)

    def _charge(self) -> None:
        self._use(self._supply)
        self._supply.set_voltage(self._following.voltage_v)
        self._supply.set_current(self._following.charge_a)
        self._switch_on(self._supply, self._following.charge_a)

    def _discharge(self, current_a: float) -> None:
        self._use(self._load)
        self._load.set_floor(self._floor_v)
        self._draw(current_a)
        self._switch_on(self._load, current_a)

    def _draw(self, current_a: float) -> None:
        self._drawn_a = math.inf  # unknown, should this fail
        self._load.set_current(current_a)
        self._drawn_a = current_a

    def _hold(self, cell_v: float) -> None:
        """Near its voltage a load begins gently, and feels its way to the right current."""
        if cell_v <= self._following.voltage_v:
            self._charge()
            return
        self._discharge(self._within_limit(self._above_hold_v(cell_v) / self._ohm))
        self._before = SourceReading(0.0, cell_v, False)
        if self._drawn_a < self._following.discharge_a:
            self._tapered(self._sample(), TELLING_V)

    def _above_hold_v(self, cell_v: float) -> float:
        return cell_v - self._floor_v - ABOVE_FLOOR_V

    def _within_limit(self, current_a: float) -> float:
        return min(max(round(current_a, 3), 0.0), self._following.discharge_a)

    def _tapered(self, reading: SourceReading, band_v: float) -> SourceReading:
        """Correct the load's current, and read again until it is at its limit or the voltage."""
        for _ in range(min(TAPER_TRIES, math.ceil(TAPER_S / (self._load.settle_s + 1e-9)))):
            self._learn_resistance(reading)
            was_a, error_v = self._drawn_a, self._above_hold_v(reading.voltage_v)
            # The floor may be letting less through than was set.
            is_as_set = error_v > -BAND_V and math.isfinite(was_a)
            flowing_a = was_a if is_as_set else min(was_a, -reading.current_a)
            wanted_a = self._within_limit(flowing_a + error_v / self._ohm)
            if wanted_a == was_a:
                break
            self._draw(wanted_a)
            self._before = reading
            if abs(error_v) <= band_v:
                self._before = None  # the cell will have moved on by the next reading
                break
            reading = self._sample()
        return reading

    def _learn_resistance(self, reading: SourceReading) -> None:
        """Taking it too high only slows the correction, and too low makes it overshoot."""
        before, self._before = self._before, None
        if before is None or abs(step_a := reading.current_a - before.current_a) < 5 * LEAST_A:
            return
        if abs(moved_v := reading.voltage_v - before.voltage_v) < TELLING_V:
            self._ohm = min(self._ohm, max(TELLING_V / abs(step_a), self._ohm / 3))
        elif moved_v * step_a > 0:
            self._ohm = min(max(1.25 * moved_v / step_a, self._ohm / 8), self._ohm * 2)

    def _sample(self) -> SourceReading:
        """Each unit's last reply is its switch, so replies that are out of step are noticed."""
        supply, load, active = self._supply, self._load, self._active
        supply.settle()
        load.settle()
        current_a = 0.0 if active is None else active.current_a()
        voltage_v = load.voltage_v()
        load.require(active is load)
        supply.require(active is supply)
        if active is load:
            return SourceReading(
                -current_a, voltage_v, is_near(current_a, self._following.discharge_a)
            )
        return SourceReading(current_a, voltage_v, is_near(current_a, self._following.charge_a))
