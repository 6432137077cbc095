import textwrap
from dataclasses import replace

import pytest

from station import InputError
from station.scripting import ScriptRun, load_script
from tests.station.stand_ins import QUICK, QUICK_YAML, FakeBench, FakeStation, Operator, result


@pytest.fixture
def prepare(tmp_path):
    (tmp_path / "quick.yaml").write_text(QUICK_YAML, encoding="utf-8")
    stations = []

    def prepare(text, *answers, channels=1, real=False, **options):
        path = tmp_path / "script.yaml"
        path.write_text(textwrap.dedent(text).lstrip() + "\nprotocol: quick.yaml", encoding="utf-8")
        station = FakeStation(FakeBench(channels, real=real), tmp_path / "archive")
        stations.append(station)
        operator = Operator(*answers)
        return (
            ScriptRun(station, load_script(path), prompter=operator, **options),
            station,
            operator,
        )

    yield prepare
    for station in stations:
        station.close()


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("- tset: A", "line 3: unknown key 'tset'. Did you mean 'test'"),
        ("- refrence", "line 3: .*Did you mean 'reference'"),
        ("- test A", "line 3: .*Did you mean 'test: A'"),
        ("- test:A", "line 3: .*Did you mean 'test: A'"),
        ("- test: [A, B]", "line 3: .*one serial"),
        ("- test: #12", "line 3: This test has no serial"),
        ("- test: AA", "line 3: .*AA"),
        ("- reference: a", "line 3: An earlier step already takes"),
        ("- test: A\n  prompt: Hi", "line 3: .*separate steps"),
        ("- test: A\n  protocol: cc", "line 3: .*replay the protocol"),
        ("- test: A\n  channel: 7", "line 4: .*no channel '7'"),
        ("- test: A\n  sim_age: lly=0.1", "line 4: .*lly"),
        ("- test: A\n  against: m50", "line 3: .*no type reference"),
        ("- test: A\n  limits: {soh_percent: {min: 0.8}}", "line 4: .*write 80"),
        ("- reference: B\n  protocol: extnded.yaml", "line 4: .*extnded"),
        ("- test: A\n  leave_at: 30", "line 4: .*0 to 1"),
        ("- test: A\n  precision: 1", "line 3: .*fixed length"),
        ("- test: A\n  cycles: -1", "line 4: .*whole number"),
        ("- capacity: A\n  against: m50", "line 3: .*capacity takes only"),
        ("- wait: 10", "line 3: .*Give a unit"),
        ("- prompt:", "line 3: .*needs its text"),
        ("- for_each: [A]", "line 3: .*steps:"),
        ("- for_each: [B, b]\n  steps: [reference]", "line 3: B is in the list twice"),
        ("- for_each: none.csv\n  steps: [test]", "line 3: .*none.csv"),
        ("- for_each: A, B\n  steps: [test]", "line 3: .*in brackets"),
        ("- for_each: [A]\n  steps:\n  - test: $serial", "line 5: .*the loop gives the serial"),
        ("- for_each: [A]\n  steps:\n  - scan", "line 5: scan cannot be inside"),
        ("on_fault: contnue", "line 3: .*Did you mean 'continue'"),
        ("reports: [out.pdf]", "line 3: .*must end in"),
        ("reports: [quick.yaml/out.html]", "line 3: Cannot write"),
        ("- for_each: tray.csv\n  steps: [test]\nreports: tray.csv", "line 5: .*would overwrite"),
    ],
)
def test_a_mistake_anywhere_is_found_first_with_its_line(prepare, tmp_path, step, message):
    (tmp_path / "tray.csv").write_text("A\n", encoding="utf-8")
    with pytest.raises(InputError, match=message):
        prepare(f"steps:\n- reference: A\n{step}")
    assert not (tmp_path / "archive").exists()


def test_every_unknown_cell_is_listed_at_once(prepare):
    with pytest.raises(InputError, match=r"(?s)X1.*\n.*X2"):
        prepare("steps:\n- for_each: [X1, X2]\n  steps: [test]")


def test_a_later_protocol_is_checked_against_the_cycler_before_any_current(prepare, monkeypatch):
    run, station, _ = prepare("steps:\n- reference: A\n- reference: B\n  protocol: cc")
    weak = property(lambda self: replace(self._capabilities, max_charge_a=3))
    monkeypatch.setattr("tests.station.stand_ins.FakeCycler.capabilities", weak)
    with pytest.raises(InputError, match=r"line 3: .*cycler allows 3 A"):
        run.execute()
    assert station.bench.driven == []


def test_serials_stay_as_typed(prepare):
    run, _, _ = prepare("""
        steps:
          - reference: 0012
          - reference: null
          - for_each: [1e5, NO, 1.10, 2026-01-01]
            steps: [reference]
    """)
    serials = [each.serial for each in run.execute() if each.succeeded]
    assert serials == ["0012", "null", "1e5", "NO", "1.10", "2026-01-01"]


def test_the_plan_counts_channels_and_changes_nothing(prepare, tmp_path):
    script = """
        steps:
          - wait: 1 h
          - for_each: [A, B, C]
            steps: [reference, test]
    """
    one, two = prepare(script)[0], prepare(script, channels=2)[0]
    assert (two.duration_s - 3600) / (one.duration_s - 3600) == pytest.approx(2 / 3)
    assert two.plan()[:2] == ["wait 1 h 00 min", "for each of A, B, C, on channels 1, 2:"]
    assert not (tmp_path / "archive").exists()


def test_prompts_scans_and_limits(prepare):
    script = """
        limits: {soh_percent: {min: 80}}
        steps:
          - scan: Which cell?
          - reference
          - prompt: Age {serial}, {not a field}.
          - test:
          - test:
            limits: {soh_percent: {min: 95}}
    """
    run, station, operator = prepare(script, "0012", "")
    station.answers["0012"] = result(90)
    assert [each.grade and each.grade.verdict for each in run.execute()] == [None, "pass", "fail"]
    assert [question.text for question in operator.asked] == [
        "Which cell?",
        "Age 0012, {not a field}.",
    ]


@pytest.mark.parametrize(
    ("steps", "channels", "allowed"),
    [
        ("[{reference: A}, {test: A}]", 1, True),
        ("[{reference: A, channel: 1}, {reference: B, channel: 2}, {test: A}]", 2, True),
        ("[{reference: A}, {reference: B}]", 1, False),
        ("[{reference: A}]", 2, False),
        ("[{reference: A, channel: 1}, {test: A, channel: 2}]", 2, False),
        ("[{for_each: scan, steps: [reference]}]", 1, False),
    ],
)
def test_an_unattended_real_script_is_refused_if_it_needs_a_swap(prepare, steps, channels, allowed):
    options = {"channels": channels, "real": True, "assume_yes": True, "attended": False}
    if allowed:
        run, _, operator = prepare(f"steps: {steps}", **options)
        assert all(each.succeeded for each in run.execute()) and operator.asked == []
    else:
        with pytest.raises(InputError, match="never assumes"):
            prepare(f"steps: {steps}", **options)


def test_resume_does_what_is_left_and_no_finished_cells_prompts(prepare):
    script = """
        steps:
          - prompt: Begin
          - for_each: [A, B, C]
            steps:
              - prompt: Wipe {serial}
              - reference
              - test
              - prompt: Shelve {serial}
    """
    run, station, _ = prepare(script, assume_yes=True)
    station.bench.faults["B"] = 1
    first = run.execute()
    assert [each.outcome for each in first] == [*["completed"] * 2, "fault", *["skipped"] * 3]
    notes = station.archive.sessions.get(run.session.id).steps.values()
    assert [note["serial"] for note in notes if note["run_id"] is None] == ["B", "C", "C"]
    with pytest.raises(InputError, match="--resume"):
        prepare(script)
    run, station, operator = prepare(script, *[""] * 9, resume=True)
    second = run.execute()
    assert all(each.succeeded for each in second) and second[:2] == first[:2]
    assert [serial for _, serial in station.bench.driven] == ["B", "B", "C", "C"]
    assert [question.text for question in operator.asked] == [
        f"{verb} {serial}" for serial in "BC" for verb in ("Wipe", "Shelve")
    ]
    assert station.archive.sessions.get(run.session.id).finished_at is not None


def test_resume_counts_the_finished_cells_before_it_runs_any(prepare):
    script = "on_fault: continue\nsteps:\n  - for_each: [A, B, C]\n    steps: [reference, test]"
    run, station, _ = prepare(script)
    station.bench.faults["A"] = 1
    run.execute()
    told = []
    run, station, _ = prepare(script, resume=True, on_run=told.append)
    assert [each.serial for each in run.execute()] == list("AABBCC")
    assert [each.serial for each in told] == list("BBCCAA")
    assert [serial for _, serial in station.bench.driven] == ["A", "A"]


def test_a_test_in_a_script_replays_a_reference_from_the_archive(prepare, tmp_path):
    longer = QUICK.model_copy(update={"name": "longer", "steps": QUICK.steps * 2})
    with FakeStation(FakeBench(), tmp_path / "archive") as station:
        station.reference("A", protocol=longer)
    assert prepare("steps: [test: A]")[0].execute()[0].protocol == "longer"


def test_a_misread_scan_is_refused_without_its_prompts_and_waits(prepare):
    script = "steps:\n- for_each: scan\n  steps: [prompt: Clamp it, wait: 1 h, test]"
    run, _, operator = prepare(script, "NOBODY", "done")
    assert [each.outcome for each in run.execute()] == ["refused"]
    assert [question.kind for question in operator.asked] == ["scan", "scan"]


def test_a_test_goes_to_its_references_channel_unless_that_would_idle_others(prepare):
    homes = {"A": "2", "B": "2", "C": "1", "D": "1", "E": "2", "F": "2"}
    steps = "".join(f"\n- {{reference: {cell}, channel: {home}}}" for cell, home in homes.items())
    prepare(f"steps:{steps}", channels=2)[0].execute()
    loop = "steps:\n- for_each: [{}]\n  steps: [test]"
    runs = prepare(loop.format("A, B, C, D"), channels=2)[0].execute()
    assert [run.channel for run in runs] == ["2", "2", "1", "1"]
    runs = prepare(loop.format("E, F"), channels=2)[0].execute()
    assert [run.channel for run in runs] == ["2", "1"]
    assert prepare("steps: [test: A]", channels=2)[0].execute()[0].channel == "2"


def test_a_resume_remembers_the_age_and_the_lot_and_settles_a_capacity(prepare):
    script = """
        limits: {soh_percent: {min: 80}}
        leave_at: 0.1
        steps:
          - for_each: [A, B]
            steps: [capacity]
    """
    run, station, operator = prepare(script, sim_age="lli=0.25", lot="L1")
    station.bench.faults["B"] = 1
    run.execute()
    assert sum("protocol capacity: 2.5 to 4.2 V" in line for line in operator.told) == 1
    runs = prepare(script, resume=True)[0].execute()
    assert [(each.lot, each.grade.verdict) for each in runs] == [("L1", "fail")] * 2
    assert runs[1].measured_capacity_ah == pytest.approx(3.75, rel=0.01)
    assert runs[1].left_at_soc == pytest.approx(0.1, abs=0.01)


def test_a_loop_s_table_gives_each_cell_its_labels(prepare, tmp_path):
    (tmp_path / "cells.csv").write_text("serial,cycles,lot\nA,200,45C\nB,,\n", encoding="utf-8")
    text = "lot: Usual\nsteps:\n- for_each: cells.csv\n  steps: [{reference: , cycles: 0}, test]"
    runs = prepare(text)[0].execute()
    expected = [("45C", 0), ("45C", 200), ("Usual", 0), ("Usual", None)]
    assert [(run.lot, run.cycles) for run in runs] == expected
    (tmp_path / "cells.csv").write_text("serial,cycles\nC,many\n", encoding="utf-8")
    with pytest.raises(InputError, match="line 2: cycles is 'many'"):
        prepare(text)
