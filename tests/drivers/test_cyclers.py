import re
from dataclasses import replace

import pytest

from drivers import Envelope, InstrumentError, Measurement, OutputNotOffError
from drivers.generic import GenericScpi
from drivers.keithley import Keithley2460
from drivers.keysight import KeysightRP7900
from drivers.link import Link
from sim_backend.emulators import Fault
from station.bench.command_file import CommandFile
from tests.drivers.rigs import CYCLERS, ENVELOPE, PAIRS, connect, prepared, until, virtual_rig, wait
from tests.drivers.scripted import scripted

every_cycler = pytest.mark.parametrize("model", CYCLERS)


@every_cycler
@pytest.mark.parametrize(
    ("old_a", "new_a"), [(5, -0.5), (-0.5, 5), (-5, 1), (0, -5), (5, 0), (-5, 0.45)]
)
def test_a_step_passes_through_nothing_beyond_its_two_ends(model, old_a, new_a):
    with virtual_rig(model) as (rig, _), prepared(rig) as cycler:
        cycler.set_current(old_a)
        before = len(rig.received("cycler"))
        cycler.set_current(new_a)
        sent = rig.received("cycler")[before:]
        cycler.set_current(old_a)
        if old_a or not model.startswith("keysight"):  # which rests with its output off
            assert "?" not in sent[0], "the setpoint must go out before anything is asked"
        for command in re.split("[;\n]", "\n".join(sent)):
            rig.send("cycler", command)
            current_a = rig.state()["current_a"]
            assert min(old_a, new_a, 0) - 0.01 <= current_a <= max(old_a, new_a, 0) + 0.01
        assert current_a == pytest.approx(new_a, abs=0.01)


@pytest.mark.parametrize(
    ("model", "variants"),
    [*((model, ()) for model in (*CYCLERS, *PAIRS)), ("keysight-n6974a", ["relay"])],
)
def test_a_half_hour_rest_passes_next_to_no_charge(model, variants):
    with virtual_rig(model, variants=variants) as (rig, clock), prepared(rig) as cycler:
        cycler.set_current(-2)
        cycler.set_current(0)
        wait(clock, 1)
        assert abs(rig.state()["current_a"]) * 0.5 <= 0.00051
        reading = cycler.measure()
        assert not reading.limited
        assert reading.voltage_v == pytest.approx(rig.state()["voltage_v"], abs=0.005)


@pytest.mark.parametrize("current_a", [2e-4, 0.00105, 0.05, 0.105, 0.3, 0.53, 1.04, 4.2, 7])
@pytest.mark.parametrize("most_a", [1.05, 7])
def test_a_keithley_gives_any_current_on_a_range_that_allows_it(current_a, most_a):
    current_a = min(current_a, most_a)
    with virtual_rig() as (rig, _), connect(rig) as cycler:
        cycler.prepare(Envelope(2.5, 4.2, most_a))
        for step_a in (-most_a, current_a, 0, -current_a):
            cycler.set_current(step_a)
            assert cycler.measure().current_a == pytest.approx(step_a, rel=0.015, abs=1.2e-4)


@pytest.mark.parametrize("variants", [(), ["one_off_state"], ["two_off_states"]])
@pytest.mark.parametrize("opened", [prepared, connect])
def test_a_keithley_left_sourcing_current_does_not_drain_the_cell_once_off(variants, opened):
    with virtual_rig(variants=variants) as (rig, _), opened(rig) as cycler:
        rig.inject(Fault("output_left_on"))
        cycler.output_off()
        assert rig.state()["current_a"] == 0


def test_an_n6974a_switches_off_without_draining_the_cell():
    with virtual_rig("keysight-n6974a") as (rig, clock), connect(rig) as cycler:
        rig.send("cycler", "VOLT 4.2;:CURR:LIM 1;LIM:NEG -0.026;:OUTP ON;:CURR:LIM:NEG MIN")
        wait(clock, 1)
        rig.insert_cell("fresh")
        cycler.output_off()
        wait(clock, 1)
        assert rig.state()["min_current_a"] == pytest.approx(-0.026)


@pytest.mark.parametrize(
    ("model", "variant", "words"),
    [
        ("ngu201", "clamps", "does not take `VOLT:SENS EXT`. It is taken to use its sense leads"),
        ("ngu201", "no_limit_queries", "does not tell its limits"),
        ("keysight-rp7900", "no_integration_time", "does not take `SENS:SWE:NPLC 1`"),
        ("supply-load", "no_latch_command", "off at the panel"),
        ("supply-load-rigol", "no_limit_queries", "taken to go to 5 A"),
    ],
)
def test_what_a_unit_lacks_is_done_without_and_said(model, variant, words):
    with virtual_rig(model, variants=[variant]) as (rig, _), prepared(rig) as cycler:
        assert words in " ".join(cycler.fallbacks)


def test_every_command_that_is_not_taken_is_named_at_once():
    with virtual_rig() as (rig, _), connect(rig) as cycler:
        for match in ("RSEN ON", "VOLT:RANG 7"):
            rig.inject(Fault("ignored_command", match=match))
        with pytest.raises(InstrumentError, match=r"RANG 7` is not in force.*RSEN ON` is not"):
            cycler.prepare(ENVELOPE)


@every_cycler
def test_a_discharge_ends_in_a_hold_at_the_lower_limit(model):
    with virtual_rig(model, soc=0.002) as (rig, clock), prepared(rig) as cycler:
        cycler.hold_voltage(2.5, 0.5)
        assert cycler.measure().limited
        for _ in range(600):
            wait(clock, 2)
            if not (reading := cycler.measure()).limited:
                break
        assert reading.voltage_v == pytest.approx(2.5, abs=0.004)
        assert not reading.limited


@every_cycler
@pytest.mark.parametrize("fault", ["missing_cell", "reversed_cell", None])
def test_the_open_circuit_voltage_drives_no_current_whatever_is_connected(model, fault):
    with virtual_rig(model) as (rig, _), prepared(rig) as cycler:
        rig.insert_cell("fresh", None)
        cell_v = rig.state()["voltage_v"]
        if fault:
            rig.inject(Fault(fault))
        voltage_v = cycler.open_circuit_voltage()
        state = rig.state()
    expected_v = {"missing_cell": 0, "reversed_cell": -cell_v, None: cell_v}[fault]
    assert voltage_v == pytest.approx(expected_v, abs=0.03)
    assert max(state["max_current_a"], -state["min_current_a"]) <= 0.0011
    assert not state["output"]


@every_cycler
def test_an_output_that_is_on_is_found_before_anything_is_changed(model):
    with virtual_rig(model) as (rig, _):
        rig.inject(Fault("output_left_on"))
        with connect(rig) as cycler:
            with pytest.raises(InstrumentError, match="already on"):
                cycler.prepare(ENVELOPE)
            assert all("?" in message for message in rig.received("cycler"))
        assert rig.state()["current_a"] == 0


@every_cycler
def test_nothing_is_driven_unprepared_or_beyond_the_instrument(model):
    with virtual_rig(model) as (rig, _), connect(rig) as cycler:
        with pytest.raises(InstrumentError, match="prepared"):
            cycler.set_current(1)
        with pytest.raises(InstrumentError, match="cannot keep a cell"):
            cycler.prepare(Envelope(2.5, 5000, 1))
        cycler.prepare(Envelope(2.5, 4.2, 1e4))
        with pytest.raises(InstrumentError, match="outside"):
            cycler.set_current(-9e3)
        assert not rig.state()["output"]


@every_cycler
@pytest.mark.parametrize("fault", ["output_drops", "power_cycle"])
def test_an_output_that_goes_off_by_itself_is_a_fault_and_then_drains_nothing(model, fault):
    with virtual_rig(model) as (rig, _), prepared(rig, timeout_s=1) as cycler:
        cycler.set_current(1)
        rig.inject(Fault(fault))
        with pytest.raises(InstrumentError):
            cycler.measure()
        cycler.output_off()
        assert rig.state()["current_a"] == 0


@every_cycler
def test_a_setpoint_that_is_ignored_switches_off(model):
    with virtual_rig(model) as (rig, _), prepared(rig) as cycler:
        cycler.set_current(1.25)
        rig.inject(Fault("ignored_command", match=" 2.75"))
        with pytest.raises(InstrumentError, match="not in force"):
            cycler.set_current(2.75)
        assert rig.state()["current_a"] == 0


@every_cycler
def test_an_output_that_will_not_go_off_says_so_loudly(model):
    with virtual_rig(model) as (rig, _), prepared(rig) as cycler:
        cycler.set_current(1)
        rig.inject(Fault("stuck_output"))
        with pytest.raises(OutputNotOffError, match="MAY STILL BE ON"):
            cycler.output_off()


def test_a_link_that_comes_back_soon_is_no_cause_for_alarm(monkeypatch):
    monkeypatch.setattr("drivers.output.OFF_PATIENCE_S", 600)
    with virtual_rig() as (rig, _), prepared(rig) as cycler:
        cycler.set_current(1)
        rig.inject(Fault("empty_reply", match="OUTP?", count=5))
        cycler.output_off()
        assert rig.received().count("OUTP?") > 5


def test_having_given_up_it_tries_once_more_and_can_recover():
    with virtual_rig() as (rig, _), prepared(rig) as cycler:
        cycler.set_current(1)
        rig.inject(Fault("stuck_output"))
        for tries_so_far in (3, 4):
            with pytest.raises(OutputNotOffError):
                cycler.output_off()
            assert rig.received().count("OUTP OFF") == tries_so_far
        rig.clear_faults()
        cycler.output_off()
        assert not rig.state()["output"]


def test_an_instrument_that_has_gone_mute_is_still_told_to_switch_off(monkeypatch):
    monkeypatch.setattr("drivers.output.OFF_PATIENCE_S", 0)
    with virtual_rig() as (rig, _), prepared(rig) as cycler:
        cycler.set_current(1)
        rig.inject(Fault("garbled_reply", match="READ?"))
        rig.inject(Fault("empty_reply", match="*IDN?", count=None))
        with pytest.raises(InstrumentError):
            cycler.measure()
        cycler._link._connection = replace(cycler._link._connection, timeout_s=0.3)
        with pytest.raises(OutputNotOffError):
            cycler.output_off()
        until(lambda: rig.state()["current_a"] == 0)


def test_ctrl_c_cannot_abandon_switching_off(monkeypatch):
    with virtual_rig() as (rig, _), prepared(rig) as cycler:
        cycler.set_current(1)

        def interrupted(*_, **__):
            monkeypatch.undo()
            raise KeyboardInterrupt

        monkeypatch.setattr(Link, "_exchange", interrupted)
        with pytest.raises(KeyboardInterrupt):
            cycler.output_off()
        assert not rig.state()["output"]


@pytest.mark.parametrize(
    ("model", "change"),
    [
        ("keithley2460", ":SENS:CURR:RSEN OFF"),
        ("keithley2460", ":OUTP:VOLT:SMOD NORM"),
        ("keysight-n6974a", "OUTP:PROT:MODE LOWZ"),
        ("ngu201", "VOLT:SENS AUTO"),
    ],
)
def test_sensing_and_the_off_state_are_verified_before_every_switching_on(model, change):
    with (
        virtual_rig(model, variants=["sense_command"] * (model == "ngu201")) as (rig, _),
        prepared(rig) as cycler,
    ):
        rig.send("cycler", change)
        with pytest.raises(InstrumentError, match="not in force"):
            cycler.set_current(1)
        assert rig.state()["max_current_a"] <= 0


def test_the_keysight_watchdog_ends_the_current_and_its_trip_is_never_restarted():
    with virtual_rig("keysight-rp7900") as (rig, clock), prepared(rig) as cycler:
        cycler.set_current(5)
        wait(clock, 6)
        assert rig.state()["current_a"] == 0
        with pytest.raises(InstrumentError, match="watchdog"):
            cycler.measure()
        cycler.output_off()
        wait(clock, 60)
        cycler.set_current(-1)
        assert cycler.measure().current_a == pytest.approx(-1, abs=0.02)


@pytest.mark.parametrize(
    ("bits", "words"),
    [(8, "over-power"), (32, "over-power"), (4096, "swings"), (32 << 16, "safety disconnect")],
)
def test_the_keysight_names_each_trip(bits, words):
    with virtual_rig("keysight-rp7900") as (rig, _), prepared(rig) as cycler:
        cycler.set_current(1)
        rig.inject(Fault("protection_trip", value=bits))
        with pytest.raises(InstrumentError, match=words):
            cycler.measure()


def test_an_n6900_reports_an_open_sense_lead_and_an_rp7900_does_not_claim_to():
    with virtual_rig("keysight-rp7900") as (rig, _), connect(rig) as cycler:
        assert not cycler.capabilities.notices_open_sense
    with virtual_rig("keysight-n6974a") as (rig, _), prepared(rig) as cycler:
        cycler.set_current(1)
        rig.inject(Fault("open_sense"))
        with pytest.raises(InstrumentError, match="sense lead is open"):
            cycler.measure()


def test_capabilities_are_the_models_own():
    with virtual_rig("keithley2450") as (rig, _), connect(rig) as cycler:
        assert cycler.capabilities.max_charge_a == 1
    with virtual_rig("keysight-n6974a") as (rig, _), connect(rig) as cycler:
        assert cycler.capabilities.max_discharge_a == pytest.approx(2.55)


def test_rear_terminals():
    with virtual_rig() as (rig, _), prepared(rig, terminals="rear"):
        assert rig.send("cycler", ":ROUT:TERM?") == "REAR"


@pytest.mark.parametrize(
    ("driver", "replies", "complaint"),
    [
        (KeysightRP7900, {}, "not a Keysight"),
        (Keithley2460, {"*IDN?": "KEITHLEY INSTRUMENTS INC.,MODEL 2400,1,C30"}, "not a Keithley"),
        (
            Keithley2460,
            {"*IDN?": "KEITHLEY INSTRUMENTS,MODEL 2461,04686198,1.7.16a", "*LANG?": "TSP"},
            "Choose SCPI",
        ),
    ],
)
def test_the_wrong_instrument_is_refused_untouched(driver, replies, complaint):
    with scripted(replies) as server:
        with pytest.raises(InstrumentError, match=complaint):
            driver(server.connection)
        assert all(message.endswith("?") for message in server.received)


def test_the_generic_driver_takes_replies_with_units():
    replies = {
        "*IDN?": "EA Elektro-Automatik, PSB 9080, 1, V2",
        "OUTP?": ["OFF", "ON"],
        "CURR?": ["1.00 A", "0.00 A", "0.00 A", "1.00 A"],
        "VOLT?": "2.50 V",
        "MEAS:VOLT?": "3.70 V",
        "MEAS:CURR?": "-1.00 A",
    }
    file = {
        **{"model": "PSB", "max_charge_a": 9, "max_discharge_a": 9, "max_voltage_v": 9},
        **{"four_wire": "built-in", "high_impedance_off": "built-in"},
        "voltage": {"set": "VOLT {value}", "query": "VOLT?"},
        "current_limit": {"set": "CURR {value}", "query": "CURR?"},
    }
    options = {"commands": CommandFile.model_validate(file).model_dump()}
    with scripted(replies) as server:
        cycler = GenericScpi(replace(server.connection, options=options))
        cycler.prepare(Envelope(2.5, 4.2, 1))
        cycler.set_current(-1)
        assert cycler.measure() == Measurement(-1.0, 3.7)
        cycler.close()
