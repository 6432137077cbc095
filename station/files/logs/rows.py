"""The rows under a header, read into a table."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from statistics import mode
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocols.errors import InputError
from protocols.userfiles.usertext import shown
from station.files.logs import columns, values
from station.files.logs.header import MAX_HEADER_LINE, Header, spaced_cells
from station.files.logs.options import ReadOptions
from station.files.logs.sheets import Sheet, count, split
from station.files.logs.table import LogTable
from station.files.logs.thermometers import find_thermometers, worth_reading
from station.traces.trace import Array

_SAMPLED_DATES = 40
_DIGIT = re.compile(r"\d")


def read_table(
    sheet: Sheet, first: list[str], header: Header, options: ReadOptions, all_dates: bool
) -> LogTable:
    """The table under `header`. `first` is the block already taken from the sheet."""
    return _Reader(sheet, first, header, options, all_dates).table()


def is_numeric(row: list[str]) -> bool:
    """Whether most of a row's filled cells start as numbers do, unlike a line of remarks."""
    starts = [bool(re.match(r"\W*\d", cell)) for cell in row if cell.strip()]
    return starts[0] or 2 * sum(starts) > len(starts)


class _Reader:
    """Reads a long log's clean blocks with pandas, and all else cell by cell.

    A short log is read before pandas would have been imported.
    """

    def __init__(
        self, sheet: Sheet, first: list[str], header: Header, options: ReadOptions, all_dates: bool
    ) -> None:
        self.sheet, self.header, self.options = sheet, header, options
        self.separator = "\t" if header.separator == " " else header.separator
        self.columns = columns.choose(header.cells, options, sheet.name)
        self.clock = next(role for role in columns.CLOCKS if role in self.columns)
        self.required = (self.clock, "current", "voltage")
        self.record = self._record_pattern(first)
        self.units: list[str] = []
        self.start = self._read_units(first, header.line + 1)
        self.first = first[self.start :]
        self.notes: list[str] = []
        self.dated = {self.clock, "stamp"} if all_dates else {self.clock}
        self.strays: list[tuple[int, list[str]]] = []  # lines since the last row that are none
        self.dates: dict[str, list[str]] = {}
        self.label_codes: dict[str, int] = {"": 0}

    def table(self) -> LogTable:
        lines = self._own_lines("\n".join(self.first), 0)[0].decode().split("\n")
        sample = filter(self._is_data, (split(line, self.separator) for line in lines))
        if not (top := [row for row in islice(sample, 20) if not self._is_header(row)]):
            raise InputError(f"{self.sheet.name} has a header but no rows. Export it again.")
        thermometers = find_thermometers(
            self.header.cells, self.columns, self.options, self._units_apart(top)
        )
        self.columns.pop("temperature", None)
        self.columns |= worth_reading(thermometers)
        taken = {column.index for column in self.columns.values()}
        labels = columns.label_columns(self.header.cells, self.options)
        # The quick way reads a column once, so one that has another role is read cell by cell.
        self.quick = not any(column.index in taken for column in labels.values())
        self.columns |= labels
        self._learn_layout(top[0], chain(top[1:], sample))
        parts, second = [], list(islice(self.sheet.blocks, 1))
        for block in chain(["\n".join(self.first)], second, self.sheet.blocks):
            content, numbers, self.start = self._own_lines(block, self.start)
            clean = (
                self._clean(content, numbers) if second and self.quick and not self.strays else None
            )
            parts.append(clean or self._careful(content, numbers))
            if "stamp" in self.columns and "stamp" not in self.dated:
                self.wanted.pop("stamp", None)  # the first block's are enough to check a unit by
                parts[-1].setdefault("stamp", np.full(len(parts[-1]["line"]), math.nan))
        self._check_end()
        data = {role: np.concatenate([part.pop(role) for part in parts]) for role in [*parts[0]]}
        line_numbers = data.pop("line").astype(np.int64)
        table = LogTable(self.sheet.name, self.header.cells, self.columns, data, line_numbers)
        table.notes, table.nested = self.notes, self.record is not None
        table.thermometers = thermometers
        for role in set(labels) & set(data):
            texts = np.array(list(self.label_codes), dtype=object)
            table.labels[self.columns.pop(role).heading] = texts[data.pop(role).astype(np.intp)]
        self._read_dates(table)
        return table

    def _record_pattern(self, first: list[str]) -> re.Pattern[str] | None:
        """Neware mixes rows for cycles, steps and records, each a cell further to the right."""

        def indent(cells: list[str]) -> int:
            return next((i for i, cell in enumerate(cells) if cell.strip()), 0)

        above = next((line for line in first[: max(self.header.line, 0)][::-1] if line.strip()), "")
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
        self.units = cells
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

    def _units_apart(self, rows: list[list[str]]) -> list[str]:
        """Each column's unit from the row of units or, as Maccor has it, from the next column."""
        units = self.units + [""] * len(self.header.cells)
        for index, heading in enumerate(self.header.cells[1:]):
            if columns.key_of(heading) in ("unit", "units"):
                units[index] = mode("".join(row[index + 1 : index + 2]) for row in rows)
        return units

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
            text = "\n".join("\t".join(spaced_cells(line, width)) for line in text.split("\n"))
        content = text.encode()
        numbers = np.arange(start + 1, start + count(content, "\n") + 2)
        if not self.record:
            return content, numbers, int(numbers[-1])
        lines = text.split("\n")
        kept = [i for i, line in enumerate(lines) if self.record.match(line)]
        return "\n".join(lines[i] for i in kept).encode(), numbers[kept], int(numbers[-1])

    def _is_data(self, row: list[str]) -> bool:
        """False for blank rows, comments, the row of units and events without readings."""
        if (
            not row
            or row == self.units
            or (row[0].startswith("#") and not re.match("#[A-Z]{3}|#N/A", row[0]))
        ):
            return False
        at = [self.columns[role].index for role in self.required]
        if len(row) > max(at):
            return any(row[i].strip() for i in at)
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
        self.kinds |= {role: "label" for role in self.columns if role.startswith("label")}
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
        types = {"number": float, "state": "category", "label": object, "date": object}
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
            raise self._unreadable(numbers[row], role, cells[role][row])
        return self._with_dates(data, cells, numbers)

    def _rows(
        self, lines: list[str], numbers: NDArray[np.intp]
    ) -> tuple[list[list[str]], NDArray[np.intp]]:
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        rows, kept, at = [], [], 0
        try:
            for row in reader:
                line, several = int(numbers[at]), reader.line_num - at > 1
                if several and "".join(row).count(self.separator) >= self.least - 1:
                    raise csv.Error
                at = reader.line_num
                if self._is_whole(row) and self._is_data(row):
                    if self.strays:
                        raise self._stray_error()
                    rows.append(row)
                    kept.append(line)
                elif self._is_header(row):
                    self._leave_out_strays("before the header comes again")
                elif self._is_data(row):
                    self.strays.append((line, row))
                    if len(self.strays) > MAX_HEADER_LINE:
                        raise self._stray_error()
        except csv.Error:
            if len(lines[at]) > csv.field_size_limit():
                raise InputError(
                    f"{self.sheet.name}, line {numbers[at]} has {len(lines[at]):,} characters, "
                    "which is too long for a row. Correct or delete it."
                ) from None
            raise InputError(
                f'{self.sheet.name}, line {numbers[at]}: a " is not closed. Remove it.'
            ) from None
        return rows, np.array(kept, dtype=np.intp)

    def _has_width(self, row: list[str]) -> bool:
        return len(row) >= self.least and not "".join(row[len(self.header.cells) :]).strip()

    def _is_whole(self, row: list[str]) -> bool:
        """Whether a row has the table's width, and digits for its time, current and voltage."""
        cells = (row[self.columns[role].index] for role in self.required)
        return self._has_width(row) and all(map(_DIGIT.search, cells))

    def _is_header(self, row: list[str]) -> bool:
        """Whether a row is the header over again, with each used column in its place."""
        return all(
            columns.key_of("".join(row[column.index :][:1])) == columns.key_of(column.heading)
            for column in self.columns.values()
        )

    def _check_end(self) -> None:
        """Remarks may follow the last row, and a log that was still being written may be cut."""
        if any(self._has_width(row) and is_numeric(row) for _, row in self.strays):
            raise self._stray_error()
        self._leave_out_strays("at the end")

    def _leave_out_strays(self, where: str) -> None:
        """Only the first may be a row, cut short. More would be readings lost."""
        if not self.strays:
            return
        (first, row), (last, _) = self.strays[0], self.strays[-1]
        too_long = len(row) > len(self.header.cells) and is_numeric(row)
        if too_long or any(is_numeric(row) and len(row) > 2 for _, row in self.strays[1:]):
            raise self._stray_error()
        lines = f"lines {first} to {last}" if last > first else f"line {first}"
        self.notes.append(f"Left out {lines}, {where}: incomplete, or not readings.")
        self.strays.clear()

    def _stray_error(self) -> InputError:
        for line, row in self.strays:
            if not columns.lacking(columns.candidates(row, self.options), self.options):
                return InputError(
                    f"{self.sheet.name}, line {line}: a second log starts here, with other "
                    "columns. Split the file."
                )
        line, row = self.strays[0]
        if not self._has_width(row):
            return self._wrong_width(line, len(row))
        cells = {role: row[self.columns[role].index] for role in self.required}
        return next(self._unreadable(line, r, c) for r, c in cells.items() if not _DIGIT.search(c))

    def _unreadable(self, line: int, role: str, cell: str) -> InputError:
        kind = "a time such as 1:02:03" if self.kinds[role] == "duration" else "a number"
        text = shown(cell.strip()) if cell.strip() else "empty"
        return InputError(
            f"{self.sheet.name}, line {line}: {shown(self.columns[role].heading)} is {text}, not "
            f"{kind}. Correct or delete that row."
        )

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
            elif kind == "label":
                codes = {text: self._label_code(text) for text in dict.fromkeys(column)}
                data[role] = np.fromiter(map(codes.get, column), float, len(column))
            elif kind == "duration":
                data[role] = values.durations_s(column)
            elif kind == "date":
                data[role] = np.zeros(len(column))
            elif isinstance(column, list):
                data[role] = values.numbers(column, self.decimal)
            else:
                data[role] = np.array(column)
        return data

    def _label_code(self, text: str) -> int:
        return self.label_codes.setdefault(text.strip(), len(self.label_codes))

    def _with_dates(
        self, data: dict[str, Array], cells: dict[str, Any], numbers: NDArray[np.intp]
    ) -> dict[str, Array]:
        """Set dates aside, to be read together: all if they are the only clock, else a sample."""
        for role in (role for role in cells if self.kinds[role] == "date"):
            stride = 1 if role in self.dated else max(1, len(numbers) // _SAMPLED_DATES)
            data[role][:] = math.nan
            data[role][::stride] = 0
            self.dates.setdefault(role, []).extend(cells[role][::stride])
        return data | {"line": numbers.astype(float)}

    def _read_dates(self, table: LogTable) -> None:
        for role, texts in self.dates.items():
            seconds = values.dates_s(texts)
            table.data[role][table.data[role] == 0] = seconds
            table.columns[role] = replace(table.columns[role], unit="clock")
            if role == self.clock and np.isnan(seconds).any():
                row = int(np.argmax(np.isnan(seconds)))
                raise table.error(row, f"{shown(texts[row])} is not a date. Correct that row.")
