"""Every stage of every kind of run, through each driver on each variant of its emulator."""

import threading

import pytest

from protocols import Protocol
from station.model import load_cell_type
from station.runner import run_protocol
from station.runner.channel import Channel
from station.traces.samples import Outcome
from tests.drivers.rigs import EVERY_VARIANT, connect, virtual_rig

M50 = load_cell_type(None)
# A window that holds a fiftieth of the cell keeps a whole cycle to a few minutes.
CELL = M50.model_copy(update={"limits": M50.limits.model_copy(update={"max_voltage_v": 2.9})})
HALF, FIFTH = {"c_rate": 0.5}, {"c_rate": 0.2}
WHOLE_CYCLE = Protocol.model_validate(
    {
        "conditioning": {"discharge": HALF, "hold_until": FIFTH, "rest_s": 5},
        "steps": [{"c_rate": c_rate, "duration_s": 6} for c_rate in (1, 0.5, 0, 1, -0.2)],
        "cycle": {"charge": HALF, "discharge": HALF, "hold_until": FIFTH, "rest_s": 5},
    }
)
# The other two Keithleys differ only in their ratings.
TRIED = [each for each in EVERY_VARIANT if each.values[0] not in ("keithley2450", "keithley2461")]


@pytest.mark.parametrize(("model", "variants"), TRIED)
def test_a_whole_cycle_completes(model, variants):
    rows = []
    with virtual_rig(model, variants=variants, soc=0.006) as (rig, clock), connect(rig) as cycler:
        channel = Channel("1", cycler, clock)
        end = run_protocol(channel, WHOLE_CYCLE, CELL, rows.append, stop=threading.Event())
        state = rig.state()
    assert end.outcome is Outcome.COMPLETED, end.reason
    assert end.capacity.capacity_ah == pytest.approx(0.086, abs=0.006)
    assert state["min_voltage_v"] > 2.48 and state["max_voltage_v"] < 2.905
    assert not (state["output"] or state.get("both_on"))
