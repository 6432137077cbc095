"""Traces and results as files."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from station.errors import InputError
from station.files.atomic import replacing
from station.traces.trace import Array, Trace

SIMULATED = "Simulated"

_ROWS_AT_ONCE = 50_000
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def check_suffix(path: Path, *allowed: str) -> str:
    """The suffix of an output file, if it suits what will be in it."""
    if (suffix := path.suffix.lower()) not in allowed:
        raise InputError(f"Cannot write {path}: end its name with {' or '.join(allowed)}.")
    return suffix


def json_text(data: object, indent: int | None = 1) -> str:
    """Strict JSON: NaN and infinity become null."""
    strict = json.loads(json.dumps(data, default=_plain), parse_constant=lambda _: None)
    return json.dumps(strict, indent=indent) + "\n"


def _plain(value: object) -> object:
    return dict(value) if isinstance(value, Mapping) else str(value)


def write_bdf(
    trace: Trace, path: str | Path, *, step_time_s: Array | None = None, simulated: bool = False
) -> None:
    """Write Battery Data Format CSV with the preferred labels. Charge is positive.

    A simulated trace gets a column that says so, and stays simulated if it is imported.
    """
    columns = {
        "Test Time / s": trace.time_s,
        "Current / A": trace.current_a,
        "Voltage / V": trace.voltage_v,
    }
    if trace.temperature_c is not None:
        columns["Surface Temperature / degC"] = trace.temperature_c
    if step_time_s is not None:
        columns["Step Time / s"] = step_time_s
    if simulated:
        columns[SIMULATED] = np.ones(len(trace))
    row = ",".join(["%.13g"] * len(columns)) + "\n"
    with replacing(path) as file:
        file.write((",".join(columns) + "\n").encode())
        for start in range(0, len(trace), _ROWS_AT_ONCE):
            part = ((values[start : start + _ROWS_AT_ONCE] + 0.0) for values in columns.values())
            rows = zip(*(values.tolist() for values in part), strict=True)
            file.write("".join(row % values for values in rows).encode())


def results_csv(rows: Iterable[Mapping[str, Any]], columns: Sequence[str] | None = None) -> str:
    """CSV that is safe to open in a spreadsheet: no text in it can run as a formula.

    A nested mapping becomes columns (`soh_percent`, `soh_percent_low`, ...), a list one cell.
    Without `columns`, there is one for each name in any row.
    """
    flat: Iterable[dict[str, Any]] = map(_flatten, rows)
    if (names := columns) is None:
        flat = list(flat)
        names = list(dict.fromkeys(name for row in flat for name in row))
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(_cell, names))
    writer.writerows([_cell(row.get(name)) for name in names] for row in flat)
    return text.getvalue()


def _flatten(row: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in row.items():
        name = prefix if prefix and key == "value" else f"{prefix}_{key}" if prefix else key
        flat.update(_flatten(value, name) if isinstance(value, Mapping) else {name: value})
    return flat


def _cell(value: object) -> str | float:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return value if math.isfinite(value) else ""
    if value is None:
        return ""
    text = "; ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text
