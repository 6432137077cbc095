"""Reading options that differ between the references and the tests of one command."""

import pytest

from station.cli.read_options import LogReader
from station.errors import InputError
from station.files import ReadOptions
from station.model import load_cell_type
from tests.station.files.logs import LOG, A, T, V, assert_is_the_log, bdf_text, saved, table


def reader(references=None, tests=None, **both):
    return LogReader(ReadOptions(**both), load_cell_type(None), None, references, tests)


def test_an_option_for_one_kind_leaves_the_other_alone(tmp_path):
    hours = saved(tmp_path, table("time,I/A,Zelle (V)", T / 3600, A, V), "hours.csv")
    plain = saved(tmp_path, bdf_text(LOG))
    with pytest.raises(InputError, match="write --reference-option voltage-column=VALUE"):
        reader().reference(hours)
    own = ["voltage-column=Zelle (V)", "--time_unit=h"]
    for logs in (
        reader(references=own),
        reader(tests=["time-unit=", "voltage-column="], time_unit="h", voltage_column="Zelle (V)"),
    ):
        assert_is_the_log(logs.reference(hours))
        assert_is_the_log(logs.test(plain))


def test_one_log_can_be_a_whole_reference_and_a_short_test(tmp_path):
    logs, path = reader(["whole"], ["seconds=200"]), saved(tmp_path, bdf_text(LOG))
    assert (logs.reference(path).time_s[-1], logs.test(path).time_s[-1]) == (2400, 800)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("time-units=h", "no option 'time-units'.*time-unit"),
        ("time-unit", "Write --test-option time-unit=UNIT"),
        ("time-unit=weeks", "must be one of"),
        ("seconds=ten", "must be a number"),
        ("whole=no", r"Write --test-option whole\."),
    ],
)
def test_a_bad_setting_is_refused(setting, message):
    with pytest.raises(InputError, match=message):
        reader(tests=[setting])
