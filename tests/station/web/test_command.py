"""`station serve` as a process, driving an emulated cycler."""

import re
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import httpx
import pytest
import yaml

from sim_backend.emulators import Rig
from station.archive import Archive
from station.cli import main
from tests.station.stand_ins import QUICK_YAML, until


@contextmanager
def station_serve(folder, *more):
    """The process and its address. It is killed on leaving."""
    options = ["--bench", "bench.yaml", "--archive", "archive", "--port", "0", *more]
    with subprocess.Popen(
        [sys.executable, "-m", "station", "serve", *options],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            url = process.stdout.readline().strip()
            assert url.startswith("http://127.0.0.1:")
            yield process, url
        finally:
            process.kill()


def test_a_scanned_script_that_is_killed_asks_for_its_cell_again_and_finishes_it(tmp_path, browse):
    from playwright.sync_api import expect

    (tmp_path / "quick.protocol").write_text(QUICK_YAML, encoding="utf-8")
    (tmp_path / "tray.yaml").write_text(
        "protocol: quick.protocol\nsteps:\n  - for_each: scan\n    steps: [reference]\n", "utf-8"
    )
    with Rig("keithley2460", cell="circuit", soc=0.03, speed=60) as rig:
        bench = rig.bench_channel() | {"clock_rate": 60}
        (tmp_path / "bench.yaml").write_text(yaml.safe_dump(bench), encoding="utf-8")
        with station_serve(tmp_path, "--scripts", ".") as (_, url):
            browser = browse(
                SimpleNamespace(url=url), path="#scripts", ready="#script-plans button"
            )
            browser.page.get_by_role("button", name="Start", exact=True).click()
            expect(browser("#question")).to_contain_text("Channel 1 is free")
            browser.scan("B-101")
            until(lambda: rig.state()["current_a"] < -1)
        browser.page.close()
        until(lambda: not rig.state()["output"])

        with station_serve(tmp_path, "--scripts", ".") as (_, url):
            browser = browse(SimpleNamespace(url=url))
            expect(browser.tile(1)).to_contain_text(re.compile("B-101.*Interrupted"))
            browser.page.get_by_role("button", name="Resume").click()
            expect(browser("#question")).to_contain_text("Put cell B-101 on channel 1")
            browser.scan("B-202")
            expect(browser("#question")).to_contain_text("That is B-202, not B-101")
            browser.wait()
            browser.scan("B-101")
            browser.choose("No more cells")
            expect(browser("#session-line")).to_contain_text("finished: 1 step (Reference kept: 1)")
    with Archive(tmp_path / "archive") as archive:
        assert [run.outcome for run in archive.history("B-101")] == ["interrupted", "completed"]
        assert not archive.knows("B-202")


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_switches_the_output_off_and_keeps_the_run(tmp_path, number):
    with Rig("keithley2460", cell="circuit") as rig:
        (tmp_path / "bench.yaml").write_text(yaml.safe_dump(rig.bench_channel()), encoding="utf-8")
        with station_serve(tmp_path) as (process, url):
            with httpx.Client(base_url=url, trust_env=False, timeout=60) as http:
                form = {"serial": "A-1", "kind": "reference", "channel": "1"}
                http.post("api/start", json=form).raise_for_status()
            until(lambda: rig.state()["current_a"] < -1)
            process.send_signal(number)
            said = process.communicate(timeout=60)[1]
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
