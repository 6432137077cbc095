"""Multimeters, on the cell's terminals or on a temperature sensor. Only those two functions."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from sim_backend.emulators.holder import ROOM_C
from sim_backend.emulators.instrument import LINE_PERIOD_S, OVERFLOW, Instrument, within_range
from sim_backend.emulators.keithley import FRONT_TERMINALS, Entry, Keithley
from sim_backend.emulators.parameters import (
    BOOLEAN,
    TEXT,
    Choice,
    Number,
    Setting,
    Steps,
    Whole,
)
from sim_backend.emulators.scpi import ScpiError
from sim_backend.sensors import SURFACE_TEMPERATURE, Accuracy

RANGES_V = Steps((0.1, 1, 10, 100, 1000))
OVER_RANGE = 1.2
VOLTS, DEGREES = "[:SENSe[1]]:VOLTage[:DC]", "[:SENSe[1]]:TEMPerature"
DRIFT_V, DRIFT_PERIOD_S = 0.05, 200.0


class Autozero:
    """`ONCE` zeroes now and leaves autozero off."""

    def parse(self, text: str) -> bool:
        return text.upper() != "ONCE" and BOOLEAN.parse(text)


class Multimeter(Instrument):
    function: Setting[str]
    nplc: dict[str, Setting[float]]
    autozero: dict[str, Setting[bool]]
    unit: Setting[str]

    def install(self) -> None:
        super().install()
        self._voltmeter = self.sensor(Accuracy(5e-6, 2e-5, 1.5e-5), "voltage")
        self._thermometer = self.sensor(SURFACE_TEMPERATURE, "temperature")
        self._connected_v = 0.0
        self.range_v = self.setting(f"{VOLTS}:RANGe[:UPPer]", RANGES_V, 10.0, self.fix_range)
        self.autorange = self.setting(f"{VOLTS}:RANGe:AUTO", BOOLEAN, True)
        self.command(":ROUTe:TERMinals?", lambda: "FRON")

    @property
    def has_high_impedance(self) -> bool:
        raise NotImplementedError

    def fix_range(self, full_scale_v: float) -> None:
        self.range_v.value, self.autorange.value = full_scale_v, False

    def measure(self) -> float:
        name = self.function.value[:4]
        nplc = self.nplc[name].value
        seen = self.integrate(nplc * LINE_PERIOD_S * (1 + self.autozero[name].value) + 1e-3)
        if self.faults.standing("loose_sensor", self.role):
            seen = replace(seen, temperature_c=ROOM_C)
        is_open = self.faults.standing("open_lead", self.role) is not None
        if name == "TEMP":
            if is_open or self.role != "temperature_meter":
                return OVERFLOW
            celsius = self.spoil(self.convert(self._thermometer, seen.temperature_c, nplc))
            return {"F": 1.8 * celsius + 32, "K": celsius + 273.15}.get(self.unit.value[0], celsius)
        if not is_open and self.role == "voltage_meter":
            true_v = self._connected_v = seen.voltage_v
        elif self.has_high_impedance and self.range_v.value <= 10:
            # Nothing drains the input, so it wanders about its last voltage and looks like a cell.
            phase = 2 * math.pi * self.holder.now_s / DRIFT_PERIOD_S
            true_v = self._connected_v + DRIFT_V * math.sin(phase)
        else:
            true_v = 0.0
        if self.autorange.value:
            self.range_v.value = RANGES_V.holding(true_v / OVER_RANGE)
        reading = self.spoil(self.convert(self._voltmeter, true_v, nplc))
        return within_range(reading, OVER_RANGE * self.range_v.value)


class Hp34401A(Multimeter):
    """On RS-232, so it takes no reading until `SYSTem:REMote`."""

    idn = "HEWLETT-PACKARD,34401A,{serial},11-5-3"
    functions: tuple[str, ...] = ("VOLTage[:DC]",)
    nplc_steps: tuple[float, ...] = (0.02, 0.2, 1, 10, 100)
    memory = 512
    is_remote = False

    def install(self) -> None:
        super().install()
        self.function = self.setting(
            "[:SENSe]:FUNCtion[:ON]", Choice(*self.functions, quoted=True), "VOLT:DC"
        )
        self.command("[:SENSe]:FUNCtion[:ON]?", lambda: f'"{self.function.value[:4]}"')
        self.nplc, self.autozero = {}, {}
        for header in self.functions:
            name = header[:4]
            self.nplc[name] = self.setting(
                f"[:SENSe]:{header}:NPLCycles", Steps(self.nplc_steps), 10.0
            )
            self.command(f":CONFigure:{header}", partial(self._configure, name))
            self.command(f":MEASure:{header}?", partial(self._configure_and_read, name))
        self.install_model()
        self._samples = self.setting(":SAMPle:COUNt", Whole(1, 50_000), 1)
        self._triggers = self.setting(":TRIGger:COUNt", Whole(1, 50_000), 1)
        self._trigger = self.setting(":TRIGger:SOURce", Choice("IMMediate", "BUS"), "IMM")
        self.setting(":TRIGger:DELay", Number(0, 3600), 0.0)
        self.setting(":TRIGger:DELay:AUTO", BOOLEAN, True)
        self.setting(":DISPlay[:STATe]", BOOLEAN, True)
        self.setting(":DISPlay:TEXT[:DATA]", TEXT, "")
        self.setting(":SYSTem:BEEPer:STATe", BOOLEAN, True)
        self.command(":SYSTem:BEEPer[:IMMediate]", lambda: None)
        self.command(":READ?", self._read)
        self.command(":INITiate[:IMMediate]", self._initiate)
        self.command("*TRG", self._bus_trigger)
        self.command(":FETCh?", self._fetch)
        self.command(":DATA:POINts?", lambda: self.show(len(self._stored)))

    def install_model(self) -> None:
        self.autozero["VOLT"] = self.setting("[:SENSe]:ZERO:AUTO", Autozero(), True)
        self.high_impedance = self.setting(":INPut:IMPedance:AUTO", BOOLEAN, False)
        for word, remote in (("REMote", True), ("RWLock", True), ("LOCal", False)):
            self.command(f":SYSTem:{word}", partial(self._set_remote, remote))

    @property
    def has_high_impedance(self) -> bool:
        return self.high_impedance.value

    def reset(self) -> None:
        super().reset()
        self._stored: list[float] = []
        self._awaited = 0

    def power_cycle(self) -> None:
        super().power_cycle()
        self.is_remote = type(self).is_remote

    def _set_remote(self, remote: bool) -> None:
        self.is_remote = remote

    def _configure(self, name: str, *parameters: str) -> None:
        """It undoes the integration time, autozero, triggering and the high input impedance."""
        if name == "TEMP":
            self.configure_probe(*parameters)
        elif len(parameters) > 2:
            raise ScpiError(-108)
        elif parameters and parameters[0].upper() not in ("AUTO", "DEF", "DEFAULT"):
            self.range_v.write(parameters[0])
        else:
            self.autorange.value = True
        self.function.value = name
        undone = (self.nplc[name], self.autozero[name], self.high_impedance)
        for setting in (*undone, self._samples, self._triggers, self._trigger):
            setting.reset()

    def configure_probe(self, *parameters: str) -> None:
        raise NotImplementedError

    def _configure_and_read(self, name: str, *parameters: str) -> str:
        self._configure(name, *parameters)
        return self._read()

    def _read(self) -> str:
        if self._trigger.value == "BUS":
            raise ScpiError(-214)
        self._initiate()
        return self._fetch()

    def _initiate(self) -> None:
        if not self.is_remote:
            raise ScpiError(550, "Command not allowed in local")
        if self._samples.value * self._triggers.value > self.memory:
            raise ScpiError(531, "Insufficient memory")
        self._stored, self._awaited = [], self._triggers.value
        while self._awaited and self._trigger.value == "IMM":
            self._bus_trigger()

    def _bus_trigger(self) -> None:
        if not self._awaited:
            raise ScpiError(-211)
        self._awaited -= 1
        self._stored += [self.measure() for _ in range(self._samples.value)]

    def _fetch(self) -> str:
        if not self._stored:
            raise ScpiError(-230)
        return ",".join(map(self.show, self._stored))


class Keysight34461A(Hp34401A):
    """The 34401A's successor, on the LAN. It adds resistance thermometers."""

    idn = "Keysight Technologies,34461A,{serial},A.02.08-02.37-02.08-00.49-01-01"
    functions = ("VOLTage[:DC]", "TEMPerature")
    memory = 10_000
    is_remote = True
    variants = ("no_impedance_command",)

    def install_model(self) -> None:
        self.autozero["VOLT"] = self.setting(f"{VOLTS}:ZERO:AUTO", Autozero(), True)
        self.autozero["TEMP"] = self.setting(f"{DEGREES}:ZERO:AUTO", Autozero(), True)
        self.high_impedance = self.setting(f"{VOLTS}:IMPedance:AUTO", BOOLEAN, False)
        self.unit = self.setting(":UNIT:TEMPerature", Choice("C", "F", "K"), "C")
        probes = Choice("FRTD", "RTD", "FTHermistor", "THERmistor")
        self._probe = self.setting(f"{DEGREES}:TRANsducer:TYPE", probes, "FRTD")
        for probe in ("RTD", "FRTD"):
            self.setting(
                f"{DEGREES}:TRANsducer:{probe}:RESistance[:REFerence]", Number(80, 120), 100.0
            )
        for probe in ("THERmistor", "FTHermistor"):
            self.setting(f"{DEGREES}:TRANsducer:{probe}:TYPE", Whole(5000, 5000), 5000)
        self.command(":ABORt", lambda: None)
        if self.has("no_impedance_command"):
            self.remove(f"{VOLTS}:IMPedance:AUTO")
        self.command(":SYSTem:LOCal", lambda: None)

    def configure_probe(self, *parameters: str) -> None:
        self._probe.write(parameters[0] if parameters else "DEF")


class Keysight34465A(Keysight34461A):
    idn = Keysight34461A.idn.replace("34461A", "34465A")
    nplc_steps = (0.02, 0.06, 0.2, 1, 10, 100)


class Dmm6500(Keithley, Multimeter):
    idn = "KEITHLEY INSTRUMENTS,MODEL DMM6500,{serial},1.7.12b"
    variants = ("no_impedance_command", "no_unit_command")

    def install(self) -> None:
        super().install()
        functions = Choice("VOLTage[:DC]", "TEMPerature", quoted=True)
        self.function = self.setting("[:SENSe[1]]:FUNCtion[:ON]", functions, "VOLT:DC")
        self.command("[:SENSe[1]]:FUNCtion[:ON]?", lambda: self.function.value)
        self.nplc, self.autozero = {}, {}
        for name, header in (("VOLT", VOLTS), ("TEMP", DEGREES)):
            self.nplc[name] = self.setting(f"{header}:NPLCycles", Number(0.0005, 12), 1.0)
            self.autozero[name] = self.setting(f"{header}:AZERo[:STATe]", BOOLEAN, True)
        self.command(":MEASure:VOLTage[:DC]?", partial(self._measure_as, "VOLT:DC"))
        self.command(":MEASure:TEMPerature?", partial(self._measure_as, "TEMP"))
        self._input = self.setting(f"{VOLTS}:INPutimpedance", Choice("MOHM10", "AUTO"), "MOHM10")
        self.unit = self.setting(
            f"{DEGREES}:UNIT", Choice("CELSius", "FAHRenheit", "KELVin"), "CELS"
        )
        probes = Choice("TCouple", "THERmistor", "RTD", "TRTD", "FRTD")
        self.setting(f"{DEGREES}:TRANsducer", probes, "TC")
        self.setting(f"{DEGREES}:THERmistor", Choice("2252", "5000", "10000"), "5000")
        for wires in ("TWO", "THRee", "FOUR"):
            kinds = Choice("PT100", "PT385", "PT3916", "D100", "F100")
            self.setting(f"{DEGREES}:RTD:{wires}", kinds, "PT100")
        self.setting(f"{DEGREES}:TCouple:TYPE", Choice(*"BEJKNRST"), "K")
        junction = f"{DEGREES}:TCouple:RJUNction"
        self.setting(f"{junction}:RSELect", Choice("SIMulated", "EXTernal"), "SIM")
        self.setting(f"{junction}:SIMulated", Number(0, 65), 23.0)
        if self.has("no_impedance_command"):
            self.remove(f"{VOLTS}:INPutimpedance")
        if self.has("no_unit_command"):
            self.remove(f"{DEGREES}:UNIT")

    @property
    def has_high_impedance(self) -> bool:
        return self._input.value == "AUTO"

    def take_reading(self) -> Entry:
        return Entry(self.measure(), 0.0, self.holder.now_s, FRONT_TERMINALS, 0)

    def _measure_as(self, function: str, *buffer_and_elements: str) -> str:
        self.function.value = function
        return self.read(*buffer_and_elements)
