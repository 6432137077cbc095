"""What is believed before the data are seen. docs/method.md gives the grounds for each figure.

Figures are standard deviations, of logarithms unless a unit is given.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from station.estimation.robust.observation import AMOUNTS, P
from station.traces.trace import Array

# A new cell against its type: production spread for the amounts, and the uncertainty of a
# published or calibrated parameter set for the rates.
NEW_CELL = {
    P.ACTIVE_N: 0.015,
    P.ACTIVE_P: 0.015,
    P.LITHIUM: 0.015,
    P.RESISTANCE: 0.05,
    P.KINETICS_N: 0.8,
    P.KINETICS_P: 0.8,
    P.DIFFUSIVITY_N: 0.5,
    P.DIFFUSIVITY_P: 0.5,
    P.TRANSPORT: 0.2,
    P.POROSITY: 0.05,
    P.OFFSET: 1e-3,
    P.START: 1.0,
    P.HEATING: 0.7,
}

# A cell that has lost about 15 % of its lithium: the usual change of each parameter, which comes
# and goes with one common age, and the scatter between ageing paths about that.
AGEING = {
    P.ACTIVE_N: (-0.14, 0.12),
    P.ACTIVE_P: (-0.055, 0.06),
    P.LITHIUM: (-0.16, 0.04),
    P.RESISTANCE: (0.025, 0.03),
    P.KINETICS_N: (-0.15, 0.25),
    P.KINETICS_P: (-0.15, 0.25),
    P.DIFFUSIVITY_N: (-0.03, 0.1),
    P.DIFFUSIVITY_P: (-0.03, 0.1),
    P.TRANSPORT: (-0.02, 0.04),
    P.POROSITY: (-0.04, 0.05),
    P.HEATING: (0.2, 0.1),
}
AGEING_WEIGHT = 3.0  # these spreads are learned too, as if three such cells had been seen
MAX_AGEING = 2.0

# Between any two tests, aged or not: how the cell sits in its holder, and the meters.
RETEST = {P.RESISTANCE: 0.003, P.OFFSET: 2e-4, P.START: 1.0, P.HEATING: 0.15}
OTHER_INSTRUMENTS = {P.RESISTANCE: 0.01, P.OFFSET: 1.5e-3}
CURRENT_GAIN, OTHER_CURRENT_GAIN = 1e-3, 5e-3
# Between two new cells of one type, where the reference is not the tested cell's own.
ANOTHER_CELL = {
    P.ACTIVE_N: 0.01,
    P.ACTIVE_P: 0.01,
    P.LITHIUM: 0.01,
    P.RESISTANCE: 0.015,
    P.KINETICS_N: 0.15,
    P.KINETICS_P: 0.15,
    P.DIFFUSIVITY_N: 0.08,
    P.DIFFUSIVITY_P: 0.08,
    P.TRANSPORT: 0.03,
}

# Per kelvin by which the cell's temperature is not what the model was told.
PER_KELVIN = {
    P.KINETICS_N: 0.05,
    P.KINETICS_P: 0.04,
    P.DIFFUSIVITY_N: 0.03,
    P.DIFFUSIVITY_P: 0.03,
    P.TRANSPORT: 0.02,
}
THERMOMETER_K, NO_THERMOMETER_K = 0.3, 1.5
WANDER_K = 0.1  # of the electrodes from the temperature given, within one test
MISREAD_SHARE = 0.7  # of a measured difference: the sensor may see air, and rates' energies vary

# The typical size of each source of model error; see discrepancy.py for their shapes. Sizes are
# learned from the traces, so these are only where the learning starts and is held to.
SHARED_ERRORS = {
    "shared diffusion n": 0.05,
    "shared diffusion p": 0.05,
    "shared transfer": 5e-4,
    "shared circuit": 5e-4,
    "shared fast": 0.3,
    "shared relaxation": 1e-3,
}
OCP_BUMPS_V = {"fine n": 5e-4, "broad n": 2e-3, "steep n": 2e-3, "fine p": 2e-4, "broad p": 2e-3}
SMOOTH_ERRORS = {"dynamics": 1e-4, "potentials": 1e-4, "steep": 3e-4}
ROUGH_V = 4e-5  # at least: the grain of the model's own tables and time steps
BRIEF_ERRORS = {"fast": 0.02, "timing": 0.03, "relaxation": 3e-4}
MAX_MISMATCH = 3.0  # how far the reference may scale the typical sizes, up or down
# A fit absorbs the broad part of a smooth error, so the residual shows only a fraction of it.
HIDDEN_ERROR = 12.0
# Relative error of a loss that is judged from part of an electrode: blends fade unevenly.
UNEVEN_LOSS = 0.3


@dataclass(frozen=True)
class Circumstances:
    """What is known of a pair of tests that their traces do not show."""

    other_instruments: bool = False
    another_cell: bool = False

    @property
    def current_gain(self) -> float:
        """The relative error of the test's ammeter against the reference's."""
        return OTHER_CURRENT_GAIN if self.other_instruments else CURRENT_GAIN


def vector(values: dict[P, float]) -> Array:
    """A state vector with these entries, and zero elsewhere."""
    return np.array([values.get(parameter, 0.0) for parameter in P])


def usual_ageing() -> Array:
    """The usual change of a cell that has lost about 15 % of its lithium."""
    return vector({parameter: usual for parameter, (usual, _) in AGEING.items()})


def ageing_covariances() -> dict[str, Array]:
    """Parts of the covariance of the change. Each loss has its own, so any one may be unusual."""
    variances = {parameter: scatter**2 for parameter, (_, scatter) in AGEING.items()}
    losses = {loss.name: np.diag(vector({loss: variances.pop(loss)})) for loss in AMOUNTS}
    return {"age": np.outer(usual_ageing(), usual_ageing()) + np.diag(vector(variances))} | losses


def retest_covariance(kelvin_error: float, circumstances: Circumstances) -> Array:
    """Of the change that has nothing to do with ageing."""
    spreads = [RETEST]
    if circumstances.other_instruments:
        spreads.append(OTHER_INSTRUMENTS)
    if circumstances.another_cell:
        spreads.append(ANOTHER_CELL)
    thermal = vector(PER_KELVIN) * kelvin_error
    variances = sum(vector(spread) ** 2 for spread in spreads) + (0.3 * thermal) ** 2 + 1e-8
    return np.diag(variances) + np.outer(thermal, thermal)
