"""Checking a bench: each instrument, its wiring, noise and speed. No problem hides another."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, pstdev
from typing import Any, TypeVar

from drivers import Clock, Cycler, Meter
from drivers.pair import SupplyAndLoad
from drivers.scheduled import ScheduledCycler
from protocols import Protocol
from station.bench.bench import Bench
from station.bench.exercise import Exercise, fresh_reading, pulse_current_a
from station.bench.findings import Finding, Findings, Severity
from station.bench.instruments import Instrument
from station.bench.schedule_trial import try_schedule
from station.errors import StationFault
from station.model import CellType
from station.runner import check_protocol, fit_protocol, preflight
from station.runner.channel import Channel
from station.runner.host import kept_awake
from station.runner.sample_checks import check_agreement, check_temperature

T = TypeVar("T")

READINGS = 20
# The noise, as one standard deviation, that earns a warning. Five times as much is a problem.
NOISY_V, NOISY_C = 0.001, 0.2
NOISY_C_RATE = 0.002


@dataclass(frozen=True)
class Examination:
    """What a bench is checked for.

    With `pulse`, a small current flows for some seconds. Unless `is_live`, the replies come from a
    recording, so this computer and its timing are not judged.
    """

    cell: CellType
    protocol: Protocol
    pulse: bool = True
    is_live: bool = True


def examine_simulator(bench: Bench, name: str, asked: Examination) -> list[Finding]:
    """Check a channel of the built-in simulator."""
    findings = Findings(name)
    with bench.open_channel(name, serial="doctor", cell=asked.cell) as channel:
        findings.note("cycler", "connection", "This is the simulator, not a real instrument.")
        _Visit(findings, channel.cycler, {}, channel.clock, asked).run()
    return findings.found


def examine_instruments(
    name: str, instruments: Mapping[str, Instrument], clock: Clock, asked: Examination
) -> list[Finding]:
    """Check a channel of instruments, which are given by role."""
    findings = Findings(name)
    with findings.checking("cycler", "switching off"), ExitStack() as stack:
        units: dict[str, Any] = {}
        for role, instrument in instruments.items():
            with findings.checking(role, "connection"):
                unit = units[role] = stack.enter_context(instrument.open(role, tries=1))
                emulated = ", emulated" if unit.identity.simulated else ""
                findings.note(role, "connection", f"{unit.identity}{emulated}")
        cycler = units.get("cycler")
        if "supply" in units and "load" in units:
            with findings.checking("cycler", "connection"):
                cycler = SupplyAndLoad(units["supply"], units["load"])
        if cycler is not None:
            cycler.keep_time(clock)
        _note_gaps(findings, instruments, cycler)
        if asked.is_live and not any(each.emulated for each in instruments.values()):
            _check_sleep(findings, stack.enter_context(kept_awake()))
        meters = {role: unit for role, unit in units.items() if role.endswith("_meter")}
        _Visit(findings, cycler, meters, clock, asked).run()
        for role, unit in units.items():
            for sentence in unit.fallbacks:
                findings.note(role, "commands", sentence, "warning")
    return findings.found


def _note_gaps(findings: Findings, roles: Mapping[str, object], cycler: Cycler | None) -> None:
    if isinstance(cycler, ScheduledCycler):
        message = "The station reads no temperature here. Guard the cells with a thermal cut-out."
        findings.note("temperature_meter", "connection", message, "warning")
        return
    if "temperature_meter" not in roles:
        message = "Nothing will stop a cell that overheats. Add a `temperature_meter`."
        findings.note("temperature_meter", "connection", message, "warning")
    if cycler and "voltage_meter" not in roles and not cycler.capabilities.notices_open_sense:
        message = (
            "If a sense lead of this cycler opened, its leads could be taken for part of the "
            "cell. Add a `voltage_meter`."
        )
        findings.note("voltage_meter", "connection", message, "warning")


def _check_sleep(findings: Findings, is_held_off: bool) -> None:
    if is_held_off:
        findings.note("computer", "sleep", "It can be kept awake during a run.")
    else:
        message = "The station cannot keep it awake. Turn off sleep in its settings."
        findings.note("computer", "sleep", message, "warning")


class _Visit:
    """The checks on one channel. An instrument that fails one is left out of those that need it."""

    def __init__(
        self,
        findings: Findings,
        cycler: Cycler | None,
        meters: Mapping[str, Meter],
        clock: Clock,
        asked: Examination,
    ) -> None:
        self._findings, self._note, self._checking = findings, findings.note, findings.checking
        self._cycler, self._meters, self._clock = cycler, meters, clock
        self._asked, self._cell = asked, asked.cell
        self._protocol, self._scaling = fit_protocol(asked.protocol, asked.cell)
        self._reading_s: dict[str, float] = {}
        self._rest_v: dict[str, float] = {}

    def run(self) -> None:
        cycler = self._cycler
        if cycler is not None:
            self._check_idle(cycler)
            with self._checking("cycler", "protocol"):
                check_protocol(self._protocol, self._cell, cycler.capabilities)
                fits = f"It can run {self._protocol.name!r} on the {self._cell.name}."
                self._note("cycler", "protocol", f"{fits} {self._scaling or ''}".strip())
            has_cell = self._check_cell(cycler)
        for role, meter in self._meters.items():
            with self._checking(role, "reading"):
                self._check_meter(role, meter)
        if isinstance(cycler, ScheduledCycler):
            if has_cell and self._asked.pulse:
                try_schedule(cycler, self._cell, self._clock, self._findings)
            else:
                self._note("cycler", "wiring", "It needs a cell, and a current.", "skipped")
            return
        if cycler is not None and has_cell:
            with self._checking("cycler", "reading"):
                self._check_rest(cycler)
        if self._asked.is_live:
            self._check_speed()
        read = self._reading_s
        may_be_hot = "temperature_meter" in self._meters and "temperature_meter" not in read
        if not self._asked.pulse:
            self._note("cycler", "wiring", "No current was allowed.", "skipped")
        elif cycler is None or "cycler" not in read or may_be_hot:
            self._note("cycler", "wiring", "It waits for the problems above.", "skipped")
        else:
            voltmeter = self._meters["voltage_meter"] if "voltage_meter" in read else None
            channel = Channel(self._findings.channel, cycler, self._clock, voltmeter)
            Exercise(channel, self._cell, self._rest_v["cycler"], self._findings).run()

    def _check_idle(self, cycler: Cycler) -> None:
        with self._checking("cycler", "output"):
            if cycler.output_is_on():
                cycler.output_off()
                raise StationFault(
                    "The output was on, and has been switched off. Find out what left it on, "
                    "and check the cell."
                )
            self._note("cycler", "output", "It was off.")

    def _check_cell(self, cycler: Cycler) -> bool:
        """The checks made before a run, with as much of the protocol's current as is allowed.

        None of it flows, but the cycler is set up, and its limits are tried, as for that run.
        """
        can, limits = cycler.capabilities, self._cell.limits
        peak_a = max(
            self._protocol.peak_current_a(self._cell.nominal_capacity_ah), can.min_current_a
        )
        pulse = {"current_a": pulse_current_a(cycler, self._cell)}
        discharge = {"current_a": min(peak_a, can.max_discharge_a, limits.max_discharge_a)}
        charge = {"current_a": min(peak_a, can.max_charge_a, limits.max_charge_a)}
        allowed = Protocol.model_validate(
            {
                "conditioning": {"discharge": discharge, "hold_until": discharge},
                "sample_period_s": 10,
                "steps": [charge | {"duration_s": 20}, pulse | {"duration_s": 20}],
            }
        )
        with self._checking("cycler", "cell"):
            preflight(Channel(self._findings.channel, cycler, self._clock), allowed, self._cell)
            self._rest_v["cycler"] = voltage_v = cycler.open_circuit_voltage()
            is_scheduled = isinstance(cycler, ScheduledCycler)
            verified = "It is free" if is_scheduled else "Sensing, off state and limits are set"
            self._note("cycler", "cell", f"{voltage_v:.3f} V. {verified}.")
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
        elif self._cycler is not None:
            hint = "If the cycler reads otherwise, look at its force and sense leads."
            self._note(role, "reading", f"It sees a cell at {first:.3f} V. {hint}", "warning")
        values = [1000 * value for value in self._timed(role, meter.read)]
        self._note_noise(role, f"{first:.4f} V", values, 1000 * NOISY_V, "mV")

    def _check_rest(self, cycler: Cycler) -> None:
        cycler.set_current(0.0)
        if beat_s := cycler.capabilities.beat_s:
            readings = [fresh_reading(cycler, self._clock) for _ in range(READINGS // 4)]
            self._reading_s["cycler"] = 0.0
            self._note("cycler", "reading", f"It gives a reading every {beat_s:g} s.")
        else:
            readings = self._timed("cycler", cycler.measure)
        voltages = [1000 * reading.voltage_v for reading in readings]
        # With a voltage meter, the cycler's own voltage is only a cross-check.
        noisy_mv = 1000 * NOISY_V * (3 if "voltage_meter" in self._meters else 1)
        self._note_noise("cycler", f"{voltages[0] / 1000:.4f} V", voltages, noisy_mv, "mV")
        currents = [1000 * reading.current_a for reading in readings]
        noisy_ma = 1000 * NOISY_C_RATE * self._cell.nominal_capacity_ah
        self._note_noise("cycler", f"{fmean(currents):.1f} mA at rest", currents, noisy_ma, "mA")
        if abs(fmean(currents)) > noisy_ma:
            message = "That rest current spoils the start of a test. Have the cycler calibrated."
            self._note("cycler", "reading", message, "warning")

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
            status: Severity = "problem" if noise > 5 * noisy else "warning"
            self._note(role, "noise", f"{message} It should be under {noisy:g}. {fix}", status)
        elif len(set(readings)) == 1 and len(readings) == READINGS and unit != "mA":
            fix = "Every reading is the same: it is coarse or frozen. Restart or replace it."
            self._note(role, "noise", f"{value}. {fix}", "warning")
        else:
            self._note(role, "noise", message)

    def _check_speed(self) -> None:
        if not self._reading_s:
            return
        sample_s, period_s = sum(self._reading_s.values()), self._protocol.sample_period_s
        message = f"A sample takes {1000 * sample_s:.0f} ms of the protocol's {period_s:g} s."
        if sample_s <= period_s / 2:
            self._note("channel", "sample rate", message)
            return
        slowest = max(self._reading_s, key=self._reading_s.__getitem__)
        fix = "Give it a faster link, or raise the protocol's sample_period_s."
        status: Severity = "problem" if sample_s > period_s else "warning"
        self._note(
            slowest, "sample rate", f"{message} This is the slowest instrument. {fix}", status
        )
