import math
from pathlib import Path

import pytest

from station.bench import load_bench
from station.errors import InputError
from tests.drivers.rigs import GENERIC_FILE

LAN = "resource: 'TCPIP::127.0.0.1::5025::SOCKET'"
CYCLER = f"cycler: {{driver: keithley2460, {LAN}}}\n"
PAIR = "supply: {driver: rigol-dp800, resource: COM3}\nload: {driver: rigol-dl3000, resource: COM4}"
GENERIC = f"cycler: {{driver: generic-scpi, {LAN}, commands: source.yaml}}"


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "lab.yaml").write_text(text, encoding="utf-8")
        return load_bench(tmp_path / "lab.yaml")

    return load


def test_a_lone_channel_with_its_meters(load, tmp_path):
    (tmp_path / "cell.yaml").touch()
    bench = load(
        f"cell: cell.yaml\nwire_log: wire.log\nvisa_library: '@ivi'\n"
        f"cycler: {{driver: Keithley2461, {LAN}, terminals: Rear}}\n"
        "voltage_meter: {driver: hp34401a, resource: COM3, parity: Even, data_bits: 7}\n"
        "temperature_meter: {driver: dmm6500, resource: 'GPIB::16', sensor: PT100}\n"
    )
    assert (bench.name, bench.channel_names, bench.simulated) == ("lab", ("1",), False)
    assert (bench.clock_rate, Path(bench.cell)) == (1, tmp_path / "cell.yaml")
    connections = [unit.connection for unit in bench.instruments["1"].values()]
    assert [connection.options for connection in connections] == [
        {"terminals": "rear"},
        {"parity": "even", "data_bits": 7},
        {"sensor": "pt100"},
    ]
    assert connections[0].visa_library == "@ivi"
    assert Path(connections[0].wire_log) == tmp_path / "wire.log"


def test_simulated_channels_keep_their_names_as_typed(load):
    text = "channels:\n  01: {cycler: {driver: simulated}}\n  no: {cycler: {driver: simulated}}\n"
    bench = load(text)
    assert (bench.channel_names, bench.simulated, bench.clock_rate) == (
        ("01", "no"),
        True,
        math.inf,
    )
    assert load(text + "clock_rate: 10").new_clock().rate == 10
    with pytest.raises(InputError, match=r"several channels. Choose one of 01, no"):
        bench.channel_name(None)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("name: empty", "give either `cycler`"),
        ("supply: {driver: rigol-dp800, resource: COM3}", "both a `supply` and a `load`"),
        (CYCLER + PAIR, "either a `cycler`, or both"),
        (PAIR.replace("COM4", "COM3"), "both the supply of channel 1 and the load"),
        (PAIR.replace("rigol-dp800", "rigol-dl3000"), "no driver 'rigol-dl3000' for supplies"),
        (PAIR.replace("rigol-dl3000", "generic-load"), "add `commands`"),
        ("channels: {a: {voltage_meter: {driver: hp34401a, resource: COM3}}}", "add a `cycler`"),
        (CYCLER + "channels: {a: {cycler: {driver: simulated}}}", "give either `cycler`"),
        ("cycler: {driver: ngu210, resource: COM1}", "line 1.*Did you mean 'ngu201'"),
        ("cycler: {driver: dmm6500, resource: COM1}", "no driver 'dmm6500' for cyclers"),
        ("cycler: {driver: ngu201}", "add `resource`"),
        ("cycler: {driver: ngu201, resource: 127.0.0.1}", "not an address"),
        ("cycler: {driver: ngu201, resource: 'TCPIP::localhost::SOCKET'}", "not an address"),
        ("cycler: {driver: ngu201, resource: 'TCPIP::localhost::5025'}", "not an address"),
        (f"cycler: {{driver: ngu201, {LAN}, terminals: rear}}", "`terminals` does not apply"),
        (f"cycler: {{driver: ngu201, {LAN}, baud_rate: 9600}}", "`baud_rate` does not apply"),
        (f"cycler: {{driver: simulated, {LAN}}}", "`resource` does not apply"),
        (f"cycler: {{driver: generic-scpi, {LAN}}}", "add `commands`"),
        (GENERIC, "source.yaml"),
        (CYCLER + "clock_rate: 10", "real time"),
        (CYCLER + "wire_log: absent/wire.log", "wire log"),
        (CYCLER + "emulator_control: example.invalid:80", "as `station emulate` does"),
        (CYCLER + "temperature_meter: {driver: hp34401a, resource: COM1}", "cannot read temp"),
        (CYCLER + "temperature_meter: {driver: dmm6500, resource: COM1}", "set `sensor`"),
        (CYCLER + f"voltage_meter: {{driver: dmm6500, {LAN.lower()}}}", "is both the cycler"),
        ("cycler: {driver: simulated}\nvoltage_meter: {driver: dmm6500, resource: COM1}", "own"),
        (f"channels:\n  a:\n    {CYCLER}  b: {{cycler: {{driver: simulated}}}}", "two files"),
        ('name: "\\e[2J"\n' + CYCLER, "one line"),
    ],
)
def test_a_bad_bench_is_refused_with_its_cause(load, text, complaint):
    with pytest.raises(InputError, match=complaint):
        load(text)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("SOUR:VOLT {value}", "SOUR:VOLT", "put {value}"),
        ("SOUR:VOLT {value}", "SOUR:VOLT {value};VOLT?", "reply unread"),
        ("SOUR:VOLT {value}", "SOUR:VOLT {value}\\nOUTP ON", "one line"),
        ('"SOUR:VOLT?"', "SOUR:VOLT", "one query"),
        ("high_impedance_off: built-in", "", "high_impedance_off"),
    ],
)
def test_a_bad_command_file_is_refused_with_its_cause(load, tmp_path, old, new, complaint):
    (tmp_path / "source.yaml").write_text(GENERIC_FILE.read_text().replace(old, new))
    with pytest.raises(InputError, match=complaint):
        load(GENERIC)


def test_the_named_bench_wins_over_the_environment_and_that_over_the_configured(
    tmp_path, monkeypatch
):
    monkeypatch.delenv("STATION_BENCH", raising=False)
    configured = tmp_path / "configured.yaml"
    monkeypatch.setattr("station.bench.bench.configured_bench_path", lambda: configured)
    assert (load_bench(None).name, load_bench(None).simulated) == ("simulated", True)
    for name in ("configured", "environment", "named"):
        (tmp_path / f"{name}.yaml").write_text(CYCLER)
    assert load_bench(None).name == "configured"
    monkeypatch.setenv("STATION_BENCH", str(tmp_path / "environment.yaml"))
    assert load_bench(None).name == "environment"
    assert load_bench(tmp_path / "named.yaml").name == "named"


def test_a_bench_gives_its_protocol_charge_to_leave_and_serial_pattern(load, tmp_path):
    bench = load(CYCLER)
    assert (bench.protocol, bench.leave_at, bench.serial_pattern) == (None, None, None)
    bench.check_serial("anything")
    assert load(CYCLER + "protocol: extended").protocol == "extended"
    (tmp_path / "mine.yaml").touch()
    bench = load(CYCLER + "protocol: mine.yaml\nleave_at: 0.3\nserial_pattern: 'A-[0-9]{3}'")
    assert (Path(bench.protocol), bench.leave_at) == (tmp_path / "mine.yaml", 0.3)
    bench.check_serial("a-001")
    with pytest.raises(InputError, match="'A-0011' does not fit"):
        bench.check_serial("A-0011")
    with pytest.raises(InputError, match=r"line 2.*not a regular expression"):
        load(CYCLER + "serial_pattern: 'A-[0-9'")
    with pytest.raises(InputError, match=r"line 2.*leave_at"):
        load(CYCLER + "leave_at: 30")


@pytest.mark.parametrize("soc", [-0.1, 30, math.nan, "0.3", True])
def test_a_simulated_charge_is_from_0_to_1_and_only_for_simulated_cells(load, soc):
    with pytest.raises(InputError, match="from 0 to 1"):
        load("cycler: {driver: simulated}").check_sim_soc(soc)
    with pytest.raises(InputError, match="real instruments"):
        load(CYCLER).check_sim_soc(0.3)
