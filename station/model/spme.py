"""The single particle model with electrolyte (SPMe).

Given a `Drive`, the voltage is algebra. It is written once, for NumPy arrays and for CasADi
expressions alike.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from station.model.cell_type import CellType, Electrode
from station.model.diffusion import surface_weights
from station.model.drive import Drive, arrhenius, thermal_voltage
from station.model.ocp import ocp_curve
from station.traces.trace import Array

Expression = Any  # a number, a NumPy array or a CasADi expression


@dataclass(frozen=True)
class ElectrodeState:
    """One electrode of one cell. All but `start` are ratios to the cell type's values.

    `start` is the mean stoichiometry where the drive's charge is zero. NumPy values of shape
    (n, 1) give n voltages at once. `diffusivity` cannot be symbolic.
    """

    start: Expression
    active: Expression = 1.0
    kinetics: Expression = 1.0
    diffusivity: float | Array = 1.0


@dataclass(frozen=True)
class Algebra:
    """The functions that the voltage equation is written in."""

    ocp_n: Callable[[Expression], Expression]
    ocp_p: Callable[[Expression], Expression]
    arcsinh: Callable[[Expression], Expression] = np.arcsinh

    @classmethod
    def numeric(cls, cell: CellType) -> Algebra:
        return cls(ocp_curve(cell.negative.ocp_v), ocp_curve(cell.positive.ocp_v))


def diffusion_time_s(electrode: Electrode) -> float:
    """R^2/D."""
    return electrode.particle_radius_m**2 / electrode.diffusivity_m2_s


def exchange_current_a(cell: CellType, electrode: Electrode, kelvin: Array) -> Array:
    """The whole electrode's exchange current, per sqrt(x (1 - x)), in resting electrolyte."""
    surface_m2 = 3 * electrode.active_fraction / electrode.particle_radius_m
    surface_m2 *= electrode.thickness_m * cell.area_m2
    density = electrode.rate_constant * electrode.max_concentration_mol_m3
    density *= float(np.sqrt(cell.electrolyte.concentration_mol_m3))
    return surface_m2 * density * arrhenius(electrode.rate_activation_j_mol, kelvin)


def site_factor(stoichiometry: Expression) -> Expression:
    """sqrt(x (1 - x)), kept smooth and positive where a fit strays outside 0 to 1."""
    return ((stoichiometry * (1 - stoichiometry)) ** 2 + 1e-7) ** 0.25


def matrix_resistance_ohm(cell: CellType, electrode: Electrode) -> float:
    """Electronic resistance through the electrode's whole thickness."""
    return electrode.thickness_m / (electrode.conductivity_s_m * cell.area_m2)


def surface_stoichiometries(
    cell: CellType, drive: Drive, negative: ElectrodeState, positive: ElectrodeState
) -> tuple[Expression, Expression]:
    """At the surface of the negative and of the positive particle."""

    def moved_ah(electrode: Electrode, state: ElectrodeState, lags_a: Array) -> Array:
        weights = surface_weights(diffusion_time_s(electrode) / state.diffusivity)
        lead_ah = weights @ lags_a.T
        return np.asarray(drive.charge_ah + (lead_ah[:, 0] if lead_ah.ndim == 3 else lead_ah))

    negative_ah, positive_ah = cell.electrode_capacities_ah
    into_negative = moved_ah(cell.negative, negative, drive.negative_lags_a) / negative_ah
    out_of_positive = moved_ah(cell.positive, positive, drive.positive_lags_a) / positive_ah
    return (
        negative.start + into_negative / negative.active,
        positive.start - out_of_positive / positive.active,
    )


def voltage(
    cell: CellType,
    drive: Drive,
    negative: ElectrodeState,
    positive: ElectrodeState,
    added_resistance_ohm: Expression = 0.0,
    algebra: Algebra | None = None,
    surfaces: tuple[Expression, Expression] | None = None,
) -> Expression:
    """The terminal voltage at each of the drive's times. `surfaces` saves working them out."""
    algebra = algebra or Algebra.numeric(cell)
    surfaces = surfaces or surface_stoichiometries(cell, drive, negative, positive)
    diffusion_potential, electrolyte_ohm, *log_salt = np.moveaxis(drive.electrolyte, -1, 0)
    thermal_v = thermal_voltage(drive.kelvin)
    resistance_ohm = electrolyte_ohm + cell.resistance_ohm + added_resistance_ohm
    volts = algebra.ocp_p(surfaces[1]) - algebra.ocp_n(surfaces[0])
    sides = zip((cell.negative, cell.positive), (negative, positive), strict=True)
    for (electrode, state), surface, salt in zip(sides, surfaces, log_salt, strict=True):
        exchange_a = exchange_current_a(cell, electrode, drive.kelvin) * np.exp(salt)
        sites = state.active * state.kinetics * site_factor(surface)
        volts = volts + algebra.arcsinh(drive.current_a / (2 * exchange_a) / sites) * 2 * thermal_v
        resistance_ohm = resistance_ohm + matrix_resistance_ohm(cell, electrode) / 3
    return volts + resistance_ohm * drive.current_a + diffusion_potential * thermal_v
