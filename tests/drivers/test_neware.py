"""Neware's step files and API, held against two published packages."""

from contextlib import closing
from xml.etree.ElementTree import fromstring

import pytest

from drivers import InstrumentError, LinkError, OutputNotOffError
from drivers.locks import InstrumentBusyError
from drivers.neware.step_file import step_file
from drivers.scheduled import Schedule, Step
from protocols import Protocol, load_protocol, shipped_names
from sim_backend.emulators import Fault, Rig
from station.cli import main
from station.files.exports.schedule import neware_file
from station.model import load_cell_type
from tests.drivers.rigs import ENVELOPE, connect, virtual_rig, wait

SHORT = Schedule([Step(0, 5), Step(-2, 10, 2.5), Step(0, 5)], 1, 2.45, 4.25, 3, 7.5)


def numbers(text):
    """Every number of a step file, by its place."""

    def walk(element, path):
        yield from ((f"{path}@{key}", value) for key, value in element.attrib.items())
        for child in element:
            yield from walk(child, f"{path}/{child.tag}")

    ignored = ("Creator", "Remark", "@date", "@Guid", "@type", "@client_version")
    found = walk(fromstring(text.split("?>")[-1].strip()), "")
    return {path: float(value) for path, value in found if not any(e in path for e in ignored)}


def test_a_step_file_is_the_one_that_aurora_unicycler_writes():
    aurora = pytest.importorskip("aurora_unicycler")
    current, voltage, rest = (
        aurora.ConstantCurrent,
        aurora.ConstantVoltage,
        aurora.OpenCircuitVoltage,
    )
    ours = Protocol(
        conditioning={"rest_s": 600, "max_hold_s": 7200, "hold_until": {"c_rate": 0.02}},
        steps=[{"c_rate": 1, "duration_s": 120}],
        cycle={
            **{"charge": {"c_rate": 0.5}, "discharge": {"c_rate": 1}, "leave_at": 0.3},
            **{"hold_until": {"c_rate": 0.05}, "max_hold_s": 3600, "rest_s": 60},
        },
    )
    method = [
        current(current_mA=-2500, until_voltage_V=2.5, until_time_s=10800),
        voltage(voltage_V=2.5, until_current_mA=-100, until_time_s=7200),
        rest(until_time_s=600),
        current(current_mA=5000, until_voltage_V=4.2, until_time_s=120),
        current(current_mA=2500, until_voltage_V=4.2, until_time_s=10800),
        voltage(voltage_V=4.2, until_current_mA=250, until_time_s=3600),
        rest(until_time_s=60),
        current(current_mA=-5000, until_voltage_V=2.5, until_time_s=5400),
        voltage(voltage_V=2.5, until_current_mA=-250, until_time_s=3600),
        current(current_mA=2500, until_voltage_V=4.2, until_time_s=2160),
    ]
    safety = aurora.SafetyParams(
        **{"min_voltage_V": 2.45, "max_voltage_V": 4.25, "delay_s": 1},
        **{"min_current_mA": -5500, "max_current_mA": 5500, "max_capacity_mAh": 7500},
    )
    theirs = aurora.CyclingProtocol(record={"time_s": 1}, safety=safety, method=method)
    expected = numbers(theirs.to_neware_xml(sample_name="cell"))
    assert numbers(neware_file(ours, load_cell_type(None), 0.5)) == pytest.approx(expected)


@pytest.mark.parametrize("name", shipped_names())
def test_every_step_of_every_shipped_protocol_has_a_time_and_every_current_a_voltage(
    name, tmp_path
):
    out = tmp_path / "steps.xml"
    assert main(["export", "protocol", name, "--format", "neware", "--out", str(out)]) == 0
    *steps, end = fromstring(out.read_bytes()).find("config/Step_Info")
    assert end.get("Step_Type") == "6" and len(steps) > len(load_protocol(name).steps)
    for step in steps:
        limits = {each.tag: float(each.get("Value")) for each in step.find("Limit/Main")}
        assert limits["Time"] > 0
        if step.get("Step_Type") != "4":
            assert 25_000 <= limits.get("Volt", limits.get("Stop_Volt")) <= 42_000
            assert 0 < limits["Curr"] <= 15_000


def test_a_name_stays_text_in_a_step_file():
    text = step_file(Schedule([Step(0, 1)], 1, 2, 4, 1, 1, '"/><Step1 µ\x00'))
    assert fromstring(text.encode()).find(".//Remark").get("Value") == '"/><Step1 ??'


def test_aurora_neware_drives_the_emulator(tmp_path):
    api = pytest.importorskip("aurora_neware.neware").NewareAPI
    (path := tmp_path / "steps.xml").write_text(step_file(SHORT))
    with (
        virtual_rig("neware") as (rig, clock),
        Rig("neware", cell="circuit", clock=clock, beside=rig),
        api("127.0.0.1", int(rig.resource().split("::")[2])) as client,
    ):
        client.neware_socket.settimeout(30)
        assert list(client.channel_map) == ["1-1-1", "1-1-2"]
        assert client.start("1-1-1", "theirs", path, tmp_path)[0]["start"] == "ok"
        wait(clock, 8)
        said = client.inquire()["1-1-1"]
        assert (said["barcode"], said["step_type"]) == ("theirs", "dc")
        assert said["current"] == pytest.approx(-2, abs=0.01)
        assert [e["status"] for e in client.getchlstatus().values()] == ["working", "finish"]
        wait(clock, 9)
        assert [each["stop"] for each in client.stop(["1-1-1", "1-1-2"])] == ["ok", "false"]
        rows = client.download("1-1-1", last_n_points=0)
        assert len(rows["seqid"]) == client.inquiredf("1-1-1")["1-1-1"]["count"] > 17
        assert [each["steptime"] for each in client.get_steps("1-1-1")] == [5000, 10000, 2000]
        assert client.get_testid("1-1-1")["1-1-1"]["test_id"] == 1
        assert client.downloadlog("1-1-1")[0]["log_code"] == 100000
        assert client.light("1-1-1")[0]["light"] == "ok"


def all_rows(cycler, clock):
    rows = []
    while cycler.ending() is None:
        wait(clock, 1)
        rows += cycler.rows()
    return rows


@pytest.mark.parametrize("variants", [(), ("late_rows", "slow_start", "no_first_row")])
def test_rows_are_timed_from_the_start_of_the_test(variants):
    with virtual_rig("neware", variants=variants) as (rig, clock), connect(rig) as cycler:
        cycler.start(SHORT, "ours")
        rows = all_rows(cycler, clock)
        assert set(range(1, 21)) <= {round(row.time_s, 3) for row in rows} and rows[-1].time_s == 20


def test_somebody_elses_test_is_refused_and_never_stopped():
    with virtual_rig("neware") as (rig, clock), connect(rig) as cycler:
        cycler.start(SHORT, "ours")
        wait(clock, 30)
        rig.inject(Fault("output_left_on"))
        with pytest.raises(InstrumentBusyError, match="busy: test 'not ours'"):
            cycler.prepare(ENVELOPE)
        cycler.output_off()
        assert rig.state()["current_a"] == -1 and "stop" not in rig.received()


@pytest.mark.parametrize("fault", ["garbled_reply", "empty_reply", "stray_reply"])
def test_a_start_whose_reply_is_spoiled_is_not_sent_again(fault):
    with virtual_rig("neware") as (rig, _), connect(rig) as cycler:
        rig.inject(Fault(fault, match="start"))
        assert cycler.start(SHORT, "ours") == 1
        assert rig.received().count("start") == 1


def test_channels_share_one_connection():
    with (
        virtual_rig("neware") as (rig, clock),
        Rig("neware", cell="circuit", clock=clock, beside=rig) as other,
        connect(rig),
        connect(other) as second,
    ):
        assert second.identity.serial == "1-1-2" and rig.received().count("connect") == 1


@pytest.mark.parametrize(
    ("options", "variants", "cause"),
    [
        ({"channels": "21-1-1"}, (), "no such channel. It has 1-1-1 to 1-1-1"),
        ({"step_folder": "no/such/folder"}, (), "cannot write step files.*`step_folder`"),
        ({"bts_folder": "D:/elsewhere"}, (), r"would not start D:\\elsewhere.*`bts_folder`"),
        ({}, ("no_discharge_hold",), "would not start .* rated for 2 A"),
    ],
)
def test_a_refusal_names_its_cause_and_no_current_flows(options, variants, cause):
    hold = Schedule([Step(-2, 10, 2.5, holds=True, follows=True)], 1, 2.45, 4.25, 3, 7.5)
    with virtual_rig("neware", variants=variants) as (rig, _):
        with pytest.raises(InstrumentError, match=cause), connect(rig, **options) as cycler:
            cycler.start(hold, "ours")
        assert rig.state()["min_current_a"] == 0


def test_a_closed_window_is_named_and_a_test_that_goes_on_is_announced():
    with virtual_rig("neware") as (rig, _), closing(connect(rig)) as cycler:
        cycler.start(SHORT, "ours")
        rig.inject(Fault("offline"))
        with pytest.raises(LinkError, match=r"Open the BTS window.*not activated"):
            cycler.rows()
        with pytest.raises(OutputNotOffError, match="Test ours keeps to its own limits"):
            cycler.output_off()
