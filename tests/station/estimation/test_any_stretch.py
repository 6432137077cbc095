"""Stretches that begin anywhere, in either direction, against one whole cycle of a DFN cell."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from benchmarks.cohort import Bench, any_aged_cell, new_cell
from station import InputError, estimation
from station.files import read_excitation
from station.model import load_cell_type

CELL = load_cell_type()


def as_found(cell, soc, rng):
    """Down to empty, up to full and half way down again."""
    bench = Bench(cell, soc, rng)
    for step in [(0, 20), (-5, 240), (0, 60)]:
        bench.drive(*step)
    bench.drive(-5, 4000, low=2.5)
    bench.drive(0, 3000, hold=2.5, least=0.75)
    bench.drive(0, 60)
    bench.drive(5, 5000, high=4.2)
    bench.drive(0, 7200, hold=4.2, least=1)
    bench.drive(-5, 2000)
    return bench.trace()


@pytest.fixture(scope="module")
def pair():
    """A cell with hysteresis: its reference, its later log from 60 %, and the truth."""
    rng = np.random.default_rng(3)
    new = new_cell(rng, matched=True, hysteresis=True)
    aged = any_aged_cell(rng, new)
    return as_found(new, 0.3, rng), as_found(aged, 0.6, rng), aged.health(new)


def until(pair, seconds, since=0):
    new, aged, _ = pair
    return estimation.estimate(
        new, aged.rows((since <= aged.time_s) & (aged.time_s <= seconds)), cell=CELL
    )


def covers(quantity, value):
    return quantity.low <= value <= quantity.high


def test_the_interval_holds_the_truth_and_shrinks_to_that_of_a_count(pair):
    results = [until(pair, seconds) for seconds in (660, 2400, np.inf)]
    assert all(
        each.reliable and covers(each.soh_percent, pair[2]["soh_percent"]) for each in results
    )
    widths = [each.soh_percent.high - each.soh_percent.low for each in results]
    assert all(later < earlier for earlier, later in pairwise(widths))
    assert widths[0] < 14 and widths[-1] < 4
    assert results[-1].soh_percent.value == pytest.approx(pair[2]["soh_percent"], abs=0.7)
    for name in ("lli_percent", "lam_p_percent"):
        assert getattr(results[-1], name).value == pytest.approx(pair[2][name], abs=3)
        assert name not in results[-1].undetermined


@pytest.mark.parametrize("since", [500, 3200])
def test_a_window_that_begins_under_load_in_either_direction(pair, since):
    found = until(pair, since + 600, since)
    assert covers(found.soh_percent, pair[2]["soh_percent"])


def test_with_no_thermometer_a_cell_s_own_heat_does_not_mislead(pair):
    new, aged = (replace(each, temperature_c=None) for each in pair[:2])
    found = until((new, aged, None), 660)
    assert covers(found.soh_percent, pair[2]["soh_percent"])
    assert found.soh_percent.low < until(pair, 660).soh_percent.low


def test_two_discharges_are_enough(pair):
    new, aged, truth = pair
    new, aged = (each.rows(each.time_s > each.time_s[-1] - 2000) for each in (new, aged))
    assert covers(estimation.estimate(new, aged, cell=CELL).soh_percent, truth["soh_percent"])


def test_a_rest_never_passes_and_says_what_would_settle_it(pair):
    found = until(pair, 19)
    assert not found.reliable
    assert [each.code for each in found.findings] == ["too_short"]
    assert {"soh_percent", "lli_percent"} <= set(found.undetermined)


def test_a_charge_that_began_a_little_above_empty_is_not_taken_for_ageing(shared_data):
    folder = shared_data / "failing_logs"
    names = "charge_from_empty.csv", "charge_from_3_percent.csv"
    pair = (read_excitation(next(folder.rglob(name))) for name in names)
    found = estimation.estimate(*pair, cell=CELL)
    assert covers(found.soh_percent, 100)
    assert "emptying_unseen" in [each.code for each in found.findings]


@pytest.mark.parametrize("seed", range(12))
def test_any_rows_of_either_log_give_finite_figures_or_a_refusal(pair, seed):
    rng = np.random.default_rng(seed)

    def some(trace):
        first, count = rng.integers(len(trace)), int(10 ** rng.uniform(1, 4))
        return trace.rows(slice(first, first + count, int(rng.choice([1, 1, 30]))))

    try:
        found = estimation.estimate(
            some(pair[0]) if seed % 2 else pair[0], some(pair[1]), cell=CELL
        )
    except InputError as error:
        assert "samples" in str(error)
        return
    assert all(-np.inf < q.low <= q.value <= q.high < np.inf for q in found.quantities().values())
    assert covers(found.soh_percent, pair[2]["soh_percent"]) or not found.reliable
