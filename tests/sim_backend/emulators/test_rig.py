import socket
import threading

import pytest
from pytest import approx

from drivers import InstrumentError
from sim_backend import Ageing, SimulatedCell
from sim_backend.emulators import Fault, Rig, clear_faults, inject, insert_cell, read_state
from sim_backend.terminals import Drive
from tests.sim_backend.emulators.desk import KEITHLEY_ON, Desk, connect


def test_the_dfn_cell_behind_an_instrument_is_that_serials_cell(desk):
    rig = desk(cell="dfn", soc=0.1)
    rig.insert_cell("A-7", "lli=0.1")
    twin = SimulatedCell("A-7", Ageing(lli=0.1))
    rig.ask(KEITHLEY_ON)
    for current_a, duration_s in ((5, 70), (1, 0.003), (-2, 0.05), (-5, 20)):
        rig.ask(f":SOUR:CURR {current_a}")
        rig.clock.sleep_until(rig.clock.now() + duration_s)
        expected = twin.step(Drive(0, current_a, current_a), duration_s)
    assert rig.state()["voltage_v"] == approx(expected.voltage_v, abs=5e-5)
    assert (rig.state()["min_current_a"], rig.state()["max_current_a"]) == (-5, 5)
    assert [change[1] for change in rig.changes()[-4:]] == approx([5, 1, -2, -5])


def test_a_dfn_cell_drained_by_the_off_state_is_ruined_and_the_instrument_carries_on(desk):
    rig = desk(cell="dfn", soc=0.01)
    rig.ask(":SOUR:FUNC CURR;:SOUR:CURR:RANG 5")
    state = rig.after(3000)
    assert (state["ruined"], state["output"]) == (True, False)
    assert state["min_voltage_v"] < 1.6
    rig.ask(":OUTP:SMOD HIMP")
    assert rig.after(1)["current_a"] == 0


def test_the_control_port_swaps_cells_and_injects_faults(desk):
    rig = desk("ngu201", age="resistance_ohm=0.1")
    address = rig.control_address
    insert_cell(address, "a 1")
    inject(address, Fault("output_left_on"))
    rig.after(36)
    insert_cell(address, "A1", "resistance_ohm=0.1")
    assert read_state(address)["charge_ah"] == approx(-0.01)
    insert_cell(address, "A1", "")
    assert read_state(address)["voltage_v"] == approx(3.725)
    inject(address, Fault("missing_cell"))
    assert read_state(address)["current_a"] == 0
    clear_faults(address)
    assert read_state(address)["current_a"] == -1
    with pytest.raises(ValueError, match="lli must be"):
        insert_cell(address, "B", "lli=5")
    assert read_state(address)["serial"] == "A1"


@pytest.mark.parametrize(
    "line", [b"hello", b"[]", b'{"call": "close"}', b'{"call": "insert_cell", "serial": 1}']
)
def test_a_bad_control_request_gets_an_error(desk, line):
    host, port = desk().control_address.split(":")
    with socket.create_connection((host, int(port)), 30) as link, link.makefile("rb") as replies:
        link.sendall(line + b"\n")
        assert replies.readline().startswith(b'{"error"')


def test_a_port_that_is_no_emulators_is_an_instrument_error():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        with pytest.raises(InstrumentError, match="station emulate"):
            read_state(f"127.0.0.1:{unheard.getsockname()[1]}")


def test_closing_ends_every_thread_though_a_reply_is_pending():
    before = set(threading.enumerate())
    rig = Desk("ngu201", voltage_meter="dmm6500")
    rig.fault("late_reply", value=3600, after=1)
    with connect(rig) as exchange:
        exchange(b"*OPC?\n*OPC?")
        rig.close()
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize(
    "options",
    [{"speed": 0}, {"soc": 10}, {"voltage_meter": "ngu201"}, {"temperature_meter": "hp34401a"}],
)
def test_an_impossible_rig_is_refused(options):
    with pytest.raises(ValueError, match=r"must be|is not a"):
        Rig("ngu201", cell="circuit", **options)


def test_a_smaller_cell_is_the_same_at_the_same_c_rate(desk):
    states = []
    for capacity_ah in (5, 1.5):
        rig = desk(capacity_ah=capacity_ah)
        rig.ask(f"{KEITHLEY_ON};:SOUR:CURR {capacity_ah}")
        state = rig.after(900)
        states.append(
            (state["voltage_v"], state["temperature_c"], state["charge_ah"] / capacity_ah)
        )
    assert states[1] == approx(states[0])
    assert states[0][2] == approx(0.25)
