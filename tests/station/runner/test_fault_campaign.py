from dataclasses import replace
from functools import partial

import pytest

from benchmarks import fault_campaign
from benchmarks.fault_campaign import FALSE_ALARM, campaign, draw, run_trial
from drivers.cut_off import VoltageTrip
from sim_backend.emulators import Fault
from station.runner.sample_checks import SampleChecks


def test_a_short_campaign_keeps_every_promise():
    results = list(campaign(seed=1, numbers=range(1, 5)))
    # On a starved machine an exchange can miss its deadline before the fault is injected. A false
    # alarm that is the station's own comes again.
    if again := [number for number, *_, broken in results if broken == [FALSE_ALARM]]:
        results = [each for each in results if each[0] not in again] + list(campaign(1, again))
    assert [(trial, broken) for _, trial, *_, broken in results if broken] == []
    assert "fault" in {outcome for _, _, outcome, *_ in results}


BARE = {"voltage_meter": None, "temperature_meter": None, "soc": 0.0, "lasts_s": None}


def trial_of(**fields):
    usual = {"run": "reference", "enough_at": None, "target": "cycler", "cycler": "ngu201"}
    return replace(draw(1, 0), **BARE | usual | fields)


@pytest.mark.parametrize("cycler", ["ngu201", "supply-load"])
def test_a_dead_host_leaves_a_full_cell_no_lower_than_its_limit(cycler, tmp_path):
    fault = {"fault": "dead_host", "size": None, "phase": "excitation", "row": 5}
    trial = trial_of(run="as-found test", enough_at=3, cycler=cycler, soc=1.0, **fault)
    outcome, reason, broken = run_trial(trial, tmp_path)
    assert (outcome, broken) == ("fault", []) and "unwatched" in reason


@pytest.mark.parametrize("after", [0, 3, 12])
def test_a_reply_that_is_lost_before_the_run_does_not_refuse_it(after, tmp_path, monkeypatch):
    monkeypatch.setattr(fault_campaign, "Fault", partial(Fault, after=after))
    trial = trial_of(fault="empty_reply", size=None, count=1, phase="start", delay_s=0)
    assert run_trial(trial, tmp_path) == ("completed", "", [])


def test_the_campaign_catches_a_cycler_without_its_cut_off(tmp_path, monkeypatch):
    trial = trial_of(run="voltage steps", fault="dead_host", size=None, phase="high", row=14)
    trial = replace(trial, age="resistance_ohm=0.02")
    assert run_trial(trial, tmp_path)[2] == []
    monkeypatch.setattr(VoltageTrip, "set_up", lambda *_: False)
    assert "a dead host left the cell on" in run_trial(trial, tmp_path)[2][0]


@pytest.mark.parametrize(
    ("fault", "size", "complaint"),
    [
        ("weak_source", 0.5, "did not get step"),
        ("frozen_readings", None, "V out"),
        ("overheat", 40, "degC over"),
    ],
)
def test_the_campaign_catches_a_station_without_its_guard(
    fault, size, complaint, tmp_path, monkeypatch
):
    monkeypatch.setattr(SampleChecks, "check", lambda *_: None)
    monkeypatch.setattr(fault_campaign, "TIMEOUT_S", 30)
    # It is an NGU201: on a Keithley, a frozen 5 A overflows the range of a rest and ends the run.
    trial = trial_of(fault=fault, size=size, phase="excitation", row=5)
    _, reason, broken = run_trial(trial, tmp_path)
    assert complaint in "; ".join(broken), reason
