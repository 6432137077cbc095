import pytest
from hypothesis import given
from hypothesis import strategies as st

from sim_backend import Ageing


def test_text_is_read_whatever_its_case_and_spaces():
    assert Ageing.parse(" LLI = 0.1, resistance_ohm=5e-3,") == Ageing(lli=0.1, resistance_ohm=0.005)
    assert Ageing.parse("lli=0,1,lam_n=0,08") == Ageing(lli=0.1, lam_n=0.08)
    assert Ageing.parse("") == Ageing()


def test_a_paper_level_can_be_added_to():
    ageing = Ageing.parse("resistance_ohm=0.005,paper=20")
    assert (ageing.lli, ageing.lam_n, ageing.resistance_ohm) == pytest.approx((0.24, 0.2, 0.005))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lli=10", "10 % is 0.1"),
        ("lli=-0.1", "from 0 to"),
        ("lli=nan", "from 0 to"),
        ("lli 0.1", "name=value"),
        ("lli=10%", "must be a number"),
        ("resistance_ohm=5", "5 mOhm is 0.005"),
        ("lam=0.1", "lam_n, lam_p"),
        ("lli=0.1,lli=0.2", "twice"),
        ("paper=7", "5, 10 and 20"),
    ],
)
def test_bad_text_is_refused_with_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        Ageing.parse(text)


@given(st.builds(Ageing, lli=st.floats(0, 0.9), kinetics=st.floats(0, 0.9)))
def test_any_ageing_survives_being_written_out(ageing):
    text = ",".join(f"{name}={value!r}" for name, value in vars(ageing).items())
    assert Ageing.parse(text) == ageing
