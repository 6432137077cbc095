"""Made-up cells for learning: two open-circuit curves, a resistance and one slow drop."""

import numpy as np

from protocols import load_protocol
from station import Trace
from station.learning import Check
from station.model import load_cell_type
from station.model.grid import sampled_steps

CELL = load_cell_type()
STEPS = [(0.0, 30.0), *load_protocol("default").excitation(5.0)]


def open_circuit_v(charge_ah, lost):
    """A cell of 5 Ah when new, whose negative shrinks and whose positive slips as it ages."""
    negative_v = 0.12 + 0.9 * np.exp(-charge_ah / (0.16 * (1 - lost)))
    return 3.55 + 0.15 * (charge_ah + 3.5 * lost) / (1 - 0.3 * lost) - negative_v


def log(lost, seed=0, *, steps=STEPS, ohm=0.0, celsius=25.0, bend_v=0.0, held=0.0):
    """The test of a cell that has lost this share of its capacity. `ohm` is a poor contact.

    `held` is its charge on arrival, as a share of what it can hold.
    """
    time_s, current_a = sampled_steps(steps, 2.0)
    charge_ah = np.cumsum(np.diff(time_s, prepend=0) * current_a) / 3600
    charge_ah += held * 5 * (1 - lost)
    slow_a = np.convolve(current_a, np.exp(-np.arange(200) / 20) / 20)[: len(time_s)]
    volts = open_circuit_v(charge_ah, lost) + bend_v * np.sin(14 * charge_ah)
    volts += (0.02 + 0.02 * lost + ohm) * current_a + (0.012 + 0.01 * lost) * slow_a
    volts += np.random.default_rng(seed).normal(0, 2e-4, len(volts))
    return Trace(time_s, current_a, volts, np.full(len(volts), celsius))


def whole_record(lost, held, seed=0):
    """A rest, a discharge to empty, a charge to nearly full, and a discharge back."""
    whole_s = 3600 * (1 - lost)
    steps = [
        (0, 20),
        (-5, held * whole_s),
        (0, 60),
        (5, 0.9 * whole_s),
        (0, 60),
        (-5, 0.7 * whole_s),
    ]
    return log(lost, seed, steps=steps, held=held)


def checks(count, own=False, seed=0):
    """Checks from 97 to 72 %, whose capacities are measured to 0.2 %."""
    errors = np.random.default_rng(seed).normal(1, 0.002, count)
    return [
        Check(f"C{n}", log(lost, n), 5 * (1 - lost) * errors[n], *((log(0, 99), 5.0) * own))
        for n, lost in enumerate(np.linspace(0.03, 0.28, count))
    ]
