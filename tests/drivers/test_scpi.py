import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers import Identity
from drivers.scpi import (
    format_number,
    parse_error,
    parse_identity,
    parse_number,
    parse_reading,
    parse_switch,
    setting,
)


@given(st.floats(-1e6, 1e6))
def test_numbers_round_trip(value):
    assert parse_number(format_number(value)) == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize(
    "text", ["", "9.9e+37", "-9.91E+37", "1e999", "nan", "inf", "4,2", "4.2V", "1_0", "٤", "1 2"]
)
def test_what_is_not_a_finite_number_is_refused(text):
    with pytest.raises(ValueError):
        parse_number(text)


@given(st.floats(1e-9, 1e3), st.integers(1, 14))
def test_a_reading_cut_short_is_refused(value, length):
    text = f"{value:+.8E}"
    assert parse_reading(text) == pytest.approx(value)
    with pytest.raises(ValueError):
        parse_reading(text[:length])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "KEITHLEY INSTRUMENTS,MODEL 2460,04686198,1.7.16a",
            Identity("KEITHLEY INSTRUMENTS", "2460", "04686198", "1.7.16a"),
        ),
        ("Keysight, 34465A, 1000, A.02", Identity("Keysight", "34465A", "1000", "A.02")),
        ("R&S GmbH,NGU201,3639/EMU7,3", Identity("R&S GmbH", "NGU201", "3639/EMU7", "3", True)),
    ],
)
def test_identities(text, expected):
    assert parse_identity(text) == expected


def test_a_row_of_readings_is_not_an_identity():
    with pytest.raises(ValueError):
        parse_identity("1.0E+00,2.0E+00,3.0E+00,200")


def test_error_queue_entries():
    assert parse_error('0,"No error;0;0 0"') == parse_error('+0,"No error"') == ""
    assert "Missing" in parse_error('-109,"Missing parameter;1;2015/05/06 12:55:33.648"')
    for other_reply in ("0.000000E+00", "0", "200,1.0E+00,3.7E+00"):
        with pytest.raises(ValueError):
            parse_error(other_reply)


@pytest.mark.parametrize(
    ("value", "reply", "met"),
    [
        ("HIMP", "HIMPedance", True),
        ("HIMP", "NORM", False),
        ("HIMP", "H", False),
        ('"CURR"', '"CURR:DC"', True),
        ("PT100", "PT1000", False),
        (True, "1", True),
        (True, "OFF", False),
        (4.2, "+4.200000E+00", True),
        (4.2, "4.19", False),
        (-1.0, "1", False),
    ],
)
def test_reading_back(value, reply, met):
    assert setting("X", value).is_met_by(reply) is met


@given(st.floats(-1e4, 1e4), st.sampled_from(["A", " A", "a", " mA"]))
def test_a_number_may_carry_its_unit_and_no_other(value, unit):
    text = format_number(value) + unit
    assert parse_number(text, "A") == pytest.approx(value / (1000 if "m" in unit else 1), rel=1e-6)
    for units in ("", "V"):
        with pytest.raises(ValueError, match="not a number"):
            parse_number(text, units)


@pytest.mark.parametrize(("text", "is_on"), [("0x10", True), ("0x0224", False), ("31", True)])
def test_a_switch_may_be_a_bit_of_a_status(text, is_on):
    assert parse_switch(text, bit=4) == is_on
    with pytest.raises(ValueError, match="hexadecimal"):
        parse_switch("16.000", bit=4)
