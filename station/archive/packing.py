"""Samples as bytes: the same fixed-size records in the spool and in the database."""

from __future__ import annotations

import math
import struct

import numpy as np

from station.traces.samples import Phase, Sample
from station.traces.trace import Trace

_RECORD = struct.Struct("<ddddB?")
_NUMBERS = ("time_s", "current_a", "voltage_v", "temperature_c")
_COLUMNS = np.dtype([*((name, "<f8") for name in _NUMBERS), ("phase", "u1"), ("limited", "?")])
# Stored, so they never change. A new code needs a new format: an older release would take it for
# a torn write. 0 is the phase of an imported sample, which is not known.
_CODES = {
    Phase.DISCHARGE: 1,
    Phase.HOLD: 2,
    Phase.REST: 3,
    Phase.EXCITATION: 4,
    Phase.CHARGE: 5,
    Phase.FULL_HOLD: 6,
    Phase.FULL_REST: 7,
    Phase.MEASURING_DISCHARGE: 8,
    Phase.MEASURING_HOLD: 9,
    Phase.LEAVE: 10,
}
RECORD_SIZE = _RECORD.size


def pack_sample(sample: Sample) -> bytes:
    temperature_c = math.nan if sample.temperature_c is None else sample.temperature_c
    return _RECORD.pack(
        sample.time_s,
        sample.current_a,
        sample.voltage_v,
        temperature_c,
        _CODES[sample.phase],
        sample.limited,
    )


def pack_trace(trace: Trace) -> bytes:
    """A trace from a file, whose phases are not known."""
    records = np.zeros(len(trace), _COLUMNS)
    for name in _NUMBERS:
        column = getattr(trace, name)
        records[name] = np.nan if column is None else column
    return records.tobytes()


def whole_records(data: bytes) -> bytes:
    """Spooled samples up to a record cut short, or the zeros that a power cut can leave."""
    records = np.frombuffer(data, _COLUMNS, count=len(data) // RECORD_SIZE)
    torn = np.flatnonzero(~np.isin(records["phase"], list(_CODES.values())))
    return records[: torn[0] if torn.size else None].tobytes()


def only(data: bytes, *phases: Phase) -> bytes:
    """The samples of these phases."""
    records = np.frombuffer(data, _COLUMNS)
    return records[np.isin(records["phase"], [_CODES[phase] for phase in phases])].tobytes()


def last_time_s(data: bytes) -> float:
    return float(np.frombuffer(data, _COLUMNS)["time_s"][-1]) if data else 0.0


def peak_temperature_c(data: bytes) -> float | None:
    celsius = np.frombuffer(data, _COLUMNS)["temperature_c"]
    return max(celsius[np.isfinite(celsius)].tolist(), default=None)


def temperature_rise_k(data: bytes) -> float | None:
    """How far the temperature rose above its first reading."""
    celsius = np.frombuffer(data, _COLUMNS)["temperature_c"]
    known = celsius[np.isfinite(celsius)]
    return float(known.max() - known[0]) if known.size else None


def excitation_start_s(data: bytes) -> float | None:
    """The time of the last sample before the excitation, for a run that did not record its end."""
    records = np.frombuffer(data, _COLUMNS)
    excited = np.flatnonzero(records["phase"] == _CODES[Phase.EXCITATION])
    return float(records["time_s"][excited[0] - 1]) if excited.size and excited[0] else None


def unpack_samples(data: bytes) -> list[Sample]:
    phases = {code: phase for phase, code in _CODES.items()}
    return [
        Sample(time, current, voltage, None if math.isnan(temp) else temp, phases[code], limited)
        for time, current, voltage, temp, code, limited in _RECORD.iter_unpack(data)
    ]


def unpack_trace(data: bytes, start_s: float | None, source: str) -> Trace:
    """Readings that are not numbers are left out; gaps in the temperature are bridged."""
    records = np.frombuffer(data, _COLUMNS)
    records = records[np.all([np.isfinite(records[name]) for name in _NUMBERS[:3]], axis=0)]
    time_s, current_a, voltage_v, temperature_c = (records[name].copy() for name in _NUMBERS)
    known = np.isfinite(temperature_c)
    if not known.any():
        return Trace(time_s, current_a, voltage_v, None, start_s, source)
    temperature_c[~known] = np.interp(time_s[~known], time_s[known], temperature_c[known])
    return Trace(time_s, current_a, voltage_v, temperature_c, start_s, source)
