"""What Keithley's touch-screen instruments share: command language, event log and buffers."""

from __future__ import annotations

import statistics
import time
from array import array
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from sim_backend.emulators.instrument import Instrument
from sim_backend.emulators.parameters import ANY_NUMBER, TEXT, Choice, Whole
from sim_backend.emulators.scpi import ScpiError

DEFAULT_BUFFER = '"defbuffer1"'
DEFAULT_CAPACITY = 100_000
MEMORY_READINGS = 4_500_000
LANGUAGE = Choice("SCPI", "TSP")
ELEMENT = Choice("READing", "SOURce", "RELative", "STATus", "SOURSTATus")
FIRST_OF_GROUP, FRONT_TERMINALS = 256, 8
# Warnings, whose event type is 2. The number of the second is not on record.
LIMIT_MOVED, MODEL_ABORTED = 5076, 2731


class Entry(NamedTuple):
    reading: float
    source: float
    time_s: float
    status: float
    source_status: float


class Buffer:
    """The latest readings, in 40 bytes each."""

    WIDTH = len(Entry._fields)

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.clear()

    def clear(self) -> None:
        self._values, self._added, self.origin_s = array("d"), 0, 0.0

    def __len__(self) -> int:
        return min(self._added, self.capacity)

    def add(self, entry: Entry) -> None:
        if not self._added:
            self.origin_s = entry.time_s
        at = self._added % self.capacity * self.WIDTH
        self._values[at : at + self.WIDTH] = array("d", entry)
        self._added += 1

    def entry(self, number: int) -> Entry:
        """Counted from 1, the oldest."""
        at = (self._added - len(self) + number - 1) % self.capacity * self.WIDTH
        return Entry(*self._values[at : at + self.WIDTH])


class Keithley(Instrument):
    """A subclass gives `take_reading`."""

    error_capacity = 1000
    _language = _language_after_boot = "SCPI"

    def take_reading(self) -> Entry:
        raise NotImplementedError

    def install(self) -> None:
        super().install()
        self.command("*LANG", self._choose_language)
        self.command("*LANG?", lambda: self.language)
        self.command(":SYSTem:ERRor:COUNt?", lambda: str(len(self.client.errors)))
        self.command(":SYSTem:CLEar", self.clear_status)
        self.command(":SYSTem:LFRequency?", lambda: "50")
        self.command(":SYSTem:BEEPer[:IMMediate]", self._beep)
        self.command("[:SENSe[1]]:AZERo:ONCE", lambda: None)
        self.setting(":FORMat[:DATA]", Choice("ASCii"), "ASC")
        self._digits = self.setting(":FORMat:ASCii:PRECision", Whole(0, 16), 0)
        self._count = self.setting("[:SENSe[1]]:COUNt", Whole(1, 300_000), 1)
        self.command(":READ?", self.read)
        self.command(":MEASure?", self.read)
        self.command(":FETCh?", self._fetch)
        self.command(":TRACe:MAKE", self._make)
        self.command(":TRACe:DELete", self._delete)
        self.command(":TRACe:CLEar", lambda name=DEFAULT_BUFFER: self.buffer(name).clear())
        self.command(":TRACe:POINts", self._resize)
        self.command(":TRACe:POINts?", lambda name=DEFAULT_BUFFER: str(self.buffer(name).capacity))
        self.command(":TRACe:ACTual?", lambda name=DEFAULT_BUFFER: str(len(self.buffer(name))))
        self.command(":TRACe:TRIGger", self._fill)
        self.command(":TRACe:DATA?", self._data)
        for word, summary in (("AVERage", statistics.fmean), ("MINimum", min), ("MAXimum", max)):
            self.command(f":TRACe:STATistics:{word}?", partial(self._summarise, summary))

    @property
    def language(self) -> str:
        return "TSP" if self.faults.standing("wrong_language", self.role) else self._language

    def dispatch(self, header: str, parameters: list[str]) -> str | None:
        if self.language != "SCPI" and not header.startswith("*"):
            raise ScpiError(-285)
        return super().dispatch(header, parameters)

    def reset(self) -> None:
        super().reset()
        self._buffers = {name: Buffer(DEFAULT_CAPACITY) for name in ("defbuffer1", "defbuffer2")}

    def power_cycle(self) -> None:
        super().power_cycle()
        self._language = self._language_after_boot

    def show(self, value: object) -> str:
        if isinstance(value, float):
            return f"{value:.7G}"
        return str(int(value)) if isinstance(value, int) else str(value)

    def show_error(self, code: int, text: str) -> str:
        kind = 2 if code in (LIMIT_MOVED, MODEL_ABORTED) else 1
        logged = f"{kind};{time.strftime('%Y/%m/%d %H:%M:%S')}.000" if code else "0;0 0"
        return f'{code},"{text};{logged}"'

    def buffer(self, quoted_name: str) -> Buffer:
        if (name := TEXT.parse(quoted_name)) not in self._buffers:
            raise ScpiError(-224)
        return self._buffers[name]

    def read(self, name: str = DEFAULT_BUFFER, *elements: str) -> str:
        self._fill(name)
        return self._fetch(name, *elements)

    def _fill(self, name: str = DEFAULT_BUFFER) -> None:
        buffer = self.buffer(name)
        for i in range(self._count.value):
            entry = self.take_reading()
            buffer.add(entry if i else entry._replace(status=entry.status + FIRST_OF_GROUP))

    def _fetch(self, name: str = DEFAULT_BUFFER, *elements: str) -> str:
        if not (last := len(self.buffer(name))):
            raise ScpiError(-230)
        return self._data(str(last), str(last), name, *elements)

    def _data(self, first: str, last: str, name: str = DEFAULT_BUFFER, *elements: str) -> str:
        buffer = self.buffer(name)
        if not len(buffer):
            raise ScpiError(-230)
        start = Whole(1, len(buffer)).parse(first)
        wanted = [ELEMENT.parse(element) for element in elements] or ["READ"]
        fields = []
        for number in range(start, Whole(start, len(buffer)).parse(last) + 1):
            entry = buffer.entry(number)
            shown = {
                "READ": self._show_reading(entry.reading),
                "SOUR": self._show_reading(entry.source),
                "REL": self._show_reading(entry.time_s - buffer.origin_s),
                "STAT": str(int(entry.status)),
                "SOURSTAT": str(int(entry.source_status)),
            }
            fields += [shown[element] for element in wanted]
        return ",".join(fields)

    def _show_reading(self, value: float) -> str:
        return f"{value:.{(self._digits.value or 7) - 1}E}"

    def _summarise(
        self, summary: Callable[[list[float]], float], name: str = DEFAULT_BUFFER
    ) -> str:
        if not (buffer := self.buffer(name)):
            raise ScpiError(-230)
        readings = [buffer.entry(i + 1).reading for i in range(len(buffer))]
        return self._show_reading(summary(readings))

    def _make(self, name: str, size: str, style: str = "STAN") -> None:
        Choice("COMPact", "STANdard", "FULL").parse(style)
        if TEXT.parse(name) in self._buffers:
            raise ScpiError(1115, "Parameter error: a reading buffer has that name already")
        self._buffers[TEXT.parse(name)] = Buffer(self._reserve(size))

    def _resize(self, size: str, name: str = DEFAULT_BUFFER) -> None:
        buffer = self.buffer(name)
        buffer.capacity = self._reserve(size, freed=buffer.capacity)
        buffer.clear()

    def _reserve(self, size: str, freed: int = 0) -> int:
        capacity = Whole(10, MEMORY_READINGS).parse(size)
        used = sum(buffer.capacity for buffer in self._buffers.values()) - freed
        if used + capacity > MEMORY_READINGS:
            raise ScpiError(-225)
        return capacity

    def _delete(self, name: str) -> None:
        self.buffer(name)
        if TEXT.parse(name).startswith("defbuffer"):
            raise ScpiError(-224)
        del self._buffers[TEXT.parse(name)]

    def _choose_language(self, language: str) -> None:
        self._language_after_boot = LANGUAGE.parse(language)

    def _beep(self, frequency: str, duration: str) -> None:
        ANY_NUMBER.parse(frequency)
        ANY_NUMBER.parse(duration)
