"""Bench supplies, which can only charge. None has a watchdog."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import partial
from typing import ClassVar

from sim_backend.emulators.pair import BenchUnit
from sim_backend.emulators.parameters import BOOLEAN, Choice, Kind, Number, Setting, T
from sim_backend.emulators.source import LEADS_OHM, LEVEL
from sim_backend.terminals import OPEN_CIRCUIT, CellState, Drive

BLEED_A = 0.005
CONSTANT_CURRENT, OUTPUT_ON, FOUR_WIRE, TIMER = 0x1, 0x10, 0x20, 0x40
TIMER_DRIVE = Drive(5.0, 0.0, 3.0)
CHANNEL = Choice("CH1")
MONITOR = {  # the settings with which a Rigol's monitor switches off above a voltage
    "VOLTage:CONDition": ">V,NONE",
    "CURRent:CONDition": "NONE,NONE",
    "POWER:CONDition": "NONE",
    "STOPway": "OUTOFF,ON",
}


class Supply(BenchUnit):
    """With its output off it reads zero, whatever is connected."""

    variants: ClassVar[tuple[str, ...]] = (
        "clamps",
        "units_in_replies",
        "drains_when_off",
        "no_trip",
        "trips_on_setpoint",
        "starts_late",
    )
    _timer_was_stopped = False
    voltage: Setting[float]
    current: Setting[float]

    def install(self) -> None:
        super().install()
        self.output = self.kept(BOOLEAN, False)
        self.four_wire = self.kept(BOOLEAN, False)
        self.command(":OUTPut[:STATe]", self._switch_channel)
        self.command(":MEASure:VOLTage[:DC]?", self._measure_voltage)
        self.command(":MEASure:CURRent[:DC]?", self._measure_current)

    def kept(self, kind: Kind[T], default: T) -> Setting[T]:
        """A setting whose commands the subclass words itself."""
        self._settings.append(setting := Setting(kind, default, default))
        return setting

    def leave_on(self, current_a: float) -> None:
        if current_a > 0:
            self.voltage.value, self.current.value, self.output.value = 4.2, current_a, True

    @property
    def _has_timer_on(self) -> bool:
        """Its own voltage and current then take the place of those that are set."""
        return bool(self.faults.standing("own_program", self.role)) and not self._timer_was_stopped

    def drive(self) -> Drive:
        if self.is_driving and self._has_timer_on:
            return TIMER_DRIVE
        if self.is_driving:
            return Drive(self.voltage.value, 0.0, self.current.value, self._series_ohm())
        return Drive(0.0, -BLEED_A, 0.0) if self.has("drains_when_off") else OPEN_CIRCUIT

    def protect(self, seen: CellState) -> bool:
        voltage_v = seen.voltage_v + seen.current_a * self._series_ohm()
        if self.has("trips_on_setpoint"):
            voltage_v = max(voltage_v, self.voltage.value)
        if not (self.output.value and voltage_v > self.trip_level_v()):
            return False
        self.output.value = False
        return True

    @abstractmethod
    def trip_level_v(self) -> float:
        """The voltage above which it switches off."""

    def _series_ohm(self) -> float:
        senses = self.four_wire.value and not self.faults.standing("open_sense", self.role)
        return 0.0 if senses else LEADS_OHM

    def _switch_channel(self, channel: str, state: str) -> None:
        CHANNEL.parse(channel)
        self.switch(BOOLEAN.parse(state))

    def _measure_voltage(self, channel: str = "CH1") -> str:
        seen = self.holder.terminals()
        return self.volts(self.is_live * (seen.voltage_v + seen.current_a * self._series_ohm()))

    def _measure_current(self, channel: str = "CH1") -> str:
        return self.amperes(self.is_live * self.holder.terminals().current_a)


class SiglentSpd1305X(Supply):
    """It has no `OUTPut?`: its state is in the bits of a hexadecimal status."""

    idn = "Siglent Technologies,SPD1305X,{serial},2.1.2.12R3,V2.0"
    variants = (*Supply.variants, "loses_commands")
    message_s = 0.1

    def install(self) -> None:
        super().install()
        self.voltage = self.setting("[:CH1]:VOLTage", Number(0, 30), 0.0)
        self.current = self.setting("[:CH1]:CURRent", Number(0, 5), 0.0)
        self.command(":MODE:SET", self._set_wires)
        self.command(":SYSTem:STATus?", self._status)
        self.command(":TIMEr", self._switch_timer)
        self._over_v = self.setting(":OVP", Number(0, 32), 32.0)
        self.command(":OUTPut:RESEt:PROTect", lambda: None)
        if self.has("no_trip"):
            self.remove(":OVP")

    def trip_level_v(self) -> float:
        return self._over_v.value

    def show_error(self, code: int, text: str) -> str:
        return f"{code},{text}\n" if code else "+0, No error"

    def _set_wires(self, wires: str) -> None:
        self.four_wire.value = Choice("2W", "4W").parse(wires) == "4W"

    def _switch_timer(self, channel: str, state: str) -> None:
        CHANNEL.parse(channel)
        self._timer_was_stopped = not BOOLEAN.parse(state)

    def _status(self) -> str:
        in_limit = self.drive().max_current_a - self.holder.terminals().current_a < 1e-4
        bits = {
            CONSTANT_CURRENT: self.is_live and in_limit,
            OUTPUT_ON: self.is_live,
            FOUR_WIRE: self.four_wire.value,
            TIMER: self._has_timer_on,
        }
        return hex(sum(bit for bit, is_set in bits.items() if is_set))


class RigolDp811(Supply):
    """On its 20 V, 10 A range."""

    idn = "RIGOL TECHNOLOGIES,DP811A,{serial},00.01.14"
    variants = (*Supply.variants, "no_limit_queries")

    def install(self) -> None:
        super().install()
        self.voltage = self.setting(f"[:SOURce[1]]:VOLTage{LEVEL}", Number(0, 21), 0.0)
        self.current = self.setting(f"[:SOURce[1]]:CURRent{LEVEL}", Number(0, 10.5), 5.0)
        self.command(":OUTPut[:STATe]?", lambda channel="CH1": _word(self.output.value))
        self.command(":OUTPut:SENSe", self._set_sense)
        self.command(":OUTPut:SENSe?", lambda channel="CH1": _word(self.four_wire.value))
        self.command(":TIMEr[:STATe]?", lambda: _word(self._has_timer_on))
        self.command(":DELAY[:STATe]?", lambda: "OFF")
        self._monitors = self.kept(BOOLEAN, False)
        self._monitor_v = self.kept(Number(0, 21), 10.0)
        self._monitor: dict[str, str] = {}
        if not self.has("no_trip"):
            self._monitors = self.setting(":MONItor[:STATe]", BOOLEAN, False)
            self._monitor_v = self.setting(":MONItor:VOLTage[:VALue]", Number(0, 21), 10.0)
            for header in MONITOR:
                self.command(f":MONItor:{header}", partial(self._set_monitor, header))

    def trip_level_v(self) -> float:
        """Of its monitor's many conditions, only that of a high voltage alone is emulated."""
        is_set_up = self._monitors.value and self._monitor == MONITOR
        return self._monitor_v.value if is_set_up else math.inf

    def _set_monitor(self, header: str, *words: str) -> None:
        self._monitor[header] = ",".join(words).upper()

    def _set_sense(self, channel: str, state: str) -> None:
        CHANNEL.parse(channel)
        self.four_wire.write(state)


def _word(on: bool) -> str:
    return "ON" if on else "OFF"
