"""Lists of serials, and half-cell curves."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import chain
from pathlib import Path

import numpy as np

from protocols.errors import InputError
from protocols.userfiles.usertext import UserText, shown
from station.files.logs import values
from station.files.logs.columns import key_of, unit_of
from station.files.tables.small_tables import (
    HEADER_ROWS,
    Rows,
    filled_rows,
    matcher,
    numbers_in,
    table_text,
    under_header,
)
from station.results.labels import Labels
from station.serials import clean_serial, serial_key
from station.traces.trace import Array

MIN_CURVE_POINTS = 10

SERIAL_HEADINGS = (
    re.compile(r"((cell|battery)?(serials?(numbers?|no|nr|num)?|sn)|seriennummer|序列号)$"),
    re.compile(r"(barcodes?|(cell|battery|sample)(s|id|name|no|number)?|条码)$"),
    re.compile(r"id$"),
)
LABEL_HEADINGS = {
    "cycles": re.compile(r"cycle(s|count)$"),
    "lot": re.compile(r"lot$"),
    "note": re.compile(r"notes?$"),
}
_TITLE = re.compile(r"(tray|box|lot|batch)\b", re.IGNORECASE)
_VOLTAGE = re.compile(r"volt|potential|spannung|电压|^(ocp|ocv|ewe|ecell)|^[uve](m?v)?$")
_CAPACITY = re.compile(r"cap|kapaz|sto|soc|lithiation|theta|容量|^[xyq](m?ah)?$|^qqo|^m?ah$")


def read_serials(path: str | Path) -> list[str]:
    """The serials in a file, as typed: one a line, or a table's column headed `serial`."""
    return list(read_listed_cells(path, labelled=False))


def read_listed_cells(path: str | Path, *, labelled: bool = True) -> dict[str, Labels]:
    """The serials in a file, each with what columns headed `lot`, `cycles` and `note` give it."""
    source, separators = table_text(Path(path), SERIAL_HEADINGS)
    for heading in SERIAL_HEADINGS:
        if found := under_header(source, separators, matcher(heading.match)):
            header, rows, _ = found
            wanted = {"serial": heading} | (LABEL_HEADINGS if labelled else {})
            columns = {
                n: at[0] for n, each in wanted.items() if (at := matcher(each.match)(header))
            }
            return _cells(source, rows, columns, len(header))
    for separator in separators:
        for line, cells in filled_rows(source, separator):
            if sum(map(bool, cells)) > 1:
                raise InputError(
                    f"{source.name}, line {line}: there are several columns. Head the one with "
                    "the serials 'serial', or put one serial on each line."
                )
    separator = next((s for s in separators if s in source.text), ",")
    rows = [(line, [max(cells)]) for line, cells in filled_rows(source, separator)]
    if [bool(_TITLE.match(cells[0])) for _, cells in rows[:2]] == [True, False]:
        raise InputError(
            f"{source.name} begins with {shown(rows[0][1][0])}, which looks like a title. "
            "Put the heading 'serial' on the line above the first serial."
        )
    return _cells(source, rows, {"serial": 0}, 1)


def labels_in(texts: Mapping[str, str]) -> Labels:
    """The labels in a table's row, from the text under each of `LABEL_HEADINGS`."""
    if not (cycles := re.fullmatch(r"(\d{0,9})([.,]0{1,2})?", text := texts.get("cycles", ""))):
        raise InputError(f"cycles is {shown(text)}, not a whole number.")
    return Labels(texts.get("lot"), int(cycles[1]) if cycles[1] else None, texts.get("note"))


def serial_in_table(text: str) -> str:
    """The serial in a table's cell, unless a spreadsheet has spoilt it or the row is a total."""
    serial = clean_serial(text)
    if re.fullmatch(r"\d[.,]\d+E\+\d\d", serial):
        raise InputError(f"A spreadsheet has rounded {serial}. Format the column as text.")
    if key_of(serial) in ("total", "totals", "grandtotal", "sum", "summe"):
        raise InputError(f"{serial!r} looks like a row of totals. Delete it.")
    return serial


def _cells(source: UserText, rows: Rows, columns: dict[str, int], width: int) -> dict[str, Labels]:
    lines: dict[str, int] = {}
    serials = {}
    for line, cells in rows:
        texts = {n: source.check("".join(cells[i : i + 1]), line) for n, i in columns.items()}
        try:
            if any(cells[width:]):
                raise InputError(
                    "The row has more cells than the header. Put the serial in quotes."
                )
            serials[serial := serial_in_table(texts["serial"])] = labels_in(texts)
            if lines.setdefault(serial_key(serial), line) != line:
                raise InputError(f"{serial!r} is also on line {lines[serial_key(serial)]}.")
        except InputError as error:
            raise InputError(f"{source.name}, line {line}: {error}") from None
    if not serials:
        raise InputError(f"{source.name} has no serials. Put one on each line.")
    return serials


def read_half_cell(path: str | Path) -> tuple[Array, Array]:
    """Capacity, in the file's own unit and order, and volts against lithium."""
    source, separators = table_text(Path(path), [_VOLTAGE])
    rows, at, separator, millivolts = _curve_rows(source, (*separators, " "))
    if rows and not any(re.search(r"\d", "".join(rows[0][1][i : i + 1])) for i in at):
        units, rows = rows[0][1], rows[1:]
        millivolts = millivolts or "mv" in map(key_of, units)
    if len(rows) < MIN_CURVE_POINTS:
        raise InputError(f"{source.name} has {len(rows)} points; a curve needs {MIN_CURVE_POINTS}.")
    cells = [["".join(row[i : i + 1]) for _, row in rows] for i in at]
    if not (decimal := values.decimal_mark(chain(*cells), separator)):
        raise InputError(f"{source.name}: its commas may mark decimals or thousands. Use points.")
    capacity, voltage = (values.numbers(column, decimal) for column in cells)
    for column, texts in zip((capacity, voltage), cells, strict=True):
        for row in np.flatnonzero(~np.isfinite(column))[:1]:
            raise InputError(
                f"{source.name}, line {rows[row][0]}: {shown(texts[row])} is not a number. "
                "Correct or delete that row."
            )
    if millivolts or 100 < voltage.max() < 6000:
        voltage = voltage / 1000
    if not (voltage.min() > -0.5 and 0.05 < voltage.max() < 6):
        raise InputError(
            f"{source.name}: the voltage runs from {voltage.min():.4g} to {voltage.max():.4g} V, "
            "which is no electrode's against lithium. Head the columns 'capacity' and 'voltage'."
        )
    onward = capacity * np.sign(capacity[-1] - capacity[0])
    back = np.maximum.accumulate(onward) - onward > 0.02 * np.ptp(capacity)
    if back.any() or capacity[0] == capacity[-1]:
        raise InputError(
            f"{source.name}, line {rows[int(np.argmax(back))][0]}: the capacity does not run one "
            "way. Give a single sweep, in order."
        )
    return capacity, voltage


def _curve_rows(source: UserText, separators: tuple[str, ...]) -> tuple[Rows, list[int], str, bool]:
    """The rows, the capacity and voltage columns, the separator, and whether the unit is mV."""

    def columns(cells: list[str]) -> list[int]:
        voltage = matcher(_VOLTAGE.search)(cells)[:1]
        others = [i for i, cell in enumerate(cells) if cell and i not in voltage]
        capacity = [i for i in matcher(_CAPACITY.search)(cells) if i in others]
        capacity = capacity or (others if len(others) == 1 else [])
        return [capacity[0], *voltage] if capacity and voltage else []

    if found := under_header(source, separators, columns, numbers_below=True):
        header, rows, separator = found
        at = columns(header)
        millivolts, width = unit_of("voltage", header[at[1]]) == "mV", len(header)
    else:
        at, millivolts, width = [0, 1], False, 2
        for separator in separators:
            rows = list(filled_rows(source, separator))
            pairs = (n for n, (_, row) in enumerate(rows[:HEADER_ROWS]) if numbers_in(row) == 2)
            if (first := next(pairs, None)) is not None:
                damaged = first > 0 and numbers_in(rows[first - 1][1]) == 1  # a point, no title
                rows = rows[first - damaged :]
                break
        else:
            raise InputError(
                f"{source.name} has no half-cell curve. It needs two columns of numbers, headed "
                "'capacity' and 'voltage'."
            )
    for line, row in rows:
        if any(row[width:]):
            raise InputError(
                f"{source.name}, line {line}: the row has more than {width} cells. If commas mark "
                "decimals, save the file with semicolons."
            )
    return rows, at, separator, millivolts
