"""A cell type: its safe limits and the parameters of a new cell. This is the cell file's format."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from protocols.userfiles.userfile import UserModel

FARADAY = 96485.33212  # C/mol
GAS_CONSTANT = 8.314462618  # J/(mol K)
REFERENCE_K = 298.15  # the temperature at which a cell file's rates are given


class CellLimits(UserModel):
    """What the cell may be put through. Capacity is defined between the two voltages."""

    min_voltage_v: PositiveFloat
    max_voltage_v: float = Field(gt=0, le=5)
    max_charge_a: PositiveFloat
    max_discharge_a: PositiveFloat
    min_temperature_c: float = 10
    max_temperature_c: float = 45

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_voltage_v >= self.max_voltage_v:
            raise ValueError("min_voltage_v must be below max_voltage_v")
        if self.min_temperature_c >= self.max_temperature_c:
            raise ValueError("min_temperature_c must be below max_temperature_c")
        return self


class Table(UserModel):
    """A function given by points, with `x` rising."""

    x: tuple[float, ...] = Field(min_length=2, max_length=5000)
    y: tuple[float, ...]

    @model_validator(mode="after")
    def _is_a_function(self) -> Self:
        if len(self.x) != len(self.y):
            raise ValueError("x and y must have the same length")
        if any(a >= b for a, b in pairwise(self.x)):
            raise ValueError("x must rise from each point to the next")
        return self


class Layer(UserModel):
    """A porous layer. `transport_efficiency` scales the electrolyte's bulk transport in it."""

    thickness_m: PositiveFloat
    porosity: float = Field(gt=0, le=1)
    transport_efficiency: float = Field(gt=0, le=1)


class Electrode(Layer):
    """An electrode of one active material.

    The exchange current density is `rate_constant * sqrt(c_e * c_s * (c_max - c_s))` in A/m2.
    `ocp_v` gives the open-circuit potential by stoichiometry. `conductivity_s_m` is effective.
    """

    active_fraction: float = Field(gt=0, le=1)
    particle_radius_m: PositiveFloat
    max_concentration_mol_m3: PositiveFloat
    conductivity_s_m: PositiveFloat
    diffusivity_m2_s: PositiveFloat
    diffusivity_activation_j_mol: float = Field(default=0, ge=0, le=2e5)
    rate_constant: PositiveFloat
    rate_activation_j_mol: float = Field(default=0, ge=0, le=2e5)
    ocp_v: Table

    def capacity_ah(self, area_m2: float) -> float:
        """The charge between stoichiometry 0 and 1."""
        sites_mol = area_m2 * self.thickness_m * self.active_fraction
        return sites_mol * self.max_concentration_mol_m3 * FARADAY / 3600


class Electrolyte(UserModel):
    """The tables are functions of concentration in mol/m3."""

    concentration_mol_m3: PositiveFloat
    transference_number: float = Field(ge=0, lt=1)
    thermodynamic_factor: PositiveFloat = 1.0
    diffusivity_m2_s: Table
    conductivity_s_m: Table

    @model_validator(mode="after")
    def _positive(self) -> Self:
        if min(*self.diffusivity_m2_s.y, *self.conductivity_s_m.y) <= 0:
            raise ValueError("diffusivity and conductivity must be above zero")
        return self


class CellType(UserModel):
    """A make of cell, when new. `lithium_ah` is all the lithium in both electrodes."""

    format: Literal["soh-station cell 1"] = "soh-station cell 1"
    name: str = Field(min_length=1, max_length=200)
    source: str = ""
    nominal_capacity_ah: PositiveFloat
    limits: CellLimits
    area_m2: PositiveFloat
    lithium_ah: PositiveFloat
    resistance_ohm: float = Field(default=0, ge=0)
    negative: Electrode
    separator: Layer
    positive: Electrode
    electrolyte: Electrolyte

    @cached_property
    def electrode_capacities_ah(self) -> tuple[float, float]:
        """Negative and positive."""
        return self.negative.capacity_ah(self.area_m2), self.positive.capacity_ah(self.area_m2)
