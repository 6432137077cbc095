import json
import socket
import subprocess
import sys
import time

import pytest
import yaml

from station.bench import load_bench
from station.cli import main

STATION = "import sys; from station.cli import main; sys.exit(main())"


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.parametrize("channels", [1, 2])
def test_the_bench_file_reaches_the_emulator_and_the_state_file_follows_the_cell(
    tmp_path, channels
):
    bench, state = tmp_path / "bench.yaml", tmp_path / "state.json"
    command = [sys.executable, "-c", STATION, "emulate", "keysight-rp7900", "--cell-model=circuit"]
    command += [f"--write-bench={bench}", f"--state={state}", f"--channels={channels}"]
    command += ["--speed=20", "--voltage-meter=dmm6500", "--temperature-meter=keysight-34461a"]

    def seen():
        return json.loads(state.read_text(encoding="utf-8"))

    with subprocess.Popen(command) as emulator:
        try:
            wait_for(bench.exists)
            assert len(load_bench(bench).channel_names) == channels
            written = yaml.safe_load(bench.read_text(encoding="utf-8"))
            assert written["clock_rate"] == 20
            assert (seen()["output"], seen()["voltage_v"]) == (False, pytest.approx(3.3))
            first = written.get("channels", {"1": written})["1"]
            _, host, port, _ = first["cycler"]["resource"].split("::")
            with socket.create_connection((host, int(port))) as link:
                link.sendall(b"FUNC CURR;:VOLT:LIM 4.2;:CURR -1;:OUTP ON\n")
                wait_for(lambda: seen()["current_a"] == -1)
                link.sendall(b"OUTP:PROT:WDOG:DEL 1;:OUTP:PROT:WDOG ON\n")
            wait_for(lambda: not seen()["output"])
            assert seen()["charge_ah"] < -20 / 3600
        finally:
            emulator.terminate()
    assert emulator.returncode == 0 or sys.platform == "win32"


def test_a_fault_given_on_the_command_line_reaches_the_station(tmp_path, capsys):
    bench = tmp_path / "bench.yaml"
    command = [sys.executable, "-c", STATION, "emulate", "ngu201", "--cell-model=circuit"]
    command += [f"--write-bench={bench}", "--fault=spike,value=-3.3,count=all"]
    with subprocess.Popen(command) as emulator:
        try:
            wait_for(bench.exists)
            assert main(["reference", "A", f"--bench={bench}", f"--archive={tmp_path}/runs"]) == 4
        finally:
            emulator.terminate()
    assert "No cell is connected" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["keithley2400"], "keithley2460"),
        (["ngu201", "--speed=nan"], "speed"),
        (["ngu201", "--speed=0.001"], "speed"),
        (["ngu201", "--fault=open_sens"], "try open_sense"),
        (["ngu201", "--fault=spike,value=0,5"], "key=value"),
        (["ngu201", "--fault=spike,count=1.5"], "whole number"),
        (["ngu201", "--fault=spike,delay_s=nan"], "finite"),
        (["ngu201", "--fault=spike,target=voltage_meter"], "there is none"),
        (["ngu201", "--variant=relay"], "use clamps"),
        (["ngu201", "--cell-capacity=nan"], "capacity must be"),
        (["ngu201", "--cell-capacity=1500"], "capacity must be"),
        (["ngu201", "--cell-capacity=1.5", "--cell-model=dfn"], "--cell-model circuit"),
        (["ngu201", "--fault=stall,target=load"], "there is none"),
        (["ngu201", "--soc=10"], "state of charge"),
        (["ngu201", "--age=lli=10"], "lli"),
        (["ngu201", "--state=bench.yaml"], "same file"),
        (["ngu201", "--state=no/state.json"], "folder"),
        (["ngu201", "--write-bench=lab.yaml"], "not written by"),
        (["ngu201", "--state=lab.yaml"], "not written by"),
    ],
)
def test_a_bad_request_is_refused_and_changes_nothing(
    tmp_path, monkeypatch, capsys, arguments, cause
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lab.yaml").write_text("name: lab-1\n")
    assert main(["emulate", "--cell-model=circuit", "--write-bench=bench.yaml", *arguments]) == 2
    assert cause in capsys.readouterr().err
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [
        ("lab.yaml", "name: lab-1\n")
    ]
