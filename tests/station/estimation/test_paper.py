"""The paper's two estimators, on traces of their own model, and its error formulas."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

from protocols import load_protocol
from station import InputError, Trace, estimate, paper_error
from station.estimation.paper import PARAMETERS, model_voltage, new_parameters, voltage_function
from station.files import write_bdf
from station.model import load_cell_type
from station.model.drive import make_drive
from station.model.grid import sampled_steps
from tests.station.model.helpers import command

CELL = load_cell_type()
NEW = new_parameters(CELL)
AGED = NEW * [0.9, 0.9, 0.95, 0.95]
STEPS = load_protocol("paper-e").excitation(5.0)
DRIVE = make_drive(CELL, *sampled_steps(STEPS, 1.0))
MODEL_ERROR_V = 0.01 * np.sin(DRIVE.time_s / 150) + 0.002 * DRIVE.current_a


def trace(parameters, added_v=0.0, drive=DRIVE):
    return Trace(drive.time_s, drive.current_a, model_voltage(CELL, drive, parameters) + added_v)


def fitted(result):
    return np.array([getattr(result, name).value for name in PARAMETERS])


@pytest.mark.parametrize("parameters", [NEW, AGED])
def test_sensitivities_are_the_finite_differences_of_the_numpy_model(parameters):
    volts, slopes = (value.full() for value in voltage_function(CELL, DRIVE)(parameters))
    assert volts.ravel() == pytest.approx(model_voltage(CELL, DRIVE, parameters), abs=1e-10)
    for slope, nudge in zip(slopes.T, 1e-7 * np.eye(4), strict=True):
        up, down = (model_voltage(CELL, DRIVE, parameters + sign * nudge) for sign in (1, -1))
        assert slope == pytest.approx((up - down) / 2e-7, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("method", ["reference", "direct"])
@pytest.mark.parametrize(
    ("active", "beta", "soh_percent"), [(0.95, 0.975, 91.6), (0.9, 0.95, 83.5), (0.8, 0.95, 74.2)]
)
def test_a_perfect_model_gives_the_truth(method, active, beta, soh_percent):
    truth = NEW * [active, active, beta, beta]
    result = estimate(trace(NEW), trace(truth), method=method)
    assert fitted(result) == pytest.approx(truth, rel=1e-4)
    assert result.soh_percent.value == pytest.approx(soh_percent, abs=0.1)
    assert result.lam_n_percent.value == pytest.approx(100 * (1 - active), abs=0.01)
    assert result.lli_percent.value == pytest.approx(100 * (1 - active * beta), abs=0.01)
    assert result.reliable
    assert "noise only" in result.warnings[-1]


def test_the_reference_cancels_a_model_error_that_misleads_the_direct_fit():
    pair = trace(NEW, MODEL_ERROR_V), trace(AGED, MODEL_ERROR_V)
    assert fitted(estimate(*pair, method="reference")) == pytest.approx(AGED, rel=1e-4)
    assert np.abs(fitted(estimate(*pair, method="direct")) / AGED - 1).max() > 0.02


def test_ipopt_finds_the_minimum_that_scipy_finds():
    test = trace(AGED, MODEL_ERROR_V / 3)
    theirs = least_squares(
        lambda x: model_voltage(CELL, DRIVE, x) - test.voltage_v, NEW, x_scale=NEW, ftol=1e-12
    )
    assert fitted(estimate(trace(NEW), test, method="direct")) == pytest.approx(theirs.x, rel=1e-3)


def test_the_two_traces_may_be_sampled_differently():
    sparse = make_drive(CELL, *sampled_steps(STEPS, 7.0))
    result = estimate(trace(NEW, 0.005), trace(AGED, 0.005, sparse), method="reference")
    assert fitted(result) == pytest.approx(AGED, rel=1e-3)


def test_several_references_are_averaged():
    references = [trace(NEW, MODEL_ERROR_V), trace(NEW, -MODEL_ERROR_V)]
    result = estimate(references, trace(AGED), method="reference")
    assert fitted(result) == pytest.approx(AGED, rel=1e-4)


def test_a_poor_fit_or_one_at_a_bound_is_unreliable():
    rippled = estimate(trace(NEW), trace(AGED, 0.02 * np.sin(DRIVE.time_s / 9)), method="reference")
    assert not rippled.reliable
    assert "misses the voltage" in rippled.warnings[0]
    wrecked = estimate(trace(NEW), trace(NEW * [0.35, 1, 1, 1]), method="reference")
    assert not wrecked.reliable
    assert any("limit of eps_s_n" in warning for warning in wrecked.warnings)


def test_the_bias_formula_predicts_what_an_offset_does():
    at = estimate(trace(NEW), trace(AGED), method="reference")
    bias, _ = paper_error("paper-e", noise_v=0, offset_v=2e-4, at=at)
    shifted = estimate(trace(NEW), trace(AGED, 2e-4), method="reference")
    assert fitted(shifted) - AGED == pytest.approx(bias, rel=0.05, abs=2e-6)


def test_the_covariance_formula_and_the_intervals_match_the_scatter_under_noise():
    rng, clean = np.random.default_rng(0), (trace(NEW), trace(AGED))

    def noisy(one):
        return replace(one, voltage_v=one.voltage_v + rng.normal(0, 5e-4, len(one)))

    results = [estimate(*map(noisy, clean), method="reference") for _ in range(80)]
    _, covariance = paper_error("paper-e", noise_v=5e-4, at=estimate(*clean, method="reference"))
    deviations = np.sqrt(np.diag(covariance))
    assert np.std([fitted(one) for one in results], axis=0) == pytest.approx(deviations, rel=0.2)
    widths = [getattr(results[0], name).high - getattr(results[0], name).low for name in PARAMETERS]
    assert widths == pytest.approx(2 * 1.96 * deviations, rel=0.15)
    assert sum(one.soh_percent.low < 83.5 < one.soh_percent.high for one in results) >= 70


@pytest.mark.parametrize(
    "options", [{"noise_v": -1}, {"noise_v": np.nan}, {"noise_v": 0, "offset_v": np.inf}]
)
def test_the_formulas_refuse_what_is_no_voltage(options):
    with pytest.raises(InputError, match="in volts"):
        paper_error("cc", **options)


@pytest.mark.parametrize("method", ["reference", "direct"])
def test_the_command_prints_only_json(tmp_path, capfd, method):
    new, aged = tmp_path / "new.csv", tmp_path / "aged.csv"
    write_bdf(trace(NEW), new)
    write_bdf(trace(AGED), aged)
    ended = command(capfd, "estimate", "--reference", new, aged, "--method", method, "--json")
    (line,) = ended.lines
    assert (ended.status, line["method"]) == (0, method)
    assert line["eps_s_p"]["value"] == pytest.approx(0.665 * 0.9, rel=1e-3)
