"""Checking a bench: each instrument, its wiring, noise and speed. No problem hides another."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from statistics import fmean, pstdev
from typing import Literal, TypeVar

from drivers import Clock, Cycler, InstrumentError, Meter
from protocols import Protocol
from station.bench.bench import Bench
from station.errors import InputError, StationFault
from station.model import CellType
from station.runner import check_protocol, preflight
from station.runner.channel import Channel
from station.runner.sample_checks import check_agreement, check_temperature

T = TypeVar("T")
Verdict = Literal["ok", "warning", "problem", "skipped"]

READINGS = 20
PULSE_C_RATE = 0.1
PULSE_SETTLE_S = 1.0
PULSE_READINGS = 5
# The noise, as one standard deviation, that earns a warning. Five times as much is a problem.
NOISY_V, NOISY_C = 0.001, 0.2
NOISY_C_RATE = 0.002
# As volts at 1C, so that they suit a cell of any size.
MOST_DROP_V, LEAST_DROP_V, MOST_LEAD_DROP_V = 0.75, 0.01, 0.04


@dataclass(frozen=True)
class Finding:
    """The outcome of one check. The message of a warning or a problem gives the fix."""

    channel: str
    instrument: str
    check: str
    status: Verdict
    message: str


def examine(
    bench: Bench, name: str, cell: CellType, protocol: Protocol, *, pulse: bool = True
) -> list[Finding]:
    """Check one channel. With `pulse`, a small current flows for a second or two."""
    visit = _Visit(name, cell, protocol, bench.new_clock())
    with visit.checking("cycler", "switching off"), ExitStack() as stack:
        if not bench.instruments[name]:
            channel = stack.enter_context(bench.open_channel(name, serial="doctor", cell=cell))
            visit.cycler, visit.clock = channel.cycler, channel.clock
            visit.note("cycler", "connection", "This is the simulator, not a real instrument.")
        for role, instrument in bench.instruments[name].items():
            with visit.checking(role, "connection"):
                unit: Cycler | Meter
                if role == "cycler":
                    unit = visit.cycler = stack.enter_context(instrument.open(role))
                else:
                    unit = visit.meters[role] = stack.enter_context(instrument.open(role))
                emulated = ", emulated" if unit.identity.simulated else ""
                visit.note(role, "connection", f"{unit.identity}{emulated}")
        if bench.instruments[name] and "temperature_meter" not in bench.instruments[name]:
            message = "Nothing will stop a cell that overheats. Add a `temperature_meter`."
            visit.note("temperature_meter", "connection", message, "warning")
        visit.run(pulse)
    return visit.findings


class _Visit:
    """The checks on one channel. An instrument that fails one is left out of those that need it."""

    def __init__(self, name: str, cell: CellType, protocol: Protocol, clock: Clock) -> None:
        self.findings: list[Finding] = []
        self.cycler: Cycler | None = None
        self.meters: dict[str, Meter] = {}
        self.clock = clock
        self._name, self._cell, self._protocol = name, cell, protocol
        self._reading_s: dict[str, float] = {}
        self._rest_v: dict[str, float] = {}

    def note(self, instrument: str, check: str, message: str, status: Verdict = "ok") -> None:
        self.findings.append(Finding(self._name, instrument, check, status, message))

    @contextmanager
    def checking(self, instrument: str, check: str) -> Iterator[None]:
        try:
            yield
        except (InstrumentError, StationFault, InputError) as error:
            self.note(instrument, check, str(error), "problem")

    def run(self, pulse: bool) -> None:
        cycler = self.cycler
        if cycler is not None:
            self._check_idle(cycler)
            with self.checking("cycler", "protocol"):
                check_protocol(self._protocol, self._cell, cycler.capabilities)
                fits = f"It can run {self._protocol.name!r} on the {self._cell.name}."
                self.note("cycler", "protocol", fits)
            has_cell = self._check_cell(cycler)
        for role, meter in self.meters.items():
            with self.checking(role, "reading"):
                self._check_meter(role, meter)
        if cycler is not None and has_cell:
            with self.checking("cycler", "reading"):
                self._check_rest(cycler)
        self._check_speed()
        if (
            not pulse
            or cycler is None
            or "cycler" not in self._reading_s
            or self._temperature_in_doubt()
        ):
            why = "It waits for the problems above." if pulse else "No current was allowed."
            self.note("cycler", "wiring", why, "skipped")
            return
        with self.checking("cycler", "wiring"):
            self._check_wiring(cycler)

    def _temperature_in_doubt(self) -> bool:
        return "temperature_meter" in self.meters and "temperature_meter" not in self._reading_s

    def _pulse_a(self, cycler: Cycler) -> float:
        can, limits = cycler.capabilities, self._cell.limits
        return min(
            PULSE_C_RATE * self._cell.nominal_capacity_ah,
            *(can.max_charge_a, can.max_discharge_a, limits.max_charge_a, limits.max_discharge_a),
        )

    def _check_idle(self, cycler: Cycler) -> None:
        with self.checking("cycler", "output"):
            if cycler.output_is_on():
                cycler.output_off()
                raise StationFault(
                    "The output was on, and has been switched off. Find out what left it on, "
                    "and check the cell."
                )
            self.note("cycler", "output", "It was off.")

    def _check_cell(self, cycler: Cycler) -> bool:
        """The checks made before a run, for a run that is no more than the pulse."""
        current = {"current_a": self._pulse_a(cycler)}
        gentle = Protocol.model_validate(
            {
                "conditioning": {"discharge": current, "hold_until": current},
                "sample_period_s": 10,
                "steps": [current | {"duration_s": 20}],
            }
        )
        with self.checking("cycler", "cell"):
            preflight(Channel(self._name, cycler, self.clock), gentle, self._cell)
            self._rest_v["cycler"] = voltage_v = cycler.open_circuit_voltage()
            verified = "Sensing, off state and limits are set"
            self.note("cycler", "cell", f"{voltage_v:.3f} V. {verified}.")
        return "cycler" in self._rest_v

    def _check_meter(self, role: str, meter: Meter) -> None:
        first = meter.read()
        if meter.quantity == "temperature":
            check_temperature(first, self._cell.limits)
            values = self._timed(role, meter.read)
            self._note_noise(role, f"{first:.1f} degC", values, NOISY_C, "degC")
            return
        if "cycler" in self._rest_v:
            check_agreement(first, self._rest_v["cycler"])
        elif first < self._cell.limits.min_voltage_v / 2:
            raise StationFault(f"It reads {first:.3f} V. Connect HI to the cell's + and LO to -.")
        elif self.cycler is not None:
            hint = "If the cycler reads otherwise, look at its force and sense leads."
            self.note(role, "reading", f"It sees a cell at {first:.3f} V. {hint}", "warning")
        values = [1000 * value for value in self._timed(role, meter.read)]
        self._note_noise(role, f"{first:.4f} V", values, 1000 * NOISY_V, "mV")

    def _check_rest(self, cycler: Cycler) -> None:
        cycler.set_current(0.0)
        readings = self._timed("cycler", cycler.measure)
        voltages = [1000 * reading.voltage_v for reading in readings]
        # With a voltage meter, the cycler's own voltage is only a cross-check.
        noisy_mv = 1000 * NOISY_V * (3 if "voltage_meter" in self.meters else 1)
        self._note_noise("cycler", f"{voltages[0] / 1000:.4f} V", voltages, noisy_mv, "mV")
        currents = [1000 * reading.current_a for reading in readings]
        noisy_ma = 1000 * NOISY_C_RATE * self._cell.nominal_capacity_ah
        self._note_noise("cycler", f"{fmean(currents):.1f} mA at rest", currents, noisy_ma, "mA")
        if abs(fmean(currents)) > noisy_ma:
            message = "That rest current spoils the start of a test. Have the cycler calibrated."
            self.note("cycler", "reading", message, "warning")

    def _timed(self, role: str, read: Callable[[], T]) -> list[T]:
        started = time.perf_counter()
        values = [read() for _ in range(READINGS)]
        self._reading_s[role] = (time.perf_counter() - started) / READINGS
        return values

    def _note_noise(
        self, role: str, value: str, readings: list[float], noisy: float, unit: str
    ) -> None:
        # From differences, so that a cell that is still relaxing does not count as noise.
        noise = pstdev(b - a for a, b in pairwise(readings)) / math.sqrt(2)
        message = f"{value}, noise {noise:.2g} {unit}."
        if noise > noisy:
            fix = "Twist and shorten its leads, keep them from mains cables, and tighten them."
            status: Verdict = "problem" if noise > 5 * noisy else "warning"
            self.note(role, "noise", f"{message} It should be under {noisy:g}. {fix}", status)
        elif len(set(readings)) == 1 and unit != "mA":
            fix = "Every reading is the same: it is coarse or frozen. Restart or replace it."
            self.note(role, "noise", f"{value}. {fix}", "warning")
        else:
            self.note(role, "noise", message)

    def _check_speed(self) -> None:
        if not self._reading_s:
            return
        sample_s, period_s = sum(self._reading_s.values()), self._protocol.sample_period_s
        message = f"A sample takes {1000 * sample_s:.0f} ms of the protocol's {period_s:g} s."
        if sample_s <= period_s / 2:
            self.note("channel", "sample rate", message)
            return
        slowest = max(self._reading_s, key=self._reading_s.__getitem__)
        fix = "Give it a faster link, or raise the protocol's sample_period_s."
        status: Verdict = "problem" if sample_s > period_s else "warning"
        self.note(
            slowest, "sample rate", f"{message} This is the slowest instrument. {fix}", status
        )

    def _check_wiring(self, cycler: Cycler) -> None:
        """A pulse towards the middle of the window shows what resistance each instrument sees."""
        limits, one_c_a = self._cell.limits, self._cell.nominal_capacity_ah
        is_low = self._rest_v["cycler"] < (limits.min_voltage_v + limits.max_voltage_v) / 2
        pulse_a = self._pulse_a(cycler) * (1 if is_low else -1)
        meter = self.meters["voltage_meter"] if "voltage_meter" in self._reading_s else None
        step = partial(self._step, cycler, meter)
        try:
            rest, driven = step(0.0, 0.0), step(pulse_a, PULSE_SETTLE_S)
        finally:
            cycler.output_off()
        current_a, cycler_v, meter_v = (b - a for a, b in zip(rest, driven, strict=True))
        if abs(current_a - pulse_a) > 0.1 * abs(pulse_a):
            raise StationFault(
                f"{current_a:.3f} A flowed instead of {pulse_a:.3f} A. "
                "Check the force leads, the fuse and the holder's contacts."
            )
        cycler_ohm, meter_ohm = cycler_v / current_a, meter_v / current_a
        seen = f"It sees {1000 * cycler_ohm:.0f} mOhm at {pulse_a:.2g} A"
        if not LEAST_DROP_V < cycler_ohm * one_c_a < MOST_DROP_V:
            raise StationFault(
                f"{seen}, which is unlike a working {self._cell.name}. Put the sense leads on "
                "this cell's own terminals, clean the contacts, or try another cell."
            )
        if meter is not None and (cycler_ohm - meter_ohm) * one_c_a > MOST_LEAD_DROP_V:
            fix = (
                "The meter does not follow this cycler: it may be on another channel's cell."
                if meter_ohm * one_c_a < LEAST_DROP_V
                else "Move the cycler's sense leads to the cell's terminals."
            )
            raise StationFault(f"{seen}, and the meter {1000 * meter_ohm:.0f} mOhm. {fix}")
        if meter is not None and (meter_ohm - cycler_ohm) * one_c_a > MOST_LEAD_DROP_V:
            raise StationFault(
                f"{seen}, and the meter {1000 * meter_ohm:.0f} mOhm. "
                "Move the meter's leads to the cell's terminals, off the force leads."
            )
        self.note("cycler", "wiring", f"{seen}{', as does the meter' if meter else ''}.")

    def _step(
        self, cycler: Cycler, meter: Meter | None, current_a: float, settle_s: float
    ) -> list[float]:
        """The mean current, cycler voltage and meter voltage at a setpoint."""
        cycler.set_current(current_a)
        self.clock.sleep_until(self.clock.now() + settle_s)
        rows = []
        for _ in range(PULSE_READINGS):
            reading = cycler.measure()
            rows.append((reading.current_a, reading.voltage_v, meter.read() if meter else 0.0))
        return [fmean(column) for column in zip(*rows, strict=True)]
