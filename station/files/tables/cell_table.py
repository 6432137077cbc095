"""A user's table with a serial in each row, and columns that are found by their headings."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from protocols.errors import InputError
from protocols.userfiles.usertext import shown
from station.files.logs import values
from station.files.logs.columns import key_of
from station.files.tables.lists import SERIAL_HEADINGS, serial_in_table
from station.files.tables.small_tables import matcher, table_text, under_header

Headings = Mapping[str, re.Pattern[str]]
T = TypeVar("T")


@dataclass(frozen=True)
class Row:
    """One row's texts, by the names of their columns. `line` is as a spreadsheet numbers it."""

    table: CellTable
    line: int
    texts: dict[str, str]

    @property
    def place(self) -> str:
        """The words that begin a refusal of this row."""
        return f"{self.table.source.name}, row {self.line}: "

    @property
    def serial(self) -> str:
        return serial_in_table(self.text("serial"))

    def text(self, name: str) -> str:
        return self.texts.get(name, "")

    def figure(self, name: str) -> float:
        """The number in a column, converted if its heading ends in mA, mAh or mWh."""
        text, table = self.text(name), self.table
        if not math.isfinite(number := values.number(text, table.decimal)):
            found = shown(text) if text else "blank"
            raise InputError(f"{name} is {found}, not a number. Correct or delete that row.")
        milli = re.search("m(ah?|wh)$", key_of(table.header[table.places[name]]))
        return number / 1000 if milli else number


class CellTable:
    """A CSV file or workbook whose header has at least two of the known columns.

    The columns in `figures` hold numbers, and those in `texts` anything else. `form` tells the
    user how to head the table.
    """

    def __init__(self, path: str | Path, figures: Headings, texts: Headings, form: str) -> None:
        self._headings, self._form = {**texts, **figures}, form
        self.source, separators = table_text(Path(path), [figures["capacity_ah"]])
        name = self.source.name
        if not (found := under_header(self.source, separators, self._as_header)):
            raise InputError(f"{name} has no header. {form}")
        self.header, self.rows, separator = found
        named = self._named(self.header)
        for column in (column for column, places in named.items() if len(places) > 1):
            raise InputError(f"{name} has several columns for {column}. Keep one.")
        self.places = {column: places[0] for column, places in named.items()}
        numbers = [self._texts(cells).get(each, "") for _, cells in self.rows for each in figures]
        if not (decimal := values.decimal_mark(numbers, separator)):
            raise InputError(
                f"{name}: in figures such as 1,800 the comma may mark decimals or thousands. "
                "Write them in Ah with a point, as 1.8."
            )
        self.decimal = decimal

    def require(self, columns: Sequence[str]) -> None:
        for column in (column for column in columns if column not in self.places):
            raise InputError(f"{self.source.name} has no column {column}. {self._form}")

    def read(self, convert: Callable[[Row], T]) -> list[T]:
        """Every row, converted. A refusal names its row."""
        converted = []
        for line, cells in self.rows:
            row = Row(self, line, self._texts(cells))
            for text in row.texts.values():
                self.source.check(text, line)
            try:
                if any(cells[len(self.header) :]):
                    raise InputError(
                        "It has more cells than the header. Write decimals with a point, and put "
                        "text that has a comma in quotes."
                    )
                converted.append(convert(row))
            except InputError as error:
                raise InputError(f"{row.place}{error}") from None
        return converted

    def _texts(self, cells: list[str]) -> dict[str, str]:
        return {column: "".join(cells[at : at + 1]) for column, at in self.places.items()}

    def _named(self, header: list[str]) -> dict[str, list[int]]:
        """The places of the columns that have each name."""
        serials = (matcher(heading.match)(header) for heading in SERIAL_HEADINGS)
        named = {"serial": next(filter(None, serials), [])}
        named |= {name: matcher(each.match)(header) for name, each in self._headings.items()}
        return {name: places for name, places in named.items() if places}

    def _as_header(self, cells: list[str]) -> list[int]:
        found = [places[0] for places in self._named(cells).values()]
        return found if len(found) > 1 else []
