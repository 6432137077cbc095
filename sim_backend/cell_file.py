"""PyBaMM's parameters for the cell that a cell file describes."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

FARADAY = 96485.33212  # C/mol
GAS_CONSTANT = 8.314462618  # J/(mol K)
REFERENCE_K = 298.15
WALL_V = 30.0  # slope of a potential beyond its table, in volts per unit of stoichiometry
BARRIER_V, BARRIER_WIDTH = 3.0, 3e-4  # keeps an electrode from running quite empty or full
SPACING = 0.004  # table points this close, in both stoichiometry and volts, are taken for noise


@dataclass(frozen=True)
class CellFile:
    """The content of a cell file, as JSON. It serves wherever the name of a parameter set does."""

    content: str

    def __str__(self) -> str:
        return str(json.loads(self.content)["name"])


def parameter_values(pybamm: Any, file: CellFile) -> Any:
    """A `pybamm.ParameterValues`. A cell file says nothing of heat, so that is an LG M50's."""
    cell, values = json.loads(file.content), pybamm.ParameterValues("Chen2020")
    size = cell["nominal_capacity_ah"] / values["Nominal cell capacity [A.h]"]
    values["Cell volume [m3]"] *= size
    # A large cell is taken to be flat, or cooled, so that it warms no more than the M50.
    values["Cell cooling surface area [m2]"] *= max(size, size ** (2 / 3))
    salt = cell["electrolyte"]
    sites_ah = {side: _capacity_ah(cell, side) for side in ("negative", "positive")}
    filled = cell["lithium_ah"] / sum(sites_ah.values())  # only the total of lithium matters
    values.update(
        {
            "Nominal cell capacity [A.h]": cell["nominal_capacity_ah"],
            "Electrode height [m]": math.sqrt(cell["area_m2"]),
            "Electrode width [m]": math.sqrt(cell["area_m2"]),
            "Lower voltage cut-off [V]": cell["limits"]["min_voltage_v"],
            "Upper voltage cut-off [V]": cell["limits"]["max_voltage_v"],
            "Contact resistance [Ohm]": cell["resistance_ohm"],
            "Initial concentration in electrolyte [mol.m-3]": salt["concentration_mol_m3"],
            "Cation transference number": salt["transference_number"],
            "Thermodynamic factor": salt["thermodynamic_factor"],
            "Electrolyte diffusivity [m2.s-1]": _by_salt(pybamm, salt["diffusivity_m2_s"]),
            "Electrolyte conductivity [S.m-1]": _by_salt(pybamm, salt["conductivity_s_m"]),
            **_layer("Separator", cell["separator"]),
            **_electrode(pybamm, "Negative", cell["negative"], filled),
            **_electrode(pybamm, "Positive", cell["positive"], filled),
        }
    )
    return values


def _capacity_ah(cell: dict[str, Any], side: str) -> float:
    keys = ("thickness_m", "active_fraction", "max_concentration_mol_m3")
    return float(cell["area_m2"] * math.prod(cell[side][key] for key in keys) * FARADAY / 3600)


def _layer(name: str, layer: dict[str, Any]) -> dict[str, float]:
    porosity = min(layer["porosity"], 0.999)
    exponent = math.log(layer["transport_efficiency"]) / math.log(porosity)
    return {
        f"{name} thickness [m]": layer["thickness_m"],
        f"{name} porosity": porosity,
        f"{name} Bruggeman coefficient (electrolyte)": exponent,
    }


def _electrode(pybamm: Any, side: str, part: dict[str, Any], filled: float) -> dict[str, Any]:
    name, most = f"{side} electrode", part["max_concentration_mol_m3"]

    def warmed(activation_j_mol: float, kelvin: Any) -> Any:
        return pybamm.exp(activation_j_mol / GAS_CONSTANT * (1 / REFERENCE_K - 1 / kelvin))

    def diffusivity(stoichiometry: Any, kelvin: Any) -> Any:
        return part["diffusivity_m2_s"] * warmed(part["diffusivity_activation_j_mol"], kelvin)

    def exchange_current(c_e: Any, c_s: Any, c_max: Any, kelvin: Any) -> Any:
        rate = part["rate_constant"] * warmed(part["rate_activation_j_mol"], kelvin)
        return rate * c_e**0.5 * c_s**0.5 * (c_max - c_s) ** 0.5

    return {
        **_layer(name, part),
        f"{name} active material volume fraction": part["active_fraction"],
        f"{name} conductivity [S.m-1]": part["conductivity_s_m"],
        f"{name} Bruggeman coefficient (electrode)": 0.0,
        f"{name} exchange-current density [A.m-2]": exchange_current,
        f"{name} OCP [V]": _potential(pybamm, part["ocp_v"]),
        f"{side} particle radius [m]": part["particle_radius_m"],
        f"{side} particle diffusivity [m2.s-1]": diffusivity,
        f"Maximum concentration in {name.lower()} [mol.m-3]": most,
        f"Initial concentration in {name.lower()} [mol.m-3]": most * filled,
    }


def _by_salt(pybamm: Any, table: dict[str, list[float]]) -> Callable[[Any, Any], Any]:
    """The table, level beyond its ends."""
    x = np.array([table["x"][0] - 1e5, *table["x"], table["x"][-1] + 1e5])
    y = np.array([table["y"][0], *table["y"], table["y"][-1]])
    return lambda c_e, kelvin: pybamm.Interpolant(x, y, c_e, interpolator="linear")


def _potential(pybamm: Any, table: dict[str, list[float]]) -> Callable[[Any], Any]:
    """The table made smooth and falling, as the solver needs, with a steep wall at each end."""
    x, y = np.array(table["x"]), np.array(table["y"])
    along = np.append(0, np.cumsum(np.hypot(np.diff(x), np.diff(y)))) // SPACING
    _, group, counts = np.unique(along, return_inverse=True, return_counts=True)
    x, y = (np.bincount(group, column) / counts for column in (x, y))
    y = (np.minimum.accumulate(y) + np.maximum.accumulate(y[::-1])[::-1]) / 2
    out = np.array([0.002, 0.01, 1.0])
    x = np.concatenate([x[0] - out[::-1], x, x[-1] + out])
    y = np.concatenate([y[0] + WALL_V * out[::-1], y, y[-1] - WALL_V * out])

    def potential(filled: Any) -> Any:
        ends = pybamm.exp(-filled / BARRIER_WIDTH) - pybamm.exp((filled - 1) / BARRIER_WIDTH)
        return pybamm.Interpolant(x, y, filled, interpolator="pchip") + BARRIER_V * ends

    return potential
