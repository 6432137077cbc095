"""A lab's table of capacity checks: for each, a short test's log and the capacity measured."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path

from protocols.errors import InputError
from protocols.userfiles.usertext import UserText, shown
from station.files.logs import values
from station.files.logs.columns import key_of
from station.files.tables.lists import SERIAL_HEADINGS, serial_in_table
from station.files.tables.small_tables import Rows, matcher, table_text, under_header

_HEADINGS = {
    "test": re.compile(r"test(log|file|path)?$"),
    "capacity_ah": re.compile(r"(measured)?capacity(m?ah)?$"),
    "reference": re.compile(r"ref(erence)?(log|file|path)?$"),
    "reference_capacity_ah": re.compile(r"ref(erence)?capacity(m?ah)?$"),
}
_PAIR = ("reference", "reference_capacity_ah")
_FORM = "Head the columns serial, test, capacity_ah, reference and reference_capacity_ah."


@dataclass(frozen=True)
class CheckRow:
    """One capacity check. `row` is its line in the file, as a spreadsheet numbers it."""

    row: int
    serial: str
    test: Path
    capacity_ah: float
    reference: Path | None
    reference_capacity_ah: float | None


def read_check_table(path: str | Path) -> list[CheckRow]:
    """The checks in a CSV file or workbook. Each log exists, and each capacity is a number."""
    source, separators = table_text(Path(path), [_HEADINGS["capacity_ah"]])
    if not (found := under_header(source, separators, _places)):
        raise InputError(f"{source.name} has no header. {_FORM}")
    table = _CheckTable(source, Path(path).parent, *found)
    if not (checks := [table.check(line, cells) for line, cells in found[1]]):
        raise InputError(f"{source.name} has a header but no checks. Add a row for each.")
    return checks


def _named(header: list[str]) -> dict[str, list[int]]:
    """The places of the columns that have each name."""
    serials = (matcher(heading.match)(header) for heading in SERIAL_HEADINGS)
    named = {name: matcher(heading.match)(header) for name, heading in _HEADINGS.items()}
    return {"serial": next(filter(None, serials), [])} | named


def _places(header: list[str]) -> list[int]:
    """The known columns of a row that has at least two, and so is the header."""
    found = [places[0] for places in _named(header).values() if places]
    return found if len(found) > 1 else []


class _CheckTable:
    """The columns of a table of checks, which turn its rows into `CheckRow`s."""

    def __init__(
        self, source: UserText, folder: Path, header: list[str], rows: Rows, separator: str
    ) -> None:
        self.source, self.folder, self.header = source, folder, header
        named = _named(header)
        paired = any(named[name] for name in _PAIR)
        for name, places in named.items():
            if len(places) > 1:
                raise InputError(f"{source.name} has several columns for {name}. Keep one.")
            if not places and (paired or name not in _PAIR):
                raise InputError(f"{source.name} has no column {name}. {_FORM}")
        self.places = {name: places[0] for name, places in named.items() if places}
        capacities = [self._text(row, n) for _, row in rows for n in named if n.endswith("_ah")]
        if not (decimal := values.decimal_mark(capacities, separator)):
            raise InputError(
                f"{source.name}: in capacities such as 1,800 the comma may mark decimals or "
                "thousands. Write them in Ah with a point, as 1.8."
            )
        self.decimal = decimal

    def check(self, line: int, cells: list[str]) -> CheckRow:
        for name in self.places:
            self.source.check(self._text(cells, name), line)
        try:
            if any(cells[len(self.header) :]):
                raise InputError(
                    "It has more cells than the header. Write decimals with a point, and put "
                    "text that has a comma in quotes."
                )
            serial = serial_in_table(self._text(cells, "serial"))
            given = [name for name in _PAIR if self._text(cells, name)]
            if len(given) == 1:
                raise InputError(
                    f"It has a {given[0]} but no {next(n for n in _PAIR if n not in given)}. "
                    "Give both, or leave both blank."
                )
            return CheckRow(
                line,
                serial,
                self._log(cells, "test"),
                self._capacity_ah(cells, "capacity_ah"),
                self._log(cells, "reference") if given else None,
                self._capacity_ah(cells, "reference_capacity_ah") if given else None,
            )
        except InputError as error:
            raise InputError(f"{self.source.name}, row {line}: {error}") from None

    def _text(self, cells: list[str], name: str) -> str:
        return "".join(cells[self.places[name] :][:1]) if name in self.places else ""

    def _log(self, cells: list[str], name: str) -> Path:
        # Windows copies a path with quotes around it and backslashes in it.
        if not (text := self._text(cells, name).strip('"')):
            raise InputError(f"The {name} is blank. Give the path of its log.")
        paths = [self.folder / spelling for spelling in (text, text.replace("\\", "/"))]
        try:
            return next(path for path in paths if path.is_file())
        except (StopIteration, OSError):
            raise InputError(
                f"There is no {name} log {paths[0]}. Give its path in full, or from the table's "
                "folder."
            ) from None

    def _capacity_ah(self, cells: list[str], name: str) -> float:
        text, heading = self._text(cells, name), self.header[self.places[name]]
        if not math.isfinite(number := values.number(text, self.decimal)):
            found = shown(text) if text else "blank"
            raise InputError(f"{name} is {found}, not a number. Correct or delete that row.")
        return number / 1000 if key_of(heading).endswith("mah") else number
