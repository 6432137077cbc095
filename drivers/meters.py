"""Bench multimeters, as a voltage or temperature meter. Not yet run against real units.

Voltage inputs are left at 10 megohms: a cell loses 0.4 uA, and a lead that falls off reads zero,
where on the high-impedance setting it would drift and look like a cell.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

from drivers.connection import Connection
from drivers.interfaces import Identity, Meter
from drivers.keithley import require_scpi
from drivers.link import Link
from drivers.scpi import Setting, parse_reading, setting
from drivers.transports import Framing

Quantity = Literal["voltage", "temperature"]
_THERMOMETER = setting("SENS:FUNC", '"TEMP"')
_TEN_MEGOHMS = "Its input is left as a reset sets it, which should be 10 megohms."
_CELSIUS = "Its unit is left as a reset sets it, which should be degrees Celsius."


class Multimeter(Meter):
    """A model is a table of settings. One reading is one mains cycle, with autozero."""

    options: ClassVar[tuple[str, ...]] = ("sensor",)
    framing: ClassVar[Framing] = Framing()
    model_pattern: ClassVar[str]
    description: ClassVar[str]
    voltage: ClassVar[tuple[Setting, ...]]
    sensors: ClassVar[Mapping[str, tuple[Setting, ...]]] = {}
    seconds_per_reading: ClassVar[float] = 0.05

    def __init__(self, connection: Connection, quantity: Quantity) -> None:
        self._quantity = quantity
        if quantity == "voltage":
            settings = self.voltage
        else:
            settings = connection.choice("sensor", self.sensors)
        self._link = link = Link(connection, self.framing)
        link.require_model(self.model_pattern, self.description)
        self._check_language()
        self._settings, self._is_set_up = settings, False

    @property
    def identity(self) -> Identity:
        return self._link.identity

    @property
    def quantity(self) -> Quantity:
        return self._quantity

    @property
    def reading_time_s(self) -> float:
        return self.seconds_per_reading

    @property
    def fallbacks(self) -> Sequence[str]:
        return self._link.fallbacks

    def read(self) -> float:
        """Sets the meter up the first time, and after a failure, since it may have restarted."""
        was_set_up, self._is_set_up = self._is_set_up, False
        if not was_set_up:
            self._link.run("*CLS", "*RST")
            self._link.configure(*self._settings)
        with self._link.hurried():
            value = self._link.read("READ?", parse_reading)
            if self._quantity == "temperature":  # one that has restarted would give volts instead
                self._link.verify([_THERMOMETER])
        self._is_set_up = True
        return value

    def close(self) -> None:
        self._link.close()

    def _check_language(self) -> None:
        """Refuse a unit that is set to another command set."""


def _temperature(*sensor: Setting, unit: Setting) -> tuple[Setting, ...]:
    return _THERMOMETER, *sensor, unit, setting("SENS:TEMP:NPLC", 1)


def _truevolt(transducer: str, *more: Setting) -> tuple[Setting, ...]:
    return _temperature(
        setting("SENS:TEMP:TRAN:TYPE", transducer),
        *more,
        unit=setting("UNIT:TEMP", "C", without=_CELSIUS),
    )


def _dmm6500(transducer: str, *more: Setting) -> tuple[Setting, ...]:
    return _temperature(
        setting("SENS:TEMP:TRAN", transducer),
        *more,
        unit=setting("SENS:TEMP:UNIT", "CELS", without=_CELSIUS),
    )


_DC_VOLTS = (
    setting("SENS:FUNC", '"VOLT:DC"'),
    setting("SENS:VOLT:DC:RANG", 10),
    setting("SENS:VOLT:DC:NPLC", 1),
)


class Keysight34461A(Multimeter):
    model_pattern = r"^344(60|61|65|70)A"
    description = "a Keysight 34461A or 34465A"
    voltage = (*_DC_VOLTS, setting("SENS:VOLT:DC:IMP:AUTO", False, without=_TEN_MEGOHMS))
    sensors: ClassVar = {
        "pt100": _truevolt("FRTD", setting("SENS:TEMP:TRAN:FRTD:RES", 100)),
        "thermistor-5k": _truevolt("THER"),
    }


class HP34401A(Multimeter):
    options = ()
    # Readings fail on RS-232 until it is put in remote; on GPIB that command is an error.
    framing = Framing(pause_s=0.02, serial_greeting=("SYST:REM",), stop_bits=2)
    model_pattern = r"^34401A"
    description = "a 34401A"
    voltage = (*_DC_VOLTS, setting("INP:IMP:AUTO", False))
    seconds_per_reading = 0.15


class DMM6500(Multimeter):
    model_pattern = r"^DMM6500"
    description = "a Keithley DMM6500"
    voltage = (*_DC_VOLTS, setting("SENS:VOLT:INP", "MOHM10", without=_TEN_MEGOHMS))
    sensors: ClassVar = {
        "pt100": _dmm6500("FRTD", setting("SENS:TEMP:RTD:FOUR", "PT100")),
        "thermistor-5k": _dmm6500("THER", setting("SENS:TEMP:THER", 5000)),
        "thermistor-10k": _dmm6500("THER", setting("SENS:TEMP:THER", 10000)),
    }

    def _check_language(self) -> None:
        require_scpi(self._link)
