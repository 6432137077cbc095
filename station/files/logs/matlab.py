"""MATLAB files as data frames.

A record is a struct, or the workspace itself, whose fields are the columns of a log. The records
of a struct array are the steps of one test if their clocks or their dates follow each other.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import IO, Any

import numpy as np

from protocols.errors import InputError
from protocols.userfiles.usertext import shown
from station.files.logs import columns, sheets, values
from station.files.logs.options import ReadOptions
from station.traces.trace import Array

_LISTED = 12


@dataclass(frozen=True)
class _Record:
    """`path` is as MATLAB writes it. `began_s` is the Unix time of its start, or NaN."""

    path: str
    fields: dict[str, Array]
    found: dict[str, list[columns.Column]]
    began_s: float

    @property
    def clock(self) -> columns.Column:
        return next(self.found[role][0] for role in columns.CLOCKS if role in self.found)

    @property
    def times(self) -> Array:
        return self.fields[self.clock.heading]


def matlab(file: IO[bytes], name: str, options: ReadOptions, notes: list[str]) -> Any:
    """The log in a .mat file. `options.sheet` chooses among several by the start of its path."""
    import pandas as pd

    with sheets.damage(name, "MATLAB file"):
        every = list(_records(_variables(file, name), "", np.nan, options))
    records = _one_log(every, name, options)
    offsets = _offsets(records, name, options)
    sheets.check_size(name, rows=sum(len(record.times) for record in records))
    data = {
        heading: np.concatenate(
            [
                r.fields.get(heading, r.times * np.nan) + offset * (heading == r.clock.heading)
                for r, offset in zip(records, offsets, strict=True)
            ]
        )
        for heading in dict.fromkeys(heading for record in records for heading in record.fields)
    }
    if len(records) > 1:
        notes.append(f"Joined {records[0].path} to {records[-1].path}; --sheet reads one alone.")
    first = records[0]
    needed = [first.clock, first.found["current"][0], first.found["voltage"][0]]
    frame = pd.DataFrame(data).dropna(subset=[column.heading for column in needed])
    if lost := len(data[first.clock.heading]) - len(frame):
        notes.append(f"Left out the rows whose time, current or voltage is NaN: {lost} in all.")
    return frame


def _variables(file: IO[bytes], name: str) -> dict[str, Any]:
    version = file.read(10)
    file.seek(0)
    if version != b"MATLAB 7.3":
        from scipy.io import loadmat

        return dict(loadmat(file, simplify_cells=True))
    with sheets.from_extra("h5py", "vendor", name).File(file) as content:
        return dict(_from_hdf5(content, name))


def _from_hdf5(node: Any, name: str) -> Any:
    """A variable of a version 7.3 file, in the form that SciPy gives for older ones."""
    if hasattr(node, "keys"):
        fields = {key: _from_hdf5(node[key], name) for key in node if not key.startswith("#")}
        # The fields of a struct array are lists that have no class of their own.
        if fields and all("MATLAB_class" not in node[key].attrs for key in fields):
            return [
                dict(zip(fields, each, strict=True)) for each in zip(*fields.values(), strict=True)
            ]
        return fields
    sheets.check_size(name, node.nbytes)
    if node.attrs.get("MATLAB_empty"):
        return np.array([])
    if node.dtype.kind == "O":
        return [_from_hdf5(node.file[reference], name) for reference in node[()].ravel()]
    if node.attrs.get("MATLAB_class") == b"char":
        return "".join(map(chr, node[()].ravel()))
    return np.squeeze(node[()])


def _records(node: Any, path: str, began_s: float, options: ReadOptions) -> Iterator[_Record]:
    """Every struct that has numbers, with its fields of the usual length."""
    if hasattr(node, "_fieldnames"):  # SciPy leaves the structs of a matrix as objects
        node = {key: value for key, value in vars(node).items() if key != "_fieldnames"}
    if isinstance(node, dict):
        began_s = next((s for key in node if (s := _date_s(key, node[key]))), began_s)
        vectors = {
            key: np.atleast_1d(value).astype(float)
            for key, value in node.items()
            if isinstance(value, np.ndarray | np.number | float | int)
            and np.ndim(value) <= 1
            and np.asarray(value).dtype.kind in "iuf"
        }
        headings = list(vectors)
        volts = columns.candidates(headings, options).get("voltage")
        length = len(vectors[headings[volts[0].index]]) if volts else None
        fields = {key: value for key, value in vectors.items() if length in (None, len(value))}
        if fields and length != 0:
            yield _Record(path, fields, columns.candidates(list(fields), options), began_s)
        for key, value in node.items():
            yield from _records(value, f"{path}.{key}".lstrip("."), began_s, options)
    elif isinstance(node, list) or (isinstance(node, np.ndarray) and node.dtype == object):
        for number, item in enumerate(node if isinstance(node, list) else node.ravel("F"), 1):
            yield from _records(item, f"{path}({number})", began_s, options)


def _date_s(key: str, value: Any) -> float | None:
    """The Unix time in a field that holds a date vector or a date as text."""
    if not re.search("(?i)time|date|start", key):
        return None
    if isinstance(value, str) and values.is_date(value):
        return float(values.dates_s([value])[0])
    if isinstance(value, np.ndarray) and value.shape == (6,) and value.dtype.kind in "iuf":
        year, month, day, hour, minute, second = value.tolist()
        with suppress(ValueError, OverflowError):
            midnight = dt.datetime(int(year), int(month), int(day), tzinfo=dt.UTC)
            return float(midnight.timestamp() + 3600 * hour + 60 * minute + second)
    return None


def _one_log(every: list[_Record], name: str, options: ReadOptions) -> list[_Record]:
    logs = [record for record in every if not columns.lacking(record.found, options)]
    if not logs:
        nearest = max(every, key=lambda record: len(record.found), default=None)
        if nearest and nearest.found:
            place = f"{name}, {nearest.path or 'a MATLAB file'},"
            columns.choose(list(nearest.fields), options, place)
        raise InputError(
            f"{name} is a MATLAB file with no named vectors of time, current and voltage. A table "
            "or a bare matrix cannot be read: save it as CSV, with writetable."
        )
    start = re.compile(re.escape(options.sheet or "") + r"(?!\w)", re.IGNORECASE)
    chosen = [log for log in logs if not options.sheet or start.match(log.path)]
    # Only the innermost array may be one test's steps.
    arrays = [re.sub(r"\(\d+\)(?!.*\()", "()", log.path) for log in chosen or logs]
    names = list(dict.fromkeys(array.partition("()")[0] for array in arrays))
    if not chosen or len(set(arrays)) > 1:
        problem = "several logs" if chosen else f"no log {shown(options.sheet or '')}, but"
        raise _choice(name, problem, names if len(names) > 1 else [log.path for log in logs])
    return chosen


def _offsets(records: list[_Record], name: str, options: ReadOptions) -> list[float]:
    """What to add to each record's clock, so that it carries on from the one before."""
    scale = columns.SCALES[options.time_unit or records[0].clock.unit or "s"]
    by_dates = [(record.began_s - records[0].began_s) / scale for record in records]
    for offsets, slack in (([0.0] * len(records), 0.0), (by_dates, 1 / scale)):
        spans = [r.times[[0, -1]] + offset for r, offset in zip(records, offsets, strict=True)]
        if all(after[0] >= before[1] - slack for before, after in pairwise(spans)):
            return offsets
    raise _choice(name, "several logs that do not follow each other", [r.path for r in records])


def _choice(name: str, problem: str, paths: list[str]) -> InputError:
    listed = ", ".join(paths[:_LISTED]) + " and more" * (len(paths) > _LISTED)
    return InputError(f"{name} has {problem}: {listed}. Choose one with --sheet.")
