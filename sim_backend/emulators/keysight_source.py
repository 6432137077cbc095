"""Keysight RP7900 and N6900 power systems, which have an I/O watchdog."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, ClassVar

from sim_backend.emulators.instrument import LINE_PERIOD_S, Client
from sim_backend.emulators.parameters import BOOLEAN, Choice, Kind, Number, Setting, T, Whole
from sim_backend.emulators.scpi import ScpiError
from sim_backend.emulators.source import LEADS_OHM, LEVEL, Program, Source
from sim_backend.sensors import Accuracy
from sim_backend.terminals import OPEN_CIRCUIT, CellState, Drive

# Questionable status. Under-voltage is in the second register, which is kept 16 bits up.
OVER_VOLTAGE, OVER_CURRENT, REVERSED, POSITIVE_LIMIT, NEGATIVE_LIMIT = 1, 2, 64, 128, 256
WATCHDOG, OPEN_SENSE, UNDER_VOLTAGE = 2048, 8192, 64 << 16
LEAST_SHARE = 0.00102  # of the rating: the least current limit, either way
CONSTANT_VOLTAGE, CONSTANT_CURRENT, OFF = 1, 2, 4
RUNAWAY_A = 10.0  # how far the sink current grows past its setting before the unit trips
DOWN_PROGRAM_S = 2e-3
LIST_STEPS = 512


class KeysightRP7900(Source):
    """Protections latch and disable the output, but `OUTPut?` still answers as programmed."""

    idn = "Keysight Technologies,RP7931A,{serial},B.03.02.1107"
    rated_v, rated_a, sink_a = 20.0, 400.0, 400.0
    has_under_voltage = True
    down_programs = flags_open_sense = False
    variants: ClassVar[tuple[str, ...]] = (
        "clamps",
        "relay",
        "zero_limits",
        "no_integration_time",
        "no_protection_mode",
    )

    def install(self) -> None:
        super().install()
        self._voltmeter = self.sensor(Accuracy(1e-4, 3e-4, 1e-4), "voltage")
        self._ammeter = self.sensor(Accuracy(1e-3, 1e-3, 3e-4), "current")
        self._fed_s = self.holder.now_s
        self._before_message: list[tuple[Setting[Any], Any]] = []
        self._priority = self.setting(
            "[:SOURce]:FUNCtion", Choice("CURRent", "VOLTage"), "VOLT", self._set_priority
        )
        self.output = self.setting(":OUTPut[:STATe]", BOOLEAN, False, self.switch)
        first = len(self._settings)
        self._install_levels()
        self._install_protections()
        self._output_settings = self._settings[first:]
        self._watchdog = self.setting(":OUTPut:PROTection:WDOG[:STATe]", BOOLEAN, False)
        self._watchdog_s = self.setting(":OUTPut:PROTection:WDOG:DELay", Whole(1, 3600), 60)
        self._nplc = self.setting(":SENSe:SWEep:NPLCycles", Number(0.01, 100), 1.0)
        self.setting(":FORMat[:DATA]", Choice("ASCii"), "ASC")
        for word in ("VOLTage", "CURRent", "POWer"):
            self.command(f":MEASure[:SCALar]:{word}[:DC]?", partial(self._measure, word))
            self.command(f":FETCh[:SCALar]:{word}[:DC]?", partial(self._fetch, word))
        for register, shift in (("QUEStionable[1]", 0), ("QUEStionable2", 16)):
            self.command(f":STATus:{register}:CONDition?", partial(self._show_condition, shift))
            self.command(f":STATus:{register}[:EVENt]?", partial(self._read_events, shift))
        self.command(":STATus:OPERation:CONDition?", self._operation)
        self._install_lists()
        if self.has("no_integration_time"):
            self.remove(":SENSe:SWEep:NPLCycles")
        if self.has("no_protection_mode"):
            self.remove(":OUTPut:PROTection:MODE")

    def _install_levels(self) -> None:
        most_v, most_a, least_a = 1.02 * self.rated_v, 1.02 * self.rated_a, -1.02 * self.sink_a
        floor_a = 0.0 if self.has("zero_limits") else round(LEAST_SHARE * self.rated_a + 1e-6, 3)
        floor_v = self.rated_v / 1000

        def level(pattern: str, priority: str, kind: Number, default: float) -> Setting[float]:
            def apply(value: float) -> None:
                if self._priority.value == priority:
                    setting.value = value
                elif "LIMit" in pattern:
                    raise ScpiError(315, "Settings conflict error; wrong priority mode")

            setting = self.setting(f"[:SOURce]:{pattern}", kind, default, apply)
            return setting

        limit = "LIMit[:POSitive][:IMMediate][:AMPLitude]"
        self._voltage = level(f"VOLTage{LEVEL}", "VOLT", Number(floor_v, most_v), floor_v)
        self._source_limit = level(
            f"CURRent:{limit}", "VOLT", Number(floor_a, most_a), most_a / 100
        )
        self._sink_limit = level(
            "CURRent:LIMit:NEGative[:IMMediate][:AMPLitude]",
            "VOLT",
            Number(least_a, -floor_a),
            -most_a / 100,
        )
        self._current = level(f"CURRent{LEVEL}", "CURR", Number(least_a, most_a), 0.0)
        self._voltage_limit = level(
            f"VOLTage:{limit}", "CURR", Number(floor_v, most_v), most_v / 100
        )

    def _install_protections(self) -> None:
        most_v, protection = 1.2 * self.rated_v, "[:SOURce]:VOLTage:PROTection"
        self._over_v = self.setting(f"{protection}[:LEVel]", Number(0, most_v), most_v)
        self._over_current = self.setting("[:SOURce]:CURRent:PROTection:STATe", BOOLEAN, False)
        self._mode = self.setting(":OUTPut:PROTection:MODE", Choice("LOWZ", "HIGHZ"), "LOWZ")
        self.command(":OUTPut:PROTection:CLEar", self._clear_protection)

        def under(ending: str, kind: Kind[T], default: T) -> Setting[T]:
            if self.has_under_voltage:
                return self.setting(f"{protection}:LOW{ending}", kind, default)
            return Setting(kind, default, default)

        self._under_v = under("[:LEVel]", Number(0, 1.02 * self.rated_v), 0.0)
        self._under_delay_s = under(":DELay", Number(0, 2611), 20.48e-6)
        self._under_on = under(":STATe", BOOLEAN, False)

    def _install_lists(self) -> None:
        for word, kind in (("CURRent[:LEVel]", self._current.kind), ("DWELl", Number(0, 262.144))):
            self.command(f"[:SOURce]:LIST:{word}", partial(self._set_list, word[:4], kind))
            self.command(f"[:SOURce]:LIST:{word}?", partial(self._show_list, word[:4]))
        self._repeats = self.setting("[:SOURce]:LIST:COUNt", Whole(1, 4096), 1)
        self._keep_last = self.setting("[:SOURce]:LIST:TERMinate:LAST", BOOLEAN, False)
        self._transient = self.setting("[:SOURce]:CURRent:MODE", Choice("FIXed", "LIST"), "FIX")
        self._trigger = self.setting(":TRIGger:TRANsient:SOURce", Choice("BUS", "IMMediate"), "BUS")
        self.command(":INITiate[:IMMediate]:TRANsient", self._arm_list)
        self.command(":TRIGger:TRANsient[:IMMediate]", self._trigger_list)
        self.command("*TRG", self._trigger_list)
        self.command(":ABORt:TRANsient", self.abort)

    def reset(self) -> None:
        super().reset()
        self._latched = self._events = 0
        self._under_since_s: float | None = None
        self._sink_until_s, self._sinking_a = -math.inf, 0.0
        self._acquired: dict[str, float] | None = None
        self._lists: dict[str, list[float]] = {"CURR": [0.0], "DWEL": [1e-3]}

    def abort(self) -> None:
        super().abort()
        self._armed = False
        self._list_a: float | None = None

    def show(self, value: object) -> str:
        return f"{value:+.6E}" if isinstance(value, float) else super().show(value)

    def connect(self) -> Client:
        return Client()

    def begin_message(self) -> None:
        self._fed_s = self.holder.now_s
        slow = (self._voltage, self._current, self._source_limit, self._sink_limit)
        self._before_message = [(setting, setting.value) for setting in slow]

    def queried(self, setting: Setting[T]) -> T:
        """A level that was set in this message still reads as before."""
        old = (value for each, value in self._before_message if each is setting)
        return next(old, setting.value)

    def reply_after_error(self, replies: list[str]) -> None:
        self.client.unsent += ";".join(replies)

    def _set_priority(self, priority: str) -> None:
        if priority != self._priority.value:
            self.switch(False)
            self._priority.value = priority
            self.abort()
            for setting in self._output_settings:
                setting.reset()

    def leave_on(self, current_a: float) -> None:
        self._set_priority("CURR")
        self._current.value, self._voltage_limit.value, self.output.value = current_a, 4.2, True

    @property
    def is_live(self) -> bool:
        return self.output.value and not self._latched

    def drive(self) -> Drive:
        if self.holder.now_s < self._sink_until_s:
            return Drive(0.0, self._sinking_a, 0.0)
        if not self.is_live:
            return OPEN_CIRCUIT
        if self._priority.value == "VOLT":
            low_a, high_a = self._sink_limit.value, self._source_limit.value
            return Drive(self._voltage.value, low_a, high_a, self._series_ohm())
        level_a = self._current.value if self._list_a is None else self._list_a
        low_a = max(min(level_a, 0) - RUNAWAY_A, -1.02 * self.sink_a)
        return Drive(self._voltage_limit.value, low_a, level_a, self._series_ohm())

    def _series_ohm(self) -> float:
        return LEADS_OHM if self.faults.standing("open_sense") else 0.0

    def protect(self, seen: CellState) -> bool:
        if not self.is_live:
            return False
        drive, voltage_v = self.drive(), seen.voltage_v + seen.current_a * self._series_ohm()
        in_limit = drive.is_in_current_limit(seen.current_a)
        if self._priority.value == "VOLT":
            over_current = in_limit and self._over_current.value
        else:
            over_current = seen.current_a < min(drive.max_current_a, 0) - 0.99 * RUNAWAY_A
        if not (self._under_on.value and voltage_v < self._under_v.value):
            self._under_since_s = None
        elif self._under_since_s is None:
            self._under_since_s = self.holder.cell_time_s
        since_s = math.inf if self._under_since_s is None else self._under_since_s
        causes = {
            OVER_VOLTAGE: voltage_v > self._over_v.value,
            OVER_CURRENT: over_current,
            REVERSED: voltage_v < -0.5,
            UNDER_VOLTAGE: self.holder.cell_time_s - since_s >= self._under_delay_s.value - 1e-3,
        }
        self.trip(sum(bit for bit, holds in causes.items() if holds))
        return not self.is_live

    def trip(self, bits: int) -> None:
        if bits and self.is_live and self._mode.value == "LOWZ":
            self._pull_down(-self.sink_a)
        self._latched |= bits
        self._events |= bits

    def switch(self, on: bool) -> None:
        if on != self.output.value and self._priority.value == "VOLT":
            self._pull_down(self._sink_limit.value)  # on and off both pass through 0 V
        super().switch(on)

    def _pull_down(self, current_a: float) -> None:
        if self.down_programs:
            self._sink_until_s, self._sinking_a = self.holder.now_s + DOWN_PROGRAM_S, current_a

    def _clear_protection(self) -> None:
        """The output goes back to its programmed state, which may well be on."""
        self._latched, self._under_since_s = 0, None

    def _watchdog_due_s(self) -> float:
        if not self._watchdog.value or self._latched & WATCHDOG:
            return math.inf
        # It watches the host, whose time does not run at the rig's speed.
        return self._fed_s + self._watchdog_s.value * self.holder.speed

    def next_event_s(self) -> float:
        sink_ends_s = self._sink_until_s if self._sink_until_s > self.holder.now_s else math.inf
        return min(super().next_event_s(), self._watchdog_due_s(), sink_ends_s)

    def run_events(self) -> None:
        super().run_events()
        if self._watchdog_due_s() <= self.holder.now_s:
            self.trip(WATCHDOG)

    def _regulation(self) -> int:
        current_a = self.holder.terminals().current_a
        if not self.is_live:
            return 0 if self.output.value else OFF  # a trip leaves it programmed on
        return CONSTANT_CURRENT if self.drive().is_in_current_limit(current_a) else CONSTANT_VOLTAGE

    def _limit_bits(self) -> int:
        """In limit, the unit regulates the quantity that does not have priority."""
        if self._priority.value == "CURR":
            return POSITIVE_LIMIT if self._regulation() == CONSTANT_VOLTAGE else 0
        if self._regulation() != CONSTANT_CURRENT:
            return 0
        return POSITIVE_LIMIT if self.holder.terminals().current_a > 0 else NEGATIVE_LIMIT

    def _operation(self) -> str:
        return self.show(self._regulation())

    def _condition(self) -> int:
        is_open = self.flags_open_sense and self.faults.standing("open_sense")
        return self._limit_bits() | self._latched | (OPEN_SENSE if is_open else 0)

    def _show_condition(self, shift: int) -> str:
        return self.show(self._condition() >> shift & 0xFFFF)

    def _read_events(self, shift: int) -> str:
        events = (self._condition() & ~self._latched | self._events) >> shift & 0xFFFF
        self._events &= ~(0xFFFF << shift)
        return self.show(events)

    def _measure(self, word: str) -> str:
        nplc = self._nplc.value
        seen = self.integrate(nplc * LINE_PERIOD_S + 1e-3)
        true_v = seen.voltage_v + seen.current_a * self._series_ohm()
        if self.has("relay") and not self.is_live:
            true_v = 0.0
        voltage_v = self.spoil(self.convert(self._voltmeter, true_v, nplc))
        current_a = self.convert(self._ammeter, seen.current_a, nplc)
        power_w = voltage_v * current_a
        self._acquired = {"VOLTage": voltage_v, "CURRent": current_a, "POWer": power_w}
        return self._fetch(word)

    def _fetch(self, word: str) -> str:
        if self._acquired is None:
            raise ScpiError(303, "There is not a valid acquisition to fetch from")
        return self.show(self._acquired[word])

    def _set_list(self, name: str, kind: Kind[float], first: str, *more: str) -> None:
        if len(more) >= LIST_STEPS:
            raise ScpiError(-223)
        self._lists[name] = [kind.parse(text) for text in (first, *more)]

    def _show_list(self, name: str) -> str:
        return ",".join(map(self.show, self._lists[name]))

    def _arm_list(self) -> None:
        if self._transient.value != "LIST" or self._priority.value != "CURR":
            raise ScpiError(-221)
        if len({len(values) for values in self._lists.values()} - {1}) > 1:
            raise ScpiError(-226)
        self._armed = True
        if self._trigger.value == "IMM":
            self._trigger_list()

    def _trigger_list(self) -> None:
        if not self._armed:
            raise ScpiError(-211)
        self._armed = False
        self.start(self._run_list(self._lists["CURR"], self._lists["DWEL"]))

    def _run_list(self, levels_a: list[float], dwells_s: list[float]) -> Program:
        steps = max(len(levels_a), len(dwells_s))
        for step in range(steps * self._repeats.value):
            self._list_a = levels_a[step % len(levels_a)]
            yield dwells_s[step % len(dwells_s)]
        if self._keep_last.value:
            self._current.value = levels_a[-1]


class KeysightN6974A(KeysightRP7900):
    """Without a dissipator it sinks a tenth of its rating. Switching briefly drains the cell."""

    idn = "Agilent Technologies,N6974A,{serial},B.02.03.1268"
    rated_v, rated_a, sink_a = 80.0, 25.0, 2.5
    has_under_voltage = False
    down_programs = flags_open_sense = True
    variants = ("clamps", "relay")
