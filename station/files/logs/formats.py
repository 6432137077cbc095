"""From a file of any supported kind to its table. The kind is told by the content."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from functools import cache
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from protocols.errors import InputError, suggestion
from protocols.userfiles.usertext import opened
from station.files.logs import binary, columns, sheets, values
from station.files.logs.header import Header, find_header
from station.files.logs.options import ReadOptions
from station.files.logs.rows import read_table
from station.files.logs.sheets import Sheet
from station.files.logs.table import LogTable
from station.files.logs.thermometers import SensorColumn, find_thermometers, worth_reading
from station.traces.trace import Array


def load_table(path: Path, options: ReadOptions) -> LogTable:
    """The log in a file."""
    table = _load(path, options, all_dates=False)
    table.notes += columns.rival_notes(table.headings, table.columns, options)

    @cache
    def all_dates() -> Array | None:
        if "stamp" in table.data and np.isnan(table.data["stamp"]).any():
            return _load(path, options, all_dates=True).data["stamp"][: len(table.lines)]
        return table.data.get("stamp")

    table.all_dates = all_dates
    return table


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
        elif ndax or (start.startswith(b"NEWARE") and b"\0" in start):
            frame = binary.neware(name, packed, notes)
        elif packed or start.startswith(sheets.OLD_EXCEL):
            return _sheets_table(sheets.workbook_sheets(file, name), name, options, all_dates)
        else:
            text = sheets.text_sheet(file, name, options.encoding)
            return _sheets_table([text], name, options, all_dates)
    return replace(_frame_table(frame, name, options), notes=notes)


def _sheets_table(found: list[Sheet], name: str, options: ReadOptions, all_dates: bool) -> LogTable:
    titles = [sheet.title for sheet in found if sheet.title]
    if options.sheet is not None and titles:
        found = [s for s in found if str(s.title).casefold() == options.sheet.casefold()]
        if not found:
            near = suggestion(options.sheet, titles) or f" It has: {', '.join(titles)}."
            raise InputError(f"{name} has no sheet {options.sheet!r}.{near}")
    starts: list[tuple[Sheet, list[str], Header]] = []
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
    tables = [read_table(*start, options, all_dates) for start in logs]
    titles = [str(sheet.title) for sheet, _, _ in logs]
    table = tables[0] if len(tables) == 1 else _joined(tables, name, titles)
    apart = [
        (sheet, first)
        for sheet, first, header in starts
        if not header.complete and re.search("(?i)temp|温度", sheet.title or "")
    ]
    if apart and not worth_reading(table.thermometers) and not options.temperature_column:
        _add_temperature(table, apart)
    return table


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
    if any(ord(character) < 9 for cell in cells for character in cell):
        raise InputError(f"{name} is a binary file of an unknown kind. Export the log as CSV.")
    if all(values.is_number(cell) for cell in cells if cell.strip()):
        raise InputError(
            f"{name} has no header. Add a first row that names the columns: 'Test Time / s', "
            "'Current / A', 'Voltage / V'."
        )


def _joined(tables: list[LogTable], name: str, titles: list[str]) -> LogTable:
    """Cyclers carry a long log on in the next sheet, under the first one's title and a number."""
    first = tables[0]
    clock = next(role for role in ("time", "stamp", "step_time") if role in first.data)
    stems = {title.rstrip("0123456789_- ") for title in titles}

    def continues(before: LogTable, after: LogTable) -> bool:
        if after.columns != before.columns:
            return False
        for role in {clock, "stamp"} & set(before.data):
            ends = [table.data[role][~np.isnan(table.data[role])] for table in (before, after)]
            if all(map(len, ends)) and ends[1][0] < ends[0][-1]:
                return False
        return True

    if len(stems) > 1 or not all(continues(*pair) for pair in pairwise(tables)):
        raise InputError(f"{name} has several logs: {', '.join(titles)}. Choose one with --sheet.")
    return replace(
        first,
        name=name,
        data={role: np.concatenate([t.data[role] for t in tables]) for role in first.data},
        lines=np.concatenate([table.lines for table in tables]),
        notes=[f"Joined the sheets {', '.join(titles)}; --sheet reads one alone."]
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
            series = (series - series.iloc[0]).dt.total_seconds()
            found[role] = replace(column, unit="clock")
        data[role] = np.array(pd.to_numeric(series, errors="coerce"), dtype=float)
    table = LogTable(
        name, headings, found, data, np.arange(1, len(frame) + 1), thermometers=thermometers
    )
    for role in (next(role for role in columns.CLOCKS if role in found), "current", "voltage"):
        if (bad := np.flatnonzero(~np.isfinite(data[role]))).size:
            raise table.error(bad[0], f"{found[role].heading!r} is not a number. Export it again.")
    return table
