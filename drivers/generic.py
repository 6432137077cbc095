"""Any two-quadrant SCPI source, from a description of its commands."""

from __future__ import annotations

from drivers.checked import Demand, SourceReading
from drivers.commands import connect, fixed, level, parse_amperes, parse_volts, trip
from drivers.connection import Connection
from drivers.interfaces import Capabilities, Envelope
from drivers.scpi import Setting
from drivers.source import LimitedSource

SLOW_READING_S = 0.5
# A source whose least current limit is above this rests with its output off.
MOST_REST_A = 0.01


class GenericScpi(LimitedSource):
    """The option `commands` holds a checked command file, as docs/drivers.md describes it."""

    options = ("commands",)

    def __init__(self, connection: Connection) -> None:
        self._file = file = connection.options["commands"]
        self.has_one_limit = file["discharge_limit"] is None
        self._rests_off = file["least_current_a"] > MOST_REST_A
        capabilities = Capabilities(
            file["max_charge_a"],
            file["max_discharge_a"],
            file["max_voltage_v"],
            reading_time_s=file["reading_time_s"],
            min_current_a=file["least_current_a"],
        )
        output = connect(connection)
        super().__init__(output, capabilities, trip(output.link, file))

    def _configure(self, envelope: Envelope) -> None:
        self._link.configure(*self._safeguards(envelope))

    def _safeguards(self, envelope: Envelope) -> list[Setting]:
        file = self._file
        return fixed(file["high_impedance_off"], *file["setup"], file["four_wire"])

    def _voltage(self, voltage_v: float) -> Setting:
        return level(self._file["voltage"], voltage_v, "V")

    def _charge_limit(self, limit_a: float, old_a: float | None) -> list[Setting]:
        return [level(self._file["current_limit"], limit_a, "A")]

    def _discharge_limit(self, limit_a: float) -> Setting:
        return level(self._file["discharge_limit"], limit_a, "A")

    def _read_idle(self) -> float:
        if self._rests_off:
            return self._link.query(self._file["measure_voltage"], parse_volts)
        return super()._read_idle()

    def _drive(self, demand: Demand) -> None:
        if demand.is_rest and self._rests_off:
            self._switch_off()
        else:
            super()._drive(demand)

    def _read(self) -> SourceReading:
        """A slow source keeps the whole of its `timeout_s`."""
        return self._sample() if self._file["reading_time_s"] > SLOW_READING_S else super()._read()

    def _sample(self) -> SourceReading:
        voltage_v = self._link.query(self._file["measure_voltage"], parse_volts)
        current_a = self._link.query(self._file["measure_current"], parse_amperes)
        self._output.require(self._limits is not None)
        sign = -1 if self._file["discharge_reads_positive"] else 1
        return self._judged(sign * current_a, voltage_v)
