"""Numbers, durations and dates as they are typed in a table."""

from __future__ import annotations

import io
import math
import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from protocols.userfiles.usertext import plain_digits, reads_two_ways
from station.files.logs.sheets import count
from station.traces.trace import Array

DURATION_BYTES = "S32"
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_DURATION = re.compile(
    r"(?::?(\d+)(?: ?d(?:ays?)?,? *|[-.:]))??(\d+):(\d\d?):(\d\d?)(?:[.,](\d+)|:(\d{3}))?",
    re.ASCII,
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
    """Seconds, or NaN, from `1:02:03.4`, `1:02:03:400`, `1d 02:03:04` or `:1:02:03:04`."""
    if not (match := _DURATION.fullmatch(plain_digits(text))):
        return math.nan
    days, hours, minutes, seconds, fraction, milliseconds = match.groups("")
    whole = ((float(days or 0) * 24 + float(hours)) * 60 + int(minutes)) * 60 + int(seconds)
    return whole + float(f"0.{fraction}{milliseconds}")


def durations_s(cells: Sequence[str] | NDArray[np.bytes_]) -> Array:
    """A column of durations, with NaN for each cell that is not one. Bytes are read quickest."""
    if not isinstance(cells, np.ndarray):
        return np.array([duration_s(cell) for cell in cells], dtype=float)
    codes = np.array(cells, dtype=DURATION_BYTES).view(np.uint8).reshape(len(cells), -1)
    if codes[:, -1].any():  # it may have been cut short
        return np.full(len(cells), math.nan)
    codes[:, -1] = ord("\n")
    text = codes.tobytes().translate(None, b"\0")
    if (seconds := _uniform_durations_s(text, len(cells))) is not None:
        return seconds
    return durations_s(text.decode().split("\n")[: len(cells)])


def _uniform_durations_s(text: bytes, rows: int) -> Array | None:
    """The quick way, for lines that are all `1:02:03.4` or all `1d 02:03:04.5`."""
    import pandas as pd

    days = count(text, "d")
    if count(text, ":") != 2 * rows or days not in (0, rows) or b"-" in text:
        return None
    if b".00:" in text or b".0:" in text:  # Arbin's 1.00:02:03 is a day and not an hour
        return None
    table = io.BytesIO(text.translate(bytes.maketrans(b"d,", b":.")))
    try:
        parts = pd.read_csv(table, sep=":", header=None, dtype=float, na_filter=False).to_numpy()
    except ValueError:
        return None
    if parts.shape != (rows, 4 if days else 3) or (parts[:, 0] % 1).any():
        return None
    return np.asarray(parts @ np.array([86400.0, 3600.0, 60.0, 1.0])[-parts.shape[1] :])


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
        since = dates.dt.tz_localize(None).to_numpy("datetime64[us]") - np.datetime64(0, "us")
        return np.asarray(since / np.timedelta64(1, "s"))

    if not np.isnan(standard := read(format="ISO8601")).all():
        return standard
    readings = (read(dayfirst=False), read(dayfirst=True))
    return min(readings, key=lambda s: (np.isnan(s).sum(), np.nansum(np.abs(np.diff(s)))))
