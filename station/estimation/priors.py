"""What is believed before the data are seen. docs/method.md gives the grounds for each figure.

Figures are standard deviations, of logarithms unless a unit is given.
"""

from __future__ import annotations

import numpy as np

from station.estimation.observation import P
from station.trace import Array

# A new cell against its type: production spread for the amounts, and the uncertainty of a
# published or calibrated parameter set for the rates.
NEW_CELL = {
    P.ACTIVE_N: 0.015,
    P.ACTIVE_P: 0.015,
    P.LITHIUM: 0.015,
    P.RESISTANCE: 0.05,
    P.KINETICS_N: 0.5,
    P.KINETICS_P: 0.5,
    P.DIFFUSIVITY_N: 0.5,
    P.DIFFUSIVITY_P: 0.5,
    P.TRANSPORT: 0.2,
    P.POROSITY: 0.05,
    P.OFFSET: 1e-3,
    P.START: 1.0,
}

# A cell that has lost about 15 % of its lithium: the usual change of each parameter, which comes
# and goes with one common age, and the scatter between ageing paths about that.
AGEING = {
    P.ACTIVE_N: (-0.13, 0.08),
    P.ACTIVE_P: (-0.08, 0.06),
    P.LITHIUM: (-0.15, 0.04),
    P.RESISTANCE: (0.025, 0.03),
    P.KINETICS_N: (-0.15, 0.25),
    P.KINETICS_P: (-0.15, 0.25),
    P.DIFFUSIVITY_N: (-0.03, 0.1),
    P.DIFFUSIVITY_P: (-0.03, 0.1),
    P.TRANSPORT: (-0.02, 0.04),
    P.POROSITY: (-0.04, 0.05),
}

# Between any two tests, aged or not: how the cell sits in its holder, and the meters.
RETEST = {P.RESISTANCE: 0.003, P.OFFSET: 2e-4, P.START: 1.0}
OTHER_INSTRUMENTS = {P.RESISTANCE: 0.01, P.OFFSET: 1.5e-3}
CURRENT_GAIN, OTHER_CURRENT_GAIN = 1e-3, 5e-3

# Per kelvin by which the cell's temperature is not what the model was told.
PER_KELVIN = {
    P.KINETICS_N: 0.05,
    P.KINETICS_P: 0.04,
    P.DIFFUSIVITY_N: 0.03,
    P.DIFFUSIVITY_P: 0.03,
    P.TRANSPORT: 0.02,
}
THERMOMETER_K, NO_THERMOMETER_K = 0.3, 1.5


def vector(values: dict[P, float]) -> Array:
    """A state vector with these entries, and zero elsewhere."""
    return np.array([values.get(parameter, 0.0) for parameter in P])


def ageing_covariance() -> Array:
    """Of the change between the reference and the test."""
    usual, scatter = (vector({p: pair[i] for p, pair in AGEING.items()}) for i in (0, 1))
    return np.asarray(np.outer(usual, usual) + np.diag(scatter**2))


def retest_covariance(kelvin_error: float, other_instruments: bool) -> Array:
    """Of the change that has nothing to do with ageing."""
    spread = vector(RETEST | (OTHER_INSTRUMENTS if other_instruments else {}))
    gain = OTHER_CURRENT_GAIN if other_instruments else CURRENT_GAIN
    thermal = vector(PER_KELVIN) * kelvin_error
    spread = np.hypot(spread, np.hypot(0.3 * thermal, 1e-4))
    spread[[P.ACTIVE_N, P.ACTIVE_P, P.LITHIUM]] = gain
    return np.asarray(np.diag(spread**2) + np.outer(thermal, thermal))
