"""The commands' output and exit statuses, on a cheap cell with a canned estimator."""

import io
import json
import math
import subprocess
import sys
from pathlib import Path

import pytest

from station.archive import Archive
from station.cli import main
from station.estimation import why_ungradable
from station.jobs.trays import Trays
from station.model import load_cell_type
from tests.station.stand_ins import QUICK_YAML, FakeBench, FakeStation, result

FIELDS = {"soh_percent", "capacity_ah", "lli_percent", "lam_n_percent", "lam_p_percent"}
FIELDS |= {"eps_s_n", "eps_s_p", "beta_n_0", "beta_p_0"}


class Terminal:
    def __init__(self, capsys):
        self.capsys, self.bench, self.answers = capsys, FakeBench(), {}

    def __call__(self, *args):
        status = main([str(arg) for arg in args])
        self.out, self.err = self.capsys.readouterr()
        return status

    def reference(self, serial, *args):
        return self("reference", serial, "--protocol", "quick.yaml", *args)

    def script(self, text, *args):
        Path("script.yaml").write_text(f"protocol: quick.yaml\n{text}", encoding="utf-8")
        return self("run", "script.yaml", *args)

    @property
    def lines(self):
        return [json.loads(line, parse_constant=pytest.fail) for line in self.out.splitlines()]


@pytest.fixture
def station(tmp_path, monkeypatch, capsys):
    terminal = Terminal(capsys)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("STATION_ARCHIVE", str(tmp_path / "archive"))
    monkeypatch.setattr("sys.stdin", io.StringIO())
    monkeypatch.setattr(
        "station.api.Station",
        lambda _, archive, **options: FakeStation(
            terminal.bench, archive, answers=terminal.answers, **options
        ),
    )
    Path("quick.yaml").write_text(QUICK_YAML, encoding="utf-8")
    return terminal


def test_json_is_alone_on_stdout_with_the_result_at_the_top_level(station):
    assert station.reference("0012", "--json") == 0
    assert station.lines[0]["is_reference"] and "Simulated bench" in station.err
    assert station("test", "0012", "--json") == 0
    (line,) = station.lines
    assert all(set(line[name]) == {"value", "low", "high"} for name in FIELDS)
    assert (line["serial"], line["reliable"]) == ("0012", True)
    (warning,) = line["warnings"]  # the quick protocol puts next to nothing back
    assert "left empty" in warning and warning in station.err and line["left_at_soc"] < 0.02
    assert station("history", "0012", "--json") == 0
    assert [(each["kind"], each["outcome"]) for each in station.lines] == [
        ("reference", "completed"),
        ("test", "completed"),
    ]
    assert station.lines[1] == line


def test_an_unreliable_result_is_status_3_and_a_failed_cell_is_status_0(station):
    Path("limits.yaml").write_text("soh_percent: {min: 80}", encoding="utf-8")
    station.reference("A")
    station.answers["A"] = result(60)
    assert station("test", "A", "--limits", "limits.yaml") == 0
    assert "FAIL" in station.out and "simulated cell" in station.out
    station.answers["A"] = result(60, math.inf, reliable=False, warnings=("It was not empty.",))
    assert station("test", "A", "--limits", "limits.yaml") == 3
    assert all(text in station.out for text in ("NOT RELIABLE", "It was not empty.", "UNGRADED"))
    assert station("history", "A", "--json") == 0
    assert station.lines[-1]["soh_percent"] == {"value": 60, "low": None, "high": None}


def test_a_fault_is_status_4_and_a_live_output_is_unmissable(station):
    station.bench.faults["A"] = 1
    assert station.reference("A", "--json") == 4
    assert station.lines[0]["outcome"] == "fault" and "The output is off" in station.err
    station.bench.stuck.add("1")
    assert station.reference("A") == 4
    assert "DANGER" in station.err and "The output is off" not in station.err


@pytest.mark.parametrize(
    "args",
    [
        ("test", "A"),
        ("history", "A"),
        ("reference", " "),
        ("reference", "A", "--protocol", "none.yaml"),
        ("run", "none.yaml"),
        ("run", "quick.yaml"),
        ("estimate", "--reference", "none.csv", "none.csv"),
        ("protocol", "show", "defualt"),
        ("type-reference", "create", "m50", "A", "B"),
        ("demo", "--plot", "none/plot.png"),
        ("demo", "--sim-age", "lli=2"),
    ],
)
def test_a_refusal_is_one_message_and_changes_nothing(station, tmp_path, args):
    assert station(*args, "--json") == 2
    assert station.out == "" and station.err.startswith("Error: ")
    assert len(station.err.splitlines()) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["quick.yaml"]


def test_a_serial_is_never_markup(station):
    serial = "[/red]:smile:[b]"
    station.reference(serial)
    for args in (("test", serial), ("history", serial)):
        assert station(*args) == 0 and serial in station.out
    assert station.script(f'steps: [test: "{serial}"]') == 0 and serial in station.out


def test_protocol_show_gives_amperes_for_the_cell_type(station):
    assert station("protocol", "show", "quick.yaml", "--json") == 0
    assert station.lines[0]["steps"] == [{"current_a": 2.5, "duration_s": 30}]
    assert station("protocol", "list") == 0 and "default" in station.out


def test_type_references(station):
    station.reference("N1"), station.reference("N2")
    assert station("type-reference", "create", "m50", "N1", "N2") == 0
    assert station("type-reference", "list", "--json") == 0
    assert station.lines[0]["serials"] == ["N1", "N2"]
    assert station("test", "USED", "--against", "m50", "--json") == 0
    assert station.lines[0]["type_reference"] == "m50"


def test_a_script_prints_a_line_a_cell_step_and_resumes_after_a_fault(station):
    script = "steps:\n- for_each: [A, B, C]\n  steps: [reference]"
    assert station.script(script, "--dry-run") == 0
    assert "for each of A, B, C" in station.out and not Path("archive").exists()
    station.bench.faults["B"] = 1
    assert station.script(script, "--json") == 4
    assert [line["outcome"] for line in station.lines] == ["completed", "fault", "skipped"]
    assert "--resume" in station.err
    assert station.script(script, "--resume") == 0
    assert station.out.count("completed") == 3
    assert [serial for _, serial in station.bench.driven] == ["A", "B", "B", "C"]


def test_prompts_take_piped_answers_and_no_answer_is_a_stop(station, monkeypatch):
    script = "steps:\n- prompt: Ready?\n- scan\n- reference"
    assert station.script(script) == 130 and station.bench.driven == []
    monkeypatch.setattr("sys.stdin", io.StringIO("\n0012\r\n"))
    assert station.script(script, "--json") == 0 and station.lines[0]["serial"] == "0012"


def test_a_summary_gives_each_warning_once_and_a_resume_says_what_was_done_before(station):
    station.answers["A"] = result(warnings=("It was warm.",))
    station.answers["B"] = result(warnings=("It was warm.", "It was noisy."))
    script = "steps:\n  - for_each: [A, B]\n    steps: [reference, test]\n"
    assert station.script(script) == 0
    assert "Warning: It was warm." in station.out
    assert "Warning for B: It was noisy." in station.out
    assert "Done before" not in station.err and "(4 of 4) B: test completed" in station.err
    assert station.script(script, "--resume") == 0
    assert station.err.count("(Done before.)") == 4


def test_a_worn_reference_is_status_3_and_can_be_accepted_later(station):
    worn = ("reference", "W", "--protocol", "adaptive", "--sim-age", "lli=0.2", "--sim-soc", "0.05")
    assert station(*worn, "--json") == 3
    (line,) = station.lines
    assert not line["is_reference"] and "looks worn" in station.err
    assert "LG M50, protocol adaptive: 2.5 to 4.2 V, up to 5 A, about" in station.err
    assert station("reference", "V", "--accept-run", line["run_id"]) == 2
    assert station("reference", "W", "--accept-run", line["run_id"]) == 0
    assert station("test", "W", "--leave-at", "0.5") == 0
    assert "W test: SOH 90.0 (88.0 to 92.0) % after" in station.err
    assert "left about 50 % charged" in station.err and "doubted" in station.out
    assert "milliohm" in station.out and "eps_s_n" not in station.out


def test_a_capacity_is_plotted_and_its_export_imports_to_the_same_figure(station):
    assert station("capacity", "A", "--plot", "none/a.png") == 2 and station.bench.driven == []
    assert station("capacity", "A", "--sim-age", "lli=0.1", "--plot", "a.png", "--json") == 0
    (line,) = station.lines
    assert line["kind"] == "capacity" and "discharged at 2.5 A" in station.err
    assert line["measured_capacity_ah"] == pytest.approx(4.5, rel=0.01)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert station("export", "trace", line["run_id"], "--out", "a.csv") == 0
    Path("limits.yaml").write_text("soh_percent: {min: 80}", encoding="utf-8")
    assert station("import", "capacity", "B", "a.csv", "--limits", "limits.yaml", "--json") == 0
    for name in ("measured_capacity_ah", "measured_energy_wh"):
        assert station.lines[0][name] == pytest.approx(line[name], rel=0.002)
    assert station.lines[0]["grade"]["verdict"] == "pass"


def test_an_unknown_serial_is_told_every_way_to_be_graded(station):
    station.reference("A")
    assert station("test", "USED-9") == 2
    assert all(way in station.err for way in ("station reference", "--against", "station learn"))


def test_the_next_command_mentions_an_interrupted_run(station):
    program = """
import os
from tests.station.stand_ins import *
station = FakeStation(FakeBench(), None)
station.bench.hold("LOST")
station.start_reference("LOST", protocol=QUICK)
until(lambda: station.bench.waiting)
os._exit(0)
"""
    subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[3], check=True)
    assert station.reference("A") == 0
    assert "of cell LOST" in station.err and "was interrupted" in station.err
    assert station("test", "A") == 0 and "interrupted" not in station.err


def test_an_imported_reference_is_judged_and_a_test_before_it_is_remarked_on(station, monkeypatch):
    monkeypatch.setattr("station.estimation.estimate", lambda *_, **__: result())
    monkeypatch.setattr("station.estimation.reference_doubts", lambda *_: ["It looks aged."])
    Path("quick.yaml").write_text(QUICK_YAML.replace("30}", "120}"), encoding="utf-8")
    for name in ("new", "aged"):
        station.reference(name, "--sim-soc", f"0.0{len(name)}", "--json")
        station("export", "trace", station.lines[0]["run_id"], "--out", f"{name}.csv")
    assert station("import", "reference", "A", "new.csv", "--date", "2025-01-10", "--json") == 0
    assert station.lines[0]["doubts"] == ["It looks aged."]
    assert station("import", "test", "A", "aged.csv", "--date", "2024-06-01", "--lot", "L") == 0
    assert station("history", "A") == 0
    assert "before its reference of 2025-01-10" in station.out and "doubted" in station.out


def test_a_type_that_cannot_be_graded_is_warned_of_before_current_flows(station):
    station.bench.faults["F"] = 1
    station.reference("F", "--cell", "Prada2013")
    why = why_ungradable(load_cell_type("Prada2013"))
    assert station.err.index(why) < station.err.index("Error")


def test_a_study_s_commands_name_slips_and_show_cycles_and_references(station):
    station.reference("U-06", "--cycles", 0)
    Path("bins.yaml").write_text("bins: {B: {soh_percent: {min: 95}}}", encoding="utf-8")
    station("test", "U-06", "--cycles", 250, "--limits", "bins.yaml")
    assert "FAIL. Not bin B: State of health" in station.out
    station("history", "U-06")
    assert "Cycles" in station.out and " 250 " in station.out
    station("export", "results", "--out", "all.json", "--references")
    assert [run["cycles"] for run in json.loads(Path("all.json").read_text("utf-8"))] == [0, 250]
    station("capacity", "U-O6", "--leave-at", 1)
    assert "Did you mean U-06?" in station.err and "left full" in station.err
    assert not list(Path().glob("*.png"))


def test_a_tray_s_cell_type_can_be_named_in_a_command(station):
    cell = load_cell_type().model_copy(update={"name": "Acme 2.0/B"})
    with Archive() as archive:
        Trays(archive, "fake", True).open("Box", cell, {"soh_percent": {"min": 80}}, operator="")
    assert station.reference("A-1", "--cell", "acme 2.0/b") == 0
    assert station.bench.cell_types == [cell]
    assert station.reference("A-2", "--cell", "Acme") == 2 and "no cell type" in station.err
