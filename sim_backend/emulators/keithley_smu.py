"""Keithley 2460 and 2450 SourceMeters."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from sim_backend.emulators.instrument import LINE_PERIOD_S, within_range
from sim_backend.emulators.keithley import (
    FRONT_TERMINALS,
    LIMIT_MOVED,
    MODEL_ABORTED,
    Entry,
    Keithley,
)
from sim_backend.emulators.parameters import BOOLEAN, Choice, Kind, Number, Setting, Steps, T, Whole
from sim_backend.emulators.scpi import ScpiError
from sim_backend.emulators.source import LEADS_OHM, LEVEL, Program, Source
from sim_backend.sensors import Accuracy, Sensor
from sim_backend.terminals import OPEN_CIRCUIT, CellState, Drive

OVER_RANGE = 1.05
# A limit is at least this share of a fixed measure range. Early firmware went down to 0.1 %.
LEAST_SHARE, OLD_LEAST_SHARE = 0.106, 0.001
BLOCK_NUMBER, BLOCK_DELAY_S = Whole(1, 63), Number(0, 10_000)
CONVERSION_S, ABORT_S = 4e-4, 0.196
OFF_STATE = Choice("NORMal", "HIMPedance", "ZERO", "GUARd")
PROTECTION = Choice("NONE", *(f"PROT{v}" for v in (2, 5, 10, 20, 40, 60, 80, 100)))
# Bits of a reading's source status.
PROTECTED, READBACK, LIMITED, FOUR_WIRE, OUTPUT_ON = 4, 8, 32, 64, 128


@dataclass
class Function:
    """What is kept apart for current and for voltage. `limit` bounds the other quantity."""

    ranges: Steps
    sensor: Sensor
    level: Setting[float]
    limit: Setting[float]
    source_range: Setting[float]
    source_auto: Setting[bool]
    readback: Setting[bool]
    off_state: Setting[str]
    sense_range: Setting[float]
    sense_auto: Setting[bool]
    four_wire: Setting[bool]
    nplc: Setting[float]
    autozero: Setting[bool]


class Keithley2460(Keithley, Source):
    """It has no watchdog, its limits only clamp, and by default "off" drains the cell."""

    idn = "KEITHLEY INSTRUMENTS,MODEL 2460,{serial},1.7.16a"
    variants = (
        "clamps",
        "old_firmware",
        "queued_warnings",
        "one_off_state",
        "two_off_states",
        "abort_switches_off",
        "slow_abort",
        "timer_never_fires",
        "silent_when_off",
    )
    # Each range, and the highest limit on the other quantity that it allows.
    current_ranges: ClassVar[dict[float, float]] = {
        **dict.fromkeys((1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1), 105.0),
        **{4: 21.0, 5: 10.5, 7: 7.35},
    }
    voltage_ranges: ClassVar[dict[float, float]] = {
        **dict.fromkeys((0.2, 2, 7), 7.35),
        **{10: 5.25, 20: 4.2, 100: 1.05},
    }
    default_voltage_limit_v = 7.35

    def install(self) -> None:
        super().install()
        self.functions = {
            "CURR": self._install_function("CURRent", "VLIMit", self.default_voltage_limit_v),
            "VOLT": self._install_function("VOLTage", "ILIMit", 105e-6),
        }
        self.sourced = self.setting(
            ":SOURce[1]:FUNCtion[:MODE]", Choice("CURRent", "VOLTage"), "VOLT"
        )
        self.sensed = self.setting(
            "[:SENSe[1]]:FUNCtion[:ON]",
            Choice("CURRent[:DC]", "VOLTage[:DC]", quoted=True),
            "CURR:DC",
        )
        self.output = self.setting(":OUTPut[1][:STATe]", BOOLEAN, False, self.switch)
        if not self.has("two_off_states"):
            self.command(":OUTPut[1]:SMODe", self._set_off_states)
            self.command(":OUTPut[1]:SMODe?", lambda: self.source.off_state.value)
        self.setting(":OUTPut[1]:INTerlock:STATe", BOOLEAN, False)
        self.command(":OUTPut[1]:INTerlock:TRIPped?", lambda: "1")  # 1 is a closed interlock
        self._terminals = self.setting(":ROUTe:TERMinals", Choice("FRONt", "REAR"), "FRON")
        self._terminals.apply = partial(self._rewire, self._terminals)
        protection = ":SOURce[1]:VOLTage:PROTection[:LEVel]"
        self._protection = self.setting(protection, PROTECTION, "NONE")
        self.command(f"{protection}:TRIPped?", partial(self._has_status, PROTECTED, None))
        self.command(":TRIGger:LOAD", self._load_model)
        self.command(":TRIGger:BLOCk:DELay:CONStant", partial(self._set_block, BLOCK_DELAY_S))
        self.command(":TRIGger:BLOCk:SOURce:STATe", partial(self._set_block, BOOLEAN))
        self.command(":INITiate[:IMMediate]", lambda: self.start(self._run_model()))
        self.command(":ABORt", self._abort_model)

    def reset(self) -> None:
        super().reset()
        self._blocks: dict[int, float | bool] = {}  # a delay, or a state of the output

    def dispatch(self, header: str, parameters: list[str]) -> str | None:
        """Which commands conflict with a running trigger model is not known, so here most do."""
        is_passive = header.endswith("?") and not header.startswith((":READ", ":MEAS"))
        if self.is_running and not (is_passive or header.startswith(("*", ":ABOR"))):
            raise ScpiError(-221)
        return super().dispatch(header, parameters)

    def _load_model(self, name: str) -> None:
        Choice("EMPTY", quoted=True).parse(name)
        self._blocks = {}

    def _set_block(self, kind: Kind[float | bool], number: str, value: str) -> None:
        self._blocks[BLOCK_NUMBER.parse(number)] = kind.parse(value)

    def _run_model(self) -> Program:
        """Its delays time the host, whose time does not run at the rig's speed."""
        for _, block in sorted(self._blocks.items()):
            if not isinstance(block, bool):
                yield block * self.holder.speed
            elif not self.has("timer_never_fires"):
                self.switch(block)

    def _abort_model(self) -> None:
        if not self.is_running:
            return
        self.abort()
        if self.has("abort_switches_off"):
            self.switch(False)
        if self.has("queued_warnings"):
            text = "Trigger model path 1 has been aborted"
            self.report(ScpiError(MODEL_ABORTED, text), self.client)
        if self.has("slow_abort"):
            self.holder.wait(ABORT_S)

    def _install_function(self, word: str, limit_word: str, limit: float) -> Function:
        name, is_current = word[:4], word == "CURRent"
        own, other = self.current_ranges, self.voltage_ranges
        own, other = (own, other) if is_current else (other, own)
        ranges, most = Steps(list(own)), OVER_RANGE * max(own)
        source, sense = f":SOURce[1]:{word}", f"[:SENSe[1]]:{word}[:DC]"
        limit_header = f"{source}:{limit_word}[:LEVel]"
        limits = Number(min(other), round(OVER_RANGE * max(other), 6))
        accuracy = Accuracy(1e-4, 2e-4, 3e-4) if is_current else Accuracy(2e-5, 1e-4, 5e-5)
        function = Function(
            ranges,
            self.sensor(accuracy, word),
            level=self.setting(source + LEVEL, Number(-most, most), 0.0),
            limit=self.setting(limit_header, limits, limit),
            source_range=self.setting(f"{source}:RANGe", ranges, ranges.holding(0)),
            source_auto=self.setting(f"{source}:RANGe:AUTO", BOOLEAN, True),
            readback=self.setting(f"{source}:READ:BACK", BOOLEAN, True),
            off_state=self.setting(f":OUTPut[1]:{word}:SMODe", OFF_STATE, "NORM"),
            sense_range=self.setting(f"{sense}:RANGe[:UPPer]", ranges, 1e-4 if is_current else 2.0),
            sense_auto=self.setting(f"{sense}:RANGe:AUTO", BOOLEAN, True),
            four_wire=self.setting(f"{sense}:RSENse", BOOLEAN, False),
            nplc=self.setting(f"{sense}:NPLCycles", Number(0.01, 10), 1.0),
            autozero=self.setting(f"{sense}:AZERo[:STATe]", BOOLEAN, True),
        )
        function.level.apply = partial(self._set_level, name)
        function.limit.apply = partial(self._set_limit, name)
        function.source_range.apply = partial(self._fix_source_range, name)
        function.sense_range.apply = partial(self._fix_sense_range, name)
        function.four_wire.apply = partial(self._rewire, function.four_wire)
        if self.has("one_off_state"):
            self.remove(f":OUTPut[1]:{word}:SMODe")
        self.setting(f"{source}:DELay", Number(0, 10_000), 0.0)
        self.setting(f"{source}:DELay:AUTO", BOOLEAN, True)
        self.command(f"{limit_header}:TRIPped?", partial(self._has_status, LIMITED, name))
        self.command(f":MEASure:{word}[:DC]?", partial(self._measure, name))
        return function

    @property
    def source(self) -> Function:
        return self.functions[self.sourced.value]

    @property
    def sense(self) -> Function:
        return self.functions[self.sensed.value[:4]]

    def _set_level(self, name: str, level: float) -> None:
        function = self.functions[name]
        if function.source_auto.value:
            self._change_source_range(name, function.ranges.holding(level / OVER_RANGE))
        elif abs(level) > OVER_RANGE * function.source_range.value:
            raise ScpiError(-222)
        function.level.value = level

    def _fix_source_range(self, name: str, full_scale: float) -> None:
        self.functions[name].source_auto.value = False
        self._change_source_range(name, full_scale)

    def _change_source_range(self, name: str, full_scale: float) -> None:
        """The level and the limit are cut to fit, without an error."""
        function, most = self.functions[name], OVER_RANGE * full_scale
        function.source_range.value = full_scale
        function.level.value = min(max(function.level.value, -most), most)
        function.limit.value = min(function.limit.value, self._limit_bounds(name)[1])

    def _fix_sense_range(self, name: str, full_scale: float) -> None:
        """The limit moves, up or down, to where the new range can measure it."""
        function, other = self.functions[name], _other(name)
        function.sense_range.value, function.sense_auto.value = full_scale, False
        limit = self.functions[other].limit
        least, most = self._limit_bounds(other)
        old, limit.value = limit.value, min(max(limit.value, least), most)
        if limit.value != old and self.has("queued_warnings"):
            self.report(ScpiError(LIMIT_MOVED, "Source limit moved by the range"), self.client)

    def _limit_bounds(self, name: str) -> tuple[float, float]:
        limited = self.functions[_other(name)]
        ranges = self.current_ranges if name == "CURR" else self.voltage_ranges
        most = ranges[self.functions[name].source_range.value]
        if limited.sense_auto.value:
            return 0.0, most
        full_scale = limited.sense_range.value
        if self.has("old_firmware"):
            return OLD_LEAST_SHARE * full_scale, most
        return round(LEAST_SHARE * full_scale, 12), min(most, round(OVER_RANGE * full_scale, 12))

    def _set_limit(self, name: str, limit: float) -> None:
        least, most = self._limit_bounds(name)
        if not (least <= limit <= most or self.has("clamps")):
            raise ScpiError(-222)
        self.functions[name].limit.value = min(max(limit, least), most)

    def _set_off_states(self, state: str) -> None:
        for function in self.functions.values():
            function.off_state.write(state)

    def _rewire(self, setting: Setting[T], value: T) -> None:
        if value != setting.value:
            setting.value = value
            self.switch(False)

    def leave_on(self, current_a: float) -> None:
        self.sourced.value, self.output.value = "CURR", True
        self.source.source_auto.value = True
        self._set_level("CURR", current_a)

    def drive(self) -> Drive:
        if not self._is_connected():
            return OPEN_CIRCUIT
        if not self.output.value:
            return self._off_drive()
        series_ohm = 0.0 if self.sense.four_wire.value else LEADS_OHM
        level, limit = self.source.level.value, self.source.limit.value
        if self.sourced.value == "CURR":
            if self._senses_nothing():
                return Drive(self._protection_v(), level, level)
            # Above its limit, the source sinks all that it can to pull the voltage down.
            most_a = max(OVER_RANGE * max(self.current_ranges), -level)
            return Drive(min(limit, self._protection_v()), -most_a, level, series_ohm)
        if self._senses_nothing():
            return Drive(math.copysign(self._protection_v(), level), -limit, limit, LEADS_OHM)
        return Drive(min(level, self._protection_v()), -limit, limit, series_ohm)

    def _off_drive(self) -> Drive:
        """Unless the relay opens, "off" is a source of 0 V."""
        current, is_current = self.functions["CURR"], self.sourced.value == "CURR"
        programmed_a = abs(current.level.value) if is_current else self.source.limit.value
        if is_current:
            range_a = current.source_range.value
        elif current.sense_auto.value:
            range_a = current.ranges.holding(programmed_a / OVER_RANGE)
        else:
            range_a = current.sense_range.value
        if self.source.off_state.value == "GUAR":
            return OPEN_CIRCUIT
        limit_a = max(range_a / 10, programmed_a if self.source.off_state.value == "ZERO" else 0)
        return Drive(0.0, -limit_a, limit_a, LEADS_OHM)

    def _is_connected(self) -> bool:
        relay_open = not self.output.value and self.source.off_state.value == "HIMP"
        return self._terminals.value == "FRON" and not relay_open

    def _is_four_wire(self) -> bool:
        return self.output.value and self.sense.four_wire.value

    def _senses_nothing(self) -> bool:
        return self._is_four_wire() and self.faults.standing("open_sense") is not None

    def _protection_v(self) -> float:
        level = self._protection.value.removeprefix("PROT")
        return OVER_RANGE * max(self.voltage_ranges) if level == "NONE" else float(level)

    def _sensed(self, seen: CellState) -> dict[str, float]:
        if not self._is_connected():
            return {"CURR": 0.0, "VOLT": 0.0}
        voltage_v = seen.voltage_v + (0 if self._is_four_wire() else seen.current_a * LEADS_OHM)
        return {"CURR": seen.current_a, "VOLT": 0.0 if self._senses_nothing() else voltage_v}

    def _source_status(self, true: dict[str, float]) -> int:
        on = self.output.value
        bits = {
            PROTECTED: on and true["VOLT"] > self._protection_v() - 1e-3,
            READBACK: self.source.readback.value,
            LIMITED: on and abs(true[self.sourced.value] - self.source.level.value) > 2e-4,
            FOUR_WIRE: self._is_four_wire(),
            OUTPUT_ON: on,
        }
        return sum(bit for bit, is_set in bits.items() if is_set)

    def _has_status(self, bit: int, name: str | None) -> str:
        status = self._source_status(self._sensed(self.holder.terminals()))
        return self.show(bool(status & bit) and name in (None, self.sourced.value))

    def _reading_time_s(self) -> float:
        conversions = (1 + self.source.readback.value) * (1 + self.sense.autozero.value)
        return conversions * (self.sense.nplc.value * LINE_PERIOD_S + CONVERSION_S)

    def take_reading(self) -> Entry:
        if self.has("silent_when_off") and self.sense.four_wire.value and not self._is_connected():
            raise ScpiError(5078, "Cannot measure with the output off")
        true = self._sensed(self.integrate(self._reading_time_s()))
        nplc = self.sense.nplc.value
        # Less than a whole line cycle lets mains hum through.
        nplc = nplc if nplc >= 1 else nplc / 20
        current, voltage = self.functions["CURR"], self.functions["VOLT"]
        # On a range under 1 A, noise and offset shrink with it.
        scale = 1.0 if current.sense_auto.value else min(current.sense_range.value, 1.0)
        read = {
            "CURR": scale * self.convert(current.sensor, true["CURR"] / scale, nplc),
            "VOLT": self.spoil(self.convert(voltage.sensor, true["VOLT"], nplc)),
        }
        source, sense = self.source, self.sense
        reading = read[self.sensed.value[:4]]
        if sense.sense_auto.value:
            sense.sense_range.value = sense.ranges.holding(reading / OVER_RANGE)
        sourced = read[self.sourced.value] if source.readback.value else source.level.value
        return Entry(
            within_range(reading, OVER_RANGE * sense.sense_range.value),
            sourced,
            self.holder.now_s,
            FRONT_TERMINALS if self._terminals.value == "FRON" else 0,
            self._source_status(true),
        )

    def _measure(self, name: str, *buffer_and_elements: str) -> str:
        self.sensed.value = f"{name}:DC"
        return self.read(*buffer_and_elements)


class Keithley2461(Keithley2460):
    """Without its pulses and digitisers."""

    idn = Keithley2460.idn.replace("2460", "2461")


class Keithley2450(Keithley2460):
    idn = "KEITHLEY INSTRUMENTS,MODEL 2450,{serial},1.7.16a"
    current_ranges: ClassVar[dict[float, float]] = {
        **dict.fromkeys((1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1), 210.0),
        1: 21.0,
    }
    voltage_ranges: ClassVar[dict[float, float]] = {
        **dict.fromkeys((0.02, 0.2, 2, 20), 1.05),
        200: 0.105,
    }
    default_voltage_limit_v = 21.0


def _other(name: str) -> str:
    return "VOLT" if name == "CURR" else "CURR"
