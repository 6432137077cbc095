"""The docs keep up with the drivers and the emulators."""

import re
from pathlib import Path

import pytest

from sim_backend.emulators.faults import KINDS
from sim_backend.emulators.rig import CYCLERS, METERS, variants_of
from tests.drivers.rigs import ENVELOPE, connect, virtual_rig

ROOT = Path(__file__).parents[2]
STANDARD = {"*IDN", "*RST", "*CLS", "SYST:ERR"}


def unlisted(messages, heading):
    """The headers in these messages that the section of the evidence does not name."""
    sections = (ROOT / "drivers" / "EVIDENCE.md").read_text(encoding="utf-8").split("\n## ")
    (section,) = (text for text in sections if text.startswith(heading))
    sent = {command.split()[0].strip(":?") for text in messages for command in text.split(";")}
    assert len(sent) > 5
    return sent - STANDARD - set(re.findall(r"`([^`?]+)\??`", section))


@pytest.mark.parametrize(
    ("model", "variants", "heading"),
    [
        ("keithley2460", ["one_off_state"], "Keithley 2460"),
        ("keysight-rp7900", ["relay"], "Keysight RP7900"),
        ("ngu201", [], "Rohde"),
        ("supply-load", [], "Siglent"),
        ("supply-load-rigol", [], "Rigol"),
    ],
)
def test_every_command_of_a_cycler_has_its_evidence(model, variants, heading):
    with virtual_rig(model, variants=variants) as (rig, _):
        with connect(rig) as cycler:
            cycler.prepare(ENVELOPE)
            cycler.open_circuit_voltage()
            for current_a in (1, -1, 0):
                cycler.set_current(current_a)
                cycler.measure()
        assert not unlisted(
            [text for role in CYCLERS[model] for text in rig.received(role)], heading
        )


@pytest.mark.parametrize(
    ("model", "heading"), [("keysight-34461a", "Keysight 34461A"), ("dmm6500", "Keithley DMM6500")]
)
@pytest.mark.parametrize(
    ("role", "sensor"),
    [("voltage_meter", ""), ("temperature_meter", "pt100"), ("temperature_meter", "thermistor-5k")],
)
def test_every_command_of_a_meter_has_its_evidence(model, heading, role, sensor):
    with virtual_rig(**{role: model}) as (rig, _), connect(rig, role, sensor=sensor) as meter:
        meter.read()
        assert not unlisted(rig.received(role), heading)


def test_every_variant_and_fault_is_described():
    text = (ROOT / "sim_backend/emulators/README.md").read_text(encoding="utf-8")
    variants = {
        name for model in (*CYCLERS, *METERS["voltage_meter"]) for name in variants_of(model)
    }
    assert not [name for name in (*variants, *KINDS) if f"`{name}`" not in text]
