"""Cell types from PyBaMM parameter values."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from station.model.cell_type import (
    GAS_CONSTANT,
    REFERENCE_K,
    CellType,
    Electrode,
    Electrolyte,
    Layer,
    Limits,
    Table,
)
from station.trace import Array

OCP_TOLERANCE_V = 2e-5


def import_pybamm() -> Any:
    """PyBaMM, which takes seconds to import, with its telemetry prompt disabled."""
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    return pybamm


def cell_type_from_pybamm(values: Any, name: str, source: str) -> CellType:
    """The cell type that a `pybamm.ParameterValues` describes."""
    area_m2 = (
        values["Electrode height [m]"]
        * values["Electrode width [m]"]
        * values["Number of electrodes connected in parallel to make a cell"]
    )
    electrodes = {side: _electrode(values, side) for side in ("Negative", "Positive")}
    lithium_ah = sum(
        electrode.capacity_ah(area_m2)
        * values[f"Initial concentration in {side.lower()} electrode [mol.m-3]"]
        / electrode.max_concentration_mol_m3
        for side, electrode in electrodes.items()
    )
    nominal_ah = values["Nominal cell capacity [A.h]"]
    return CellType(
        name=name,
        source=source,
        nominal_capacity_ah=nominal_ah,
        limits=Limits(
            min_voltage_v=values["Lower voltage cut-off [V]"],
            max_voltage_v=values["Upper voltage cut-off [V]"],
            max_charge_a=nominal_ah,
            max_discharge_a=nominal_ah,
        ),
        area_m2=area_m2,
        lithium_ah=lithium_ah,
        resistance_ohm=values.get("Contact resistance [Ohm]", 0),
        negative=electrodes["Negative"],
        separator=Layer(**_layer(values, "Separator")),
        positive=electrodes["Positive"],
        electrolyte=_electrolyte(values),
    )


def _evaluate(values: Any, key: str, *arguments: float | Array) -> Array:
    """A parameter at these arguments, whether it is a number, a function or a table."""
    pybamm = import_pybamm()
    inputs = {
        str(i): pybamm.Vector(argument) if np.ndim(argument) else pybamm.Scalar(argument)
        for i, argument in enumerate(arguments)
    }
    result = values.process_symbol(pybamm.FunctionParameter(key, inputs)).evaluate()
    return np.broadcast_to(np.ravel(result), max(np.size(a) for a in arguments)).astype(float)


def _activation_energy(rate: Callable[[float], float]) -> float:
    warm_k = REFERENCE_K + 10
    slope = np.log(rate(warm_k) / rate(REFERENCE_K)) / (1 / REFERENCE_K - 1 / warm_k)
    return float(max(0, round(GAS_CONSTANT * slope)))


def _layer(values: Any, name: str) -> dict[str, float]:
    porosity = values[f"{name} porosity"]
    return {
        "thickness_m": values[f"{name} thickness [m]"],
        "porosity": porosity,
        "transport_efficiency": porosity ** values[f"{name} Bruggeman coefficient (electrolyte)"],
    }


def _electrode(values: Any, side: str) -> Electrode:
    name = f"{side} electrode"
    c_max = values[f"Maximum concentration in {side.lower()} electrode [mol.m-3]"]
    c_e = values["Initial concentration in electrolyte [mol.m-3]"]
    active = values[f"{name} active material volume fraction"]
    # Rates that vary with stoichiometry are taken where the test runs: near an empty cell.
    tested = 0.12 if side == "Negative" else 0.78

    def diffusivity(kelvin: float) -> float:
        return float(_evaluate(values, f"{side} particle diffusivity [m2.s-1]", tested, kelvin)[0])

    def rate(kelvin: float) -> float:
        key = f"{name} exchange-current density [A.m-2]"
        density = _evaluate(values, key, c_e, tested * c_max, c_max, kelvin)[0]
        return float(density / (c_max * np.sqrt(c_e * tested * (1 - tested))))

    conductivity = _evaluate(values, f"{name} conductivity [S.m-1]", REFERENCE_K)[0]
    return Electrode(
        **_layer(values, name),
        active_fraction=active,
        particle_radius_m=values[f"{side} particle radius [m]"],
        max_concentration_mol_m3=c_max,
        conductivity_s_m=conductivity
        * active ** values[f"{name} Bruggeman coefficient (electrode)"],
        diffusivity_m2_s=diffusivity(REFERENCE_K),
        diffusivity_activation_j_mol=_activation_energy(diffusivity),
        rate_constant=rate(REFERENCE_K),
        rate_activation_j_mol=_activation_energy(rate),
        ocp_v=_tabulate(lambda x: _evaluate(values, f"{name} OCP [V]", x)),
    )


def _tabulate(ocp: Callable[[Array], Array]) -> Table:
    """Enough points for the model's interpolation to follow the curve."""
    from scipy.interpolate import PchipInterpolator

    x = np.clip(np.linspace(0, 1, 41), 1e-4, 1 - 1e-4)
    for _ in range(7):
        probes = x[:-1, None] + np.diff(x)[:, None] * np.array([0.25, 0.5, 0.75])
        error = PchipInterpolator(x, ocp(x))(probes) - ocp(probes.ravel()).reshape(probes.shape)
        x = np.union1d(x, np.round(probes[np.abs(error).max(axis=1) > OCP_TOLERANCE_V, 1], 6))
    return Table(x=tuple(np.round(x, 6).tolist()), y=tuple(np.round(ocp(x), 6).tolist()))


def _electrolyte(values: Any) -> Electrolyte:
    c_e = values["Initial concentration in electrolyte [mol.m-3]"]
    grid = c_e * np.arange(1, 31) / 10

    def table(key: str) -> Table:
        y = _evaluate(values, key, grid, REFERENCE_K)
        y = np.maximum(y, 1e-3 * y.max())
        return Table(x=tuple(grid.tolist()), y=tuple(float(f"{value:.5g}") for value in y))

    return Electrolyte(
        concentration_mol_m3=c_e,
        transference_number=_evaluate(values, "Cation transference number", c_e, REFERENCE_K)[0],
        thermodynamic_factor=_evaluate(values, "Thermodynamic factor", c_e, REFERENCE_K)[0],
        diffusivity_m2_s=table("Electrolyte diffusivity [m2.s-1]"),
        conductivity_s_m=table("Electrolyte conductivity [S.m-1]"),
    )
