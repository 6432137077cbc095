"""The design for the least SOH error."""

import numpy as np
import pytest

from protocols import load_protocol
from station.design import dynamic
from station.design.arrival import GOALS
from station.design.dynamic import SohError, design_for_soh
from station.model import load_cell_type

CELL = load_cell_type()


def error(name, steps):
    protocol = load_protocol(name)
    step_s = protocol.duration_s / steps
    rates = [s.c_rate for s in protocol.steps for _ in range(round(s.duration_s / step_s))]
    return SohError(CELL, protocol.duration_s)(tuple(rates))


def test_the_frozen_design_is_as_good_as_a_constant_current_and_the_longer_one_wins():
    assert error("extended", 15) < error("default", 10) < 1.02 * error("cc", 10)


def test_the_shipped_designs_keep_their_budgets():
    default, extended = (load_protocol(name).excitation(1.0) for name in ("default", "extended"))
    assert sum(duration_s for _, duration_s in default) == 600
    assert all(0 <= rate <= 1 for rate, _ in default + extended)
    assert 0.3 < sum(rate * duration_s for rate, duration_s in extended) / 3600 < 0.37


def test_a_short_search_is_seeded_and_improves_on_constant_current(monkeypatch):
    monkeypatch.setattr(dynamic, "BUDGET", 15)
    options = {"duration_s": 600, "steps": 5, "c_rate": 1.0, "seed": 3, "on_progress": None}
    found, cost = design_for_soh(CELL, **options), SohError(CELL, 600)
    assert found == design_for_soh(CELL, **options)
    assert cost(found) < cost((1.0,) * 5)


@pytest.mark.parametrize(("low", "high"), GOALS)
def test_the_steps_of_as_found_keep_their_goal_and_beat_a_steady_current(low, high):
    goal, protocol = GOALS[low, high], load_protocol("as-found")
    steps = next((r.steps for r in protocol.arrival.ranges if r.low == low), protocol.steps)
    rates = tuple(s.c_rate for s in steps for _ in range(round(s.duration_s / 60)))
    assert not goal.violation(np.abs([rates]))[0]
    assert goal.error(CELL, rates) < 0.95 * goal.error(CELL, (goal.direction,) * 10)


def test_a_small_swarm_finds_steps_within_the_goal():
    goal = GOALS[0.03, 0.25]
    found = goal.solve(CELL, particles=4, iterations=3)
    assert max(found) <= 0 and not goal.violation(np.abs([found]))[0]
