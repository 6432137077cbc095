"""Finding a log's header among the lines above it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from station.files.logs import columns, values
from station.files.logs.options import ReadOptions
from station.files.logs.sheets import SEPARATORS, Sheet, split

MAX_HEADER_LINE = 10_000
_NO_NUMBERS = str.maketrans("", "", "0123456789+-.")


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
    # A workbook's cells are apart by tabs, unless each row was pasted into one cell.
    separators = ("\t",) if sheet.title and "\t" in "".join(lines[:100]) else SEPARATORS
    tried = set()
    for number, line in enumerate(lines[:MAX_HEADER_LINE]):
        # Rows that differ only in their numbers are tried once.
        if (wording := line.translate(_NO_NUMBERS)) in tried:
            continue
        tried.add(wording)
        for separator in separators:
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
    rows = (spaced_cells(line, width) for line in lines)
    return any(len(row) == width and sum(map(values.is_number, row)) > width / 2 for row in rows)


def spaced_cells(line: str, width: int) -> list[str]:
    """Cells apart by spaces. Where there is one too many, a date and its time of day are one."""
    words = line.split()
    if len(words) == width + 1:
        for at in range(1, len(words)):
            if ":" in words[at] and values.is_date(date := f"{words[at - 1]} {words[at]}"):
                return [*words[: at - 1], date, *words[at + 1 :]]
    return words
