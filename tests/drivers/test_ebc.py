"""The ZKETECH EBC. The frames in hexadecimal are from real units: see drivers/EVIDENCE.md."""

import os
import random
import sys
import threading
from contextlib import closing

import pytest

from drivers import Connection, InstrumentError, LinkError, OutputNotOffError
from drivers.ebc import Ebc
from drivers.ebc_link import Command, decode, encode
from sim_backend.emulators import Fault
from tests.drivers.rigs import connect, prepared, virtual_rig, wait

DISCHARGING = "fa 0a 00 23 10 1c 00 00 00 00 00 23 01 8c 00 00 09 82 f8"
INFORMATION = "fa 7a 00 00 35 18 00 00 00 00 01 3e 0c 7d 08 b8 09 a0 f8"
ENDED = "fa 16 00 00 34 ea 00 00 00 00 02 14 00 06 00 14 09 c5 f8"
IDLE = "fa 02 00 00 34 ea 00 00 00 00 02 14 00 06 00 14 09 d1 f8"


@pytest.mark.parametrize(
    ("command", "numbers", "captured"),
    [
        (Command.CONNECT, (0, 0, 0), "fa 05 00 00 00 00 00 00 05 f8"),
        (Command.STOP, (0, 0, 0), "fa 02 00 00 00 00 00 00 02 f8"),
        (Command.CHARGE, (100, 420, 10), "fa 21 00 64 01 b4 00 0a 0a f8"),
        (Command.CHARGE, (400, 350, 10), "fa 21 01 a0 01 6e 00 0a e5 f8"),
        (Command.DISCHARGE, (35, 250, 15), "fa 01 00 23 01 0a 00 0f 26 f8"),
    ],
)
def test_commands_are_those_that_real_units_took(command, numbers, captured):
    assert encode(command, numbers).hex(" ") == captured


def test_the_calibration_command_cannot_be_made():
    with pytest.raises(ValueError):
        encode(0x04)


@pytest.mark.parametrize(
    ("captured", "meaning"),
    [
        (DISCHARGING, (True, False, -0.35, 3.868, (35, 380, 0))),
        (INFORMATION, (False, True, 0, 12.744, None)),
        (ENDED, (False, True, 0, 12.714, (500, 6, 20))),
        (IDLE, (False, False, 0, 12.714, (500, 6, 20))),
    ],
)
def test_frames_of_real_units_are_read(captured, meaning):
    (frame,) = decode(bytes.fromhex(captured))
    said = frame.is_running, frame.has_ended, frame.current_a, frame.voltage_v, frame.echo
    assert said == meaning and (frame.model, frame.is_emulated) == (9, False)


def test_a_frame_with_a_wrong_byte_is_dropped_and_its_neighbours_are_kept():
    sound, rng = bytes.fromhex(DISCHARGING), random.Random(1)
    for _ in range(2000):
        spoiled = bytearray(sound)
        spoiled[rng.randrange(19)] ^= 1 << rng.randrange(8)
        assert decode(sound + spoiled + rng.randbytes(3) + sound) == 2 * decode(sound)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_real_units_frame_is_read_through_pyserial():
    own, clients = os.openpty()
    frame = bytes.fromhex(INFORMATION)
    answer = threading.Thread(target=lambda: os.read(own, 99) and os.write(own, frame))
    answer.start()
    with closing(Ebc(Connection(os.ttyname(clients)))) as unit:
        assert (unit.identity.model, unit.identity.simulated) == ("EBC-A20", False)
    answer.join()
    os.close(own)
    os.close(clients)


def follow(cycler, clock, seconds):
    readings = []
    for _ in range(seconds // 2):
        readings.append(cycler.measure())
        wait(clock, 1.9 - readings[-1].age_s)
    return readings


def test_another_model_is_refused_having_been_sent_nothing_but_connect():
    with virtual_rig("ebc-a20") as (rig, _):
        rig.inject(Fault("other_unit"))
        with pytest.raises(InstrumentError, match="not an EBC-A20 or EBC-A40L"):
            connect(rig)
        assert rig.received() == [encode(Command.CONNECT).hex(" ")]


def test_a_current_that_the_unit_clamps_is_stopped_at_its_first_echo():
    with virtual_rig("ebc-a20", variants=["lower_rating"]) as (rig, _), prepared(rig) as cycler:
        with pytest.raises(InstrumentError, match=r"took 2 A .* for 5 A .* past its rating"):
            cycler.set_current(5)
        assert not rig.state()["output"]


@pytest.mark.parametrize("variants", [(), ("stop_toggles",)])
@pytest.mark.parametrize("lost", [0, 1])
@pytest.mark.parametrize(("first_a", "then_a"), [(2, 1), (2, -1), (-2, -1), (-2, 0), (0, 1)])
def test_a_command_that_is_lost_is_sent_again(variants, lost, first_a, then_a):
    with virtual_rig("ebc-a20", variants=variants) as (rig, _), prepared(rig) as cycler:
        cycler.set_current(first_a)
        rig.inject(Fault("ignored_command", after=lost))
        cycler.set_current(then_a)
        assert rig.state()["current_a"] == then_a


@pytest.mark.parametrize(
    ("fault", "cause"), [("garbled_reply", "garbled"), ("no_reply", "nothing")]
)
def test_a_link_that_stays_bad_is_named_and_the_unit_is_still_told_to_stop(fault, cause):
    with virtual_rig("ebc-a20") as (rig, clock), prepared(rig) as cycler:
        cycler.set_current(1)
        rig.inject(Fault(fault, count=None))
        with pytest.raises(LinkError, match=cause):
            follow(cycler, clock, 10)
        with pytest.raises(OutputNotOffError):
            cycler.output_off()
        assert not rig.state()["output"]


def test_a_discharge_that_is_stopped_at_the_panel_is_not_started_again():
    with virtual_rig("ebc-a20") as (rig, clock), prepared(rig) as cycler:
        cycler.hold_voltage(2.5, 2)
        rig.inject(Fault("output_drops"))
        with pytest.raises(InstrumentError, match="went off by itself"):
            follow(cycler, clock, 10)


@pytest.mark.parametrize("variants", [(), ("change_keeps_time",)])
def test_a_discharge_lasts_while_it_is_watched_and_ends_minutes_after_a_dead_host(variants):
    with virtual_rig("ebc-a20", variants=variants) as (rig, clock):
        with prepared(rig) as cycler:
            cycler.set_current(-1)
            assert max(each.current_a for each in follow(cycler, clock, 300)) < -0.97
        wait(clock, 3600)
        assert not rig.state()["output"] and rig.state()["charge_ah"] > -(300 + 8 * 60) / 3600


def test_a_dead_host_leaves_a_charge_to_fill_the_cell_and_end():
    with virtual_rig("ebc-a20", soc=0.8) as (rig, clock):
        with prepared(rig) as cycler:
            cycler.set_current(2.5)
        wait(clock, 2 * 3600)
        assert not rig.state()["output"]
        assert rig.state()["max_voltage_v"] == pytest.approx(4.2, abs=0.001)
