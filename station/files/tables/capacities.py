"""A lab's table of capacities that other equipment measured."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from pathlib import Path

from protocols.errors import InputError
from protocols.userfiles.usertext import shown
from station.files.logs import values
from station.files.logs.columns import key_of
from station.files.tables.lists import SERIAL_HEADINGS, serial_in_table
from station.files.tables.small_tables import matcher, table_text, under_header
from station.results.labels import Labels
from station.traces.samples import Capacity

MAX_ROWS = 1000  # they are stored in one transaction, which keeps other benches waiting

_FIGURES = {
    "capacity_ah": re.compile(r"(measured|discharge)?capacity(m?ah)?$"),
    "energy_wh": re.compile(r"(measured|discharge)?energy(m?wh)?$"),
    "discharge_a": re.compile(r"(discharge|(discharge)?current)m?a$"),
    "temperature_c": re.compile(r"temperature(deg)?c$"),
}
_LABELS = {
    "cycles": re.compile(r"cycle(s|count)$"),
    "date": re.compile(r"(measured|measurement|test)?date(measured)?$"),
    "lot": re.compile(r"lot$"),
    "note": re.compile(r"notes?$"),
}
_DAY_FORMS = ("%Y/%m/%d", "%d.%m.%Y", "%d %b %Y")  # not 01/02/2026, which reads two ways
_FORM = "Head two columns serial and capacity_ah."


@dataclass(frozen=True)
class CapacityRow:
    """One measurement. `place` names its row, to begin a refusal with."""

    place: str
    serial: str
    capacity: Capacity
    measured_at: datetime | None
    labels: Labels


def read_capacity_table(path: str | Path) -> list[CapacityRow]:
    """The measurements in a CSV file or workbook. Other columns are ignored."""
    source, separators = table_text(Path(path), [_FIGURES["capacity_ah"]])
    if not (found := under_header(source, separators, _required)):
        raise InputError(f"{source.name} has no header. {_FORM}")
    header, rows, separator = found
    if not 0 < len(rows) <= MAX_ROWS:
        raise InputError(f"{source.name} has {len(rows):,} rows. Give 1 to {MAX_ROWS:,} at a time.")
    named = {name: places for name, places in _named(header).items() if places}
    for name in (name for name, places in named.items() if len(places) > 1):
        raise InputError(f"{source.name} has several columns for {name}. Keep one.")
    table = [
        {name: source.check("".join(cells[at:][:1]), line) for name, (at,) in named.items()}
        for line, cells in rows
    ]
    figures = [row.get(name, "") for row in table for name in _FIGURES]
    if not (decimal := values.decimal_mark(figures, separator)):
        raise InputError(f"{source.name}: its commas may mark decimals or thousands. Use points.")
    milli = {name for name, (at,) in named.items() if re.search("m(ah?|wh)$", key_of(header[at]))}
    measurements = []
    for (line, cells), texts in zip(rows, table, strict=True):
        place = f"{source.name}, row {line}: "
        try:
            if any(cells[len(header) :]):
                raise InputError("It has more cells than the header. Write decimals with a point.")
            measurements.append(_row(place, texts, decimal, milli))
        except InputError as error:
            raise InputError(f"{place}{error}") from None
    return measurements


def measurement_time(text: str) -> datetime:
    """A date as a moment. A bare day counts as its end, so after that day's tests."""
    try:
        moment = _date(text).astimezone()
    except (ValueError, OverflowError, OSError):
        raise InputError(f"{shown(text)} is not a date. Write it as 2026-03-14.") from None
    if moment > (now := datetime.now().astimezone()):
        raise InputError(f"The date {text} is in the future.")
    if moment.time() == time():
        return min(moment.replace(hour=23, minute=59, second=59), now)
    return moment


def _date(text: str) -> datetime:
    if re.fullmatch(r"[3-6]\d{4}(\.\d+)?", text):  # as a workbook stores it
        return datetime(1899, 12, 30) + timedelta(days=float(text))
    for form in _DAY_FORMS:
        with suppress(ValueError):
            return datetime.strptime(text, form)
    return datetime.fromisoformat(text)


def _named(header: list[str]) -> dict[str, list[int]]:
    serials = (matcher(heading.match)(header) for heading in SERIAL_HEADINGS)
    named = {name: matcher(each.match)(header) for name, each in (_FIGURES | _LABELS).items()}
    return {"serial": next(filter(None, serials), [])} | named


def _required(header: list[str]) -> list[int]:
    named = _named(header)
    return named["serial"] and named["capacity_ah"]


def _row(place: str, texts: dict[str, str], decimal: str, milli: set[str]) -> CapacityRow:
    figures = {}
    for name in _FIGURES:
        if (text := texts.get(name, "")) or name == "capacity_ah":
            if not math.isfinite(number := values.number(text, decimal)):
                found = shown(text) if text else "blank"
                raise InputError(f"{name} is {found}, not a number. Correct or delete that row.")
            figures[name] = number / 1000 if name in milli else number
    if not (cycles := re.fullmatch(r"(\d{0,9})([.,]0{1,2})?", texts.get("cycles", ""))):
        raise InputError(f"cycles is {shown(texts['cycles'])}, not a whole number.")
    labels = Labels(texts.get("lot"), int(cycles[1]) if cycles[1] else None, texts.get("note"))
    measured_at = measurement_time(texts["date"]) if texts.get("date") else None
    serial = serial_in_table(texts["serial"])
    return CapacityRow(place, serial, Capacity(**figures), measured_at, labels)
