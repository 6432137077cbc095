import json
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from sim_backend.emulators import Fault, Rig
from station.bench import load_bench
from station.bench.findings import Finding
from station.bench.recording import FINDING, HEADING, replay
from station.cli import main
from tests.drivers.rigs import CYCLERS, PAIRS, write_bench

RECORDINGS = Path(__file__).parent / "recordings"
METERS = {"voltage_meter": "keysight-34461a", "temperature_meter": "dmm6500"}


@pytest.fixture
def rig_of():
    with ExitStack() as stack:
        yield lambda model="keithley2460", **options: stack.enter_context(
            Rig(model, **{"cell": "circuit", "soc": 0.5, "speed": 10, "seed": 1} | options)
        )


@pytest.fixture
def doctor(tmp_path, capsys):
    """The exit status, and the messages by status. A busy machine is not held against a bench."""
    slow = tmp_path / "slow.yaml"
    slow.write_text("sample_period_s: 10\nsteps: [{c_rate: 1, duration_s: 600}]\n")

    def doctor(path, *more):
        status = main(["doctor", "--bench", str(path), "--protocol", str(slow), "--json", *more])
        found = {"ok": [], "warning": [], "problem": [], "skipped": []}
        for line in map(json.loads, capsys.readouterr().out.splitlines()):
            found[line["status"]].append(f"{line['instrument']} {line['check']}: {line['message']}")
        return status, found

    return doctor


@pytest.mark.parametrize("model", [*CYCLERS, *PAIRS])
def test_a_sound_bench_is_ready(tmp_path, rig_of, doctor, model):
    rig = rig_of(model, **METERS)
    status, found = doctor(write_bench(tmp_path, rig, clock_rate=10))
    assert (status, found["problem"], found["skipped"]) == (0, [], [])
    assert "as does the meter" in found["ok"][-1]
    tried = {line.partition(":")[0].removeprefix("cycler ") for line in found["ok"]}
    assert tried >= {"charge", "discharge", "charge to a voltage", "discharge to a voltage", "rest"}
    state = rig.state()
    assert not state["output"]
    assert (state["min_current_a"], state["max_current_a"]) == pytest.approx((-0.5, 0.5), abs=0.01)


def test_a_mode_that_fails_hides_neither_the_others_nor_their_problems(tmp_path, rig_of, doctor):
    rig = rig_of("supply-load", variants=["no_floor"])
    rig.inject(Fault("open_sense", target="supply"))
    status, found = doctor(write_bench(tmp_path, rig, clock_rate=10))
    assert (status, [line.partition(":")[0] for line in found["problem"]]) == (
        4,
        ["load floor", "supply sensing"],
    )
    assert "cycler wiring" in found["ok"][-1]


def test_a_cell_at_its_limit_is_not_pushed_further(tmp_path, rig_of, doctor):
    rig = rig_of(soc=1.0)
    status, found = doctor(write_bench(tmp_path, rig, clock_rate=10))
    assert (status, found["skipped"][0][:14]) == (0, "cycler charge:")
    assert rig.state()["max_voltage_v"] < 4.201


@pytest.mark.parametrize(
    ("model", "warned"), [("keysight-rp7900", True), ("keysight-n6974a", False)]
)
def test_a_cycler_that_cannot_notice_an_open_sense_lead_asks_for_a_meter(
    tmp_path, rig_of, doctor, model, warned
):
    _, found = doctor(write_bench(tmp_path, rig_of(model), clock_rate=10), "--no-pulse")
    assert any("Add a `voltage_meter`" in line for line in found["warning"]) == warned


@pytest.mark.parametrize(
    ("model", "fault"),
    [("supply-load", None), ("ngu201", Fault("garbled_reply", match="READ?", after=25))],
)
def test_a_recording_replays_with_the_instruments_gone(tmp_path, doctor, capsys, model, fault):
    path = tmp_path / "first contact.txt"
    with Rig(model, cell="circuit", soc=0.5, speed=50, **METERS) as rig:
        if fault:
            rig.inject(fault)
        status, _ = doctor(write_bench(tmp_path, rig, clock_rate=50), "--record", str(path))
    assert status == (4 if fault else 0)
    assert str(tmp_path) not in path.read_text()
    assert [findings for _, findings in replay(path)] == [recorded_findings(path)]
    path.write_text(path.read_text().replace("> SENS:VOLT:DC:RANG 10", "> SENS:VOLT:DC:RANG 100"))
    assert main(["doctor", "--replay", str(path), "--json"]) == 4
    assert "RANG 100 where the driver now sends" in capsys.readouterr().out


@pytest.mark.parametrize("path", sorted(RECORDINGS.glob("*.txt")), ids=lambda path: path.stem)
def test_each_kept_recording_still_replays(path):
    found = [finding for _, findings in replay(path) for finding in findings]
    assert [(each.check, each.status) for each in found] == [
        (each.check, each.status) for each in recorded_findings(path)
    ]


def recorded_findings(path):
    """Without those about the computer and its timing, which a replay does not judge."""
    lines = (
        line for line in path.read_text(encoding="utf-8").splitlines() if line.startswith(FINDING)
    )
    found = (Finding(**json.loads(line.removeprefix(FINDING))) for line in lines)
    return [each for each in found if each.check not in ("sample rate", "sleep")]


def test_what_is_not_a_recording_is_neither_replaced_nor_replayed(tmp_path, rig_of, capsys):
    bench = write_bench(tmp_path, rig_of())
    text, damaged = bench.read_text(), tmp_path / "damaged.txt"
    damaged.write_text(HEADING + '{"pulse": true}\n')
    for arguments, words in (
        (["--bench", bench, "--record", bench], "is not a recording"),
        (["--bench", bench, "--record", tmp_path / "absent" / "r.txt"], "absent"),
        (["--replay", bench], "is not a recording"),
        (["--replay", damaged], "is damaged"),
        (["--replay", tmp_path / "none.txt"], "Cannot read"),
        (["--replay", damaged, "--bench", bench], "--replay alone"),
    ):
        assert main(["doctor", *map(str, arguments)]) == 2
        assert words in capsys.readouterr().err
    assert bench.read_text() == text


def test_every_problem_is_reported_at_once(tmp_path, rig_of, doctor):
    first, second = rig_of("keithley2450", **METERS), rig_of("ngu201", voltage_meter="dmm6500")
    first.inject(Fault("output_left_on", value=-0.5))
    first.inject(Fault("open_lead", target="voltage_meter"))
    first.inject(Fault("wrong_language", target="temperature_meter"))
    second.inject(Fault("reversed_cell"))
    status, found = doctor(write_bench(tmp_path, first, second, clock_rate=10))
    expected = ["Choose SCPI", "output was on", "allows 1 A", "disagree", "reversed", "Connect HI"]
    assert status == 4
    assert len(found["problem"]) == len(expected)
    for words, problem in zip(expected, found["problem"], strict=True):
        assert words in problem
    assert any("overheats" in warning for warning in found["warning"])
    assert not first.state()["output"]


def test_a_meter_on_another_channels_cell_is_found(tmp_path, rig_of, doctor):
    path = write_bench(tmp_path, *(rig_of(voltage_meter="dmm6500") for _ in "12"), clock_rate=10)
    bench = yaml.safe_load(path.read_text())
    one, two = bench["channels"].values()
    one["voltage_meter"], two["voltage_meter"] = two["voltage_meter"], one["voltage_meter"]
    path.write_text(yaml.safe_dump(bench))
    status, found = doctor(path, "--channel", "1")
    assert status == 4
    assert "another channel's cell" in found["problem"][0]


@pytest.mark.parametrize(
    ("fault", "status", "words"),
    [
        (Fault("weak_source"), "problem", "Check the force leads"),
        (Fault("open_sense"), "warning", "It sees a cell"),
        (Fault("spike", target="voltage_meter", value=0.1, after=5), "problem", "Twist"),
        (Fault("frozen_readings", target="voltage_meter"), "warning", "frozen"),
        (Fault("frozen_readings", target="temperature_meter"), "warning", "frozen"),
    ],
)
def test_wiring_and_noise(tmp_path, rig_of, doctor, fault, status, words):
    rig = rig_of(**METERS)
    rig.inject(fault)
    assert words in " ".join(doctor(write_bench(tmp_path, rig, clock_rate=10))[1][status])


def test_a_bench_too_slow_for_the_protocol(tmp_path, rig_of, doctor):
    rig, quick = rig_of(voltage_meter="dmm6500"), tmp_path / "quick.yaml"
    quick.write_text("sample_period_s: 0.05\nsteps: [{c_rate: 1, duration_s: 600}]\n")
    rig.inject(Fault("late_reply", target="voltage_meter", value=0.05, match="READ", count=None))
    _, found = doctor(write_bench(tmp_path, rig), "--protocol", str(quick), "--no-pulse")
    assert "sample rate" in found["problem"][-1]
    assert found["skipped"] == ["cycler wiring: No current was allowed."]
    assert rig.state()["max_current_a"] - rig.state()["min_current_a"] < 0.002


def test_init_writes_a_bench_that_loads_and_never_overwrites(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init"]) == 0
    assert load_bench("bench.yaml").simulated
    hardware = ["init", "--cycler", "keithley2460=TCPIP::127.0.0.1::5025::SOCKET"]
    hardware += ["--voltage-meter", r"hp34401a=\\.\COM12", "--temperature-meter", "dmm6500=GPIB::7"]
    assert main(hardware) == 2
    assert load_bench("bench.yaml").simulated
    assert main([*hardware, "--force"]) == 0
    instruments = load_bench("bench.yaml").instruments["1"]
    assert instruments["voltage_meter"].connection.resource == r"\\.\COM12"
    assert instruments["temperature_meter"].connection.options == {"sensor": "pt100"}


def test_init_writes_a_supply_and_a_load(tmp_path, capsys):
    path = str(tmp_path / "bench.yaml")
    assert main(["init", path, "--supply", "rigol-dp800=COM3"]) == 2
    assert "both a `supply` and a `load`" in capsys.readouterr().err
    assert (
        main(["init", path, "--supply", "rigol-dp800=COM3", "--load", "siglent-sdl1000x=COM4"]) == 0
    )
    bench = load_bench(path)
    models = [
        unit.connection.options["commands"]["model"] for unit in bench.instruments["1"].values()
    ]
    assert (models, bench.protocol) == (["DP811", "SDL10"], "as-found")


def test_init_leaves_no_address_to_be_used_by_accident(tmp_path, capsys):
    path = str(tmp_path / "bench.yaml")
    assert main(["init", path, "--cycler", "ngu210"]) == 2
    assert "Did you mean 'ngu201'" in capsys.readouterr().err
    assert main(["init", path, "--cycler", "ngu201"]) == 0
    assert main(["doctor", "--bench", path]) == 2
    assert "add `resource`" in capsys.readouterr().err
