"""Everything in the SPMe that follows from a trace's current and temperature alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from station.model.cell_type import FARADAY, GAS_CONSTANT, REFERENCE_K, CellType
from station.model.diffusion import lagged
from station.model.electrolyte import ElectrolyteMesh
from station.model.grid import coarse_grid
from station.traces.trace import Array


@dataclass(frozen=True, eq=False)
class Drive:
    """Inputs of the voltage equation, with time as the first axis of each.

    `electrolyte` has the columns of `ElectrolyteMesh.terms`.
    """

    time_s: Array
    current_a: Array
    charge_ah: Array
    kelvin: Array
    negative_lags_a: Array
    positive_lags_a: Array
    electrolyte: Array

    def map(self, function: Callable[[Array], Array]) -> Drive:
        """The same with a function of the time axis applied: a selection or an average."""
        return Drive(*(function(getattr(self, field.name)) for field in fields(self)))


def arrhenius(activation_j_mol: float, kelvin: Array) -> Array:
    """A rate relative to its value at the cell file's temperature."""
    return np.exp(activation_j_mol / GAS_CONSTANT * (1 / REFERENCE_K - 1 / kelvin))


def thermal_voltage(kelvin: Array) -> Array:
    """RT/F."""
    return GAS_CONSTANT / FARADAY * kelvin


def make_drive(
    cell: CellType, time_s: Array, current_a: Array, temperature_c: Array | float = 25.0
) -> Drive:
    """The drive of a cell that is at equilibrium at the first row."""
    step_s = np.diff(time_s, prepend=time_s[0])
    kelvin = np.broadcast_to(temperature_c + 273.15, time_s.shape)
    # A diffusivity that follows temperature is a constant one on a stretched clock.
    energies = [side.diffusivity_activation_j_mol for side in (cell.negative, cell.positive)]
    speeds = {energy: arrhenius(energy, kelvin) for energy in energies}
    lags = {energy: lagged(step_s * speed, current_a / speed) for energy, speed in speeds.items()}
    return Drive(
        time_s,
        current_a,
        np.cumsum(step_s * current_a) / 3600,
        kelvin,
        lags[energies[0]],
        lags[energies[1]],
        electrolyte_terms(cell, time_s, current_a),
    )


def electrolyte_terms(
    cell: CellType, time_s: Array, current_a: Array, transport: float = 1.0, porosity: float = 1.0
) -> Array:
    """The columns of `Drive.electrolyte`, solved on a coarse grid."""
    mesh = ElectrolyteMesh(cell, transport, porosity)
    longest_s = max(20.0, (time_s[-1] - time_s[0]) / 200)
    times, currents = coarse_grid(time_s, current_a, first_s=1.0, longest_s=longest_s, growth=0.2)
    terms = mesh.terms(mesh.solve(np.diff(times, prepend=times[0]), currents))
    return np.column_stack([np.interp(time_s, times, column) for column in terms.T])
