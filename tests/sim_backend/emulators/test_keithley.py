import pytest
from pytest import approx

from tests.sim_backend.emulators.desk import KEITHLEY_ON

SAMPLE = ':READ? "defbuffer1", SOURce, READing, SOURSTATus, STATus'
CYCLING = (
    ':OUTP:SMOD HIMP;:SOUR:FUNC VOLT;:SOUR:VOLT 2.5;:SOUR:VOLT:ILIM 5;:SENS:FUNC "CURR";'
    ":SENS:CURR:RSEN ON;:OUTP ON"
)


@pytest.fixture
def smu(desk):
    rig = desk()
    rig.ask(KEITHLEY_ON)
    return rig


def test_a_healthy_reading_looks_like_a_real_one(smu):
    smu.ask(":SOUR:CURR -5")
    started_s = smu.clock.now()
    assert smu.numbers(SAMPLE) == approx([-5, 3.625, 200, 264], abs=5e-3)
    assert smu.clock.now() - started_s == approx(0.0826, abs=0.002)
    assert smu.ask(':FORM:ASC:PREC 16;:FETC? "defbuffer1", REL') == "0.000000000000000E+00"
    assert smu.ask(":SYST:ERR?") == '0,"No error;0;0 0"'


@pytest.mark.parametrize(("state", "current_a"), [("NORM", -0.5), ("ZERO", -2), ("HIMP", 0)])
def test_off_drains_the_cell_unless_the_relay_opens(smu, state, current_a):
    smu.ask(f":SOUR:CURR 2;:OUTP:SMOD {state};:OUTP OFF")
    assert (smu.state()["output"], smu.state()["current_a"]) == (False, current_a)


def test_the_off_state_is_kept_per_function_and_lost_on_reset(smu):
    smu.ask(":OUTP:VOLT:SMOD NORM;:SOUR:VOLT:ILIM 5;:OUTP OFF")
    assert smu.numbers(":READ?") == approx([0], abs=1e-3)
    smu.ask(":SOUR:FUNC VOLT")
    assert smu.state()["current_a"] == -0.5
    assert smu.ask("*RST;:OUTP:CURR:SMOD?") == "NORM"


def test_nothing_stops_a_discharge_in_current_mode(smu):
    smu.ask(":SOUR:CURR -5")
    assert smu.after(1850)["voltage_v"] < 2


@pytest.mark.parametrize("limit", [":SOUR:CURR:VLIM 3", ":SOUR:VOLT:PROT PROT2"])
def test_a_limit_below_the_cell_draws_all_that_it_can(smu, limit):
    smu.ask(limit)
    assert smu.state()["current_a"] == approx(-7.35)
    assert smu.ask(":SOUR:CURR:VLIM:TRIP?") == "1"


def test_a_voltage_source_in_current_limit_keeps_the_cell_in_its_window(desk):
    rig = desk()
    rig.ask(CYCLING)
    assert rig.numbers(SAMPLE)[1:3] == approx([-5, 232], abs=5e-3)
    state = rig.after(5000)
    assert (state["output"], state["min_voltage_v"]) == (True, approx(2.5))
    assert state["charge_ah"] == approx(-2.5, abs=0.01)
    assert rig.ask(":SOUR:VOLT:ILIM:TRIP?") == "0"


def test_an_open_sense_lead_turns_that_discharge_into_a_charge(desk):
    rig = desk()
    rig.ask(CYCLING)
    rig.fault("open_sense")
    assert rig.numbers(SAMPLE)[:2] == approx([0, 5], abs=5e-3)


def test_two_wires_add_the_leads_and_changing_them_switches_off(smu):
    assert smu.ask(":SENS:VOLT:RSEN OFF;:OUTP?") == "0"
    assert smu.numbers(":SOUR:CURR 5;:OUTP ON;:READ?") == approx([3.975], abs=2e-3)


def test_ranges_overflow_refuse_and_silently_cut_the_limit(smu):
    assert smu.ask(":SENS:VOLT:RANG 2;:READ?") == "9.900000E+37"
    assert smu.error(":SOUR:CURR 6") == -222
    assert smu.error(":SOUR:CURR:VLIM 20") == -222
    assert smu.ask(":SENS:VOLT:RANG 10;:SOUR:CURR:VLIM 10;RANG 7;VLIM?") == "7.35"
    assert smu.error(":SENS:CURR:RANG 5;:SOUR:VOLT:ILIM 0.001") == -222


def test_without_readback_the_setpoint_stands_in_for_the_current(smu):
    smu.fault("missing_cell")
    assert smu.numbers(f":SOUR:CURR 2;:SOUR:CURR:READ:BACK OFF;{SAMPLE}")[:2] == approx(
        [2, 4.5], 1e-3
    )


def test_the_2450_stops_at_one_ampere(desk):
    rig = desk("keithley2450")
    assert (rig.error(":SOUR:CURR 1.05"), rig.error(":SOUR:CURR 1.1")) == (0, -222)


def test_another_language_needs_a_reboot(smu):
    assert smu.ask("*LANG TSP;*LANG?") == "SCPI"
    smu.fault("power_cycle")
    assert (smu.send("cycler", "*LANG?"), smu.send("cycler", ":OUTP?")) == ("TSP", None)


def test_buffers_keep_the_latest_readings_and_use_up_memory(smu):
    smu.ask(':TRAC:MAKE "ring", 10;:SENS:COUN 25;:TRAC:TRIG "ring"')
    times_s = smu.numbers(':TRAC:DATA? 1, 10, "ring", REL')
    assert times_s == approx([0.0816 * n for n in range(15, 25)])
    assert [smu.error(f':TRAC:MAKE "b{n}", 2e6') for n in range(3)] == [0, 0, -225]
    assert smu.ask(':TRAC:CLE "ring";ACT? "ring"') == "0"


def test_a_range_moves_the_limit_as_on_a_real_2460(desk):
    """The first line is from BAMresearch/ophyd-electrochemistry, on firmware 1.7.16a."""
    rig = desk()
    assert rig.ask(":SOUR:VOLT:ILIM?;:SENS:CURR:RANG 0.005;RANG?;:SOUR:VOLT:ILIM?") == (
        "0.000105;0.01;0.00106"
    )
    assert rig.ask(":SENS:CURR:RANG 5;:SOUR:VOLT:ILIM?") == "0.53"
    assert rig.ask(":SENS:CURR:RANG 0.1;:SOUR:VOLT:ILIM?") == "0.105"


@pytest.mark.parametrize(
    ("variants", "code", "limit_a"),
    [((), -222, 0.53), (["clamps"], 0, 0.53), (["old_firmware"], 0, 0.008)],
)
def test_a_limit_under_the_floor_of_its_range(desk, variants, code, limit_a):
    rig = desk(variants=variants)
    assert rig.error(":SENS:CURR:RANG 5;:SOUR:VOLT:ILIM 0.008") == code
    assert rig.numbers(":SOUR:VOLT:ILIM?") == [limit_a]
