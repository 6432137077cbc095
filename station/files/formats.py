"""From a file of any supported kind to its table. The kind is told by the content."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np

from protocols.errors import InputError, suggestion
from protocols.userfiles.usertext import opened
from station.files import columns, sheets, values
from station.files.options import ReadOptions
from station.files.sheets import Sheet
from station.files.table import Header, Table, find_header, read_table

_EXPORT_FIRST = {
    b"BIO-LOGIC MODULAR FILE": "a BioLogic binary file. Export it as text (.mpt)",
    b"\x00\x01\x00\x00Standard": "an Arbin database. Export it as CSV or xlsx",
}


def load_table(path: Path, options: ReadOptions) -> Table:
    """The log in a file."""
    name = str(path)
    with opened(path) as file:
        sheets.check_size(name, os.fstat(file.fileno()).st_size)
        start = file.read(32)
        file.seek(0)
        for mark, advice in _EXPORT_FIRST.items():
            if start.startswith(mark):
                raise InputError(f"{name} is {advice} from the cycler's software.")
        if start.startswith(b"PAR1"):
            return _frame_table(_parquet(file, name), name, options)
        packed = start.startswith(sheets.ZIP)
        if packed and "data.ndc" in sheets.members(file, name):
            return _frame_table(_neware(name, packed), name, options)
        if start.startswith(b"NEWARE") and b"\0" in start:
            return _frame_table(_neware(name, packed), name, options)
        file.seek(0)
        if packed or start.startswith(sheets.OLD_EXCEL):
            return _sheets_table(sheets.workbook_sheets(file, name), name, options)
        return _sheets_table([sheets.text_sheet(file, name, options.encoding)], name, options)


def _sheets_table(found: list[Sheet], name: str, options: ReadOptions) -> Table:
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
    tables = [read_table(*start, options) for start in logs]
    titles = [str(sheet.title) for sheet, _, _ in logs]
    table = tables[0] if len(tables) == 1 else _joined(tables, name, titles)
    apart = [
        (sheet, first)
        for sheet, first, header in starts
        if not header.complete and re.search("(?i)temp|温度", sheet.title or "")
    ]
    if apart and "temperature" not in table.data and not options.temperature_column:
        _add_temperature(table, apart)
    return table


def _add_temperature(table: Table, apart: list[tuple[Sheet, list[str]]]) -> None:
    """Neware gives the temperature sheets of its own, with a row for each row of the log."""
    column, cells = None, []
    for sheet, first in apart:
        later = (line for block in sheet.blocks for line in block.split("\n"))
        rows = (line.split("\t") for line in chain(first, later) if line.strip())
        for row in islice(rows, 5):
            if found := columns.candidates(row, ReadOptions()).get("temperature"):
                column = found[0]
                cells += ["".join(row[column.index : column.index + 1]) for row in rows]
    if column and len(cells) == len(table.lines):
        table.columns["temperature"] = column
        table.data["temperature"] = values.numbers(cells, values.decimal_mark(cells, ";") or ".")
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


def _joined(tables: list[Table], name: str, titles: list[str]) -> Table:
    """Cyclers carry a long log on in the next sheet, under the first one's title and a number."""
    first = tables[0]
    clock = next(role for role in ("time", "stamp", "step_time") if role in first.data)
    stems = {title.rstrip("0123456789_- ") for title in titles}

    def continues(before: Table, after: Table) -> bool:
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


def _parquet(file: IO[bytes], name: str) -> Any:
    parquet = sheets.from_vendor_extra("pyarrow.parquet", name)
    with sheets.damage(name, "Parquet file"):
        content = parquet.ParquetFile(file)
        rows, width = content.metadata.num_rows, content.metadata.num_columns
        sheets.check_size(name, 8 * rows * width, rows)
        return content.read().to_pandas()


def _neware(name: str, packed: bool) -> Any:
    from NewareNDA.NewareNDA import read_nda
    from NewareNDA.NewareNDAx import read_ndax

    with sheets.damage(name, "Neware file"):
        frame = (read_ndax if packed else read_nda)(name, software_cycle_number=False)
        # The times are single precision, which makes 9340.1 s into 9340.0996 s.
        frame["Time"] = frame["Time"].astype(float).round(3)
    return frame.rename(columns={"Time": "Step Time (s)", "Voltage": "Voltage (V)"}).drop(
        columns="Step_Index", errors="ignore"
    )


def _frame_table(frame: Any, name: str, options: ReadOptions) -> Table:
    import pandas as pd

    headings = [str(heading) for heading in frame.columns]
    found = columns.choose(headings, options, name)
    if frame.empty:
        raise InputError(f"{name} has no rows. Export the log again.")
    data = {}
    for role, column in found.items():
        series = frame.iloc[:, column.index]
        if role == "state":
            series = series.astype(str).map(columns.direction_of, na_action="ignore")
        elif series.dtype.kind in "Mm":
            series = (series - series.iloc[0]).dt.total_seconds()
            found[role] = replace(column, unit="clock")
        data[role] = np.array(pd.to_numeric(series, errors="coerce"), dtype=float)
    table = Table(name, headings, found, data, np.arange(1, len(frame) + 1))
    for role in (next(role for role in columns.CLOCKS if role in found), "current", "voltage"):
        if (bad := np.flatnonzero(~np.isfinite(data[role]))).size:
            raise table.error(bad[0], f"{found[role].heading!r} is not a number. Export it again.")
    return table
