"""MATLAB files, as SciPy and hdf5storage write them."""

import hdf5storage
import numpy as np
import pytest
from scipy.io import savemat

from station.errors import InputError
from station.files import ReadOptions, read_trace
from station.files.logs.traces import read_log
from tests.station.files.logs import CELSIUS, DATES, STEP, A, T, V, assert_is_the_log, saved

COLUMNS = {"Time": T, "Current": A, "Voltage": V, "Battery_Temp_degC": CELSIUS, "Rate": 1.0}


def steps(dated=True):
    """A struct array with a clock for each step, and an impedance scan among them."""
    found = []
    for number in (1, 2, 3, 4):
        rows = np.flatnonzero(number == STEP)
        data = {key: value[rows] for key, value in COLUMNS.items() if key != "Rate"}
        data["Time"] = data["Time"] - T[rows[0]]
        found.append(("step", np.array(DATES[rows[0]].timetuple()[:6], float) * dated, data))
    found.insert(2, ("impedance", found[1][1], {"Battery_current": np.ones(9) * 1j}))
    return np.array(found, dtype=[("type", object), ("time", object), ("data", object)])


def written(folder, variables, version="5"):
    path = folder / "log.mat"
    if version == "5":
        savemat(path, variables, do_compression=True)
    else:
        hdf5storage.savemat(str(path), variables, store_python_metadata=False)
    return path


@pytest.mark.parametrize("version", ["5", "7.3"])
@pytest.mark.parametrize(
    "variables", [COLUMNS, {"meas": COLUMNS, "note": "x"}, {"B5": {"cycle": steps()}}], ids=range(3)
)
def test_vectors_a_struct_and_a_struct_array(tmp_path, variables, version):
    assert_is_the_log(trace := read_trace(written(tmp_path, variables, version)))
    assert trace.temperature_c == pytest.approx(CELSIUS)


@pytest.mark.parametrize(
    ("variables", "message", "sheet"),
    [
        ({"a": COLUMNS | {"Voltage": V + 0.1}, "ab": COLUMNS}, "several logs: a, ab", "ab"),
        ({"cycle": steps(dated=False)}, r"do not follow each other: cycle\(1\).data", None),
        ({"data": np.c_[T, A, V]}, "MATLAB file with no named vectors", None),
        ({"c": {"t": T, "v": V, "q": A}}, "no current column among 't', 'v', 'q'", None),
    ],
)
def test_refusals(tmp_path, variables, message, sheet):
    with pytest.raises(InputError, match=message):
        read_trace(path := written(tmp_path, variables))
    with pytest.raises(InputError):
        read_trace(path, ReadOptions(sheet="b"))
    if sheet:
        assert_is_the_log(read_trace(path, ReadOptions(sheet=sheet)))


def test_missing_readings_and_a_cut_file(tmp_path):
    path = written(tmp_path, COLUMNS | {"Voltage": np.where(T == 100, np.nan, V)})
    log = read_log(path)
    assert len(log.trace) == len(T) - 1 and "NaN: 1 in all" in log.notes[0]
    with pytest.raises(InputError, match="as a MATLAB file"):
        read_trace(saved(tmp_path, path.read_bytes()[:-300]))
