"""Logs as traces."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from station.errors import InputError
from station.files.options import ReadOptions
from station.trace import Array, Trace

_NAMES = (
    ("Test Time / s", "test_time_second", "time_s"),
    ("Current / A", "current_ampere", "current_a"),
    ("Voltage / V", "voltage_volt", "voltage_v"),
    ("Surface Temperature / degC", "surface_temperature_celsius", "temperature_c"),
)


def read_trace(path: str | Path, options: ReadOptions | None = None) -> Trace:
    """A whole log."""
    try:
        with Path(path).open(encoding="utf-8-sig") as file:
            header = file.readline().strip().split(",")
            used = [i for names in _NAMES for i, name in enumerate(header) if name in names]
            if len(used) < 3:
                raise ValueError("it needs columns of time, current and voltage")
            time, current, voltage, *rest = np.loadtxt(file, delimiter=",", usecols=used, ndmin=2).T
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    return Trace(time, current, voltage, rest[0] if rest else None, source=str(path))


def read_excitation(path: str | Path, options: ReadOptions | None = None) -> Trace:
    """The excitation in a log, with its history."""
    return read_trace(path, options)


def read_half_cell(path: str | Path) -> tuple[Array, Array]:
    """Capacity and voltage of a half-cell curve."""
    capacity, voltage = np.loadtxt(path, delimiter=",", skiprows=1).T
    return capacity, voltage


def read_serials(path: str | Path) -> list[str]:
    """The serials in a list."""
    return Path(path).read_text(encoding="utf-8-sig").split()
