"""Binary logs, which other libraries decode."""

import struct
import sys

import numpy as np
import pytest

from station.errors import InputError
from station.files import read_trace
from station.files.logs.traces import read_log
from tests.station.files.logs import CELSIUS, LOG, A, T, V, assert_is_the_log, saved

TIME, VOLTS, MILLIAMPS, CHARGE, DEGREES = (
    (4, "<f8"),
    (6, "<f4"),
    (8, "<f4"),
    (13, "<f8"),
    (462, "<f4"),
)


def mpr(columns):
    """A BioLogic file of settings and data. Each column is known by its number and type."""

    def module(name, version, content):
        head = struct.pack("<10s25sII8s", name.ljust(10), name, len(content), version, b"03/04/26")
        return b"MODULE" + head + content

    numbers = struct.pack(f"<IB{len(columns)}H", len(T), len(columns), *(n for n, _ in columns))
    records = np.rec.fromarrays(list(columns.values()), formats=[kind for _, kind in columns])
    start = b"BIO-LOGIC MODULAR FILE\x1a".ljust(48) + bytes(4) + module(b"VMP Set", 0, b"")
    return start + module(b"VMP data", 2, numbers.ljust(405, b"\0") + records.tobytes())


def test_biologic(tmp_path, monkeypatch):
    path = saved(tmp_path, mpr({TIME: T, VOLTS: V, MILLIAMPS: A * 1e3, DEGREES: CELSIUS}), "a.mpr")
    assert_is_the_log(trace := read_trace(path))
    assert trace.temperature_c == pytest.approx(CELSIUS)
    monkeypatch.setitem(sys.modules, "galvani.BioLogic", None)
    with pytest.raises(InputError, match="'biologic' extra"):
        read_trace(path)


def test_biologic_with_charge_but_no_current(tmp_path):
    log = read_log(saved(tmp_path, mpr({TIME: T, VOLTS: V, CHARGE: LOG.charge_ah * 1e3})))
    assert_is_the_log(log.trace)
    assert "holds no current" in log.notes[0]


def test_a_biologic_column_that_its_reader_lacks_is_not_called_damage(tmp_path):
    with pytest.raises(InputError, match=r"galvani.*does not know.*Export it as text"):
        read_trace(saved(tmp_path, mpr({TIME: T, VOLTS: V, (9999, "<f4"): A})))


def test_an_old_neware_file_is_told_by_its_content(shared_data, tmp_path):
    content = (shared_data / "failing_logs" / "neware_version_23.nda").read_bytes()
    assert len(read_trace(saved(tmp_path, content, "renamed.bin"))) == 120
    with pytest.raises(InputError, match="as a Neware file"):
        read_trace(saved(tmp_path, content[:14] + b"\xc8" + content[15:], "version 200.nda"))
