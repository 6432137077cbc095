"""The whole product on the DFN cell with the real estimator: the demo, the examples and files."""

import json
import runpy
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

from station import estimate
from station.bench import simulated_truth
from station.cli import demo, main
from station.files import read_serials, write_bdf
from tests.station.stand_ins import FakeBench, FakeStation, result

AGEING = "lli=0.1,lam_n=0.08,lam_p=0.05,resistance_ohm=0.006"


@pytest.fixture
def station(tmp_path, monkeypatch, capsys, request):
    """Runs a command with --json in a copy of examples/, and gives its lines."""
    shutil.copytree(request.config.rootpath / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path / "examples")
    (tmp_path / "bench.yaml").write_text("cycler: {driver: simulated}", encoding="utf-8")
    monkeypatch.setenv("STATION_BENCH", str(tmp_path / "bench.yaml"))
    monkeypatch.setenv("STATION_ARCHIVE", str(tmp_path / "archive"))

    def run(*args, status=0):
        assert main([*map(str, args), "--json"]) == status, capsys.readouterr().err
        return [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    return run


def test_the_demo_is_right_and_leaves_the_users_bench_and_archive_alone(
    station, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(demo, "_reference_and_test", cache(demo._reference_and_test))
    (tmp_path / "bench.yaml").write_text("not a bench", encoding="utf-8")
    (line,) = station("demo")
    assert line["soh_percent"]["value"] == pytest.approx(line["truth"]["soh_percent"], abs=3)
    assert 600 < line["first_result_s"] <= line["duration_s"] < 11 * 60
    assert main(["demo"]) == 0
    shown = capsys.readouterr().out
    assert all(word in shown for word in ("Simulated", "Truth", "LLI", "LAM", "stoichiometry"))
    assert Path("station-demo.png").read_bytes().startswith(b"\x89PNG")
    assert not (tmp_path / "archive").exists()


@pytest.mark.parametrize("simulated_station", [2], indirect=True)
def test_the_fixture_the_worker_and_files_agree(simulated_station, station):
    runs = [simulated_station.reference("A"), simulated_station.test("A", sim_age=AGEING)]
    runs.append(simulated_station.reference("B"))
    soh = runs[1].result.soh_percent
    assert soh.value == pytest.approx(simulated_truth("A", AGEING)["soh_percent"], abs=3)
    for name, run in zip(("new.csv", "aged.csv", "other.csv"), runs, strict=True):
        write_bdf(simulated_station.archive.trace(run.run_id), Path(name))

    aged, same = station("estimate", "--reference", "new.csv", "aged.csv", "new.csv")
    assert aged["soh_percent"]["value"] == pytest.approx(soh.value, abs=1)
    assert aged["file"] == "aged.csv"
    assert same["soh_percent"]["value"] == pytest.approx(100, abs=1)
    pooled = estimate(["new.csv", "other.csv"], "aged.csv").soh_percent
    assert pooled.high - pooled.low > aged["soh_percent"]["high"] - aged["soh_percent"]["low"]
    (line,) = station("estimate", "--reference", "new.csv", "--reference", "other.csv", "aged.csv")
    assert line["soh_percent"]["value"] == pytest.approx(pooled.value)
    station("estimate", "--reference", "new.csv", "--reference", "new.csv", "aged.csv", status=2)

    code = (
        "import sys, station.cli; station.cli.main(['estimate', '--reference', 'new.csv', "
        "'aged.csv', '--json']); print(*sys.modules)"
    )
    modules = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not modules & {"pybamm", "sqlalchemy", "matplotlib", "pyvisa", "sim_backend"}


def test_the_ageing_study(station):
    new, *tests, measured = station("run", "ageing-study.yaml")
    assert [line["grade"]["verdict"] for line in tests] == ["pass", "pass", "fail"]
    assert new["is_reference"] and new["doubts"] == [] and measured["grade"]["verdict"] == "fail"
    truth = simulated_truth("STUDY-1", "lli=0.25,lam_n=0.18,lam_p=0.12,resistance_ohm=0.012")
    assert measured["measured_capacity_ah"] == pytest.approx(truth["capacity_ah"], rel=0.02)
    assert measured["measured_soh_percent"] == pytest.approx(truth["soh_percent"], abs=1)
    assert all(line["first_result_s"] <= line["duration_s"] for line in tests)
    assert "STUDY-1" in Path("reports/study.html").read_text(encoding="utf-8")


def test_the_trays(station, monkeypatch, tmp_path):
    answers = dict.fromkeys(read_serials(Path("tray.csv")), result(95))
    monkeypatch.setattr(
        "station.api.Station",
        lambda _, archive, **options: FakeStation(
            FakeBench(2), archive, answers=answers, **options
        ),
    )
    references = station("run", "incoming-references.yaml", "--yes")
    assert {line["serial"] for line in references} >= {"T-001", "0012", "1e5", "NO"}
    tests = station("run", "aged-tray.yaml", "--sim-age", "lli=0.05")
    assert [line["grade"]["bin"] for line in tests] == ["A"] * 8
    (tmp_path / "scans").write_text("0012\n1e5\ndone\n", encoding="utf-8")
    with (tmp_path / "scans").open(encoding="utf-8") as scans:
        monkeypatch.setattr("sys.stdin", scans)
        assert {line["serial"] for line in station("run", "scanned-tray.yaml")} == {"0012", "1e5"}
    assert len(list(Path("reports").iterdir())) == 4
    assert (
        "learn from the capacity checks" in station("run", "used-tray.yaml", "--dry-run")[0]["plan"]
    )


def test_the_python_session(station, capsys):
    runpy.run_path("session.py")
    first, second = capsys.readouterr().out.splitlines()
    assert first.endswith("pass") and second.endswith("fail")
