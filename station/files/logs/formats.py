"""From a file of any supported kind to its table. The kind is told by the content."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from protocols.errors import InputError, suggestion
from protocols.userfiles.usertext import opened
from station.files.logs import binary, columns, icharger, sheets, values
from station.files.logs.header import Header, find_header
from station.files.logs.matlab import matlab
from station.files.logs.one_cell import one_cell
from station.files.logs.options import ReadOptions
from station.files.logs.rows import is_numeric, read_table
from station.files.logs.sheets import Sheet, split
from station.files.logs.table import LogTable, SensorColumn
from station.files.logs.thermometers import find_thermometers, worth_reading
from station.traces.trace import Array

FULL_SHEET_ROWS = (65_536, 1_048_576)
FEWEST_ROWS = 10  # fewer lines of numbers are settings rather than readings

Start = tuple[Sheet, list[str], Header]


def load_table(path: Path, options: ReadOptions) -> LogTable:
    """One cell's log in a file."""
    table = _load(path, options, all_dates=False)
    table.notes += columns.rival_notes(table.headings, table.columns, options)

    @cache
    def all_dates() -> Array | None:
        if "stamp" in table.data and np.isnan(table.data["stamp"]).any():
            return _load(path, options, all_dates=True).data["stamp"][: len(table.lines)]
        return table.data.get("stamp")

    table.all_dates = all_dates
    return one_cell(table, options)


def _load(path: Path, options: ReadOptions, all_dates: bool) -> LogTable:
    name = str(path)
    notes: list[str] = []
    with opened(path) as file:
        sheets.check_size(name, os.fstat(file.fileno()).st_size)
        start = file.read(32)
        packed = start.startswith(sheets.ZIP)
        ndax = packed and "data.ndc" in sheets.members(file, name)
        file.seek(0)
        if start.startswith(b"\x00\x01\x00\x00Standard"):
            raise InputError(
                f"{name} is an Arbin database. Export it as CSV or xlsx from the cycler's software."
            )
        if start.startswith(b"PAR1"):
            frame = binary.parquet(file, name)
        elif start.startswith(b"BIO-LOGIC MODULAR FILE"):
            frame = binary.biologic(file, name, notes)
        elif re.match(rb"MATLAB \d\.\d MAT-file", start):
            frame = matlab(file, name, options, notes)
        elif ndax or (start.startswith(b"NEWARE") and b"\0" in start):
            frame = binary.neware(name, packed, notes)
        elif packed or start.startswith(sheets.OLD_EXCEL):
            return _sheets_table(sheets.workbook_sheets(file, name), name, options, all_dates)
        else:
            text = sheets.text_sheet(file, name, options.encoding)
            blocks = chain([top := next(text.blocks, "")], text.blocks)
            if not icharger.is_headless(top):
                return _sheets_table([replace(text, blocks=blocks)], name, options, all_dates)
            lines = (line for block in blocks for line in block.split("\n"))
            frame = icharger.icharger(lines, name, notes)
    return replace(_frame_table(frame, name, options), notes=notes)


def _sheets_table(found: list[Sheet], name: str, options: ReadOptions, all_dates: bool) -> LogTable:
    titles = [sheet.title for sheet in found if sheet.title]
    if options.sheet is not None and titles:
        found = [s for s in found if str(s.title).casefold() == options.sheet.casefold()]
        if not found:
            near = suggestion(options.sheet, titles) or f" It has: {', '.join(titles)}."
            raise InputError(f"{name} has no sheet {options.sheet!r}.{near}")
    starts: list[Start] = []
    for sheet in found:
        first = next(sheet.blocks, "").split("\n")
        if header := find_header(sheet, first, options):
            starts.append((sheet, first, header))
    if not starts:
        raise InputError(f"{name} is empty. Export the log again.")
    logs = [start for start in starts if start[2].complete]
    # Arbin's sheets of statistics have the columns of a log, with one row a cycle.
    logs = [log for log in logs if not re.search("(?i)statis|summary", log[0].title or "")] or logs
    if not logs:
        nearest = max(starts, key=lambda start: len(columns.candidates(start[2].cells, options)))
        _check_has_headings(nearest[0].name, nearest[2].cells)
        logs = [nearest]
    table = _joined(_parts(starts, logs, options, all_dates), name)
    if titles and table.lines.size and table.lines[-1] in FULL_SHEET_ROWS:
        table.notes.append("The last sheet is full, so the log may have been cut short there.")
    apart = [
        (sheet, first)
        for sheet, first, header in starts
        if not header.complete and re.search("(?i)temp|温度", sheet.title or "")
    ]
    if apart and not worth_reading(table.thermometers) and not options.temperature_column:
        _add_temperature(table, apart)
    return table


def _parts(
    starts: list[Start], logs: list[Start], options: ReadOptions, all_dates: bool
) -> dict[str, LogTable]:
    """By title, the table of each log's sheet, and of each that carries it on with no header."""
    parts: dict[str, LogTable] = {}
    last: tuple[Header, LogTable] | None = None
    for sheet, first, header in starts:
        if any(sheet is log[0] for log in logs):
            last = header, read_table(sheet, first, header, options, all_dates)
            parts[str(sheet.title)] = last[1]
            above = (split(line, header.separator) for line in first[: header.line])
            if (readings := sum(map(_are_readings, above))) >= FEWEST_ROWS:
                last[1].notes.append(f"Left out {readings} lines of numbers above the header.")
        elif last and not header.complete and _are_readings(header.cells):
            rest = None
            with suppress(InputError):
                rest = read_table(sheet, first, replace(last[0], line=-1), options, all_dates)
            if rest and _continues(last[1], rest):
                last = last[0], rest
                parts[str(sheet.title)] = rest
            else:
                last[1].notes.append(
                    f"The sheet {sheet.title!r} has numbers with no header that do not carry the "
                    "log on, and was left out."
                )
    return parts


def _are_readings(row: list[str]) -> bool:
    return (
        sum(map(values.is_number, row)) > 1
        and bool(re.match(r"\W*\d", "".join(row)))
        and is_numeric(row)
    )


def _add_temperature(table: LogTable, apart: list[tuple[Sheet, list[str]]]) -> None:
    """Neware gives the temperature sheets of its own, with a row for each row of the log."""
    found: list[SensorColumn] = []
    below: list[list[str]] = []
    for sheet, first in apart:
        later = (line for block in sheet.blocks for line in block.split("\n"))
        rows = (line.split("\t") for line in chain(first, later) if line.strip())
        for row in islice(rows, 5):
            named = find_thermometers(row, {}, ReadOptions())
            if named and sum(map(bool, row)) > 1:  # not the title above the header
                found = named
                below += rows
    if found and len(below) == len(table.lines):
        table.thermometers = found
        for role, column in worth_reading(found).items():
            cells = ["".join(row[column.index : column.index + 1]) for row in below]
            table.data[role] = values.numbers(cells, values.decimal_mark(cells, ";") or ".")
    else:
        table.notes.append(
            f"The sheet {apart[0][0].title!r} has no temperature for each row, and was left out."
        )


def _check_has_headings(name: str, cells: list[str]) -> None:
    if all(values.is_number(cell) for cell in cells if cell.strip()):
        raise InputError(
            f"{name} has no header. Add a first row that names the columns: 'Test Time / s', "
            "'Current / A', 'Voltage / V'."
        )


def _continues(before: LogTable, after: LogTable) -> bool:
    if after.columns != before.columns or after.labels.keys() != before.labels.keys():
        return False
    clock = next(role for role in ("time", "stamp", "step_time") if role in before.data)
    for role in {clock, "stamp"} & set(before.data):
        ends = [table.data[role][~np.isnan(table.data[role])] for table in (before, after)]
        if all(map(len, ends)) and ends[1][0] < ends[0][-1]:
            return False
    return True


def _joined(parts: dict[str, LogTable], name: str) -> LogTable:
    """Cyclers carry a long log on in the next sheet, under the first one's title and a number."""
    tables, titles = list(parts.values()), ", ".join(parts)
    if len(tables) == 1:
        return tables[0]
    headed = [title for title, table in parts.items() if 1 not in table.lines[:1]]
    stems = {title.rstrip("0123456789_- ()") for title in headed}
    if len(stems) > 1 or not all(_continues(*pair) for pair in pairwise(tables)):
        raise InputError(f"{name} has several logs: {titles}. Choose one with --sheet.")
    return replace(
        first := tables[0],
        name=name,
        data={role: np.concatenate([t.data[role] for t in tables]) for role in first.data},
        labels={key: np.concatenate([t.labels[key] for t in tables]) for key in first.labels},
        lines=np.concatenate([table.lines for table in tables]),
        notes=[f"Joined the sheets {titles}; --sheet reads one alone."]
        + [note for table in tables for note in table.notes],
    )


def _frame_table(frame: Any, name: str, options: ReadOptions) -> LogTable:
    import pandas as pd

    headings = [str(heading) for heading in frame.columns]
    found = columns.choose(headings, options, name)
    if frame.empty:
        raise InputError(f"{name} has no rows. Export the log again.")
    thermometers = find_thermometers(headings, found, options)
    found.pop("temperature", None)
    found |= worth_reading(thermometers)
    data = {}
    for role, column in found.items():
        series = frame.iloc[:, column.index]
        if role == "state":
            series = series.astype(str).map(columns.direction_of, na_action="ignore")
        elif series.dtype.kind in "Mm":
            first = series.iloc[0]
            since_1970_s = first.timestamp() if isinstance(first, pd.Timestamp) else 0
            series = (series - first).dt.total_seconds() + since_1970_s
            found[role] = replace(column, unit="clock")
        data[role] = np.array(pd.to_numeric(series, errors="coerce"), dtype=float)
    table = LogTable(
        name, headings, found, data, frame.index.to_numpy() + 1, thermometers=thermometers
    )
    for column in columns.label_columns(headings, options).values():
        codes, names = pd.factorize(frame.iloc[:, column.index])
        texts = [str(label).strip().removesuffix(".0") for label in names]
        table.labels[column.heading] = np.array([*texts, ""], dtype=object)[codes]
    for role in (next(role for role in columns.CLOCKS if role in found), "current", "voltage"):
        if (bad := np.flatnonzero(~np.isfinite(data[role]))).size:
            raise table.error(bad[0], f"{found[role].heading!r} is not a number. Export it again.")
    return table
