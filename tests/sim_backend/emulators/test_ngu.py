import pytest
from pytest import approx


@pytest.fixture
def ngu(desk):
    rig = desk("ngu201")
    rig.ask("VOLT 4.2;CURR 2;CURR:NEG -3")
    return rig


def test_it_sources_or_sinks_towards_its_voltage(ngu):
    assert ngu.ask("READ?") == "nan,nan"
    assert ngu.numbers("OUTP ON;:READ?") == approx([3.8, 2], abs=5e-3)
    assert ngu.numbers("VOLT 2.5;:READ?") == approx([3.675, -3], abs=5e-3)
    assert ngu.numbers("OUTP:MODE SOUR;:MEAS:CURR?") == approx([0], abs=5e-3)


def test_the_output_needs_both_switches(ngu):
    assert ngu.ask("OUTP:SEL 1;:OUTP?;:OUTP:GEN 1;:OUTP?;:OUTP:GEN 0;:OUTP?") == "0;1;0"


@pytest.mark.parametrize(
    ("message", "code"),
    [
        ("INST:OUT1", -113),
        ("OUTP:PROT:WDOG ON", -113),
        ("VOLT:SENS EXT", -113),
        ("SOUR:PRI CURR", -224),
        ("CURR:NEG 1", -222),
        ("ALIM 1;:VOLT:ALIM 4.2;:VOLT 4.3", -222),
    ],
)
def test_what_it_refuses(ngu, message, code):
    assert ngu.error(message) == code


def test_over_voltage_switches_off_until_cleared(ngu):
    ngu.ask("VOLT:PROT:LEV 3.9;:VOLT:PROT ON;:OUTP ON")
    assert ngu.after(5000)["max_voltage_v"] == approx(3.9, abs=1e-3)
    assert ngu.ask("VOLT:PROT:TRIP?;:OUTP ON;:OUTP?") == "1;0"
    assert ngu.ask("VOLT:PROT:CLE;:VOLT 3;:OUTP ON;:OUTP?") == "1"


def test_a_profile_ends_with_the_output_off(ngu):
    ngu.ask("ARB:DATA 4.2,5,-1,36,0,2.5,1,-2,36,0;REP 2;BEH:END OFF;:ARB:TRAN 1;:ARB ON;:OUTP ON")
    state = ngu.after(500)
    assert (state["output"], state["charge_ah"]) == (False, approx(0.06))
