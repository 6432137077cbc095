"""The Rohde & Schwarz NGU201, a two-quadrant source in voltage priority."""

from __future__ import annotations

import math
from functools import partial
from itertools import count

from sim_backend.emulators.instrument import LINE_PERIOD_S, within_range
from sim_backend.emulators.parameters import BOOLEAN, Choice, Number, Setting, Steps, Whole
from sim_backend.emulators.scpi import ScpiError
from sim_backend.emulators.source import LEADS_OHM, LEVEL, Program, Source
from sim_backend.sensors import Accuracy
from sim_backend.terminals import OPEN_CIRCUIT, CellState, Drive

LEAST_A, MOST_A, MOST_ABOVE_6_V_A = 1e-6, 8.0, 3.0
VOLTAGE, SOURCE_LIMIT, SINK_LIMIT = Number(0, 20.05), Number(LEAST_A, 8.01), Number(-8.01, -LEAST_A)
ARB_POINT = (VOLTAGE, SOURCE_LIMIT, SINK_LIMIT, Number(1e-4, 1.8e6), Number(0, 1))
ARB_POINTS, RAMP_STEPS = 4096, 20
CONSTANT_CURRENT, CONSTANT_VOLTAGE, OVER_VOLTAGE = 1, 2, 512


class Ngu201(Source):
    """It has no watchdog. With the output off a relay isolates it, and it reads `nan`."""

    idn = "Rohde&Schwarz,NGU201,{serial},03.068"
    variants = (
        "clamps",
        "sense_command",
        "positive_sink_limit",
        "no_limit_queries",
        "no_source_ranges",
        "trips_on_setpoint",
    )

    def install(self) -> None:
        super().install()
        self._voltmeter = self.sensor(Accuracy(3e-5, 2e-4, 1e-4), "voltage")
        self._ammeter = self.sensor(Accuracy(1e-4, 2e-4, 2e-4), "current")
        self.command("*OPT?", lambda: "0")
        for word in ("LOCal", "REMote", "RWLock"):
            self.command(f":SYSTem:{word}", lambda: None)
        self._install_source()
        self._install_measurement()
        self.command(":ARBitrary:DATA", self._set_points)
        self.command(":ARBitrary:TRANsfer", self._transfer)
        self._repeats = self.setting(":ARBitrary:REPetitions", Whole(0, 65535), 0)
        self._end = self.setting(":ARBitrary:BEHavior:END", Choice("HOLD", "OFF"), "OFF")
        self._arbitrary = self.setting(":ARBitrary[:STATe]", BOOLEAN, False, self._enable_profile)

    def _install_source(self) -> None:
        volts, amps = "[:SOURce]:VOLTage", "[:SOURce]:CURRent"
        self._bounded = self.setting("[:SOURce]:ALIMit[:STATe]", BOOLEAN, False)
        most_v = self.setting(f"{volts}{LEVEL}:ALIMit[:UPPer]", VOLTAGE, VOLTAGE.high)
        least_v = self.setting(f"{volts}{LEVEL}:ALIMit:LOWer", VOLTAGE, 0.0)
        most_a = self.setting(f"{amps}{LEVEL}:ALIMit[:UPPer]", SOURCE_LIMIT, SOURCE_LIMIT.high)
        least_a = self.setting(f"{amps}{LEVEL}:ALIMit:LOWer", SOURCE_LIMIT, LEAST_A)
        self._voltage = self.setting(volts + LEVEL, VOLTAGE, 0.0)
        self._source_limit = self.setting(amps + LEVEL, SOURCE_LIMIT, 0.1)
        sink = (SOURCE_LIMIT, 0.1) if self.has("positive_sink_limit") else (SINK_LIMIT, -0.1)
        self._sink_limit = self.setting(f"{amps}:NEGative{LEVEL}", *sink)
        self._voltage.apply = partial(self._set_within, self._voltage, least_v, most_v)
        self._source_limit.apply = partial(self._set_within, self._source_limit, least_a, most_a)
        if not self.has("no_source_ranges"):
            self.setting(f"{volts}:RANGe", Steps((6, 20)), 20.0)
            self.setting(f"{amps}:RANGe", Steps((0.01, 0.1, 3, 8)), 8.0)
        self.setting("[:SOURce]:PRIority", Choice("VOLTage"), "VOLT")
        if self.has("sense_command"):  # without it, connected sense leads are used by themselves
            self.setting(f"{volts}:SENSe[:SOURce]", Choice("AUTO", "EXT"), "AUTO")
        self._over_v = self.setting(f"{volts}:PROTection:LEVel", VOLTAGE, VOLTAGE.high)
        self._protected = self.setting(f"{volts}:PROTection[:STATe]", BOOLEAN, False)
        self.command(f"{volts}:PROTection:TRIPped?", self._has_tripped)
        self.command(f"{volts}:PROTection:CLEar", self._clear_protection)
        self._mode = self.setting(":OUTPut:MODE", Choice("AUTO", "SINK", "SOURce"), "AUTO")
        self.output = self.setting(":OUTPut[:STATe]", BOOLEAN, False, self._switch_both)
        self._selected = self.setting(":OUTPut:SELect", BOOLEAN, False)
        self._master = self.setting(":OUTPut:GENeral[:STATe]", BOOLEAN, False)
        for half in (self._selected, self._master):
            half.apply = partial(self._switch_half, half)

    def _install_measurement(self) -> None:
        self._nplc = self.setting("[:SENSe]:NPLCycles", Number(0, 100), 1.0)
        self._ranges: dict[str, tuple[Setting[float], Setting[bool]]] = {}
        for word, steps in (("VOLTage", (6, 20)), ("CURRent", (1e-5, 1e-3, 0.01, 0.1, 3, 10))):
            fixed = self.setting(f":SENSe:{word}:RANGe[:UPPer]", Steps(steps), float(steps[-1]))
            auto = self.setting(f":SENSe:{word}:RANGe:AUTO", BOOLEAN, True)
            fixed.apply = partial(_fix_range, fixed, auto)
            self._ranges[word] = fixed, auto
            self.command(f":MEASure[:SCALar]:{word}[:DC]?", partial(self._read, (word,)))
        self.command(":READ?", partial(self._read, ("VOLTage", "CURRent")))
        self.command(":STATus:QUEStionable:INSTrument:ISUMmary[1]:CONDition?", self._condition)

    def reset(self) -> None:
        super().reset()
        self._tripped = False
        self._points: list[list[float]] = []
        self._transferred: list[list[float]] = []

    def abort(self) -> None:
        super().abort()
        self._point: list[float] | None = None

    def show(self, value: object) -> str:
        if isinstance(value, float):
            return "nan" if math.isnan(value) else f"{value:.6E}"
        return str(int(value)) if isinstance(value, int) else str(value)

    def show_error(self, code: int, text: str) -> str:
        return f'{code},"{text}"'

    def _set_within(
        self, setting: Setting[float], least: Setting[float], most: Setting[float], value: float
    ) -> None:
        if self._bounded.value and not least.value <= value <= most.value:
            raise ScpiError(-222)
        setting.value = value

    def _switch_both(self, on: bool) -> None:
        self._selected.value = on
        self._switch_half(self._master, on or self._master.value)

    def _switch_half(self, half: Setting[bool], on: bool) -> None:
        half.value, was_on = on, self.output.value
        self.switch(self._selected.value and self._master.value and not self._tripped)
        if self.output.value != was_on:
            self._enable_profile(self._arbitrary.value)

    def leave_on(self, current_a: float) -> None:
        self._voltage.value = 4.2 if current_a > 0 else 2.5
        self._source_limit.value, self._sink_limit.value = abs(current_a), -abs(current_a)
        self._switch_both(True)

    def drive(self) -> Drive:
        if not self.output.value:
            return OPEN_CIRCUIT
        fixed = (self._voltage.value, self._source_limit.value, -abs(self._sink_limit.value))
        voltage_v, high_a, low_a = self._point or fixed
        most_a = MOST_A if voltage_v <= 6 else MOST_ABOVE_6_V_A
        high_a = 0.0 if self._mode.value == "SINK" else min(high_a, most_a)
        low_a = 0.0 if self._mode.value == "SOUR" else max(low_a, -most_a)
        return Drive(voltage_v, low_a, high_a, self._series_ohm())

    def _series_ohm(self) -> float:
        return LEADS_OHM if self.faults.standing("open_sense") else 0.0

    def protect(self, seen: CellState) -> bool:
        voltage_v = seen.voltage_v + seen.current_a * self._series_ohm()
        if self.has("trips_on_setpoint"):
            voltage_v = max(voltage_v, self._voltage.value)
        if not (self.output.value and self._protected.value and voltage_v > self._over_v.value):
            return False
        self._tripped, self.output.value, self._selected.value = True, False, False
        return True

    def _has_tripped(self) -> str:
        self.holder.terminals()
        return self.show(self._tripped)

    def _clear_protection(self) -> None:
        self._tripped = False

    def _condition(self) -> str:
        current_a = self.holder.terminals().current_a
        if not self.output.value:
            return self.show(OVER_VOLTAGE if self._tripped else 0)
        in_limit = self.drive().is_in_current_limit(current_a)
        return self.show(CONSTANT_CURRENT if in_limit else CONSTANT_VOLTAGE)

    def _read(self, words: tuple[str, ...]) -> str:
        nplc = max(self._nplc.value, 0.05)
        seen = self.integrate(nplc * LINE_PERIOD_S)
        true_v = seen.voltage_v + seen.current_a * self._series_ohm()
        read = {
            "VOLTage": self.spoil(self.convert(self._voltmeter, true_v, nplc)),
            "CURRent": self.convert(self._ammeter, seen.current_a, nplc),
        }
        for word, (fixed, auto) in self._ranges.items():
            if not self.output.value:
                read[word] = math.nan
            elif not auto.value:
                read[word] = within_range(read[word], 1.02 * fixed.value)
        return ",".join(self.show(read[word]) for word in words)

    def _set_points(self, *values: str) -> None:
        width = len(ARB_POINT)
        if not values or len(values) % width:
            raise ScpiError(-109)
        if len(values) > width * ARB_POINTS:
            raise ScpiError(-223)
        self._points = [
            [kind.parse(text) for kind, text in zip(ARB_POINT, values[at:], strict=False)]
            for at in range(0, len(values), width)
        ]

    def _transfer(self, channel: str) -> None:
        Whole(1, 1).parse(channel)
        self._transferred = self._points

    def _enable_profile(self, on: bool) -> None:
        if on and not self._transferred:
            raise ScpiError(-221)
        self._arbitrary.value = on
        self.abort()
        if on and self.output.value:
            self.start(self._run_profile(self._transferred))

    def _run_profile(self, points: list[list[float]]) -> Program:
        for _ in range(self._repeats.value) if self._repeats.value else count():
            for i, (*levels, dwell_s, ramps) in enumerate(points):
                following, steps = points[(i + 1) % len(points)], RAMP_STEPS if ramps else 1
                for step in range(steps):
                    self._point = [
                        level + (target - level) * step / steps
                        for level, target in zip(levels, following, strict=False)
                    ]
                    yield dwell_s / steps
        if self._end.value == "OFF":
            self.output.value = self._selected.value = False
        else:
            self._voltage.value, self._source_limit.value, self._sink_limit.value = points[-1][:3]


def _fix_range(fixed: Setting[float], auto: Setting[bool], full_scale: float) -> None:
    fixed.value, auto.value = full_scale, False
