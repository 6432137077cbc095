"""The paper's designs, the limits on any design, and the command."""

import numpy as np
import pytest
from scipy.optimize import differential_evolution

from protocols import load_protocol
from station import InputError
from station.design import shipped
from station.design.constraints import Constraints
from station.design.criteria import CRITERIA, DesignGoal
from station.design.information import OcpInformation
from station.design.swarm import swarm
from station.estimation.paper import new_parameters
from station.model import load_cell_type
from station.model.catalogue import cell_type_yaml
from station.model.from_pybamm import import_pybamm
from station.model.ocp import ocp_curve
from tests.station.model.helpers import command, empty
from tests.station.model.oracle import pybamm_voltage

CELL = load_cell_type()
SMALL = {"particles": 30, "iterations": 25}
QUICK = ("--criterion", "D", "--steps", 2)


def limited(**limits):
    return CELL.model_copy(update={"limits": CELL.limits.model_copy(update=limits)})


def test_sensitivities_are_the_finite_differences_of_the_ocp_model():
    information, c_rates = OcpInformation(CELL, 600, 4), np.array([1, 0.3, -0.5, 1])
    charge_ah, new = np.cumsum(np.repeat(c_rates, 150)) * 5 / 3600, new_parameters(CELL)

    def volts(parameters):
        negative_ah, positive_ah = CELL.electrode_capacities_ah * parameters[:2] / new[:2]
        positive_v = ocp_curve(CELL.positive.ocp_v)(parameters[3] - charge_ah / positive_ah)
        return positive_v - ocp_curve(CELL.negative.ocp_v)(parameters[2] + charge_ah / negative_ah)

    expected = np.transpose([(volts(new + d) - volts(new - d)) / 2e-7 for d in 1e-7 * np.eye(4)])
    assert information.sensitivities(c_rates) == pytest.approx(expected, rel=1e-4, abs=1e-6)
    inverse = np.linalg.inv(expected.T @ expected)
    sizes = np.linalg.det(inverse), np.linalg.norm(inverse, 2), np.trace(inverse)
    assert [information.cost(c, c_rates) for c in "dea"] == pytest.approx(np.log(sizes), abs=1e-3)


@pytest.mark.parametrize("criterion", "dea")
def test_a_shipped_design_is_what_the_swarm_gives_and_another_optimiser_agrees(criterion):
    protocol = shipped.design_shipped(f"paper-{criterion}")
    assert protocol == load_protocol(f"paper-{criterion}")
    c_rates = np.concatenate([[s.c_rate] * round(s.duration_s / 60) for s in protocol.steps])
    information, constraints = OcpInformation(CELL, 600, 10), Constraints(CELL, 600, 10, 1.0)

    def penalised(columns):
        return information.cost(criterion, columns.T) + 100 * constraints.violation(columns.T)

    options = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 0}
    other = differential_evolution(
        penalised, [(-1, 1)] * 10, seed=0, popsize=5, maxiter=350, **options
    )
    assert other.fun - 0.01 < information.cost(criterion, c_rates) < other.fun + 1e-4


def test_the_shipped_constant_current_is_what_is_regenerated():
    assert shipped.design_shipped("cc").content_hash == load_protocol("cc").content_hash


def test_a_seed_gives_one_design_and_progress_counts_up():
    constraints, seen = Constraints(CELL, 600, 10, 1.0), []

    def run(seed, on_progress=None):
        def cost(rows):
            return np.cos(40 * rows).sum(axis=1)

        return swarm(cost, constraints, seed=seed, on_progress=on_progress, **SMALL)

    assert run(1, lambda *count: seen.append(count)) == run(1) != run(2)
    assert seen == [(done, 25) for done in range(1, 26)]


@pytest.mark.parametrize(
    ("cell", "duration_s", "c_rates"),
    [
        (CELL, 600, [1.01, 1]),
        (CELL, 600, [0.3, -0.5]),
        (limited(max_discharge_a=1.0), 600, [1, -0.3]),
        (CELL, 36_000, [0.1, 0.1]),
        (CELL, 2300, [1, 1]),
        (CELL, 600, [0.5, -0.5]),
    ],
    ids=[
        "current",
        "below empty",
        "discharge current",
        "above full",
        "high voltage",
        "low voltage",
    ],
)
def test_each_limit_rules_a_candidate_out(cell, duration_s, c_rates):
    rows = np.array([c_rates, [0.05, 0.05]], dtype=float)
    beyond, gentle = Constraints(cell, duration_s, 2, 1.0).violation(rows)
    assert beyond > gentle == 0


@pytest.mark.parametrize("name", ["Chen2020", "Prada2013"])
@pytest.mark.parametrize("wanted", [[1, 1, 1, 1], [1, -9, 1, -9]], ids=["full", "empty"])
def test_a_design_that_presses_on_the_limits_keeps_the_dfn_within_them(name, wanted):
    cell, pybamm = load_cell_type(name), import_pybamm()
    constraints = Constraints(cell, 4000, 4, 1.0)
    c_rates = np.array(swarm(lambda rows: -rows @ wanted, constraints, seed=0, **SMALL))
    assert np.abs(c_rates).max() <= 1
    assert np.cumsum(c_rates).min() >= 0 and 0.1 < np.cumsum(c_rates).max() / 3.6 <= 1
    values = pybamm.ParameterValues(name)
    values["Upper voltage cut-off [V]"] = 5.0
    steps = [(rate * cell.nominal_capacity_ah, 1000) for rate in c_rates]
    volts = pybamm_voltage(pybamm.lithium_ion.DFN(), values, steps, empty(cell))
    assert len(volts) == 4000
    assert cell.limits.min_voltage_v < volts.min() and volts.max() < cell.limits.max_voltage_v


def test_limits_that_no_excitation_meets_are_refused():
    with pytest.raises(InputError, match="No such excitation"):
        DesignGoal("d", duration_s=30, steps=1).solve(limited(max_voltage_v=2.54))


def test_a_search_that_ends_outside_the_limits_gives_no_protocol(monkeypatch):
    monkeypatch.setitem(CRITERIA, "soh", ("Too much", lambda cell, **_: (1.0, 1.0)))
    with pytest.raises(InputError, match="No such excitation"):
        DesignGoal("soh", duration_s=7200, steps=2).solve(CELL)


def test_conditioning_is_no_faster_than_the_cell_allows():
    protocol = DesignGoal("d", steps=3).protocol("p", limited(max_discharge_a=1.0), (1.0, 1.0, 0.5))
    assert protocol.conditioning.discharge.amperes(5.0) == pytest.approx(1.0)
    assert protocol.excitation(5.0) == pytest.approx(np.array([(5.0, 400), (2.5, 200)]))


def test_the_command_writes_a_protocol_and_a_plot_for_any_cell_type(tmp_path, capsys):
    out, options = tmp_path / "lfp.yaml", ("--duration", 300, "--c-rate", 0.5, "--json")
    ended = command(capsys, "design", *QUICK, *options, "--cell", "Prada2013", "--out", out)
    (line,), protocol = ended.lines, load_protocol(out)
    assert (ended.status, line["hash"], protocol.duration_s) == (0, protocol.content_hash, 300)
    assert max(step.c_rate for step in protocol.steps) == 0.5
    assert "Prada2013" in protocol.description
    assert (tmp_path / "lfp.png").read_bytes().startswith(b"\x89PNG")


def test_one_command_writes_every_shipped_protocol(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(DesignGoal, "solve", lambda request, *_: (1.0,) * request.steps)
    assert command(capsys, "design", "--shipped", "--out", tmp_path).status == 0
    names = {load_protocol(path).name for path in tmp_path.iterdir()}
    assert names == {"default", "extended", "paper-d", "paper-e", "paper-a", "cc"}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--criterion", "z"], "no criterion"),
        (["--steps", 0], "from 1 to 60 steps"),
        (["--steps", 10**9], "from 1 to 60 steps"),
        (["--duration", "nan"], "lasts from"),
        (["--duration", 1e9], "lasts from"),
        (["--c-rate", 0], "C-rate"),
        (["--c-rate", 2], "may be charged at 1C"),
        (["--seed", -1], "seed"),
        (["--plot", "plot.pdf"], "PNG"),
        (["--plot", "missing/plot.png"], "folder does not exist"),
        (["--cell", "kept.yaml"], "also the plot or the cell file"),
        (["--shipped"], "--out FOLDER alone"),
    ],
)
def test_a_bad_request_is_refused_and_changes_no_file(
    tmp_path, capsys, monkeypatch, options, cause
):
    monkeypatch.chdir(tmp_path)
    (kept := tmp_path / "kept.yaml").write_text(text := cell_type_yaml(CELL))
    assert command(capsys, "design", *QUICK, "--out", "kept.yaml", *options).refused(cause)
    assert (list(tmp_path.iterdir()), kept.read_text()) == ([kept], text)
