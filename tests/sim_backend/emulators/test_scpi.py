import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sim_backend.emulators.rig import CYCLERS
from sim_backend.emulators.scpi import parse_message
from tests.sim_backend.emulators.desk import Desk


@pytest.mark.parametrize(
    "message",
    [
        "SOUR:CURR 0.5",
        ":source1:current:level:immediate:amplitude  +5E-1",
        ":SOUR:CURR:VLIM 5;*CLS;LEV .5;",
        "SOUR:VOLT 1; CURR 0.5",
    ],
)
def test_every_spelling_sets_the_same_thing(desk, message):
    rig = desk()
    rig.ask(message)
    assert rig.ask(":SOURce:CURRent?") == "0.5"


@pytest.mark.parametrize(
    ("message", "code"),
    [
        ("SOURC:CURR 0.5", -113),
        ("SOUR:VOLT 1;SOUR:CURR 0.5", -113),
        ("BAD;:SOUR:CURR 0.5", -113),
        ("SOUR:CURR", -109),
        ("SOUR:CURR 0,5", -108),
        ("SOUR:CURR nan", -104),
        ("SOUR:CURR 8", -222),
        ("SOUR:CURR0.5", -102),
        ("SOUR:CURR\xff 0.5", -101),
        ('SENS:FUNC "VOLT', -151),
        ("SENS:FUNC VOLT", -104),
        ("OUTP MAYBE", -224),
    ],
)
def test_a_bad_command_is_queued_as_an_error_and_changes_nothing(desk, message, code):
    rig = desk()
    assert rig.error(message) == code
    assert rig.ask(":SOUR:CURR?") == "0"


def test_separators_inside_quotes_and_brackets_are_text():
    assert list(parse_message("""A:B "x;""y,", 'z;';C? (@1,2)""")) == [
        (":A:B", ['"x;""y,"', "'z;'"]),
        (":A:C?", ["(@1,2)"]),
    ]


def test_queries_share_one_reply_and_take_bounds(desk):
    assert desk().ask(":SOUR:CURR? MAX;CURR? MIN;:SOUR:CURR:VLIM? DEF") == "7.35;-7.35;7.35"


def test_the_error_queue_fills_survives_a_reset_and_is_cleared(desk):
    rig, meter = desk(voltage_meter="keysight-34461a"), "voltage_meter"
    for _ in range(25):
        rig.send(meter, "BAD")
    assert rig.send(meter, "*RST;*STB?;*ESR?;*ESR?") == "+4;+32;+0"
    errors = [rig.send(meter, "SYST:ERR?") for _ in range(21)]
    assert errors[18:] == ['-113,"Undefined header"', '-350,"Queue overflow"', '+0,"No error"']
    rig.send(meter, "BAD")
    rig.ask("*CLS", meter)


PARAMETERS = ["0", "1", "2", "-1", "1e999", "1e-9", "MAX", "DEF", "ON", '"defbuffer1"', '"', "OUT"]


@pytest.mark.parametrize("model", ["keithley2460", "keysight-n6974a", "ngu201"])
def test_no_message_breaks_an_instrument(model):
    with Desk(model, voltage_meter="keysight-34461a", temperature_meter="dmm6500") as rig:
        # The shortest spelling of every command, but for those that ask for hours of readings.
        headers = [
            (role, _shortest(command))
            for role, instrument in rig._instruments.items()
            for command in instrument._commands
            if "COUN" not in command.spellings.pattern and "\\*" not in command.spellings.pattern
        ]
        commands = st.tuples(
            st.sampled_from(headers), st.lists(st.sampled_from(PARAMETERS), max_size=3)
        )

        @given(st.lists(commands, min_size=30, max_size=30), st.text(max_size=30))
        def survive(sequence, noise):
            for (role, header), parameters in sequence:
                rig.send(role, f"{header} {','.join(parameters)}")
                rig.after(0.01)
            rig.send("cycler", noise)
            assert ",EMU" in rig.send("cycler", "*RST;*IDN?")

        survive()


def _shortest(command):
    pattern = command.spellings.pattern
    while (shorter := re.sub(r"\(\?:[^()]*\)\?", "", pattern)) != pattern:
        pattern = shorter
    return pattern.replace("\\", "")


@pytest.mark.parametrize("model", sorted(CYCLERS.keys() - {"ebc-a20", "ebc-a40l", "neware"}))
def test_every_scpi_cycler_starts_off_and_says_that_it_is_emulated(desk, model):
    rig = desk(model)
    for role in CYCLERS[model]:
        assert rig.ask("*IDN?", role).split(",")[2].startswith("EMU")
    assert not rig.state()["output"]
    assert rig.after(1)["current_a"] == pytest.approx(0, abs=2e-5)
