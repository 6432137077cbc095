"""`station serve` as a process, driving an emulated cycler."""

import signal
import socket
import subprocess
import sys

import httpx
import pytest
import yaml

from sim_backend.emulators import Rig
from station.archive import Archive
from station.cli import main
from tests.station.stand_ins import until


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_switches_the_output_off_and_keeps_the_run(tmp_path, number):
    with Rig("keithley2460", cell="circuit") as rig:
        (tmp_path / "bench.yaml").write_text(yaml.safe_dump(rig.bench_channel()), encoding="utf-8")
        options = ["--bench", "bench.yaml", "--archive", "archive", "--port", "0"]
        with subprocess.Popen(
            [sys.executable, "-m", "station", "serve", *options],
            cwd=tmp_path,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            try:
                url = process.stdout.readline().strip()
                assert url.startswith("http://127.0.0.1:")
                with httpx.Client(base_url=url, trust_env=False, timeout=60) as http:
                    form = {"serial": "A-1", "kind": "reference", "channel": "1"}
                    http.post("api/start", json=form).raise_for_status()
                until(lambda: rig.state()["current_a"] < -1)
                process.send_signal(number)
                said = process.communicate(timeout=60)[1]
            finally:
                process.kill()
        assert not rig.state()["output"]
    assert process.returncode == 130
    assert "A-1: reference stopped" in said and "Traceback" not in said
    with Archive(tmp_path / "archive") as archive:
        (run,) = archive.history("A-1")
    assert (run.outcome, run.output_confirmed_off) == ("stopped", True)
    assert run.sample_count > 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "choose another --port"),
        (["--token", "short"], "16 to 200"),
        (["--scripts", "missing"], "not a folder"),
        (["--limits", "missing.yaml"], "missing.yaml"),
        (["--protocol", "defualt"], "Did you mean"),
        (["--against", "Lot 7"], "Lot 7"),
        (["--learned", "missing.yaml"], "missing.yaml"),
        (["--leave-at", "30"], "0 to 1"),
    ],
)
def test_it_refuses_to_start_with_a_cause(tmp_path, monkeypatch, capsys, options, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bench.yaml").write_text("cycler: {driver: simulated}", encoding="utf-8")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        place = ["--bench", "bench.yaml", "--archive", "a", "--port", str(taken.getsockname()[1])]
        assert main(["serve", *place, *options]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "a").exists()
