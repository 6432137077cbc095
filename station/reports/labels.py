"""Labels for cells, as a page to print: serial, barcode, capacity and bin."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

from protocols.userfiles.usertext import shown
from station.archive import Archive, cell_list, standing
from station.archive.records import CellEntry
from station.errors import InputError
from station.reports.document import render
from station.serials import clean_serial, serial_key

MAX_LABELS = 5000
QUIET_MODULES = 10  # the blank that a scanner needs at each end of a Code 128
SMALLEST_SQUARE_MM = 0.25
_ROLL = re.compile(r"(\d+(?:\.\d+)?)\s*x\s*(\d+(?:\.\d+)?)(?:\s*mm)?")


@dataclass(frozen=True)
class Paper:
    """A page of labels, in millimetres. `bars_mm` are the widths of a thin bar that print well."""

    page: tuple[float, float]
    label: tuple[float, float]
    grid: tuple[int, int] = (1, 1)
    gap: float = 0.0
    bars_mm: tuple[float, ...] = (0.375, 0.25)  # whole dots of a thermal printer

    def place(self, index: int) -> tuple[float, float]:
        """The top left corner of a label. The grid is centred on the page."""
        (across, down), (width, height) = self.grid, self.label
        row, column = divmod(index, across)
        left = (self.page[0] - across * (width + self.gap) + self.gap) / 2
        top = (self.page[1] - down * height) / 2
        return round(left + column * (width + self.gap), 2), round(top + row * height, 2)


_LASER_BARS_MM = (0.339, 0.254, 0.212)
SHEETS = {
    "a4": Paper((210, 297), (38.1, 21.2), (5, 13), 2.5, _LASER_BARS_MM),
    "letter": Paper((215.9, 279.4), (66.675, 25.4), (3, 10), 3.175, _LASER_BARS_MM),
}


@dataclass(frozen=True)
class Code:
    """A barcode as an SVG path in modules, with its size in modules and in millimetres."""

    path: str
    modules: tuple[int, int]
    size_mm: tuple[float, float]
    square: bool


@dataclass(frozen=True)
class Label:
    """`entry` is None for a cell that has not been tested."""

    serial: str
    code: Code
    entry: CellEntry | None

    @property
    def grade(self) -> str:
        return self.entry.grade if self.entry else ""


def paper_named(name: str) -> Paper:
    """A sheet by its name, or single labels by their size, such as `50x25`."""
    if sheet := SHEETS.get(name := name.strip().casefold()):
        return sheet
    size = _ROLL.fullmatch(name)
    if not (size and 25 <= float(size[1]) <= 200 and 12 <= float(size[2]) <= float(size[1])):
        raise InputError(
            f"There is no label paper {shown(name)}. Give a4, letter, or one label's width and "
            "height in mm, from 25x12 and the longer side first."
        )
    return Paper((float(size[1]), float(size[2])), (float(size[1]), float(size[2])))


def new_serials(archive: Archive, first: str, count: int) -> list[str]:
    """Serials that count up from the first, none of which the archive knows."""
    if not (parts := re.fullmatch(r"(.*?)([0-9]+)", clean_serial(first))):
        raise InputError(f"{shown(first)} does not end in a number. Write it as in BOX1-001.")
    _check_count(count)
    prefix, start, digits = parts[1], int(parts[2]), len(parts[2])
    serials = [f"{prefix}{number:0{digits}}" for number in range(start, start + count)]
    if taken := list(entries(archive, serials).values()):
        raise InputError(
            f"The archive already has {len(taken)} of these cells, up to "
            f"{max(each.serial for each in taken)}. Start after the last, or with another name."
        )
    return serials


def entries(archive: Archive, serials: Sequence[str]) -> dict[str, CellEntry]:
    """Those of these cells that the archive knows, by the serial as it was given."""
    _check_count(len(serials))
    with archive.reading() as connection:
        known = standing.of_cells(connection, {serial_key(serial) for serial in serials})
        found = ((serial, known.get(serial_key(serial))) for serial in serials)
        return {serial: cell_list.entry(connection, cell) for serial, cell in found if cell}


def lot_serials(archive: Archive, lot: str, bin_name: str | None = None) -> list[str]:
    """The cells of a lot, or of one of its bins."""
    archive.lot_cells(lot)  # refuses an unknown lot
    page = archive.cells(lot=lot, bin=bin_name, sort="serial", limit=None)
    if not page.cells:
        where = f" in bin {shown(bin_name)}" if bin_name else ""
        raise InputError(f"Lot {shown(lot)} has no cell{where}. `station cells` lists them.")
    return [cell.serial for cell in page.cells]


def labels_html(
    serials: Sequence[str], known: Mapping[str, CellEntry], paper: Paper, skip: int = 0
) -> str:
    """A page to print, with a label for each serial. `skip` labels of the first sheet are used."""
    per_page = paper.grid[0] * paper.grid[1]
    if not 0 <= skip < per_page:
        raise InputError(f"This paper has {per_page} to a page, so skip at most {per_page - 1}.")
    labels: list[Label | None] = [None] * skip
    for serial in serials:
        text = known[serial].serial if serial in known else clean_serial(serial)
        labels.append(Label(text, _code(text, paper), known.get(serial)))
    pages = [labels[first : first + per_page] for first in range(0, len(labels), per_page)]
    return render("labels.html", paper=paper, pages=pages)


def _check_count(count: int) -> None:
    if not 1 <= count <= MAX_LABELS:
        raise InputError(f"Print from 1 to {MAX_LABELS:,} labels at a time, not {count:,}.")


def _code(serial: str, paper: Paper) -> Code:
    """Code 128, which every scanner reads, where it holds the serial and fits. Else a QR code."""
    import segno
    from barcode import Code128

    width, height = paper.label
    if serial.isascii():
        code = Code128(serial)
        if serial.startswith("99"):  # which python-barcode 0.16 drops, as if it were a switch
            vars(code)["_try_to_optimize"] = list
        bars = [bar == "1" for bar in code.build()[0]]
        for bar_mm in paper.bars_mm:
            if bar_mm * (len(bars) + 2 * QUIET_MODULES) <= width:
                return Code(
                    _path([bars]), (len(bars), 1), (bar_mm * len(bars), 0.36 * height), False
                )
    rows = [
        list(map(bool, row))
        for row in segno.make_qr(serial, encoding="utf-8", eci=not serial.isascii()).matrix_iter(
            border=4
        )
    ]
    side_mm = min(height - 1, width / 2)
    if side_mm / len(rows) < SMALLEST_SQUARE_MM:
        raise InputError(
            f"The serial {shown(serial)} is too long for a label of {width:g}x{height:g} mm. "
            "Choose a larger one."
        )
    return Code(_path(rows), (len(rows), len(rows)), (side_mm, side_mm), True)


def _path(rows: list[list[bool]]) -> str:
    """A rectangle for each run of dark modules."""
    parts = []
    for y, row in enumerate(rows):
        x = 0
        for dark, run in groupby(row):
            length = len(list(run))
            parts.append(f"M{x},{y}h{length}v1h-{length}z" * dark)
            x += length
    return "".join(parts)
