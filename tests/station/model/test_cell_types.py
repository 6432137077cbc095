"""Cell files, PyBaMM parameter sets and BPX files, as `--cell` and `cell-type` take them."""

import json
import re
from importlib.metadata import entry_points

import pytest
import yaml

from station import InputError
from station.files.exports.aged_cell import bpx_data
from station.model import load_cell_type
from station.model.balance import Balance
from station.model.catalogue import cell_type_yaml
from tests.station.model.helpers import STEPS, command, empty, our_voltage
from tests.station.model.oracle import rms_mv

CELL = load_cell_type()
TEXT = cell_type_yaml(CELL)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="cell.yaml"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return save


def edited(key, value):
    text, count = re.subn(rf"\b{key}: .*", f"{key}: {value}", TEXT, count=1)
    assert count
    return text


@pytest.mark.parametrize("name", ["lg-m50", "LG M50", " chen2020 "])
def test_the_default_has_several_names(name):
    assert load_cell_type(name) is CELL


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_cell_file_reads_back_as_it_was(saved, encoding):
    assert load_cell_type(saved(TEXT.replace("\n", "\r\n").encode(encoding))) == CELL


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (edited("min_voltage_v", 4.3), "min_voltage_v must be below"),
        (edited("max_voltage_v", 4200), "max_voltage_v"),
        (edited("area_m2", 1027), "Check the units"),
        (edited("lithium_ah", 0.1), "Check the units"),
        (edited("porosity", 25), "porosity"),
        (edited("rate_constant", ".nan"), "rate_constant"),
        (edited("nominal_capacity_ah", "five"), "nominal_capacity_ah"),
        (edited("format", "soh-station cell 2"), "format"),
        (TEXT.replace("max_charge_a", "max_chrage_a"), "max_charge_a"),
        (TEXT[: len(TEXT) // 2], "cell.yaml"),
        ("", "cell.yaml"),
        (bytes(range(256)), "cell.yaml"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_bad_cell_file_is_refused_with_its_cause(saved, capsys, text, cause):
    assert command(capsys, "cell-type", saved(text)).refused(cause)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("Prada2031", "Prada2013"),
        ("missing.yaml", "missing.yaml"),
        ("Chen2020_composite", "composite electrode"),
        ("Xu2019", "half cell"),
        ("Sulzer2019", "lead_acid"),
        ("MSMR_Example", "MSMR"),
    ],
)
def test_a_name_that_is_no_cell_type_is_refused_with_its_cause(capsys, name, cause):
    assert command(capsys, "cell-type", name).refused(cause)


def test_every_parameter_set_gives_a_sound_cell_file_or_a_refusal(saved):
    usable = []
    for name in entry_points(group="pybamm_parameter_sets").names:
        try:
            cell = load_cell_type(name)
        except InputError as error:
            assert name in str(error)
        else:
            assert load_cell_type(saved(cell_type_yaml(cell))) == cell
            assert all(0 < stoichiometry < 1 for stoichiometry in empty(cell))
            usable.append(name)
    assert {"Ai2020", "Ecker2015", "Marquis2019", "Mohtat2020", "Prada2013"} <= set(usable)


def test_no_parameter_set_of_the_lg_m50_may_charge_it_beyond_its_data_sheet():
    for name in ("OKane2022", "ORegan2022"):
        assert load_cell_type(name).limits.max_voltage_v == 4.2


def test_the_command_writes_a_file_to_edit_and_never_replaces_one(tmp_path, capsys):
    out = tmp_path / "lfp.yaml"
    (line,) = command(capsys, "cell-type", "prada2013", "--out", out, "--json").lines
    assert line["capacity_ah"] == pytest.approx(2.3035, abs=1e-3)
    assert "2 to 3.6 V" in command(capsys, "cell-type", out).out
    assert command(capsys, "cell-type", "--out", out).refused("exists")
    assert load_cell_type(out) == load_cell_type("Prada2013")


@pytest.fixture
def bpx():
    return bpx_data(CELL, "A BPX cell", "For a test")


@pytest.mark.parametrize(("dump", "name"), [(json.dumps, "c.json"), (yaml.safe_dump, "c.yaml")])
def test_a_bpx_file_gives_the_cell_that_it_describes(saved, bpx, dump, name):
    cell = load_cell_type(saved(dump(json.loads(json.dumps(bpx))), name))
    assert (cell.name, cell.limits.max_voltage_v) == ("A BPX cell", 4.2)
    assert Balance.new(cell).capacity_ah == pytest.approx(5.153, abs=0.005)
    gap_v = our_voltage(cell, STEPS, empty(cell)) - our_voltage(CELL, STEPS, empty(CELL))
    assert rms_mv(gap_v) < 1


def test_a_bpx_expression_is_evaluated(saved, bpx):
    bpx["Parameterisation"]["Electrolyte"]["Conductivity [S.m-1]"] = "0.5 + 0.2 * (x / 1000) ** 2"
    table = load_cell_type(saved(json.dumps(bpx))).electrolyte.conductivity_s_m
    assert table.y[table.x.index(2000)] == pytest.approx(1.3)


def test_a_bpx_cut_off_beyond_the_files_own_full_charge_is_moved_in(saved, bpx, caplog):
    bpx["Parameterisation"]["Cell"]["Upper voltage cut-off [V]"] = 4.5
    assert load_cell_type(saved(json.dumps(bpx))).limits.max_voltage_v == pytest.approx(4.2)
    assert "upper voltage limit is 4.200 V" in caplog.text


def test_optional_bpx_fields_and_a_potential_given_only_by_its_branches(saved, bpx, monkeypatch):
    monkeypatch.delattr("bpx.Function.to_python_function")  # which would run an expression
    sections = bpx["Parameterisation"]
    for key in ("Volume [m3]", "External surface area [m2]", "Reference temperature [K]"):
        del sections["Cell"][key]
    negative = sections["Negative electrode"]
    negative.pop("Entropic change coefficient [V.K-1]", None)
    curve, negative["OCP [V]"] = negative["OCP [V]"], 0
    negative["Diffusivity [m2.s-1]"] = "2e-14 * cosh(0 * x) * exp(-0.0)"
    sections["User-defined"] = {
        f"Negative electrode {way} OCP [V]": {
            "x": curve["x"][::-1],
            "y": [volts + shift_v for volts in curve["y"][::-1]],
        }
        for way, shift_v in (("lithiation", -0.03), ("delithiation", 0.03))
    }
    cell = load_cell_type(saved(json.dumps(bpx)))
    assert cell.limits.min_voltage_v == CELL.limits.min_voltage_v
    assert cell.negative.diffusivity_m2_s == 2e-14
    assert Balance.new(cell).capacity_ah == pytest.approx(5.153, abs=0.005)


@pytest.mark.parametrize(
    ("section", "key", "value", "cause"),
    [
        ("Separator", "Porosity", None, "Porosity"),
        ("Electrolyte", "Conductivity [S.m-1]", "1 +* x", "Conductivity"),
        ("Negative electrode", "OCP [V]", "exit(7) + x", "'exit(7)' is not allowed"),
        ("Negative electrode", "OCP (lithiation) [V]", "x.real", "'x.real' is not allowed"),
        ("Negative electrode", "OCP [V]", "9 ** 9 ** 9 ** 9 * x", "out of range"),
        ("Negative electrode", "OCP [V]", 0, "OCP is flat"),
        ("Separator", "Porosity", "exp(x)", "Porosity must be a number"),
        ("Negative electrode", "Particle", {}, "blended"),
        ("Negative electrode", "Diffusivity [m2.s-1]", -1e-14, "diffusivity"),
        ("Cell", "Electrode area [m2]", 1027.0, "Check the units"),
    ],
)
def test_a_bad_bpx_file_is_refused_with_its_cause(saved, bpx, capsys, section, key, value, cause):
    bpx["Parameterisation"][section][key] = value
    assert command(capsys, "cell-type", saved(json.dumps(bpx))).refused(cause)


def test_a_cut_or_aged_bpx_file_is_refused(saved, bpx, capsys):
    assert command(capsys, "cell-type", saved(json.dumps(bpx)[:-9])).refused("not JSON")
    bpx.setdefault("State", {})["Degradation"] = {"LLI": 0.1}
    assert command(capsys, "cell-type", saved(json.dumps(bpx))).refused("is a new cell")
