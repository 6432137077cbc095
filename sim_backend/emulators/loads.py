"""Electronic loads in constant current, which can only discharge. None has a watchdog."""

from __future__ import annotations

from typing import ClassVar

from sim_backend.emulators.pair import BenchUnit
from sim_backend.emulators.parameters import BOOLEAN, Choice, Number, Setting, Steps
from sim_backend.emulators.source import LEADS_OHM
from sim_backend.terminals import OPEN_CIRCUIT, CellState, Drive

SOURCE = "[:SOURce]"
AVERAGE_S = 0.2


class Load(BenchUnit):
    """It reads the voltage with its input off too, and a discharge as a positive current.

    A real load switches on and off quickly at its floor. This one draws the mean of that.
    """

    variants: ClassVar[tuple[str, ...]] = (
        "clamps",
        "units_in_replies",
        "no_floor",
        "starts_late",
        "averages",
    )
    ranges_a: tuple[float, float]
    range_a: Setting[float]
    floor_v: Setting[float]
    four_wire: Setting[bool]

    def install(self) -> None:
        super().install()
        self.output = self.setting(f"{SOURCE}:INPut[:STATe]", BOOLEAN, False, self.switch)
        level = f"{SOURCE}:CURRent[:LEVel][:IMMediate]"
        self._current = self.setting(level, Number(0, self.ranges_a[1]), 0.0, self._set_current)
        self.function = self.setting(f"{SOURCE}:FUNCtion", Choice("CURRent", "VOLTage"), "CURR")
        self.command(":MEASure:VOLTage[:DC]?", self._measure_voltage)
        self.command(":MEASure:CURRent[:DC]?", self._measure_current)

    @property
    def has_floor(self) -> bool:
        """Whether it stops sinking below its turn-on voltage."""
        return not self.has("no_floor")

    def leave_on(self, current_a: float) -> None:
        if current_a < 0:
            self._current.value, self.output.value = -current_a, True

    def drive(self) -> Drive:
        if not self.is_driving or self._senses_nothing():
            return OPEN_CIRCUIT
        if self.function.value == "VOLT":  # with no limit but its range, and no floor
            return Drive(0.0, -self.range_a.value, 0.0)
        floor_v = self.floor_v.value if self.has_floor else 0.0
        return Drive(floor_v, -self._current.value, 0.0, self._series_ohm())

    def _set_current(self, current_a: float) -> None:
        self._current.value = min(current_a, self.range_a.value)  # cut to the range, silently

    def _series_ohm(self) -> float:
        return 0.0 if self.four_wire.value else LEADS_OHM

    def _senses_nothing(self) -> bool:
        return self.four_wire.value and self.faults.standing("open_sense", self.role) is not None

    def _seen(self) -> CellState:
        """A unit that averages answers at once, with the last average that it finished."""
        if not self.has("averages"):
            return self.holder.terminals()
        end_s = self.holder.now_s // AVERAGE_S * AVERAGE_S
        return self.holder.mean_terminals(end_s - AVERAGE_S, end_s)

    def _measure_voltage(self) -> str:
        seen = self._seen()
        drop_v = self.is_live * seen.current_a * self._series_ohm()
        return self.volts(0.0 if self._senses_nothing() else seen.voltage_v + drop_v)

    def _measure_current(self) -> str:
        return self.amperes(self.is_live * -self._seen().current_a)


class SiglentSdl1020X(Load):
    """With its latch on, as it starts here, it goes on sinking below the turn-on voltage."""

    idn = "Siglent Technologies,SDL1020X-E,{serial},1.1.1.23R4"
    variants = (*Load.variants, "no_latch_command")
    ranges_a = (5.0, 30.0)

    def install(self) -> None:
        super().install()
        words = {"CURR": "CURRENT", "VOLT": "VOLTAGE"}
        self.command(f"{SOURCE}:FUNCtion?", lambda: words[self.function.value])
        self.range_a = self.setting(f"{SOURCE}:CURRent:IRANGe", Steps(self.ranges_a), 5.0)
        self.setting(f"{SOURCE}:CURRent:VRANGe", Steps((36, 150)), 150.0)
        self.setting(f"{SOURCE}:SHORt[:STATe]", BOOLEAN, False)
        self.floor_v = self.setting(f"{SOURCE}:VOLTage[:LEVel]:ON", Number(0, 150), 0.0)
        self.four_wire = self.setting(":SYSTem:SENSe[:STATe]", BOOLEAN, False)
        latch = f"{SOURCE}:VOLTage:LATCh[:STATe]"
        self._latch = self.setting(latch, BOOLEAN, not self.has("no_latch_command"))
        if self.has("no_latch_command"):
            self.remove(latch)

    @property
    def has_floor(self) -> bool:
        return super().has_floor and not self._latch.value


class RigolDl3021(Load):
    """It starts on its low range."""

    idn = "RIGOL TECHNOLOGIES,DL3021,{serial},00.01.05.00.01"
    variants = (*Load.variants, "no_limit_queries", "dl3031")
    ranges_a = (4.0, 40.0)

    def install(self) -> None:
        if self.has("dl3031"):
            self.idn, self.ranges_a = self.idn.replace("DL3021", "DL3031"), (6.0, 60.0)
        super().install()
        words, low_a = {"CURR": "CC", "VOLT": "CV"}, self.ranges_a[0]
        self.command(f"{SOURCE}:FUNCtion?", lambda: words[self.function.value])
        self.setting(f"{SOURCE}:FUNCtion:MODE", Choice("FIXed"), "FIX")
        self.command(
            f"{SOURCE}:FUNCtion:MODE?",
            lambda: "BATT" if self.faults.standing("own_program", self.role) else "FIX",
        )
        self.range_a = self.setting(f"{SOURCE}:CURRent:RANGe", Steps(self.ranges_a), low_a)
        self.floor_v = self.setting(f"{SOURCE}:CURRent:VON", Number(0, 150), 0.0)
        self.four_wire = self.setting(f"{SOURCE}:SENSe", BOOLEAN, False)
