import pytest
from hypothesis import given
from hypothesis import strategies as st

from station.errors import InputError
from station.serials import clean_serial, serial_key


@pytest.mark.parametrize("serial", ["0012", "1e5", "NO", "a/b", "Zelle ä 1", "'; DROP TABLE runs"])
def test_a_serial_stays_as_typed(serial):
    assert clean_serial(f"\ufeff {serial}\u200b\r\n") == serial


@pytest.mark.parametrize("other", ["ab-12", " AB-12 ", "AB- 12", "AB-\u00a012", "\uff21B-12"])
def test_case_and_spaces_make_no_second_cell(other):
    assert serial_key(other) == serial_key("AB-12") == "ab-12"


def test_zeros_and_punctuation_tell_cells_apart():
    assert len({serial_key(serial) for serial in ("0012", "12", "1-2", "1.2")}) == 4


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "blank"),
        (" \t\u200b", "blank"),
        ("x" * 101, "limit of 100"),
        ("a\0b", "unprintable"),
        ("a\x1b[0m", "unprintable"),
        ("a\udcff", "unprintable"),
        (12, "must be text"),
    ],
)
def test_a_bad_serial_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        clean_serial(text)


@given(st.text(max_size=20))
def test_cleaning_changes_neither_a_clean_serial_nor_the_key(text):
    try:
        serial = clean_serial(text)
    except InputError:
        return
    assert clean_serial(serial) == serial
    assert serial_key(serial) == serial_key(text) != ""
