"""A lab's table of capacity checks: for each, a short test's log and the capacity measured."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from protocols.errors import InputError
from station.files.tables.cell_table import CellTable, Row

_LOGS = {
    "test": re.compile(r"test(log|file|path)?$"),
    "reference": re.compile(r"ref(erence)?(log|file|path)?$"),
}
_CAPACITIES = {
    "capacity_ah": re.compile(r"(measured)?capacity(m?ah)?$"),
    "reference_capacity_ah": re.compile(r"ref(erence)?capacity(m?ah)?$"),
}
_PAIR = ("reference", "reference_capacity_ah")
_FORM = "Head the columns serial, test, capacity_ah, reference and reference_capacity_ah."


@dataclass(frozen=True)
class CheckRow:
    """One capacity check. `row` is its line in the file, as a spreadsheet numbers it."""

    row: int
    serial: str
    test: Path
    capacity_ah: float
    reference: Path | None
    reference_capacity_ah: float | None


def read_check_table(path: str | Path) -> list[CheckRow]:
    """The checks in a CSV file or workbook. Each log exists, and each capacity is a number."""
    table = CellTable(path, _CAPACITIES, _LOGS, _FORM)
    paired = any(name in table.places for name in _PAIR)
    table.require(("serial", "test", "capacity_ah", *(_PAIR if paired else ())))
    if not table.rows:
        raise InputError(f"{table.source.name} has a header but no checks. Add a row for each.")
    return table.read(lambda row: _check(row, Path(path).parent))


def _check(row: Row, folder: Path) -> CheckRow:
    serial = row.serial
    given = [name for name in _PAIR if row.text(name)]
    if len(given) == 1:
        raise InputError(
            f"It has a {given[0]} but no {next(n for n in _PAIR if n not in given)}. "
            "Give both, or leave both blank."
        )
    return CheckRow(
        row.line,
        serial,
        _log(row, "test", folder),
        row.figure("capacity_ah"),
        _log(row, "reference", folder) if given else None,
        row.figure("reference_capacity_ah") if given else None,
    )


def _log(row: Row, name: str, folder: Path) -> Path:
    # Windows copies a path with quotes around it and backslashes in it.
    if not (text := row.text(name).strip('"')):
        raise InputError(f"The {name} is blank. Give the path of its log.")
    paths = [folder / spelling for spelling in (text, text.replace("\\", "/"))]
    try:
        return next(path for path in paths if path.is_file())
    except (StopIteration, OSError):
        raise InputError(
            f"There is no {name} log {paths[0]}. Give its path in full, or from the table's folder."
        ) from None
