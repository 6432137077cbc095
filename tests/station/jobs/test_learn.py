"""From the archive's capacity checks to tests that use what was learned."""

import json
from pathlib import Path

import pytest
import yaml

from protocols import load_protocol
from station import InputError
from station.bench import simulated_truth
from station.cli import main
from station.jobs.learn import checked_runs, gather_checks
from station.learning import Learned
from station.learning.learned_file import Point
from tests.station.stand_ins import QUICK


def test_checks_are_gathered_from_one_run_or_two_and_never_from_a_withdrawn_one(station):
    with pytest.raises(InputError, match="no simulated capacity check"):
        station.learn()
    for serial in "ABC":
        station.reference(serial, protocol=QUICK)
    station.test("A")
    station.capacity("A", sim_age="lli=0.1", leave_at=0)
    for serial, loss in (("B", 0.2), ("C", 0.3)):
        last = station.capacity(serial, check=True, sim_age=f"lli={loss}")
    where = station.archive, station.cell, True
    checks = gather_checks(station.archive, pairs := checked_runs(*where), None)
    assert [check.capacity_ah for check in checks] == pytest.approx([4.5, 4, 3.5], rel=0.01)
    assert [check.reference.source for check in checks] == [f"the reference of {s}" for s in "ABC"]
    assert checks[2].test.current_a[-1] < 0  # it ends with the discharge, not the recharge
    assert not any(check.reference for check in gather_checks(station.archive, pairs, False))
    station.archive.withdraw(last.run_id, reason="wrong cell", operator="op")
    assert [test.serial for test, _ in checked_runs(*where)] == ["A", "B"]


def aged(loss):
    return f"lli={loss},lam_n={0.7 * loss:.3f},resistance_ohm={0.04 * loss:.4f}"


def test_a_tray_with_no_references_is_checked_learned_and_graded(tmp_path, monkeypatch, capsys):
    """The real estimator, on simulated cells."""

    def run(*args, status=0):
        assert main([*map(str, args), "--json"]) == status, capsys.readouterr().err
        out, run.err = capsys.readouterr()
        return [json.loads(line) for line in out.splitlines()]

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("STATION_ARCHIVE", "archive")
    monkeypatch.setenv("STATION_BENCH", "bench.yaml")
    Path("bench.yaml").write_text("cycler: {driver: simulated}", encoding="utf-8")
    losses = {"C1": 0.04, "C2": 0.12, "C3": 0.2, "C4": 0.28}
    steps = [
        {"capacity": serial, "check": True, "leave_at": 0, "sim_age": aged(loss)}
        for serial, loss in losses.items()
    ]
    steps += ["learn", {"test": "U", "sim_age": aged(0.16)}]
    Path("tray.yaml").write_text(yaml.safe_dump({"steps": steps}), encoding="utf-8")
    *_, test = run("run", "tray.yaml")
    truth_ah = simulated_truth("U", aged(0.16))["capacity_ah"]
    assert test["capacity_ah"]["value"] == pytest.approx(truth_ah, rel=0.04)
    assert test["learned"] and test["lli_percent"] is None and test["protocol"] == "adaptive"
    assert test["duration_s"] < 2400

    (again,) = run("reestimate", "U", "--jobs", 1)
    assert again["learned"] == test["learned"]
    assert again["soh_percent"]["value"] == pytest.approx(test["soh_percent"]["value"], abs=0.2)
    run("reestimate", "U", "--jobs", 1, "--learned", "none", status=4)
    run("test", "V", "--learned", "none", status=2)
    Path("limits.yaml").write_text("lli_percent: {max: 10}", encoding="utf-8")
    run("test", "V", "--limits", "limits.yaml", status=2)
    assert "relative to a reference" in run.err

    run("learn", "--out", "learned.yaml")
    assert main(["export", "trace", test["run_id"], "--out", "u.csv"]) == 0
    capsys.readouterr()
    (imported,) = run("import", "test", "V", "u.csv", "--learned", "learned.yaml", "--archive", "b")
    assert imported["soh_percent"]["value"] == pytest.approx(test["soh_percent"]["value"], abs=1)
    run("test", "V", "--learned", "learned.yaml", "--cell", "Prada2013", status=2)
    assert "another cell type" in run.err


def test_a_test_with_a_reference_uses_only_a_file_that_suits_it(station):
    def learned(name, **fields):
        fields = {"has_references": True, "protocol": QUICK, "cell_name": "LG M50"} | fields
        point = Point(span_s=(0, 30), c_rate=0.5)
        checks = [{"serial": s, "soh_percent": 90, "voltages_mv": [1]} for s in "ABC"]
        return Learned(
            name=name,
            nominal_capacity_ah=5,
            window_v=(2.5, 4.2),
            points=[point],
            checks=checks,
            physics=[[1, 0], [0, 1]],
            **fields,
        )

    for each in (
        learned("older"),
        learned("suits"),
        learned("for a tray", has_references=False),
        learned("other steps", protocol=load_protocol("cc")),
        learned("other type", cell_name="Other"),
    ):
        station.archive.add_learned(each, simulated=True)
    station.archive.add_learned(learned("measured"), simulated=False)
    station.reference("A", protocol=QUICK)

    def used(serial, **options):
        found = station.dispatcher.request("test", serial, **options).baseline.learned
        return found and found.name

    assert (used("A"), used("USED")) == ("suits", "for a tray")
    assert used("A", learned="none") is used("A", method="direct") is None
    run = station.test("A")
    stored = station.archive.results(run.run_id)[-1].learned_id
    assert station.archive.learned_file(stored).name == "suits"
