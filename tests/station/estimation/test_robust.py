"""The default estimator on PyBaMM's DFN: its accuracy, its intervals and its doubts."""

import re
from dataclasses import replace

import numpy as np
import pytest

from protocols import load_protocol
from station import InputError, Trace, estimation
from station.estimation.health import health_values
from station.files import read_trace
from station.model import load_cell_type
from station.model.balance import Balance
from station.model.grid import sampled_steps
from station.reproduce.truth import PaperCell
from tests.station.model.helpers import empty, our_voltage

CELL = load_cell_type()
STEPS = [(0.0, 30.0), *load_protocol("default").excitation(5.0)]
NEW, AGED = (1.0, 1.0, 1.0), (0.9, 0.94, 0.88)  # negative, positive and lithium


def estimate(reference, test, **options):
    return estimation.estimate(reference, test, **{"cell": CELL} | options)


def truth(amounts):
    values = health_values(CELL, np.log([[*NEW, *amounts]]))
    return {name: float(value[0]) for name, value in values.items()}


def covers(quantity, value):
    return quantity.low <= value <= quantity.high


def width(result):
    return result.soh_percent.high - result.soh_percent.low


SOH = truth(AGED)["soh_percent"]


@pytest.fixture(scope="module")
def log():
    """Logs a DFN cell through a noisy meter."""
    dfn = PaperCell()

    def run(amounts=NEW, steps=STEPS, ohm=0.0, start_v=2.5, period_s=1.0, seed=0):
        ah = np.multiply([*CELL.electrode_capacities_ah, CELL.lithium_ah], amounts)
        start = Balance(CELL, *ah).stoichiometries(start_v)
        clean = dfn.trace(steps, np.array([*dfn.new[:2] * amounts[:2], *start]), period_s)
        noise_v = np.random.default_rng(seed).normal(0, 2e-4, len(clean))
        volts = clean.voltage_v + ohm * clean.current_a + noise_v
        return Trace(clean.time_s, clean.current_a, volts, np.full(len(clean), 25.0))

    return run


@pytest.fixture(scope="module")
def reference(log):
    return log(seed=1)


@pytest.fixture(scope="module")
def aged(log):
    return log(AGED, ohm=0.006)


@pytest.fixture(scope="module")
def result(reference, aged):
    return estimate(reference, aged)


def test_every_quantity_is_close_and_inside_its_interval(result):
    for name, value in truth(AGED).items():
        assert covers(getattr(result, name), value), name
    assert result.soh_percent.value == pytest.approx(SOH, abs=1.5)
    assert result.lam_n_percent.value == pytest.approx(10, abs=1)
    assert result.resistance_growth_ohm.value == pytest.approx(0.006, abs=0.002)
    assert (result.reliable, result.warnings) == (True, ())
    assert width(result) < 8
    assert result.residual_rms_v < 0.002


@pytest.mark.parametrize("amounts", [NEW, (1, 1, 0.85), (1, 0.88, 0.95), (0.78, 0.85, 0.72)])
def test_ageing_unlike_the_usual_is_inside_the_interval(log, reference, amounts):
    found = estimate(reference, log(amounts))
    assert found.reliable
    assert covers(found.soh_percent, truth(amounts)["soh_percent"])
    assert found.soh_percent.value == pytest.approx(truth(amounts)["soh_percent"], abs=3)


def test_resistance_and_a_fuller_start_are_not_taken_for_lost_capacity(log, reference):
    test = log(ohm=0.01, start_v=3.0)
    assert estimate(reference, test).soh_percent.value == pytest.approx(100, abs=2)
    assert abs(estimate(reference, test, method="reference").soh_percent.value - 100) > 5


def test_a_discharge_just_before_is_followed_where_it_was_recorded(log, reference):
    whole = log(AGED, [(-5.0, 200), (0.0, 60), *STEPS], start_v=3.35)
    recorded = estimate(reference, replace(whole, excitation_start_s=290.0))
    unrecorded = estimate(reference, whole.rows(whole.time_s >= 260))
    assert covers(recorded.soh_percent, SOH)
    assert covers(unrecorded.soh_percent, SOH)
    assert width(recorded) < width(unrecorded)


@pytest.mark.parametrize(
    "which", [slice(31, None), slice(None, None, 10), slice(3, None, 7), slice(500)], ids=str
)
def test_no_rest_sparse_rows_or_an_early_end(reference, aged, which):
    found = estimate(reference, aged.rows(which))
    assert found.reliable
    assert covers(found.soh_percent, SOH)


def test_the_clock_s_zero_rounding_and_a_spike_change_little(reference, aged, result):
    jitter_s = np.random.default_rng(0).uniform(0, 1e-9, len(aged))
    spiked_v = aged.voltage_v + 0.05 * (aged.time_s == 300)
    for changed in (
        replace(aged, time_s=aged.time_s + 1e6 + jitter_s),
        replace(aged, voltage_v=spiked_v),
        replace(aged, voltage_v=np.where(aged.time_s == 300, 9.9, aged.voltage_v)),
        replace(aged, temperature_c=np.where(aged.time_s == 300, 9.9e37, 25)),
    ):
        soh = estimate(reference, changed).soh_percent
        assert soh.value == pytest.approx(result.soh_percent.value, abs=0.3)


def test_a_noisy_thermometer_changes_little(reference, aged, result):
    rng, errors = np.random.default_rng(0), []
    for _ in range(4):
        pair = [replace(t, temperature_c=rng.normal(25, 0.2, len(t))) for t in (reference, aged)]
        errors.append(estimate(*pair).soh_percent.value - result.soh_percent.value)
    assert np.sqrt(np.mean(np.square(errors))) < 0.7


def test_an_unplugged_thermometer_counts_as_none(reference, aged):
    found = estimate(reference, replace(aged, temperature_c=np.full(len(aged), -999.0)))
    assert covers(found.soh_percent, SOH)
    assert "temperature was not recorded" in found.warnings[0]


def test_other_instruments_widen_the_interval_and_say_so(reference, aged, result):
    misread = replace(aged, current_a=1.005 * aged.current_a, voltage_v=aged.voltage_v + 0.002)
    found = estimate(reference, misread, other_instruments=True)
    assert covers(found.soh_percent, SOH)
    assert width(found) > 1.03 * width(result)
    assert found.reliable
    assert "other instruments" in found.warnings[0]


def test_a_model_that_misses_the_reference_widens_the_interval(reference, aged, result):
    def bent(trace):
        return replace(trace, voltage_v=trace.voltage_v + 0.01 * np.sin(12 * trace.charge_ah))

    found = estimate(bent(reference), bent(aged))
    assert width(found) > 1.5 * width(result)
    assert covers(found.soh_percent, SOH)


def test_a_short_test_names_what_it_left_undetermined(log, result):
    brief = [(0.0, 30.0), (5.0, 130.0)]
    assert "lam_p_percent" in estimate(log(NEW, brief, seed=1), log(AGED, brief)).undetermined
    assert "lam_p_percent" not in result.undetermined


def test_a_type_reference_is_wider_the_more_its_cells_differ(log, aged, result):
    def pooled(spread):
        return estimate([log((1, 1, 1 + k * spread), seed=2 + k) for k in (-1, 0, 1)], aged)

    alike, unlike = pooled(0.002), pooled(0.015)
    assert width(result) < width(alike) < width(unlike)
    assert covers(unlike.soh_percent, SOH)
    assert "no reference of its own" in unlike.warnings[-1]


def another_chemistry(name):
    cell = load_cell_type(name)
    steps = [(amperes * cell.nominal_capacity_ah / 5, duration_s) for amperes, duration_s in STEPS]
    volts = our_voltage(cell, steps, empty(cell))
    return Trace(*sampled_steps(STEPS, 1.0), np.append(volts[0], volts))


DOUBTS = {
    "test ran from 2": lambda log, new, aged: (new, log(AGED, start_v=3.55)),
    "reference only from 2": lambda log, new, aged: (log(start_v=3.55), aged),
    "temperatures are too far apart": lambda log, new, aged: (
        new,
        replace(aged, temperature_c=aged.temperature_c + 10),
    ),
    "swapped": lambda log, new, aged: (log((0.85, 0.9, 0.82)), new),
    "at a bound": lambda log, new, aged: (new, log(AGED, ohm=0.1)),
    "does not look like a new LG M50": lambda *_: (another_chemistry("Prada2013"),) * 2,
    "same cell": lambda log, new, aged: (new, another_chemistry("Prada2013")),
    "by only 0.0 %": lambda log, new, aged: (new, aged.rows(slice(30))),
    "too little to judge": lambda log, new, aged: (new, aged.rows(slice(90))),
}


@pytest.mark.parametrize("reason", DOUBTS)
def test_each_doubt_makes_the_result_unreliable_with_its_reason(log, reference, aged, reason):
    found = estimate(*DOUBTS[reason](log, reference, aged))
    assert not found.reliable
    assert any(reason in warning for warning in found.warnings), found.warnings
    assert np.isfinite([[q.value, q.low, q.high] for q in found.quantities().values()]).all()


@pytest.mark.parametrize(
    ("name", "lithium", "said"),
    [
        ("Prada2013", 1.0, ["This test cannot see lost lithium"]),
        ("Prada2013", 0.75, ["This test cannot see lost lithium"]),
        ("Ai2020", 0.95, ["Lost lithium barely shows in this test"]),
        ("NCA_Kim2011", 0.75, []),
    ],
)
def test_a_flat_positive_hides_lost_lithium_and_the_result_says_so(name, lithium, said):
    cell = load_cell_type(name)
    steps = [(amperes * cell.nominal_capacity_ah / 5, duration_s) for amperes, duration_s in STEPS]

    def logged(lithium):
        start = empty(cell.model_copy(update={"lithium_ah": lithium * cell.lithium_ah}))
        volts = our_voltage(cell, steps, start, porous=True)
        return Trace(*sampled_steps(steps, 1.0), np.append(volts[0], volts))

    found, blind = estimate(logged(1.0), logged(lithium), cell=cell), name == "Prada2013"
    assert [re.split("[:,]", each)[0] for each in found.warnings if "lithium" in each] == said
    assert found.reliable != blind
    assert ({"soh_percent", "lli_percent"} <= set(found.undetermined)) == blind


@pytest.mark.parametrize("name", ["Mohtat2020", "Marquis2019", "NCA_Kim2011"])
def test_a_test_of_another_chemistry_is_never_reliable(reference, name):
    assert not estimate(reference, another_chemistry(name)).reliable


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: replace(t, current_a=1e3 * t.current_a), "in amperes"),
        (lambda t: replace(t, voltage_v=1e3 * t.voltage_v), "in volts"),
        (lambda t: replace(t, voltage_v=t.voltage_v + 1.5), "below the LG M50's 4.2 V"),
        (lambda t: t.rows(slice(9)), "more than 10"),
    ],
)
def test_traces_that_cannot_be_fitted_are_refused(reference, aged, change, cause):
    with pytest.raises(InputError, match=cause):
        estimate(reference, change(aged))


def test_a_measured_cell_that_did_not_age(shared_data):
    def start(number):
        trace = read_trace(
            shared_data / f"lgm50t_1c_repeats_neware/testcell0001_charge{number}.csv"
        )
        return trace.rows(trace.time_s <= trace.time_s[trace.current_a > 1][0] + 600)

    found = estimate(start(6), start(7))
    assert found.soh_percent.value == pytest.approx(100, abs=5)
    assert found.reliable
    assert covers(found.soh_percent, 100)
