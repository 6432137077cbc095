"""Numbers, durations and dates as they are typed in a table."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from protocols.usertext import plain_digits, reads_two_ways
from station.trace import Array

_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_DURATION = re.compile(
    r"(?:(\d+)(?: ?d(?:ays?)?,? *|[-.:]))??(\d+):(\d\d?):(\d\d?)(?:[.,](\d+)|:(\d{3}))?", re.ASCII
)


def number(text: str, decimal: str) -> float:
    """The number in a cell, or NaN. `decimal` is the file's mark; the other groups thousands."""
    text = plain_digits(text)
    if not _NUMBERS[decimal].fullmatch(text):
        return math.nan
    return float(text.replace("," if decimal == "." else ".", "").replace(",", "."))


def is_number(text: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return not (math.isnan(number(text, ".")) and math.isnan(number(text, ",")))


def numbers(cells: Sequence[str], decimal: str) -> Array:
    """A column of cells, with NaN for each that is not a number."""
    text = "\0".join(cells)
    if not re.search("[_,]" if decimal == "." else "[_.]", text):
        with suppress(ValueError):
            plain = [cell or "nan" for cell in text.replace(",", ".").split("\0")]
            if len(plain) == len(cells):
                return np.array(plain, dtype=float)
    return np.array([number(cell, decimal) for cell in cells], dtype=float)


def decimal_mark(cells: Iterable[str], separator: str) -> str | None:
    """The decimal mark that the cells show; None if every comma might group thousands."""
    doubtful = set()
    for cell in cells:
        if "," in cell or "." in cell:
            text = plain_digits(cell)
            fits = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(text)]
            if len(fits) == 1:
                return fits[0]
            if reads_two_ways(text):
                doubtful.add(text[-4])
    if "," not in doubtful:
        return "."
    return "," if separator == ";" and doubtful == {","} else None


def duration_s(text: str) -> float:
    """Seconds from `1:02:03.4`, `1:02:03:400` or, with days, `1d 02:03:04`; otherwise NaN."""
    if not (match := _DURATION.fullmatch(plain_digits(text))):
        return math.nan
    days, hours, minutes, seconds, fraction, milliseconds = match.groups("")
    whole = ((float(days or 0) * 24 + float(hours)) * 60 + int(minutes)) * 60 + int(seconds)
    return whole + float(f"0.{fraction}{milliseconds}")


def durations_s(cells: Sequence[str]) -> Array:
    """A column of durations, with NaN for each cell that is not one."""
    text = "\n".join(cells)
    days = text.count("d")
    if cells and text.count(":") == 2 * len(cells) and days in (0, len(cells)) and "-" not in text:
        with suppress(ValueError):
            lines = text.replace("d", ":").replace(",", ".").split("\n")
            layout = "i8,i8,i8,f8" if days else "i8,i8,f8"
            parts = np.loadtxt(lines, layout, delimiter=":", comments=None, ndmin=1, unpack=True)
            if len(parts[0]) == len(cells):
                scales = (86400.0, 3600.0, 60.0, 1.0)[-len(parts) :]
                return np.asarray(sum(p * scale for p, scale in zip(parts, scales, strict=True)))
    return np.array([duration_s(cell) for cell in cells], dtype=float)


def is_date(text: str) -> bool:
    """Whether a cell looks like a date with a time of day."""
    return bool(re.search(r"\d[-/. ]\w+[-/. ]+\d.*\d:\d\d", text)) and math.isnan(duration_s(text))


def dates_s(cells: Sequence[str]) -> Array:
    """Unix times, with NaN for what is not a date.

    Of day-first and month-first, the right one is that which reads every row and keeps the rows
    closest together: the other turns a midnight into a month.
    """
    import pandas as pd

    texts = pd.Series([cell.strip() for cell in cells], dtype=object)

    def read(**how: object) -> Array:
        with warnings.catch_warnings(action="ignore"):
            dates = pd.to_datetime(texts, errors="coerce", utc=True, **how)
        return np.asarray((dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds(), dtype=float)

    if not np.isnan(standard := read(format="ISO8601")).all():
        return standard
    readings = (read(dayfirst=False), read(dayfirst=True))
    return min(readings, key=lambda s: (np.isnan(s).sum(), np.nansum(np.abs(np.diff(s)))))
