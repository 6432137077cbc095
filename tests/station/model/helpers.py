"""What the tests of the model and of its commands share."""

import json
from dataclasses import dataclass

import numpy as np
import pytest

from station.cli import main
from station.model.balance import Balance
from station.model.drive import make_drive
from station.model.grid import sampled_steps
from station.model.porous import PorousCorrection
from station.model.spme import ElectrodeState, voltage

STEPS = [(5.0, 120), (0.0, 60), (5.0, 240), (-5.0, 60), (2.5, 120)]


@dataclass
class Ended:
    status: int
    out: str
    err: str

    @property
    def lines(self):
        return [json.loads(line, parse_constant=pytest.fail) for line in self.out.splitlines()]

    def refused(self, cause):
        assert (self.status, self.out) == (2, "")
        assert self.err.count("Error: ") == 1
        assert cause in self.err, self.err
        return True


def command(capsys, *args):
    return Ended(main([str(arg) for arg in args]), *capsys.readouterr())


def empty(cell):
    """The two stoichiometries of a new cell at its lower voltage limit."""
    return tuple(map(float, Balance.new(cell).stoichiometries(cell.limits.min_voltage_v)))


def our_voltage(cell, steps, start, porous=False, celsius=25.0, period_s=1.0):
    """The voltage at the end of each period of (current, duration) steps."""
    drive = make_drive(cell, *sampled_steps(steps, period_s), celsius)
    states = [ElectrodeState(stoichiometry) for stoichiometry in start]
    volts = voltage(cell, drive, *states)
    if porous:
        volts += PorousCorrection(cell, drive.time_s, drive.current_a, drive.kelvin)(*states)
    return np.asarray(volts[1:])
