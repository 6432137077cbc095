from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from station.durations import MAX_WAIT_S, parse_duration, spell_duration


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("30 s", 30),
        ("10min", 600),
        ("1,5 h", 5400),
        (" 1 H 30 Minutes ", 5400),
        ("2 days", 172_800),
    ],
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["", "10", "-5 s", "1:30", "5 ms", "1,500 s", "31 d", "inf s"])
def test_what_is_ambiguous_or_too_long_is_refused(text):
    with pytest.raises(ValueError, match=r"Give a unit|limit"):
        parse_duration(text)


@given(st.integers(0, MAX_WAIT_S))
def test_a_spelt_duration_reads_back_to_the_minute(seconds):
    assert parse_duration(spell_duration(seconds)) == pytest.approx(seconds, abs=30)


@given(st.text("0123456789., smhdin-e", max_size=12))
def test_any_text_is_refused_or_within_the_limit(text):
    with suppress(ValueError):
        assert 0 <= parse_duration(text) <= MAX_WAIT_S
