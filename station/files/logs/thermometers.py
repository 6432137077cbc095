"""A log's temperature columns, and which of them is the cell's.

The heading says where a sensor is. Between sensors that it does not tell apart, the readings
decide: the cell's is connected, and warms while current flows.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from protocols.userfiles.usertext import shown
from station.files.logs.columns import UNITS, Column, key_of, unit_of
from station.files.logs.options import ReadOptions
from station.files.logs.table import LogTable, Place, SensorColumn
from station.traces.sensors import bridged_temperature, is_cell_temperature
from station.traces.trace import Array

MOST_READ = 16
WARMING_K = 0.5
_LISTED = 8


def _any_word(words: str) -> re.Pattern[str]:
    """Matches a whole word, alone or joined to T or Temp."""
    return re.compile(rf"\b(t|temp|temperature?)?({'|'.join(words.split())})(temp\w*)?\b")


_NAME = re.compile(r"temp(?!t|lat|o)|thermocouple|thermistor|温度|\b(t|tc|ntc|rtd|pt) ?\d")
_DEGREES = re.compile(r"[°º˚] ?[cf]|deg(rees?)?[ _.]?[cf]\b|celsius", re.IGNORECASE)
_NOT_A_READING = _any_word(
    "set setting setpoint target limit gap delta δt? diff difference dt rate rise gradient flag "
    "status id index units? time range coefficient capacitance cs cp"
)
_PLACES = {
    Place.ELSEWHERE: _any_word(
        r"amb\w* env\w* ev chamber room oven air incubator warm circuit station cpu board pcb "
        r"heatsink shunt coolant water inlet outlet plate min max minimum maximum "
        r"umgebung\w* \w*kammer\w* klima\w* raum\w* \w*(环境|箱)\w*"
    ),
    Place.END_OF_CELL: _any_word("pos positive neg negative tab terminal top bottom anode cathode"),
    Place.SURFACE: _any_word(
        r"surf surface cell bat batt battery skin can case mid middle cent(er|re) zell\w* "
        r"\w*(电池|电芯|表面)\w*"
    ),
}
_PLAIN_WORDS = re.compile(
    r"(t|tc|tu|ntc|rtd|pt|(aux|log)?temp(erature?)?|thermocouple|thermistor|温度|aux(iliary)?|log|"
    r"ch(annel)?|measured|sensor|deg(rees?)?[cf]?|celsius|kelvin|\d+|\w)"
)


def find_thermometers(
    headings: Sequence[str],
    columns: dict[str, Column],
    options: ReadOptions,
    units: Sequence[str] = (),
) -> list[SensorColumn]:
    """The temperature columns, best first. `units` are those given apart from the headings."""
    units = [*units, *[""] * len(headings)]
    if options.temperature_column:
        if not (chosen := columns.get("temperature")):
            return []
        unit = chosen.unit or _unit(chosen.heading, units[chosen.index])
        return [SensorColumn(Column(chosen.index, chosen.heading, unit), Place.SURFACE)]
    taken = {column.index for column in columns.values()}
    found = [
        SensorColumn(Column(index, heading.strip(), _unit(heading, units[index])), place)
        for index, heading in enumerate(headings)
        if index not in taken and (place := _place(heading, units[index])) is not None
    ]
    return sorted(found, key=lambda thermometer: thermometer.place)


def worth_reading(thermometers: list[SensorColumn]) -> dict[str, Column]:
    """The columns that may be the cell's, by role."""
    return {t.role: t.column for t in thermometers[:MOST_READ] if t.place != Place.ELSEWHERE}


def _mended(heading: str) -> str:
    """A heading with its degree sign restored, and without a channel number after its unit."""
    text = re.sub(r"(?<=[(\[/])[^\x00-\x7fµμ]{1,3}(?=[CF]\b)", "°", heading.strip())
    return re.sub(r"(?<=[)\]])_\d+$", "", unicodedata.normalize("NFKC", text))


def _unit(heading: str, apart: str) -> str | None:
    heading = _mended(heading)
    if re.search(r"(?i:[(\[°] ?f\b|deg\w*[ _]?f(?![a-z])|fahrenheit)|[a-z]F$", heading):
        return "F"
    return unit_of("temperature", heading) or UNITS["temperature"].get(key_of(apart))


def _place(heading: str, unit_apart: str) -> Place | None:
    """Where the sensor is; None if the column holds no temperatures."""
    text = _mended(heading)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[^\W\d])(?=\d)|(?<=\d)(?=[^\W\d])", " ", text)
    words = re.findall(r"[^\W_]+", spaced.casefold())
    name, unit = " ".join(words), _unit(text, unit_apart)
    matches = {place: match for place, word in _PLACES.items() if (match := word.search(name))}
    place = next(iter(matches), None)
    lettered = "t" in words or any(match[1] == "t" for match in matches.values())
    placed = unit or place is not None or "aux" in words
    named = _NAME.search(name) or _DEGREES.search(f"{text} {unit_apart}")
    # A bare C may be coulombs or a rate, so it counts only after T or Aux.
    if not (named or (unit and "aux" in words) or (lettered and placed)):
        return Place.UNKNOWN if text in ("T", "TC") and not unit_apart.strip() else None
    other_unit = any(
        (re.search(r"[(\[/]", text) and unit_of(role, text)) or key_of(unit_apart) in UNITS[role]
        for role in ("time", "current", "voltage", "capacity")
    )
    if other_unit or _NOT_A_READING.search(name):
        return None
    if place is not None:
        return place
    plain = all(_PLAIN_WORDS.fullmatch(word) for word in words)
    return Place.UNSTATED if plain else Place.UNKNOWN


def cell_temperature(table: LogTable, time_s: Array, current_a: Array) -> Array | None:
    """The cell's temperature with its gaps filled, if a sensor gave it.

    The table gets its `temperature` column, and a note that names the sensors not used.
    """
    thermometers, data = table.thermometers, table.data
    read = {t: _celsius(data[t.role], t.column.unit) for t in thermometers if t.role in data}
    usable = {
        thermometer: bridged
        for thermometer, celsius in read.items()
        if (bridged := bridged_temperature(time_s, celsius)) is not None
    }
    used = _warmed_first(usable, current_a) if usable else None
    unused = [
        shown(t.column.heading)
        + " (not on the cell)" * (t.place == Place.ELSEWHERE)
        + " (no usable readings)" * (t in read and t not in usable)
        for t in thermometers
        if t != used
    ]
    if unused or (used and used.place == Place.UNKNOWN):
        source = f"is from {shown(used.column.heading)}" if used else "was not found"
        more = f" and {len(unused) - _LISTED} more" * (len(unused) > _LISTED)
        others = f" Not used: {', '.join(unused[:_LISTED])}{more}." * bool(unused)
        table.notes.append(
            f"The cell's temperature {source}.{others} To choose, give --temperature-column."
        )
    if not used:
        return None
    table.columns["temperature"] = used.column
    if (failed := ~is_cell_temperature(read[used])).any():
        table.notes.append(
            f"{shown(used.column.heading)} has no usable reading in {failed.sum()} rows, from line "
            f"{table.lines[np.argmax(failed)]}: interpolated."
        )
    return usable[used]


def _celsius(raw: Array, unit: str | None) -> Array:
    """Degrees Celsius, with NaN for the zeros that stand for no reading."""
    readings = raw[np.isfinite(raw) & (raw != 0)]
    sample = readings[:: 1 + len(readings) // 1000]
    if not len(readings) or np.abs(readings).min() > 3:
        raw = np.where(raw == 0, np.nan, raw)
    if unit in ("K", None) and (len(readings) and 230 < np.median(sample) < 370):
        return raw - 273.15
    return (raw - 32) / 1.8 if unit == "F" else raw


def _warmed_first(usable: dict[SensorColumn, Array], current_a: Array) -> SensorColumn:
    """The best by its heading, unless an equal one warms under load and it hardly does."""
    first = next(iter(usable))
    equals = [thermometer for thermometer in usable if thermometer.place == first.place]
    loaded = np.abs(current_a) > 0.5 * np.abs(current_a).max()
    if len(equals) == 1 or loaded.all() or not loaded.any():
        return first
    warming_k = {t: usable[t][loaded].mean() - usable[t][~loaded].mean() for t in equals}
    warmest = max(equals, key=warming_k.__getitem__)
    return warmest if warming_k[warmest] > max(WARMING_K, 3 * abs(warming_k[first])) else first
