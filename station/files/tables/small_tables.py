"""The rows and header of a small table that a user keeps, as text or as a workbook."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import IO

from protocols.errors import InputError
from protocols.userfiles.usertext import UserText, opened, read_user_text
from station.files.logs import sheets, values
from station.files.logs.columns import key_of

MAX_LIST_ROWS = 200_000
HEADER_ROWS = 100

Rows = list[tuple[int, list[str]]]


def numbers_in(cells: list[str]) -> int:
    """How many of the cells are numbers."""
    return sum(map(values.is_number, cells))


def matcher(matches: Callable[[str], object]) -> Callable[[list[str]], list[int]]:
    """A function that gives the cells of a row whose heading matches."""
    return lambda cells: [i for i, cell in enumerate(cells) if matches(key_of(cell))]


def under_header(
    source: UserText,
    separators: tuple[str, ...],
    columns: Callable[[list[str]], list[int]],
    numbers_below: bool = False,
) -> tuple[list[str], Rows, str] | None:
    """The last early row that has the columns, the rows below it, and their separator."""
    found = []
    for separator in separators:
        top = list(islice(filled_rows(source, separator, comments=numbers_below), HEADER_ROWS))
        for position, (line, cells) in enumerate(top):
            below = top[position + 1 : position + 3]
            if numbers_below and not any(numbers_in(row) > 1 for _, row in below):
                continue
            prose = separator == " " and not any(len(row) == len(cells) for _, row in below)
            if columns(cells) and not prose:
                found.append((line, len(cells), separator, cells))
    if not found:
        return None
    line, _, separator, cells = max(found)
    return cells, [row for row in filled_rows(source, separator) if row[0] > line], separator


def filled_rows(
    source: UserText, separator: str, comments: bool = False
) -> Iterator[tuple[int, list[str]]]:
    """Each row that has anything in it, with its line."""
    lines = source.text.split("\n")
    if separator == " ":
        lines, separator = ["\t".join(sheets.split(line, " ")) for line in lines], "\t"
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            cells, text = [cell.strip() for cell in row], lines[line - 1]
            if reader.line_num > line and "".join(lines[line - 1 : reader.line_num]).count('"') % 2:
                raise csv.Error
            remark = re.match(r"#(\s|$)|```|sep=.$", text) and not comments
            if any(cells) and not remark:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f'{source.name}, line {line}: a " is not closed. Remove it.') from None


def table_text(path: Path, headings: Sequence[re.Pattern[str]]) -> tuple[UserText, tuple[str, ...]]:
    """The text of a file or of a workbook's sheet, and the separators that it may have."""
    with opened(path) as file:
        workbook = file.read(4) in (sheets.ZIP, sheets.OLD_EXCEL)
        file.seek(0)
        source = _sheet_text(file, str(path), headings) if workbook else read_user_text(path)
    if source.text.count("\n") >= MAX_LIST_ROWS:
        raise InputError(f"{path} is over the limit of {MAX_LIST_ROWS:,} rows. Shorten it.")
    return source, ("\t",) if workbook else ("\t", ";", ",")


def _sheet_text(file: IO[bytes], name: str, headings: Sequence[re.Pattern[str]]) -> UserText:
    """The only sheet with anything in it, or else the only one with one of these headings."""
    filled, headed = [], []
    for sheet in sheets.workbook_sheets(file, name):
        lines = list(
            islice((line for text in sheet.blocks for line in text.split("\n")), MAX_LIST_ROWS + 1)
        )
        if any(map(str.strip, lines)):
            filled.append(UserText("\n".join(lines), sheet.name))
            keys = map(key_of, "\t".join(lines[:HEADER_ROWS]).split("\t"))
            if any(heading.match(key) for key in keys for heading in headings):
                headed.append(filled[-1])
    if len(filled) > 1 and len(headed) != 1:
        raise InputError(f"{name} has several sheets. Save the one to use as a file of its own.")
    return (headed or filled or [UserText("", name)])[0]
