"""Text files and workbooks as sheets of lines, read a block at a time and within limits."""

from __future__ import annotations

import codecs
import csv
import datetime as dt
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from itertools import islice
from typing import IO, Any, cast

import numpy as np

from protocols.errors import InputError
from protocols.userfiles.usertext import detect_encoding

MAX_BYTES = 2_000_000_000
MAX_ROWS = 20_000_000
MAX_LINE = 1_000_000
MAX_WORKBOOK_COLUMNS = 256
MAX_MEAN_CELL = 500
SEPARATORS = ("\t", ";", ",", "|", " ")
ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

# A spreadsheet that took each row for one cell saves it in quotes.
_QUOTED_ROW = re.compile(r'^"((?:[^"\n]++|"")*+)"[,;\t]*$', re.MULTILINE)
_BLOCK = 1 << 20
_SAMPLE_BYTES = 1 << 16
_WORKBOOK_BLOCK_ROWS = 2000


@dataclass(frozen=True)
class Sheet:
    """Blocks of whole lines, less the last line end. A workbook's sheet has a title and tabs."""

    name: str
    blocks: Iterator[str]
    title: str | None = None


def split(line: str, separator: str) -> list[str]:
    """The cells of one line."""
    if separator == " ":
        return line.lstrip("# ").split()
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return line.split(separator)


def count(data: bytes, character: str) -> int:
    """As `bytes.count`, but several times as fast."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


def check_size(name: str, size: int = 0, rows: int = 0) -> None:
    """Refuse a log beyond the limits."""
    if size > MAX_BYTES or rows > MAX_ROWS:
        raise InputError(
            f"{name} is over the limit of {MAX_BYTES / 1e9:g} GB unpacked or {MAX_ROWS:,} rows. "
            "Export only the part of the log that you need."
        )


def members(file: IO[bytes], name: str) -> list[str]:
    """What a zip container holds, if it unpacks to within the limit."""
    with damage(name, "zip container"), zipfile.ZipFile(file) as container:
        check_size(name, sum(member.file_size for member in container.infolist()))
        return container.namelist()


@contextmanager
def damage(name: str, kind: str) -> Iterator[None]:
    """Other libraries' readers fail on a damaged file in ways that they do not document."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read {name} as a {kind}: it is damaged, protected or of an unknown version "
            f"({type(error).__name__}: {str(error)[:80]}). Export it again, as CSV if need be."
        ) from None


def from_extra(module: str, extra: str, name: str) -> Any:
    """A reader that only one of the package's extras installs."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {name} needs {module.split('.')[0]}. Install soh-station with its {extra!r} "
            "extra, or export the log as text."
        ) from None


def text_sheet(file: IO[bytes], name: str, encoding: str | None) -> Sheet:
    """A text file, gzipped or not."""
    return Sheet(name, _text_blocks(file, name, encoding))


def _text_blocks(file: IO[bytes], name: str, given: str | None) -> Iterator[str]:
    packed = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    stream = cast("IO[bytes]", gzip.GzipFile(fileobj=file)) if packed else file
    try:
        _check_length(stream, name)
        encoding = _encoding(stream.read(_BLOCK), given)
        stream.seek(0)
        _check_is_text(stream.read(_SAMPLE_BYTES).decode(encoding, "replace"), name)
        stream.seek(0)
        with io.TextIOWrapper(stream, encoding=encoding, errors="replace") as text:
            size = _BLOCK // 2
            while block := text.read(size):
                size = 4 * _BLOCK
                block = _to_end_of_row(block, text, name)
                block = block.replace("\0", "") if "\0" in block else block
                if '"' in block:
                    block = _QUOTED_ROW.sub(lambda row: row[1].replace('""', '"'), block)
                yield block.removesuffix("\n").removesuffix("\x1a")
    except (EOFError, zlib.error, UnicodeError) as error:
        raise InputError(f"Cannot read {name}: it is damaged or cut short ({error}).") from None


def _check_is_text(start: str, name: str) -> None:
    """A text log may be padded with zeros, but has few other control characters."""
    if (
        len(re.findall(r"\0+|[\x01-\x08\x0e-\x19]", start))
        > 0.06 * len(start.replace("\0", "")) + 1
    ):
        raise InputError(
            f"{name} is a binary file of an unknown kind. Export the log as text or CSV from the "
            "cycler's software."
        )


def _to_end_of_row(block: str, text: IO[str], name: str) -> str:
    block += (end := text.readline(MAX_LINE))
    if len(end) == MAX_LINE:
        raise InputError(f"{name} has a line of over {MAX_LINE:,} characters: not a log?")
    # The block may end within a quoted cell that has several lines.
    if '"' in block and block.count('"') % 2:
        for line in islice(text, 100):
            block += line
            if line.count('"') % 2:
                break
    return block


def _check_length(stream: IO[bytes], name: str) -> None:
    """Count before parsing, so that a log beyond the limits is refused in seconds."""
    size = feeds = returns = 0
    while chunk := stream.read(_BLOCK):
        size, feeds = size + len(chunk), feeds + count(chunk, "\n")
        returns += 0 if feeds else count(chunk, "\r")
        check_size(name, size, feeds + returns)
    stream.seek(0)


def _encoding(start: bytes, given: str | None) -> str:
    """Numbers are the same in every code page, so only the headings decide between them."""
    encoding = detect_encoding(start, given)
    if encoding != "utf-8" or given:
        return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError as error:
        if "电压".encode("gbk") in start:
            return "gb18030"
        return "cp1252" if start[: error.start].isascii() else encoding
    return encoding


def workbook_sheets(file: IO[bytes], name: str) -> list[Sheet]:
    """The sheets of an .xlsx or .xls workbook."""
    old = file.read(4) == OLD_EXCEL
    file.seek(0)
    with damage(name, "workbook"):
        sheets = _xls(file, name) if old else _xlsx(file, name)
        return [
            Sheet(place, _workbook_blocks(rows, place), title)
            for title, rows in sheets
            for place in [f"{name}, sheet {title!r}"]
        ]


def _xlsx(file: IO[bytes], name: str) -> Iterator[tuple[str, Iterable[list[str]]]]:
    import openpyxl

    members(file, name)
    for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()  # cyclers' exports often declare a wrong size
        rows = sheet.iter_rows()
        yield sheet.title, ([_text(cell.value, cell.number_format) for cell in row] for row in rows)


def _xls(file: IO[bytes], name: str) -> Iterator[tuple[str, Iterable[list[str]]]]:
    xlrd = from_extra("xlrd", "vendor", name)
    book = xlrd.open_workbook(
        file_contents=file.read(), formatting_info=True, logfile=io.StringIO()
    )

    def text(cell: Any) -> str:
        layout = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        if cell.ctype == xlrd.XL_CELL_DATE:
            if cell.value < 10_000:
                return _text(dt.timedelta(days=cell.value), layout)
            return _text(xlrd.xldate_as_datetime(cell.value, book.datemode), layout)
        return "#ERROR" if cell.ctype == xlrd.XL_CELL_ERROR else _text(cell.value, layout)

    for sheet in book.sheets():
        yield sheet.name, ([text(cell) for cell in row] for row in sheet.get_rows())


def _text(value: object, layout: str | None) -> str:
    """A cell as a text export would have it."""
    if isinstance(value, dt.datetime) and value.year == 1900:  # a duration of a day or more
        value = value - dt.datetime(1899, 12, 31 if value.month < 3 else 30)
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 4), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:07.4f}"
    if isinstance(value, int | float) and not isinstance(value, bool) and value % 1 == 0:
        return f"{value:.0f}".zfill(len(layout) if layout and re.fullmatch("0+", layout) else 0)
    return "" if value is None else re.sub(r'[\t\r\n"\ud800-\udfff]', " ", str(value))


def _within_reason(rows: Iterable[list[str]], name: str) -> Iterator[list[str]]:
    """A workbook stores a text once, however many cells repeat it, so its size limits nothing."""
    spare = MAX_LINE
    for row in rows:
        if (spare := spare + MAX_MEAN_CELL * len(row) - sum(map(len, row))) < 0:
            raise InputError(
                f"{name} has cells of over {MAX_MEAN_CELL} characters on average. Delete the "
                "columns of long text."
            )
        yield row


def _workbook_blocks(rows: Iterable[list[str]], name: str) -> Iterator[str]:
    remaining, width, total = _within_reason(rows, name), 0, 0
    while True:
        with damage(name, "workbook"):
            block = [row[:MAX_WORKBOOK_COLUMNS] for row in islice(remaining, _WORKBOOK_BLOCK_ROWS)]
        if not block:
            return
        check_size(name, rows=(total := total + len(block)))
        width = max(width, *map(len, block))
        yield "\n".join("\t".join(row) + "\t" * (width - max(len(row), 1)) for row in block)
