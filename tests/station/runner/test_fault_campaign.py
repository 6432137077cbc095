import os
from dataclasses import replace

import pytest

from benchmarks import fault_campaign
from benchmarks.fault_campaign import FALSE_ALARM, campaign, draw, run_trial
from station.runner.sample_checks import SampleChecks


def test_a_short_campaign_keeps_every_promise():
    results = list(campaign(seed=1, numbers=range(1, 5)))
    # On a starved machine an exchange can miss its deadline before the fault is injected.
    assert [(trial, broken) for _, trial, *_, broken in results if {*broken} - {FALSE_ALARM}] == []
    assert "fault" in {outcome for _, _, outcome, *_ in results}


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
    bare = {"voltage_meter": None, "temperature_meter": None, "soc": 0.0, "lasts_s": None}
    # On a Keithley, a frozen 5 A overflows the range of a rest, and the driver alone ends the run.
    when = {"phase": "excitation", "row": 5, "target": "cycler", "cycler": "ngu201"}
    trial = replace(draw(1, 0), fault=fault, size=size, **bare, **when)
    _, reason, broken = run_trial(trial, os.getpid(), tmp_path)
    assert complaint in "; ".join(broken), reason
