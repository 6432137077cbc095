"""The simulated bench with a cell type that is no PyBaMM parameter set."""

import threading

import numpy as np
import pytest

from drivers import VirtualClock
from protocols import load_protocol
from sim_backend import SimulatedCell
from sim_backend.cell_file import CellFile
from sim_backend.terminals import Drive
from station.bench.simulated import simulated_cycler
from station.model.datasheet import Datasheet, scaled_cell_type
from station.runner import fit_protocol, run_protocol
from station.runner.channel import Channel
from tests.station.runner.fakes import CELL


def test_the_lg_m50s_file_gives_the_cell_of_pybamms_own_parameters():
    def charge(parameter_set):
        cell = SimulatedCell("", soc=0.02, spread=False, parameter_set=parameter_set)
        states = [cell.step(Drive(4.2, 0, 5), 60) for _ in range(50)]
        return cell.truth.capacity_ah, np.array([[*vars(each).values()] for each in states])

    (ours_ah, ours), (theirs_ah, theirs) = (
        charge(CellFile(CELL.model_dump_json())),
        charge("Chen2020"),
    )
    assert ours_ah == pytest.approx(theirs_ah, rel=1e-4)
    assert np.all(np.abs(ours - theirs).max(axis=0) < [0.02, 0.002, 0.1])


def test_a_data_sheets_cell_is_rehearsed_at_its_own_limits():
    cell = scaled_cell_type(CELL, Datasheet("18650", 3.4, 2.65, 4.2, 2.0, 8.0))
    protocol, _ = fit_protocol(load_protocol("adaptive"), cell)
    clock, rows = VirtualClock(), []
    with simulated_cycler("A-1", cell, None, clock, 0.4) as cycler:
        channel = Channel("1", cycler, clock)
        end = run_protocol(
            channel, protocol, cell, lambda _: None, stop=threading.Event(), on_progress=rows.append
        )
    assert end.reason == ""
    assert end.capacity.capacity_ah == pytest.approx(3.4, rel=0.025)
    assert rows[0].soc == pytest.approx(0.4, abs=0.02)
    assert max(row.sample.current_a for row in rows) == pytest.approx(2, abs=0.01)
