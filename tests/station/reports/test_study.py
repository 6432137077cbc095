"""A study's charts, differential curves and the short CSV."""

import csv
from types import SimpleNamespace

import numpy as np
import pytest

from station.cli import main
from station.reports.differential import sweep
from station.reports.study import studies
from station.reports.subject import find_subject
from station.results.labels import Labels
from station.traces.samples import Capacity, Phase, RunEnd, Sample
from station.traces.trace import Trace
from tests.station.archive import lab
from tests.station.reports.conftest import words
from tests.station.stand_ins import QUICK, result


def aged(station, serial, lot, soh_by_cycles):
    station.reference(serial, protocol=QUICK, lot=lot)
    for cycles, soh in soh_by_cycles.items():
        station.answers[serial] = result(abs(soh), reliable=soh > 0)
        run = station.test(serial, cycles=cycles, limits=lab.BINS)
    return run


def test_lots_are_drawn_from_cycle_0_and_compared_at_an_age_that_all_reached(station, report):
    aged(station, "A-1", "25C", {100: 98, 400: 92})
    aged(station, "A-2", "25C", {100: 97, 300: -50, 400: 88})
    last = aged(station, "H-1", "<45C>", {200: 90, 300: 70})
    station.archive.withdraw(last.run_id, reason="Wrong cell", operator="Day shift")
    (study,) = studies(find_subject(station.archive, lot=["25C", "<45C>"], trend="cycles"))
    soh, lithium, *_, resistance = study.charts()
    assert [(line.label, line.x.tolist(), line.y.tolist()) for line in soh.lines] == [
        ("25C", [0, 100, 400], [100, 98, 92]),
        ("", [0, 100, 400], [100, 97, 88]),
        ("<45C>", [0, 200], [100, 90]),
    ]
    assert [(p.y, p.low, p.high) for p in lithium.points[:2]] == [(0, 0, 0), (8, 7, 9)]
    assert resistance.points[1].high == pytest.approx(6)
    text = words(page := report(lot=["25C", "<45C>"], trend="cycles"))
    assert "25C 2 95.0 ± 12.7" in text and "<45C> 1 90.0" in text and "at 200 cycles" in text
    assert "left out as not reliable: 1" in text and "<45C>" not in page
    assert "Lithium lost (simulated)" in text
    alone = words(report(serial="A-1", trend="cycles"))
    assert "Lithium lost (simulated)" in alone and "left out" not in alone


def test_a_studys_export_and_history_have_its_cycles(station, tmp_path, capsys):
    aged(station, "A-1", "25C", {1234: 98})
    archive, out = ("--archive", str(tmp_path / "archive")), tmp_path / "a.csv"
    assert main(["export", "results", "--references", "--out", str(out), *archive]) == 0
    rows = csv.DictReader(out.read_text("utf-8-sig").splitlines())
    assert [(row["kind"], row["cycles"]) for row in rows] == [("reference", ""), ("test", "1234")]
    assert main(["history", "A-1", *archive]) == 0
    assert "1234" in capsys.readouterr().out.split()


def test_a_tray_has_no_charts_and_missing_counts_are_said(station, report):
    aged(station, "A-1", "Tray", {None: 95})
    assert "Ageing" not in words(report(lot="Tray"))
    assert "No run has a count of cycles" in words(report(lot="Tray", trend="cycles"))


def two_plateaus(sign, noise_v=0.0):
    """2 Ah at 1 A, with plateaus at 3.6 and 3.9 V, and then a hold."""
    volts = np.linspace(3.2, 4.2, 5000)
    charge = 0.4 * volts + sum(0.4 * np.tanh((volts - at) / 0.03) for at in (3.6, 3.9))
    time_s = np.arange(0, 7200, 5.0)
    curve = np.interp(time_s / 3600, charge - charge[0], volts)[::sign]
    curve = curve + np.random.default_rng(0).normal(0, noise_v, len(curve))
    current_a = sign * np.append(np.ones(len(curve)), 0.99 ** np.arange(1, 200))
    return Trace(5.0 * np.arange(len(current_a)), current_a, np.append(curve, [curve[-1]] * 199))


@pytest.mark.parametrize("sign", [1, -1])
def test_differential_curves_have_their_peaks_and_area_despite_noise(sign):
    run, trace = SimpleNamespace(capacity=Capacity(2.0)), two_plateaus(sign, 0.001)
    assert sweep(run, trace, -sign) is None
    found = sweep(run, trace, sign)
    volts, dq_dv = found.dq_dv()
    assert np.trapezoid(dq_dv, volts) == pytest.approx(2, rel=0.01)
    for near, at in ((volts < 3.75, 3.6), (volts > 3.75, 3.9)):
        assert volts[near][dq_dv[near].argmax()] == pytest.approx(at, abs=0.005)
        assert dq_dv[near].max() == pytest.approx(0.4 + 0.4 / 0.03, rel=0.08)
    charge_ah, dv_dq = found.dv_dq()
    assert np.interp(0.56, charge_ah, dv_dq) == pytest.approx(1 / (0.4 + 0.4 / 0.03), rel=0.1)


def test_whole_cycles_give_a_cell_and_its_study_their_differential_curves(station, report):
    trace = two_plateaus(-1)
    for cycles in (0, 500):
        labels = Labels(lot="L", cycles=cycles)
        writer = lab.start(station.archive, "A-1", "capacity", labels=labels)
        for row in zip(trace.time_s, trace.current_a, trace.voltage_v, strict=True):
            writer.add(Sample(*row, 25.0, Phase.MEASURING_DISCHARGE))
        writer.finish(RunEnd(lab.COMPLETED.outcome, capacity=Capacity(2.0)))
    assert "dQ/dV of the discharge at 1 A 0 cycles 500 cycles" in words(report(serial="A-1"))
    assert "dV/dQ of the discharge at 1 A A-1, first A-1" in words(report(lot="L"))


@pytest.mark.parametrize("command", ["report", "cells"])
def test_the_short_csv(station, tmp_path, command):
    aged(station, "=A1", "Tray", {None: 80})
    where = "--archive", str(tmp_path / "archive"), "--out", str(tmp_path / "a.csv")
    assert main([command, "--lot", "Tray", "--short", *where]) == 0
    (row,) = csv.DictReader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines())
    assert len(row) == 10
    assert [row[name] for name in ("serial", "bin", "simulated")] == ["'=A1", "B", "true"]
    assert float(row["capacity_ah"]) == 4
