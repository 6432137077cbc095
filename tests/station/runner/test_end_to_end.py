"""The real command, in its own process, against emulators that tell what the cell sees."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest

from drivers.ngu import NGU201
from protocols import Protocol
from sim_backend.emulators import Fault, Rig
from station import Station
from station.archive import Archive
from tests.drivers.rigs import until, write_bench

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="these send POSIX signals")


def emulated(model, **options):
    return Rig(model, cell="circuit", number=os.getpid(), **options)


@contextmanager
def reference_under_way(rig, folder, stderr=subprocess.PIPE, **bench):
    bench_file = write_bench(folder, rig, **bench)
    command = ["reference", "A-1", "--json", "--bench", bench_file, "--archive", folder / "runs"]
    with subprocess.Popen(
        [sys.executable, "-m", "station", *command],
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
    ) as process:
        try:
            until(lambda: rig.state()["charge_ah"] < -1e-3 or process.poll() is not None, 120)
            assert process.poll() is None, process.communicate()
            yield process
        finally:
            process.kill()


def seconds_until_off(rig):
    return until(lambda: not rig.state()["output"] and rig.state()["current_a"] == 0)


def assert_kept(folder, outcome):
    with Archive(folder / "runs") as archive:
        (run,) = archive.history("A-1")
        assert (run.outcome, run.is_reference) == (outcome, False)
        assert archive.trace(run.id).current_a[-1] == pytest.approx(-2.5, abs=0.05)
    return run


@pytest.mark.parametrize(
    ("model", "names"),
    [
        ("keysight-rp7900", "SIGTERM"),
        ("ngu201", "SIGINT"),
        ("keithley2460", "SIGINT SIGINT SIGINT SIGTERM"),
        ("ngu201", "SIGHUP"),
    ],
)
def test_a_signal_switches_off_within_5_s_and_keeps_the_run(model, names, tmp_path):
    with emulated(model) as rig, reference_under_way(rig, tmp_path) as process:
        for name in names.split():
            process.send_signal(getattr(signal, name))
            time.sleep(0.03)  # so that they are not merged, and land at different stages
        assert seconds_until_off(rig) < 5
        output, errors = process.communicate(timeout=60)
    assert process.returncode == 130, errors
    assert json.loads(output)["outcome"] == "stopped"
    assert assert_kept(tmp_path, "stopped").output_confirmed_off


def test_a_killed_station_is_switched_off_and_its_run_kept_as_interrupted(tmp_path):
    with emulated("ngu201") as rig, reference_under_way(rig, tmp_path) as process:
        with Archive(tmp_path / "runs") as archive:
            (run,) = archive.history("A-1")
            until(lambda: rig.state()["charge_ah"] < -3e-3 and len(archive.trace(run.id)) > 3)
        process.kill()
        assert seconds_until_off(rig) < 5
    assert_kept(tmp_path, "interrupted")


def test_a_terminal_that_takes_no_output_does_not_keep_the_current_on(tmp_path):
    import termios

    controller, terminal = os.openpty()
    with emulated("ngu201") as rig, reference_under_way(rig, tmp_path, terminal) as process:
        termios.tcflow(terminal, termios.TCOOFF)  # Ctrl-S
        seen_ah = rig.state()["charge_ah"]
        until(lambda: rig.state()["charge_ah"] < seen_ah - 1e-3)
        process.terminate()
        assert seconds_until_off(rig) < 5
        with Archive(tmp_path / "runs") as archive:
            until(lambda: archive.history("A-1")[0].outcome == "stopped")
        os.close(controller)  # and then the window is closed
        os.close(terminal)
        assert process.wait(60) == 130
    assert_kept(tmp_path, "stopped")


def test_an_output_that_will_not_go_off_is_announced(tmp_path):
    with emulated("keithley2460") as rig, reference_under_way(rig, tmp_path) as process:
        rig.inject(Fault("stuck_output"))
        process.terminate()
        _, errors = process.communicate(timeout=60)
        rig.clear_faults()
        seconds_until_off(rig)  # the guardian goes on trying
    assert process.returncode == 4
    assert "THE OUTPUT MAY STILL BE ON" in errors
    assert assert_kept(tmp_path, "fault").output_confirmed_off is False


def test_a_process_that_was_frozen_ends_its_run_as_a_fault(tmp_path):
    with emulated("keithley2460") as rig, reference_under_way(rig, tmp_path) as process:
        process.send_signal(signal.SIGSTOP)
        frozen_at_s = rig.state()["time_s"]
        until(lambda: rig.state()["time_s"] > frozen_at_s + 7)
        process.send_signal(signal.SIGCONT)
        assert seconds_until_off(rig) < 5
        process.communicate(timeout=60)
    assert process.returncode == 4
    assert "suspended" in assert_kept(tmp_path, "fault").reason


def test_a_fast_emulator_waits_for_a_station_that_is_held_up(tmp_path, monkeypatch):
    monkeypatch.setattr("sim_backend.emulators.shared_clock.PATIENCE_S", 600)
    steps = [{"current_a": current_a, "duration_s": 30} for current_a in (5, 0, 3)]
    protocol = Protocol(conditioning={"rest_s": 10}, steps=steps)
    set_current = NGU201.set_current
    monkeypatch.setattr(NGU201, "set_current", lambda *call: (time.sleep(0.1), set_current(*call)))
    with emulated("ngu201", soc=0, speed=1000) as rig:
        with Station(write_bench(tmp_path, rig, clock_rate=1000), tmp_path / "runs") as station:
            trace = station.archive.trace(station.reference("A-1", protocol=protocol).run_id)
        edges_s = [time_s for time_s, _, _ in rig.changes()[-4:-1]]
    assert np.diff(edges_s) == pytest.approx([30, 30], abs=0.001)
    assert np.diff(trace.time_s).max() < 1.2
