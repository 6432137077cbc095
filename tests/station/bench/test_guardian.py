import os
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from drivers import Connection, OutputNotOffError
from drivers.guardian import process
from drivers.guardian.client import Guardian
from drivers.keithley import Keithley2460
from drivers.locks import address_key, holding
from sim_backend.emulators import Fault, Rig
from station.bench import load_bench
from station.errors import InputError
from station.model import load_cell_type
from tests.drivers.rigs import CYCLERS, prepared, until, write_bench


@pytest.fixture(autouse=True)
def log_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))


@contextmanager
def driving(bench_path):
    command = [sys.executable, Path(__file__).with_name("station_process.py"), bench_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as station:
        try:
            assert station.stdout.readline().strip() == b"driving"
            yield station
        finally:
            station.kill()


@pytest.mark.parametrize("speed", [1, 20])
def test_no_cycler_passes_current_five_seconds_after_the_station_is_killed(tmp_path, speed):
    with ExitStack() as stack:
        rigs = [stack.enter_context(Rig(model, cell="circuit", speed=speed)) for model in CYCLERS]
        for rig in rigs:
            rig.inject(Fault("one_client"))
        station = stack.enter_context(driving(write_bench(tmp_path, *rigs, clock_rate=speed)))
        assert [rig.state()["current_a"] for rig in rigs] == pytest.approx([2] * 3, abs=0.01)
        if sys.platform == "win32":
            station.kill()
        else:
            os.killpg(station.pid, signal.SIGKILL)
        assert until(lambda: all(rig.state()["current_a"] == 0 for rig in rigs)) < 5
        until(lambda: not any(rig.state()["output"] for rig in rigs))


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
def test_the_guardian_switches_off_both_a_supply_and_a_load(tmp_path):
    with (
        Rig("supply-load-rigol", cell="circuit") as rig,
        driving(write_bench(tmp_path, rig)) as station,
    ):
        station.send_signal(signal.SIGSTOP)
        rig.inject(Fault("output_left_on", value=-0.5))
        assert rig.state()["current_a"] == 1.5
        station.kill()
        until(lambda: not rig.state()["output"])


def test_a_held_instrument_is_refused_untouched_and_is_free_once_its_station_dies(
    tmp_path, monkeypatch
):
    cell = load_cell_type(None)
    with Rig("keithley2460", cell="circuit") as rig:
        path = write_bench(tmp_path, rig)
        respelt = tmp_path / "respelt.yaml"
        respelt.write_text(path.read_text().replace("TCPIP::127.0.0.1", "tcpip0::localhost"))
        with driving(path):
            monkeypatch.setattr("station.bench.instruments.LOCK_WAIT_S", 0)
            with pytest.raises(InputError, match="in use by another station"):
                load_bench(respelt).open_channel(None, serial="B", cell=cell).__enter__()
            assert (rig.state()["serial"], rig.state()["output"]) == ("1", True)
        monkeypatch.setattr("station.bench.instruments.LOCK_WAIT_S", 60)
        with load_bench(respelt).open_channel(None, serial="B", cell=cell):
            assert rig.state()["serial"] == "b"
        assert rig.state()["current_a"] == 0


def test_the_guardian_leaves_a_new_station_alone_and_logs_what_it_could_not_do(monkeypatch):
    monkeypatch.setattr(process, "KEEP_TRYING_S", 0.3)
    logged = []
    monkeypatch.setattr(process, "_log", logged.append)
    with Rig("keithley2460", cell="circuit") as rig, prepared(rig) as cycler:
        resource = rig.resource("cycler")
        charge = process.WatchedCycler(
            Keithley2460, Connection(resource, timeout_s=30), cycler.identity
        )
        cycler.set_current(1)
        with holding(address_key(resource), resource, 0):
            charge.rescue()
        assert rig.state()["output"]
        rig.inject(Fault("other_unit"))
        charge.rescue()
        assert rig.state()["output"]
        rig.clear_faults()
        charge.rescue()
        assert not rig.state()["output"]
    assert [line.split()[0] for line in logged] == ["COULD", "COULD", "Switched"]


def test_the_guardian_goes_on_trying_where_the_station_failed_and_is_restarted_if_it_ends():
    guardian = Guardian()
    with Rig("keithley2460", cell="circuit") as rig, prepared(rig) as cycler:
        watch = ("keithley2460", Connection(rig.resource("cycler"), timeout_s=30), cycler)
        with guardian.watching("cyclers", *watch):
            first = guardian._process
        first.stdin.write(b"not an order\n")
        assert first.stdout.read() == b""
        with pytest.raises(OutputNotOffError), guardian.watching("cyclers", *watch):
            cycler.set_current(1)
            rig.inject(Fault("stuck_output"))
        rig.clear_faults()
        until(lambda: not rig.state()["output"])
        guardian._process.communicate()
