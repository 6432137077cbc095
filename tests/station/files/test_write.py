import csv
import io
import json

import numpy as np
import pytest

from station.errors import InputError
from station.files import read_trace, results_csv, write_bdf
from station.files.atomic import replacing, write_text
from station.files.exports.write import json_text
from station.traces.trace import Trace
from tests.station.files.logs import toy_log


def test_a_trace_comes_back_as_it_was_written(tmp_path):
    log = toy_log([(0, 10), (1e-4 / 3, 100)])
    log = Trace(log.time_s + 1e7 + 0.001, log.current_a, log.voltage_v, log.voltage_v + 20)
    write_bdf(log, path := tmp_path / "a.bdf.csv")
    header = "Test Time / s,Current / A,Voltage / V,Surface Temperature / degC\n"
    assert path.read_text(encoding="ascii").startswith(header)
    read = read_trace(path)
    for name in ("time_s", "current_a", "voltage_v", "temperature_c"):
        assert np.allclose(getattr(read, name), getattr(log, name), rtol=1e-12, atol=0)


def test_the_formats_own_validator_accepts_a_trace(tmp_path):
    bdf = pytest.importorskip("bdf", reason="batterydf, the validator, is not installed")
    write_bdf(toy_log([(5, 20)]), path := tmp_path / "a.bdf.csv", simulated=True)
    assert bdf.validate(path)["ok"]


def test_no_text_in_a_results_table_is_a_formula():
    texts = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "  =1", 'a";=1', "0012"]
    quantity = {"value": -1.5, "low": float("nan")}
    rows = [{"serial": text, "soh": quantity, "warnings": ["=a", "b"]} for text in texts]
    read = list(csv.DictReader(io.StringIO(results_csv(rows))))
    assert [row["serial"] for row in read] == [f"'{text}" for text in texts[:6]] + texts[6:]
    assert read[-1] == {"serial": "0012", "soh": "-1.5", "soh_low": "", "warnings": "'=a; b"}


def test_json_has_no_nan():
    assert json.loads(json_text({"a": [float("nan"), 1.5]})) == {"a": [None, 1.5]}


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    write_text(path := tmp_path / "a.txt", "old é")
    with pytest.raises(InputError, match="No space left"), replacing(path) as file:
        file.write(b"new")
        raise OSError(28, "No space left on device")
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text(encoding="utf-8") == "old é"
    for target in (tmp_path, tmp_path / "absent" / "a.txt"):
        with pytest.raises(InputError, match="folder"):
            write_text(target, "x")
