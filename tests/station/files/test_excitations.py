"""The sign of the current, and which part of a log is the excitation."""

import numpy as np
import pytest

from station.errors import InputError
from station.files import ReadOptions, read_excitation, read_trace
from station.files.charges.excitations import find_candidates
from station.model import load_cell_type
from station.traces.trace import Trace
from tests.station.files.logs import BDF, bdf_text, saved, table, toy_log

CYCLE = [(5, 3000), (0, 300), (-2.5, 6000), (0, 600)]


def cycles(count=2, first=((0, 60), (-2.5, 3600), (0, 600))):
    return toy_log([*first, *CYCLE * count], soc=0.51 if first else 0.01, period_s=10)


def any_profile(seed):
    """A rest or none, then any steps that a nearly empty cell can take, roughly measured."""
    rng = np.random.default_rng(seed)
    steps, charge = [(0, 60)] * (seed % 2) + [(5, 30)], 150
    for _ in range(10):
        amperes = rng.choice([5, 0, -5, rng.uniform(-5, 5), rng.uniform(0, 0.5)])
        if charge + amperes * (seconds := rng.choice([10, 60, 200])) >= 0:
            steps.append((amperes, seconds))
            charge += amperes * seconds
    log = toy_log(steps, soc=0.002)
    log = log.rows(rng.random(len(log)) < rng.choice([0.1, 1]))
    noise = rng.normal(0, 1, (2, len(log)))
    return Trace(log.time_s, log.current_a + 1e-3 * noise[0], log.voltage_v + 3e-4 * noise[1])


@pytest.mark.parametrize("seed", range(40))
def test_any_profile_is_one_excitation_whichever_sign_the_file_uses(tmp_path, seed):
    log = any_profile(seed)
    for sign in (1, -1):
        trace = read_excitation(saved(tmp_path, bdf_text(log, sign * log.current_a)))
        assert np.array_equal(trace.current_a, log.current_a)
        assert trace.excitation_start_s is None


@pytest.mark.parametrize(
    "steps",
    [
        [(0.15, 100_000)],
        [(0, 600), (-1, 20), (0, 60), (5, 600)],
        [(0, 60), (5, 300), (-5, 300), (0, 600), (5, 300)],
        [(0, 60), *CYCLE],
        [(0, 600)],
    ],
)
def test_these_are_not_cycling_logs(tmp_path, steps):
    log = toy_log(steps, soc=0.002, period_s=10)
    assert len(read_excitation(saved(tmp_path, bdf_text(log)))) == len(log)


def test_several_charges_are_listed_and_one_is_cut_out_with_its_history(tmp_path):
    path = saved(tmp_path, bdf_text(cycles()))
    with pytest.raises(
        InputError, match=r"--excitation NUMBER:\n  1. at 4260 s: 5 A.*\n  2. at 14160"
    ):
        read_excitation(path)
    trace = read_excitation(path, ReadOptions(excitation=2))
    assert (trace.time_s[0], trace.excitation_start_s, trace.time_s[-1]) == (7560, 14160, 17460)
    assert read_excitation(path, ReadOptions(excitation=2, seconds=600)).time_s[-1] == 14760
    assert len(read_excitation(path, ReadOptions(whole=True))) == len(cycles())
    with pytest.raises(InputError, match="holds 2 charges"):
        read_excitation(path, ReadOptions(excitation=3))


def test_a_log_that_opens_with_an_empty_cell_counts_its_first_charge(tmp_path):
    trace = read_excitation(saved(tmp_path, bdf_text(cycles(first=()))), ReadOptions(excitation=1))
    assert (trace.time_s[0], trace.time_s[-1]) == (10, 3300)


def test_one_charge_needs_no_choice(tmp_path):
    assert read_excitation(saved(tmp_path, bdf_text(cycles(1)))).excitation_start_s == 4260


@pytest.mark.parametrize("rest_s", [0, 10, 180])
@pytest.mark.parametrize("kept_rows", [1, 2, 30, 200])
def test_the_tail_of_a_discharge_is_history_however_short(tmp_path, kept_rows, rest_s):
    log = toy_log([(-5, 2000), *[(0, rest_s)] * bool(rest_s), (5, 600)], soc=0.57, period_s=10)
    log = log.rows(slice(200 - kept_rows, None))
    trace = read_excitation(saved(tmp_path, bdf_text(log)))
    assert (len(trace), trace.excitation_start_s) == (len(log), 2000 + rest_s)


def test_a_brief_discharge_of_a_cell_that_arrived_nearly_empty_is_history(tmp_path):
    log = toy_log([(0, 30), (-5, 180), (0, 300), (5, 600)], soc=0.06, period_s=10)
    assert read_excitation(saved(tmp_path, bdf_text(log))).excitation_start_s == 510


def test_one_row_of_discharge_as_the_charge_starts_does_not_hide_the_rest():
    log = toy_log([(-5, 600), (0, 900), (-9, 2), (4, 600)], soc=0.18, period_s=2)
    (charge,) = find_candidates(log, load_cell_type(None))
    assert (charge.start_s, charge.rest_s, charge.start_v) == (1502, 900, log.voltage_v[749])


def test_short_tests_one_after_another_are_told_apart_by_their_holds(tmp_path):
    taper = 2.5 * 0.8 ** np.arange(12)
    test = [(0, 120), (5, 200), (-5, 20), (5, 100)]
    log = toy_log([*test, (-2.5, 560), *((-a, 1) for a in taper), *test], soc=0.002)
    log.voltage_v[1000:1012] = 2.5
    trace = read_excitation(saved(tmp_path, bdf_text(log)), ReadOptions(excitation=2))
    assert (trace.time_s[0], trace.excitation_start_s, trace.time_s[-1]) == (440, 1132, 1452)


def test_a_row_logged_at_the_instant_a_step_starts_does_not_backdate_its_current(tmp_path):
    time_s, step_s = [0, 60, 120, 180, 240, 300], [0, 60, 0, 60, 120, 0]
    amperes, volts = [0, 0, 3, 3, 3, 0], [2.9, 2.91, 3.0, 3.1, 3.15, 3.1]
    path = saved(tmp_path, table(BDF + ",Step Time / s", time_s, amperes, volts, step_s))
    trace = read_excitation(path)
    assert trace.time_s.tolist() == [0, 60, 120, 120, 180, 240, 300, 300]
    assert trace.current_a.tolist() == [0, 0, 0, 3, 3, 3, 3, 0]
    assert trace.voltage_v[[2, 6]] == pytest.approx([2.92, 3.2])
    assert len(read_trace(path)) == 6


@pytest.mark.parametrize("rest_s", [600, 0])
def test_an_unsigned_current_gets_its_sign_from_the_voltage(tmp_path, rest_s):
    rest = [(0, rest_s)] if rest_s else []
    log = toy_log([(0, 60), *[(2.5, 6000), *rest, (-2.5, 6000), *rest] * 2], period_s=10)
    trace = read_trace(saved(tmp_path, bdf_text(log, np.abs(log.current_a))))
    assert np.array_equal(trace.current_a, log.current_a)


def test_a_sign_that_changes_part_way_is_refused_unless_the_user_overrules(tmp_path):
    log = cycles()
    current = np.where(log.time_s > 14_000, -log.current_a, log.current_a)
    path = saved(tmp_path, bdf_text(log, current))
    with pytest.raises(InputError, match=r"line 1418: the voltage moves against.*--sign"):
        read_trace(path)
    trace = read_trace(path, ReadOptions(sign="discharge-positive"))
    assert np.array_equal(trace.current_a, -current)


def test_more_charge_than_the_cell_could_hold_means_a_wrong_unit(tmp_path):
    log = toy_log([(5, 600)])
    with pytest.raises(InputError, match=r"passes 83\d.* Ah.*--time-unit"):
        read_excitation(
            saved(tmp_path, table(BDF, log.time_s * 1000, log.current_a, log.voltage_v))
        )
