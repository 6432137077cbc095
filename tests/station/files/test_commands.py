"""`station convert`, `import` and `export`, on logs of a cycler that PyBaMM stands in for."""

import csv
import json

import numpy as np
import pytest

from protocols import load_protocol
from station.archive import Archive
from station.cli import main
from station.files import read_trace
from station.files.charges.replay import protocol_of
from station.model import load_cell_type
from station.model.from_pybamm import import_pybamm
from tests.station.files.logs import bdf_text, saved, table, toy_log


@pytest.fixture
def station(capsys):
    def run(*arguments, status=0):
        assert main([str(argument) for argument in arguments]) == status, capsys.readouterr().err
        return capsys.readouterr()

    return run


def solve(values, steps, **options):
    pybamm = import_pybamm()
    experiment = pybamm.Experiment(steps, period=options.pop("period", None))
    model = pybamm.lithium_ion.SPMe(options)
    return pybamm.Simulation(model, parameter_values=values, experiment=experiment).solve()


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """An archive of a cell that ran the exported protocol when new and when aged."""
    folder = tmp_path_factory.mktemp("lab")
    assert main(["export", "protocol", "--format", "pybamm", "--out", str(folder / "p.txt")]) == 0
    steps = (folder / "p.txt").read_text(encoding="utf-8").splitlines()
    for name, kept in (("new", 1.0), ("aged", 0.88)):
        values = import_pybamm().ParameterValues("Chen2020")
        values.update({"Lower voltage cut-off [V]": 2.0})
        for side in ("Negative", "Positive"):
            values[f"{side} electrode active material volume fraction"] *= kept
        solution = solve(values, steps, period=2)
        time_s, amperes, volts = (
            solution[key].entries for key in ("Time [s]", "Current [A]", "Voltage [V]")
        )
        text = table(
            "Time [h];Current [mA];Voltage [V]", time_s / 3600, amperes * 1e3, volts, separator=";"
        )
        saved(folder, text.replace(".", ","), f"{name}.csv")
    archive = ["--archive", str(folder / "archive"), "--instrument", "Cycler 1"]
    assert main(["import", "reference", "=A1", str(folder / "new.csv"), *archive]) == 0
    aged = str(folder / "aged.csv")
    assert main(["import", "test", "=a1", aged, *archive, "--date", "2024-05-06 12:00"]) in (0, 3)
    with Archive(folder / "archive") as opened:
        runs = {run.kind: run for run in opened.history("=A1")}
    return folder, runs["reference"], runs["test"]


def test_an_exported_protocol_comes_back_as_a_reference_and_a_test(lab):
    _, reference, test = lab
    assert reference.protocol == load_protocol("default")
    assert (reference.source, reference.is_reference, reference.simulated) == (
        "new.csv",
        True,
        False,
    )
    soh = test.result.soh_percent
    assert soh.low < 88 < soh.high
    # Both electrodes shrank alike, which 600 s read about 4 points too healthy.
    assert soh.value == pytest.approx(88, abs=4.5)
    assert f"{test.started_at:%Y-%m}" == "2024-05"


def test_a_refused_import_changes_nothing(lab, station, tmp_path):
    folder, archive = lab[0], ("--archive", lab[0] / "archive")
    other = saved(tmp_path, bdf_text(toy_log([(0, 60), (1, 600)])))
    for arguments, cause in [
        (("test", "=A1", other, "--method", "reference"), "another excitation"),
        (("test", "=A1", folder / "aged.csv"), "already has this trace"),
        (("reference", "=A1", folder / "aged.csv"), "supersede"),
        (("reference", "B", other, "--protocol", "cc"), "does not follow the protocol 'cc'"),
        (("reference", "B", other, "--time-unit", "hours"), "--time-unit must be one of"),
        (("reference", " ", other), "blank"),
    ]:
        assert cause in station("import", *arguments, *archive, status=2).err
    with Archive(folder / "archive") as opened:
        assert [cell.run_count for cell in opened.search("")] == [2]


def test_a_log_of_no_shipped_protocol_gives_its_own_steps():
    log = toy_log([(0, 60), (2, 100), (-1, 30), (0, 20), (3, 5000)])
    steps = protocol_of(log, load_cell_type()).excitation(5)
    assert steps[:3] == [(2, 100), (-1, 30), (0, 20)]
    assert steps[3:] == [(3, pytest.approx((6000 - 170) / 3, abs=1))]  # a third of the capacity


@pytest.mark.parametrize("form", ["bpx", "pybamm"])
def test_an_exported_cell_has_the_estimated_capacity_in_pybamm(lab, tmp_path, form):
    folder, _, test = lab
    out = str(tmp_path / "cell.json")
    command = ["export", "cell", "=A1", "--archive", str(folder / "archive"), "--format", form]
    assert main([*command, "--out", out]) == (0 if test.result.reliable else 3)
    loader = import_pybamm().ParameterValues
    values = (loader.create_from_bpx if form == "bpx" else loader.from_json)(out)
    solution = solve(values, ["Discharge at C/200 until 2.5 V"], **{"contact resistance": "true"})
    capacity_ah = solution["Discharge capacity [A.h]"].entries[-1]
    assert capacity_ah == pytest.approx(test.result.capacity_ah.value, rel=2e-3)


def test_an_exported_new_cell_behaves_as_the_parameter_set_it_came_from():
    from station.files.exports.aged_cell import bpx_data

    loader = import_pybamm().ParameterValues
    exported = loader.create_from_bpx_obj(bpx_data(load_cell_type(), "new", ""))
    curves = [
        solve(values.set_initial_state(0.9), ["Discharge at 1C for 30 minutes"], period=60)
        for values in (exported, loader("Chen2020"))
    ]
    assert np.abs(np.subtract(*(c["Voltage [V]"].entries for c in curves))).max() < 0.002


def test_results_and_traces_out(lab, station, tmp_path):
    folder, reference, test = lab
    archive = ("--archive", folder / "archive")
    station("export", "results", *archive, "--out", tmp_path / "r.csv")
    station("export", "results", "=a1", *archive, "--out", tmp_path / "r.json")
    with (tmp_path / "r.csv").open(encoding="utf-8-sig") as file:
        (row,) = csv.DictReader(file)
    (data,) = json.loads((tmp_path / "r.json").read_bytes())
    assert (row["serial"], data["serial"]) == ("'=A1", "=A1")
    assert (
        float(row["soh_percent_low"]) == data["soh_percent"]["low"] == test.result.soh_percent.low
    )
    station("export", "trace", reference.id, *archive, "--out", tmp_path / "t.bdf.csv")
    ours, theirs = read_trace(tmp_path / "t.bdf.csv"), read_trace(folder / "new.csv")
    assert ours.voltage_v == pytest.approx(theirs.voltage_v)
    assert "end its name" in station("export", "results", *archive, "--out", "r.xlsx", status=2).err


def test_the_step_table(station):
    rows = list(csv.DictReader(station("export", "protocol", "cc").out.splitlines()))
    keys = ("Mode", "Current / A", "End time / s", "End voltage / V", "End current / A")
    assert [[row[key] for key in keys] for row in rows] == [
        ["CC discharge", "2.5", "", "2.5", ""],
        ["CV discharge", "", "7200.0", "", "0.1"],
        ["Rest", "", "1800.0", "", ""],
        ["CC charge", "5.0", "600.0", "4.2", ""],
    ]


def test_convert_keeps_a_simulated_trace_marked_and_its_input_safe(station, tmp_path):
    log = toy_log([(0, 60), (5, 600)])
    header = "t/s,I/mA,U/V,Simulated"
    source = saved(
        tmp_path, table(header, log.time_s, log.current_a * 1e3, log.voltage_v, [1] * 660)
    )
    out = tmp_path / "out.bdf.csv"
    summary = json.loads(station("convert", source, "--out", out, "--json").out)
    assert (summary["rows"], summary["excitations"][0]["start_s"]) == (660, 60)
    assert list(summary["columns"].values()) == ["t/s", "I/mA", "U/V", None]
    imported = station("import", "reference", "S", out, "--archive", tmp_path / "a", "--json")
    assert json.loads(imported.out)["simulated"] is True
    assert "overwrite" in station("convert", source, "--out", source, status=2).err
    station("convert", saved(tmp_path, "nonsense", "bad.csv"), "--out", out, status=2)
    assert np.array_equal(read_trace(out).current_a, log.current_a)


def test_a_refused_log_does_not_stop_a_batch(lab, station, tmp_path):
    new, aged = lab[0] / "new.csv", lab[0] / "aged.csv"
    huge = saved(tmp_path, bdf_text(toy_log([(0, 60), (1, 8)])), "short.csv")
    huge.write_text("".join(huge.read_text().splitlines(keepends=True)[:8]))
    logs = [tmp_path / "absent.csv", aged, saved(tmp_path, "", "empty.csv"), huge]
    out, err = station("estimate", "--reference", new, *logs, "--json", status=2)
    lines = list(map(json.loads, out.splitlines()))
    assert [line["file"] for line in lines] == list(map(str, logs))
    assert ["refused" in line for line in lines] == [True, False, True, True]
    assert all(line["refused"] in err for line in lines if "refused" in line)
    assert "aged.csv" in station("estimate", "--reference", new, *logs, status=2).out


def test_estimate_draws_its_fit(lab, station, tmp_path):
    command = "estimate", "--reference", lab[0] / "new.csv", lab[0] / "aged.csv", "--plot"
    assert "Cannot save" in station(*command, tmp_path / "fit.doc", status=2).err
    station(*command, tmp_path / "fit.svg", "--json")
    picture = (tmp_path / "fit.svg").read_text(encoding="utf-8")
    assert "aged.csv: SOH" in picture and "Residual / mV" in picture


def test_the_neware_file_goes_straight_to_an_estimate(shared_data, station):
    path = shared_data / "cycler_exports" / "neware_m50t.ndax"
    command = ("estimate", "--reference", path, path, "--excitation", 7, "--json")
    assert "--reference-excitation NUMBER" in station(*command, status=2).err
    result = json.loads(station(*command, "--reference-excitation", 6, "--seconds", 600).out)
    assert result["soh_percent"]["value"] == pytest.approx(100, abs=5)
