import secrets
import sys

import pytest
import yaml

from drivers import InstrumentError
from sim_backend import CircuitCell
from sim_backend.emulators import Fault
from station.bench import load_bench, simulated_bench
from station.errors import InputError
from station.model import load_cell_type
from tests.drivers.rigs import ENVELOPE, virtual_rig, write_bench
from tests.drivers.scripted import scripted

CELL = load_cell_type(None)
OTHER_CELL = CELL.model_copy(update={"name": "Other", "negative": CELL.positive})


def enter(bench, name=None, **request):
    with bench.open_channel(name, **{"serial": "A", "cell": CELL} | request) as channel:
        return channel


def real_bench(folder, server, **keys):
    path = folder / f"{secrets.token_hex(4)}.yaml"
    cycler = {"driver": "ngu201", "resource": server.connection.resource, "timeout_s": 30}
    path.write_text(yaml.safe_dump({"cycler": cycler, **keys}))
    return load_bench(path)


@pytest.fixture
def made(monkeypatch):
    """The serials of the simulated cells made, which are quick ones."""
    serials = []

    def quick_cell(serial, ageing, **_):
        serials.append(serial)
        return CircuitCell(serial, ageing)

    monkeypatch.setattr("sim_backend.SimulatedCell", quick_cell)
    return serials


def test_case_and_spaces_do_not_change_the_simulated_cell(made):
    for serial in ("ab-1", " AB-1 "):
        assert enter(simulated_bench(), serial=serial).simulated
    assert made[0] == made[1]


def test_a_channel_serves_one_cell_at_a_time(made):
    bench = simulated_bench(2)
    with bench.open_channel("1", serial="A", cell=CELL):
        with pytest.raises(InputError, match="Channel 1 is in use"):
            enter(bench, "1")
        assert enter(bench, "2").name == "2"
    assert enter(bench, "1").name == "1"


def test_what_the_simulator_cannot_simulate_is_refused(made):
    with pytest.raises(InputError, match="simulated age 'lli=much'"):
        enter(simulated_bench(), sim_age="lli=much")
    gentler = CELL.limits.model_copy(update={"max_charge_a": 1.0})
    assert enter(simulated_bench(), cell=CELL.model_copy(update={"limits": gentler})).simulated


def test_an_emulated_channel_gets_its_cell_and_is_left_off(tmp_path):
    with virtual_rig(voltage_meter="dmm6500", temperature_meter="keysight-34461a") as (rig, _):
        bench = load_bench(write_bench(tmp_path, rig))
        with pytest.raises(KeyError), bench.open_channel(None, serial="X1", cell=CELL) as channel:
            channel.cycler.prepare(ENVELOPE)
            channel.cycler.set_current(1)
            assert channel.temperature_meter.read() == pytest.approx(25, abs=0.5)
            assert channel.voltage_meter.read() == pytest.approx(rig.state()["voltage_v"], abs=0.01)
            raise KeyError
        assert (rig.state()["serial"], rig.state()["output"]) == ("x1", False)
        with pytest.raises(InputError, match="hold an LG M50"):
            enter(bench, cell=OTHER_CELL)


def test_a_cycler_left_on_is_switched_off_even_if_a_meter_fails(tmp_path):
    with virtual_rig(voltage_meter="dmm6500") as (rig, _):
        rig.inject(Fault("output_left_on"))
        rig.inject(Fault("wrong_language", target="voltage_meter"))
        with pytest.raises(InstrumentError, match="command set"):
            enter(load_bench(write_bench(tmp_path, rig)))
        assert rig.state()["current_a"] == 0


@pytest.mark.parametrize(("dead", "left_on_a"), [("supply", -1), ("load", 1)])
def test_a_unit_left_on_is_switched_off_even_if_the_other_is_silent(tmp_path, dead, left_on_a):
    with virtual_rig("supply-load-rigol") as (rig, _):
        rig.inject(Fault("output_left_on", value=left_on_a))
        rig.inject(Fault("stall", target=dead))
        path = write_bench(tmp_path, rig)
        bench = yaml.safe_load(path.read_text())
        bench["channels"]["1"][dead]["timeout_s"] = 0.2
        path.write_text(yaml.safe_dump(bench))
        with pytest.raises(InstrumentError, match="no answer"):
            enter(load_bench(path))
        assert rig.state()["current_a"] == 0


def test_a_supply_and_a_load_are_each_recorded_and_locked(tmp_path, monkeypatch):
    monkeypatch.setattr("station.bench.instruments.LOCK_WAIT_S", 0)
    with virtual_rig("supply-load-rigol") as (rig, _), virtual_rig("supply-load-rigol") as (two, _):
        bench = load_bench(write_bench(tmp_path, rig))
        with bench.open_channel(None, serial="A", cell=CELL) as held:
            assert held.identities["supply"].model == "DP811A"
            assert held.identities["load"].model == "DL3021"
            for role in ("supply", "load"):
                shared = two.bench_channel() | {role: rig.bench_channel()[role]}
                (tmp_path / "other.yaml").write_text(yaml.safe_dump(shared))
                with pytest.raises(InputError, match="is in use"):
                    enter(load_bench(tmp_path / "other.yaml"))


def test_an_emulator_is_not_taken_for_hardware_nor_hardware_for_an_emulator(tmp_path):
    with scripted({"*IDN?": ["R&S GmbH,NGU201,EMU1,3", "R&S GmbH,NGU201,000,3"]}) as server:
        with pytest.raises(InputError, match="Leave it out"):
            enter(real_bench(tmp_path, server), sim_age="lli=0.1")
        with pytest.raises(InputError, match="is an emulator"):
            enter(real_bench(tmp_path, server))
        with pytest.raises(InputError, match="is a real"):
            enter(real_bench(tmp_path, server, emulator_control="127.0.0.1:1", clock_rate=50))
        assert server.received == ["*IDN?"] * 2


def test_one_instrument_at_two_addresses_is_one_lock(tmp_path, monkeypatch):
    monkeypatch.setattr("station.bench.instruments.LOCK_WAIT_S", 0)
    replies = {"*IDN?": f"R&S GmbH,NGU201,{secrets.token_hex()},3", "OUTP?": "0"}
    with scripted(replies) as first, scripted(replies) as second:
        with real_bench(tmp_path, first).open_channel(None, serial="A", cell=CELL):
            with pytest.raises(InputError, match=r"NGU201 .* is in use"):
                enter(real_bench(tmp_path, second))
            assert second.received == ["*IDN?"]
        assert "OUTP OFF" in first.received


def test_another_package_adds_a_driver_by_entry_point(tmp_path, monkeypatch):
    (tmp_path / "acme-1.dist-info").mkdir()
    (tmp_path / "acme-1.dist-info" / "METADATA").write_text("Name: acme\nVersion: 1\n")
    (tmp_path / "acme-1.dist-info" / "entry_points.txt").write_text(
        "[soh_station.meters]\nacme = acme_driver:Meter\nbroken = acme_driver:Absent\n"
    )
    (tmp_path / "acme_driver.py").write_text(
        "import drivers\n"
        "class Meter(drivers.Meter):\n"
        "    identity = drivers.Identity('Acme', 'T1', '0', simulated=True)\n"
        "    quantity = 'temperature'\n"
        "    def __init__(self, connection, quantity): self.given = connection.options, quantity\n"
        "    def read(self): return 21.5\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    with virtual_rig() as (rig, _):
        meter = {"driver": "acme", "resource": f"probe {tmp_path}", "options": {"input": "007"}}
        path = tmp_path / "bench.yaml"
        path.write_text(yaml.safe_dump(rig.bench_channel() | {"temperature_meter": meter}))
        assert enter(load_bench(path)).temperature_meter.given == ({"input": "007"}, "temperature")
        path.write_text(path.read_text().replace("driver: acme", "driver: broken"))
        with pytest.raises(InputError, match="cannot be loaded"):
            load_bench(path)
    del sys.modules["acme_driver"]
