"""A lab's table of capacities that other equipment measured."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from pathlib import Path

from protocols.errors import InputError
from protocols.userfiles.usertext import shown
from station.files.tables.cell_table import CellTable, Row
from station.files.tables.lists import LABEL_HEADINGS, labels_in
from station.results.labels import Labels
from station.traces.samples import Capacity

MAX_ROWS = 1000  # they are stored in one transaction, which keeps other benches waiting

_FIGURES = {
    "capacity_ah": re.compile(r"(measured|discharge)?capacity(m?ah)?$"),
    "energy_wh": re.compile(r"(measured|discharge)?energy(m?wh)?$"),
    "discharge_a": re.compile(r"(discharge|(discharge)?current)m?a$"),
    "temperature_c": re.compile(r"temperature(deg)?c$"),
}
_LABELS = LABEL_HEADINGS | {"date": re.compile(r"(measured|measurement|test)?date(measured)?$")}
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
    table = CellTable(path, _FIGURES, _LABELS, _FORM)
    table.require(("serial", "capacity_ah"))
    if not 0 < (rows := len(table.rows)) <= MAX_ROWS:
        raise InputError(
            f"{table.source.name} has {rows:,} rows. Give 1 to {MAX_ROWS:,} at a time."
        )
    return table.read(_measurement)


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


def _measurement(row: Row) -> CapacityRow:
    figures = {n: row.figure(n) for n in _FIGURES if row.text(n) or n == "capacity_ah"}
    labels = labels_in({**row.texts, "cycles": row.text("cycles")})
    measured_at = measurement_time(row.text("date")) if row.text("date") else None
    return CapacityRow(row.place, row.serial, Capacity(**figures), measured_at, labels)
