"""The table in a sheet: its header among the lines above it, and its columns as arrays."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocols.errors import InputError
from protocols.userfiles.usertext import shown
from station.files import columns, values
from station.files.columns import Column
from station.files.options import ReadOptions
from station.files.sheets import Sheet, count, split
from station.traces.trace import Array

MAX_HEADER_LINE = 10_000
_SAMPLED_DATES = 40


@dataclass
class Table:
    """A log's recognised columns by role, in the file's units, with each row's line.

    A cell that is not a number is NaN; `stamp` is NaN in all but a sample of rows.
    """

    name: str
    headings: list[str]
    columns: dict[str, Column]
    data: dict[str, Array]
    lines: NDArray[np.int64]
    notes: list[str] = field(default_factory=list)
    nested: bool = False

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.name}, line {self.lines[row]}: {message}")


@dataclass(frozen=True)
class Header:
    """The line, counted from 0, that is most like a log's header, and whether it is one."""

    line: int
    separator: str
    cells: list[str]
    complete: bool


def find_header(sheet: Sheet, lines: Sequence[str], options: ReadOptions) -> Header | None:
    """The header among a sheet's first lines; None if they are all blank."""
    best, most = None, (0, 0)
    for number, line in enumerate(lines[:MAX_HEADER_LINE]):
        if best and not re.search(r"[^\W\d_eE]", line):
            continue
        for separator in sheet.separators:
            cells = split(line[:20_000], separator)[:1000]
            found = columns.candidates(cells, options)
            if separator == " " and not _are_readings(lines[number + 1 : number + 4], len(cells)):
                continue
            # Neware pads the cells of a CSV with tabs, which then seem to separate them.
            if any(re.search('[,;]"?$', same[0].heading) for same in found.values()):
                continue
            if not columns.lacking(found, options):
                return Header(number, separator, cells, True)
            if (likeness := (len(found), sum(bool(cell.strip()) for cell in cells))) > most:
                best, most = Header(number, separator, cells, False), likeness
    return best


def _are_readings(lines: Sequence[str], width: int) -> bool:
    """Words apart by spaces are a header only above as many cells, mostly numbers: else prose."""
    rows = (_words(line, width) for line in lines)
    return any(len(row) == width and sum(map(values.is_number, row)) > width / 2 for row in rows)


def _words(line: str, width: int) -> list[str]:
    """Cells apart by spaces. Where there is one too many, a date and its time of day are one."""
    words = line.split()
    if len(words) == width + 1:
        for at in range(1, len(words)):
            if ":" in words[at] and values.is_date(date := f"{words[at - 1]} {words[at]}"):
                return [*words[: at - 1], date, *words[at + 1 :]]
    return words


def read_table(sheet: Sheet, first: list[str], header: Header, options: ReadOptions) -> Table:
    """The table under `header`. `first` is the block already taken from the sheet."""
    return _Reader(sheet, first, header, options).table()


class _Reader:
    """Reads a long log's clean blocks with pandas, and all else cell by cell.

    A short log is read before pandas would have been imported.
    """

    def __init__(self, sheet: Sheet, first: list[str], header: Header, options: ReadOptions):
        self.sheet, self.header, self.options = sheet, header, options
        self.separator = "\t" if header.separator == " " else header.separator
        self.columns = columns.choose(header.cells, options, sheet.name)
        self.clock = next(role for role in columns.CLOCKS if role in self.columns)
        self.required = (self.clock, "current", "voltage")
        self.record = self._record_pattern(first)
        self.start = self._read_units(first, header.line + 1)
        self.first = first[self.start :]
        self.notes: list[str] = []
        self.cut_line: tuple[int, int] | None = None
        self.last_line = 0
        self.dates: dict[str, list[str]] = {}

    def table(self) -> Table:
        lines = self._own_lines("\n".join(self.first), 0)[0].decode().split("\n")
        sample = filter(self._is_data, (split(line, self.separator) for line in lines))
        if not (row := next(sample, [])):
            raise InputError(f"{self.sheet.name} has a header but no rows. Export it again.")
        self._learn_layout(row, sample)
        parts, second = [], list(islice(self.sheet.blocks, 1))
        for block in chain(["\n".join(self.first)], second, self.sheet.blocks):
            content, numbers, self.start = self._own_lines(block, self.start)
            clean = self._clean(content, numbers) if second else None
            parts.append(clean or self._careful(content, numbers))
            if "stamp" in self.columns and self.clock != "stamp":
                self.wanted.pop("stamp", None)  # the first block's are enough to check a unit by
                parts[-1].setdefault("stamp", np.full(len(parts[-1]["line"]), math.nan))
        self._check_cut()
        data = {role: np.concatenate([part.pop(role) for part in parts]) for role in [*parts[0]]}
        line_numbers = data.pop("line").astype(np.int64)
        table = Table(self.sheet.name, self.header.cells, self.columns, data, line_numbers)
        table.notes, table.nested = self.notes, self.record is not None
        self._read_dates(table)
        return table

    def _record_pattern(self, first: list[str]) -> re.Pattern[str] | None:
        """Neware mixes rows for cycles, steps and records, each a cell further to the right."""

        def indent(cells: list[str]) -> int:
            return next((i for i, cell in enumerate(cells) if cell.strip()), 0)

        above = next((line for line in first[: self.header.line][::-1] if line.strip()), "")
        depth = indent(self.header.cells)
        if depth != indent(split(above, self.separator)) + 1 or not re.search(
            "(?i)step|工步", above
        ):
            return None
        return re.compile(f'(?: *(?:"" *)?{re.escape(self.separator)}){{{depth}}}')

    def _read_units(self, first: list[str], line: int) -> int:
        """Take in a row of units under the header, and return the line at which the data start."""
        while line < len(first) and not first[line].strip(f'{self.separator} "'):
            line += 1
        cells = split(first[line], self.header.separator) if line < len(first) else []
        texts = {r: cells[c.index].strip() for r, c in self.columns.items() if c.index < len(cells)}
        if self.record or any(re.search(r"\d", texts.get(role, "")) for role in self.required):
            return line
        for role, text in texts.items():
            column, key = self.columns[role], columns.key_of(text)
            unit = columns.UNITS[role].get(key)
            unsettled = role in self.required and not getattr(self.options, f"{role}_unit", None)
            if key and unsettled and (unit and column.unit not in (None, unit)):
                raise self._error(line + 1, f"the unit {shown(text)} contradicts the heading", role)
            if key and unsettled and not (unit or column.unit) and role != "stamp":
                raise self._error(line + 1, f"the unit {shown(text)} is unknown", role)
            self.columns[role] = replace(column, unit=column.unit or unit)
        return line + 1

    def _error(self, line: int, problem: str, role: str) -> InputError:
        option = "time" if role in columns.CLOCKS else role
        return InputError(
            f"{self.sheet.name}, line {line}: {problem} for {shown(self.columns[role].heading)}. "
            f"Correct it, or give --{option}-unit."
        )

    def _own_lines(self, text: str, start: int) -> tuple[bytes, NDArray[np.intp], int]:
        """The lines that may be rows of this table, their numbers, and where the block ends."""
        if self.header.separator == " ":
            width = len(self.header.cells)
            text = "\n".join("\t".join(_words(line, width)) for line in text.split("\n"))
        content = text.encode()
        numbers = np.arange(start + 1, start + count(content, "\n") + 2)
        if not self.record:
            return content, numbers, int(numbers[-1])
        lines = text.split("\n")
        kept = [i for i, line in enumerate(lines) if self.record.match(line)]
        return "\n".join(lines[i] for i in kept).encode(), numbers[kept], int(numbers[-1])

    def _is_data(self, row: list[str]) -> bool:
        """False for blank rows, comments, events without readings and the header over again."""
        if not row or (row[0].startswith("#") and not re.match("#[A-Z]{3}|#N/A", row[0])):
            return False
        at = [self.columns[role].index for role in self.required]
        if len(row) > max(at):
            return any(row[i].strip() not in ("", self.header.cells[i].strip()) for i in at)
        return any(cell.strip() for cell in row)

    def _learn_layout(self, row: list[str], later: Iterator[list[str]]) -> None:
        named = max(i for i, cell in enumerate(self.header.cells) if cell.strip()) + 1
        self.width, self.least = len(row), min(named, len(row))
        self.least = max(self.least, *(self.columns[role].index + 1 for role in self.required))
        self.columns = {
            role: column
            for role, column in self.columns.items()
            if column.index < self.least or role in self.required
        }
        self.wanted = dict(self.columns)
        self.kinds = dict.fromkeys(self.columns, "number") | {"state": "state"}
        for role in set(columns.CLOCKS) & set(self.columns):
            cell = "".join(row[self.columns[role].index :][:1])
            if values.is_date(cell):
                self.kinds[role] = "date"
            elif ":" in cell:
                self.kinds[role] = "duration"
                self.columns[role] = replace(self.columns[role], unit="clock")
        at = [self.columns[role].index for role in self.required if self.kinds[role] == "number"]
        cells = (r[i] for r in chain([row], islice(later, 20_000)) for i in at if i < len(r))
        given = {"point": ".", "comma": ","}.get(self.options.decimal or "")
        if not (decimal := given or values.decimal_mark(cells, self.separator)):
            raise InputError(
                f"{self.sheet.name}: in numbers such as 3,600 the comma may mark decimals or "
                "thousands. Say which with --decimal comma or --decimal point."
            )
        self.decimal = decimal

    def _clean(self, content: bytes, numbers: NDArray[np.intp]) -> dict[str, Array] | None:
        """The columns, if every line is a row of the usual width with plain numbers."""
        import pandas as pd

        usual = count(content, self.separator) == len(numbers) * (self.width - 1)
        if not (usual and len(numbers) and self.least <= self.width <= len(self.header.cells)):
            return None
        types = {"number": float, "state": "category", "date": object}
        types["duration"] = values.DURATION_BYTES
        used = {column.index: types[self.kinds[role]] for role, column in self.wanted.items()}
        try:
            frame = pd.read_csv(
                io.BytesIO(content),
                sep=self.separator,
                decimal=self.decimal,
                names=range(self.width),
                usecols=list(used),
                dtype=used,
                index_col=False,
                keep_default_na=False,
                na_values={index: [""] for index, kind in used.items() if kind is float},
                low_memory=False,
            )
        except ValueError:
            return None
        cells = {role: frame[column.index].values for role, column in self.wanted.items()}
        data = self._convert(cells)
        if len(frame) != len(numbers) or not all(np.isfinite(data[r]).all() for r in self.required):
            return None
        self.last_line = max(self.last_line, int(numbers.max(initial=0)))
        return self._with_dates(data, cells, numbers)

    def _careful(self, content: bytes, numbers: NDArray[np.intp]) -> dict[str, Array]:
        rows, numbers = self._rows(content.decode().split("\n") if content else [], numbers)
        cells = {role: [row[column.index] for row in rows] for role, column in self.wanted.items()}
        data = self._convert(cells)
        bad = [
            (int(i), r) for r in self.required for i in np.flatnonzero(~np.isfinite(data[r]))[:1]
        ]
        if bad:
            row, role = min(bad)
            kind = "a time such as 1:02:03" if self.kinds[role] == "duration" else "a number"
            text = cells[role][row].strip()
            raise InputError(
                f"{self.sheet.name}, line {numbers[row]}: {shown(self.columns[role].heading)} is "
                f"{shown(text) if text else 'empty'}, not {kind}. Correct or delete that row."
            )
        return self._with_dates(data, cells, numbers)

    def _rows(
        self, lines: list[str], numbers: NDArray[np.intp]
    ) -> tuple[list[list[str]], NDArray[np.intp]]:
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        rows, kept, at, most = [], [], 0, len(self.header.cells)
        try:
            for row in reader:
                line, several = int(numbers[at]), reader.line_num - at > 1
                if several and "".join(row).count(self.separator) >= self.least - 1:
                    raise csv.Error
                at = reader.line_num
                if not self._is_data(row):
                    continue
                if len(row) > most and "".join(row[most:]).strip():
                    raise self._wrong_width(line, len(row))
                if len(row) < self.least:
                    self.cut_line = self.cut_line or (line, len(row))
                else:
                    rows.append(row)
                    kept.append(line)
                self.last_line = line
        except csv.Error:
            raise InputError(
                f'{self.sheet.name}, line {numbers[at]}: a " is not closed. Remove it.'
            ) from None
        return rows, np.array(kept, dtype=np.intp)

    def _check_cut(self) -> None:
        """A short row is an error, except the last of a log that was still being written."""
        if self.cut_line:
            if self.cut_line[0] != self.last_line:
                raise self._wrong_width(*self.cut_line)
            self.notes.append(f"Line {self.last_line}, the last, is incomplete and was left out.")

    def _wrong_width(self, line: int, width: int) -> InputError:
        commas = self.separator == "," and width > self.least
        fix = "If commas mark decimals, save it with semicolons" if commas else "Correct that row"
        return InputError(
            f"{self.sheet.name}, line {line}: the row has {width} cells, "
            f"and the header {len(self.header.cells)}. {fix}."
        )

    def _convert(self, cells: dict[str, Any]) -> dict[str, Array]:
        data = {}
        for role, column in cells.items():
            kind = self.kinds[role]
            if kind == "state":
                states = column if isinstance(column, list) else column.categories
                data[role] = np.array([columns.direction_of(str(s)) for s in states], float)
                data[role] = data[role][getattr(column, "codes", slice(None))]
            elif kind == "duration":
                data[role] = values.durations_s(column)
            elif kind == "date":
                data[role] = np.zeros(len(column))
            elif isinstance(column, list):
                data[role] = values.numbers(column, self.decimal)
            else:
                data[role] = np.array(column)
        return data

    def _with_dates(
        self, data: dict[str, Array], cells: dict[str, Any], numbers: NDArray[np.intp]
    ) -> dict[str, Array]:
        """Set dates aside, to be read together: all if they are the only clock, else a sample."""
        for role in (role for role in cells if self.kinds[role] == "date"):
            stride = 1 if role == self.clock else max(1, len(numbers) // _SAMPLED_DATES)
            data[role][:] = math.nan
            data[role][::stride] = 0
            self.dates.setdefault(role, []).extend(cells[role][::stride])
        return data | {"line": numbers.astype(float)}

    def _read_dates(self, table: Table) -> None:
        for role, texts in self.dates.items():
            seconds = values.dates_s(texts)
            table.data[role][table.data[role] == 0] = seconds
            table.columns[role] = replace(table.columns[role], unit="clock")
            if role == self.clock and np.isnan(seconds).any():
                row = int(np.argmax(np.isnan(seconds)))
                raise table.error(row, f"{shown(texts[row])} is not a date. Correct that row.")
