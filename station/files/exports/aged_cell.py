"""A tested cell as parameters that other programs can simulate."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from station.errors import InputError
from station.model import CellType
from station.model.balance import Balance
from station.model.cell_type import FARADAY, REFERENCE_K, Electrode, Layer, Table
from station.model.from_pybamm import import_pybamm
from station.model.ocp import ocp_curve
from station.results.result import Result

_POINTS_BETWEEN = 4  # BPX tables are read linearly, and ours as cubics


def aged_cell(cell: CellType, result: Result) -> CellType:
    """The cell type with the result's active material, lithium and added resistance."""
    if not (result.eps_s_n and result.eps_s_p and result.beta_n_0 and result.beta_p_0):
        raise InputError("This cell has no reference, so its electrodes were not estimated.")
    negative = cell.negative.model_copy(update={"active_fraction": result.eps_s_n.value})
    positive = cell.positive.model_copy(update={"active_fraction": result.eps_s_p.value})
    lithium_ah = result.beta_n_0.value * negative.capacity_ah(cell.area_m2)
    lithium_ah += result.beta_p_0.value * positive.capacity_ah(cell.area_m2)
    growth_ohm = result.resistance_growth_ohm.value if result.resistance_growth_ohm else 0.0
    changes: dict[str, Any] = {
        "negative": negative,
        "positive": positive,
        "lithium_ah": lithium_ah,
        "resistance_ohm": max(0.0, cell.resistance_ohm + growth_ohm),
    }
    return CellType.model_construct(
        **{f: getattr(cell, f) for f in CellType.model_fields} | changes
    )


def bpx_data(cell: CellType, title: str, description: str) -> dict[str, Any]:
    """A BPX document of the cell, fully charged. The ageing is in the parameters themselves."""
    balance, limits, electrolyte = Balance.new(cell), cell.limits, cell.electrolyte
    empty_n, empty_p = map(float, balance.stoichiometries(limits.min_voltage_v))
    full_n, full_p = map(float, balance.stoichiometries(limits.max_voltage_v))
    layers = (cell.negative, cell.separator, cell.positive)
    volume_m3 = cell.area_m2 * sum(layer.thickness_m for layer in layers)
    return {
        "Header": {"BPX": "1.1.0", "Title": title, "Description": description, "Model": "DFN"},
        "Parameterisation": {
            "Cell": {
                "Electrode area [m2]": cell.area_m2,
                "Number of electrode pairs connected in parallel to make a cell": 1,
                "Nominal cell capacity [A.h]": cell.nominal_capacity_ah,
                "Lower voltage cut-off [V]": limits.min_voltage_v,
                "Upper voltage cut-off [V]": limits.max_voltage_v,
                "Reference temperature [K]": REFERENCE_K,
                # PyBaMM insists on these two. A cell type has no can, so they are the stack's.
                "Volume [m3]": volume_m3,
                "External surface area [m2]": 6 * volume_m3 ** (2 / 3),
            },
            "Electrolyte": {
                "Cation transference number": electrolyte.transference_number,
                "Diffusivity [m2.s-1]": electrolyte.diffusivity_m2_s.model_dump(mode="json"),
                "Conductivity [S.m-1]": electrolyte.conductivity_s_m.model_dump(mode="json"),
            },
            "Negative electrode": _electrode(cell, cell.negative, empty_n, full_n),
            "Positive electrode": _electrode(cell, cell.positive, full_p, empty_p),
            "Separator": _layer(cell.separator),
            "User-defined": {
                "Contact resistance [Ohm]": cell.resistance_ohm,
                "Thermodynamic factor": electrolyte.thermodynamic_factor,
                "Open-circuit voltage at 0% SOC [V]": limits.min_voltage_v,
                "Open-circuit voltage at 100% SOC [V]": limits.max_voltage_v,
            },
        },
        "State": {
            "Initial conditions": {
                "Initial temperature [K]": REFERENCE_K,
                "Initial electrolyte concentration [mol.m-3]": electrolyte.concentration_mol_m3,
            },
            "Thermal environment": {"Ambient temperature [K]": REFERENCE_K},
        },
    }


def pybamm_data(bpx: dict[str, Any]) -> dict[str, Any]:
    """What `pybamm.ParameterValues.from_json` reads, for a BPX document."""
    with warnings.catch_warnings(action="ignore"):
        return dict(import_pybamm().ParameterValues.create_from_bpx_obj(bpx).to_json())


def _layer(layer: Layer) -> dict[str, Any]:
    return {
        "Thickness [m]": layer.thickness_m,
        "Porosity": min(layer.porosity, 1 - 1e-9),  # PyBaMM divides by its logarithm
        "Transport efficiency": layer.transport_efficiency,
    }


def _electrode(cell: CellType, electrode: Electrode, low: float, high: float) -> dict[str, Any]:
    c_max, radius_m = electrode.max_concentration_mol_m3, electrode.particle_radius_m
    rate = electrode.rate_constant * c_max * cell.electrolyte.concentration_mol_m3**0.5 / FARADAY
    return _layer(electrode) | {
        "Conductivity [S.m-1]": electrode.conductivity_s_m,
        "Particle radius [m]": radius_m,
        "Surface area per unit volume [m-1]": 3 * electrode.active_fraction / radius_m,
        "Maximum concentration [mol.m-3]": c_max,
        "Minimum stoichiometry": max(low, 1e-6),
        "Maximum stoichiometry": min(high, 1 - 1e-6),
        "Diffusivity [m2.s-1]": electrode.diffusivity_m2_s,
        "Diffusivity activation energy [J.mol-1]": electrode.diffusivity_activation_j_mol,
        "Reaction rate constant [mol.m-2.s-1]": rate,
        "Reaction rate constant activation energy [J.mol-1]": electrode.rate_activation_j_mol,
        "Entropic change coefficient [V.K-1]": 0.0,
        "OCP [V]": _ocp(electrode.ocp_v),
    }


def _ocp(table: Table) -> dict[str, list[float]]:
    """The curve as the estimator saw it, with the walls beyond its ends."""
    count = len(table.x)
    positions = np.linspace(0, count - 1, (count - 1) * _POINTS_BETWEEN + 1)
    inner = np.interp(positions, np.arange(count), table.x)
    x = np.unique(np.round([inner[0] - 0.05, *inner, inner[-1] + 0.05], 9))
    return {"x": x.tolist(), "y": np.round(ocp_curve(table)(x), 6).tolist()}
