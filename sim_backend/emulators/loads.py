"""Electronic loads in constant current, which can only discharge. None has a watchdog."""

from __future__ import annotations

from typing import ClassVar

from sim_backend.emulators.pair import BenchUnit
from sim_backend.emulators.parameters import BOOLEAN, Choice, Number, Setting, Steps
from sim_backend.emulators.source import LEADS_OHM
from sim_backend.terminals import OPEN_CIRCUIT, Drive

SOURCE = "[:SOURce]"


class Load(BenchUnit):
    """It reads the voltage with its input off too, and a discharge as a positive current.

    A real load switches on and off quickly at its floor. This one draws the mean of that.
    """

    variants: ClassVar[tuple[str, ...]] = ("clamps", "units_in_replies", "no_floor")
    ranges_a: ClassVar[tuple[float, float]]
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
        if not self.output.value or self._senses_nothing():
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

    def _measure_voltage(self) -> str:
        seen = self.holder.terminals()
        drop_v = self.is_live * seen.current_a * self._series_ohm()
        return self.volts(0.0 if self._senses_nothing() else seen.voltage_v + drop_v)

    def _measure_current(self) -> str:
        return self.amperes(self.is_live * -self.holder.terminals().current_a)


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
    variants = (*Load.variants, "no_limit_queries")
    ranges_a = (4.0, 40.0)

    def install(self) -> None:
        super().install()
        words = {"CURR": "CC", "VOLT": "CV"}
        self.command(f"{SOURCE}:FUNCtion?", lambda: words[self.function.value])
        self.setting(f"{SOURCE}:FUNCtion:MODE", Choice("FIXed"), "FIX")
        self.range_a = self.setting(f"{SOURCE}:CURRent:RANGe", Steps(self.ranges_a), 4.0)
        self.floor_v = self.setting(f"{SOURCE}:CURRent:VON", Number(0, 150), 0.0)
        self.four_wire = self.setting(f"{SOURCE}:SENSe", BOOLEAN, False)
