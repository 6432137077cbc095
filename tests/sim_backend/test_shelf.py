"""Simulated cells between their runs."""

from datetime import UTC, datetime

import numpy as np
import pytest

from sim_backend.cell import arrival_soc
from station import InputError
from station.bench import simulated_bench
from station.model import load_cell_type
from station.model.resting_curve import RestingCurve

CELL = load_cell_type()


@pytest.fixture
def bench(tmp_path):
    made = simulated_bench()
    made.shelf_folder = tmp_path / "shelf"
    return made


def voltage_v(bench, serial, **options):
    options = {"sim_age": bench.kept_sim_age(serial)} | options
    with bench.open_channel(None, serial=serial, cell=CELL, as_found=True, **options) as channel:
        return channel.cycler.open_circuit_voltage()


def test_cells_arrive_at_mixed_charges():
    counts, _ = np.histogram([arrival_soc(f"T-{n}", None) for n in range(2000)], 4, (0, 1))
    assert counts.min() > 400


def test_a_cell_keeps_its_charge_and_relaxes_after_a_run(bench):
    with bench.open_channel(None, serial="A-1", cell=CELL, sim_soc=0.8) as channel:
        channel.cycler.set_current(-5)
        channel.clock.sleep_until(channel.clock.now() + 1080)
    soon_v = voltage_v(bench, "a-1")
    bench.pass_days(1)
    rested_v = voltage_v(bench, "A-1")
    assert rested_v - soon_v > 0.02
    assert RestingCurve(CELL).soc(rested_v) == pytest.approx(0.8 - 1.5 / 5.15, abs=0.01)


def test_a_leak_takes_its_charge_as_days_pass(bench):
    began, curve = datetime.now(UTC), RestingCurve(CELL)
    ages = {"SOUND": None, "LEAKY": "leak_ma=2", "SHORTED": "leak_ma=500"}
    before_v = [voltage_v(bench, each, sim_age=age, sim_soc=0.6) for each, age in ages.items()]
    bench.pass_days(4)
    bench.pass_days(6)
    after_v = [voltage_v(bench, each) for each in ages]
    lost_ah = [curve.held_ah(a) - curve.held_ah(b) for a, b in zip(before_v, after_v, strict=True)]
    assert lost_ah[:2] == pytest.approx([0.017, 0.017 + 0.48], rel=0.1)
    assert after_v[2] == pytest.approx(2.4, abs=0.01)
    assert bench.seconds_since(began) / 86_400 == pytest.approx(10, abs=0.01)
    assert bench.seconds_since(datetime.now(UTC)) < 5


def test_a_damaged_shelf_only_makes_the_cell_start_afresh(bench):
    arrival_v = voltage_v(bench, "A-1")
    voltage_v(bench, "A-1", sim_soc=0)
    for path in bench.shelf_folder.iterdir():
        path.write_text("[1")
    assert voltage_v(bench, "A-1") == pytest.approx(arrival_v, abs=0.001)


@pytest.mark.parametrize("days", [0, -1, float("nan"), 1e9])
def test_days_that_cannot_pass_are_refused(bench, days):
    with pytest.raises(InputError, match="above 0"):
        bench.pass_days(days)
