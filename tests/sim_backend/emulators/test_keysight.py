import pytest
from pytest import approx

from tests.sim_backend.emulators.desk import connect

CHARGE = "FUNC CURR;:VOLT:LIM 4.2;:CURR 2;:OUTP ON"
WATCHDOG = "OUTP:PROT:WDOG:DEL 3;:OUTP:PROT:WDOG ON"


@pytest.fixture
def supply(desk):
    rig = desk("keysight-rp7900")
    rig.ask(CHARGE)
    return rig


def test_a_fetch_belongs_to_the_last_acquisition(supply):
    assert supply.send("cycler", "FETC:CURR?") is None
    assert supply.numbers("*CLS;:MEAS:VOLT?;:CURR 0;:FETC:CURR?") == approx([3.8, 2], abs=0.01)


def test_the_watchdog_trips_on_time_and_clearing_it_restarts_the_current(supply):
    supply.ask(WATCHDOG)
    for _ in range(3):
        assert supply.after(2)["output"]
        supply.ask("*OPC?")
    state = supply.after(100)
    assert (state["output"], state["charge_ah"]) == (False, approx(2 * 9 / 3600))
    assert supply.ask("OUTP?;:STAT:QUES:COND?;:STAT:OPER:COND?") == "1;+2048;+0"
    supply.ask("OUTP:PROT:CLE")
    assert supply.state()["current_a"] == 2


def test_the_watchdog_counts_the_hosts_seconds(desk):
    rig = desk("keysight-rp7900", speed=50)
    rig.ask(f"{CHARGE};:{WATCHDOG}")
    assert (rig.after(149)["output"], rig.after(2)["output"]) == (True, False)


def test_a_change_of_priority_switches_off_and_resets_the_output(supply):
    supply.ask("OUTP:PROT:MODE HIGHZ;:FUNC VOLT;:CURR 3")
    assert supply.ask("OUTP?;:OUTP:PROT:MODE?;:CURR?") == "0;LOWZ;+0.000000E+00"
    assert supply.error("VOLT:LIM 4") == 315


def test_a_level_reads_back_stale_in_the_same_message(supply):
    assert supply.numbers("CURR 1;:CURR?") + supply.numbers("CURR?") == [2, 1]


def test_a_voltage_limit_below_the_cell_sinks_until_it_trips(supply):
    supply.ask("VOLT:LIM 1")
    state = supply.after(1)
    assert (state["output"], state["min_current_a"]) == (False, -10)


def test_under_voltage_cuts_off_after_its_delay(supply):
    supply.ask("CURR -5;:VOLT:PROT:LOW 3.7;LOW:DEL 36;STAT ON")
    assert supply.after(500)["charge_ah"] == approx(-0.05, abs=1e-3)
    assert supply.ask("STAT:QUES2:COND?;EVEN?;EVEN?") == "+64;+64;+0"


def test_over_voltage_trips_at_its_own_time_though_nobody_looks(supply):
    supply.ask("VOLT:PROT 3.9")
    assert supply.after(5000)["max_voltage_v"] == approx(3.9, abs=1e-3)
    assert supply.ask("STAT:QUES:COND?") == "+1"


@pytest.mark.parametrize(
    ("kind", "status", "current_a"), [("open_sense", "+0", 2), ("reversed_cell", "+64", 0)]
)
def test_wiring_faults_show_in_the_status(supply, kind, status, current_a):
    supply.fault(kind)
    assert (supply.ask("STAT:QUES:COND?"), supply.state()["current_a"]) == (status, current_a)


def test_a_bad_command_glues_a_partial_reply_to_the_next_on_that_connection_only(supply):
    with connect(supply) as first, connect(supply) as second:
        first(b"FUNC?;:BAD?", reply=False)
        assert first(b"OUTP?") == b"CURR1\n"
        assert second(b"SYST:ERR?") == b'+0,"No error"\n'
        assert first(b"SYST:ERR?").startswith(b"-113")


def test_a_list_runs_and_returns_to_the_fixed_level(supply):
    supply.ask("CURR 0;:LIST:CURR 5,-1;DWEL 36;COUN 2;:CURR:MODE LIST;:INIT:TRAN;*TRG")
    state = supply.after(500)
    assert (state["charge_ah"], state["current_a"]) == approx((0.08, 0), abs=1e-6)


@pytest.mark.parametrize(("mode", "least_a"), [("LOWZ", -2.5), ("HIGHZ", 0)])
def test_an_n6974a_sinks_a_tenth_and_pulls_down_when_it_trips(desk, mode, least_a):
    rig = desk("keysight-n6974a")
    rig.ask(f"{CHARGE};:OUTP:PROT:MODE {mode};:{WATCHDOG}")
    assert (rig.error("CURR -5"), rig.error("VOLT:PROT:LOW 3")) == (-222, -113)
    state = rig.after(10)
    assert (state["current_a"], state["min_current_a"]) == (0, least_a)


def test_an_n6974a_answers_as_a_real_one_did(desk):
    """The replies are from the record of a real unit in MytraAI/mytest."""
    rig = desk("keysight-n6974a")
    assert rig.ask("CURR:LIM? MIN;LIM? MAX;LIM?") == "+2.600000E-02;+2.550000E+01;+2.550000E-01"
    assert rig.ask("CURR:LIM:NEG? MAX") == "-2.600000E-02"
    assert (rig.error("CURR:LIM 0"), rig.error("CURR:LIM:NEG 0")) == (-222, -222)
    rig.fault("open_sense")
    assert rig.ask("STAT:QUES:COND?;:STAT:QUES2:COND?;:STAT:OPER:COND?") == "+8192;+0;+4"
