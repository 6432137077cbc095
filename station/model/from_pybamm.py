"""Cell types from PyBaMM parameter values."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from station.model.balance import Balance
from station.model.cell_type import (
    GAS_CONSTANT,
    REFERENCE_K,
    CellLimits,
    CellType,
    Electrode,
    Electrolyte,
    Layer,
    Table,
)
from station.model.ocp import ocp_curve
from station.traces.trace import Array

OCP_TOLERANCE_V = 2e-5
OCP_RANGE_V = (-0.5, 6.0)  # fitted curves run far beyond this at their ends, and are cut there
MAX_OCP_POINTS = 2000
TESTED_SOC = np.linspace(0.01, 0.25, 25)
SIDES = ("Negative", "Positive")


def import_pybamm() -> Any:
    """PyBaMM, which takes seconds to import, with its telemetry prompt disabled."""
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    return pybamm


def graded_mesh(model: Any, points: dict[str, int], stretch: float = 4.0) -> dict[str, Any]:
    """`pybamm.Simulation` arguments for particles that are finest where the current enters."""
    pybamm = import_pybamm()
    graded = pybamm.MeshGenerator(
        pybamm.Exponential1DSubMesh, {"side": "right", "stretch": stretch}
    )
    particles = [f"{side.lower()} particle" for side in SIDES]
    volumes = dict.fromkeys(particles, pybamm.FiniteVolume())
    return {
        "submesh_types": model.default_submesh_types | dict.fromkeys(particles, graded),
        "spatial_methods": model.default_spatial_methods | volumes,
        "var_pts": model.default_var_pts | points,
    }


def cell_type_from_pybamm(values: Any, name: str, source: str) -> CellType:
    """The cell type that a `pybamm.ParameterValues` describes, allowed 1C either way.

    Raises `ValueError`, with the cause, for a cell that the model cannot stand for.
    """
    _check_supported(values)
    ocps = [_tabulate(_ocp(values, side)) for side in SIDES]
    # Rates that vary with stoichiometry are averaged where the test runs: near an empty cell.
    # The balance says where that is, and does not itself depend on them.
    draft = _cell_type(values, name, source, ocps, [np.array([0.5])] * 2)
    balance = Balance.new(draft)
    empty, _ = balance.stoichiometries(draft.limits.min_voltage_v)
    negative = empty + TESTED_SOC * balance.capacity_ah / balance.negative_ah
    tested = np.clip([negative, balance.positive_stoichiometry(negative)], 1e-3, 1 - 1e-3)
    return _cell_type(values, name, source, ocps, list(tested))


def _check_supported(values: Any) -> None:
    keys = list(values.keys())
    if any(key.startswith("Secondary: ") for key in keys):
        raise ValueError("it has a composite electrode, and the model has one material in each")
    if any("host site" in key for key in keys):
        raise ValueError("it is a multi-site (MSMR) model, with no open-circuit curves")
    if "Maximum concentration in negative electrode [mol.m-3]" not in keys:
        raise ValueError("it is a half cell, with lithium metal for a negative electrode")


def _cell_type(
    values: Any, name: str, source: str, ocps: list[Table], tested: list[Array]
) -> CellType:
    area_m2 = _tidy(
        values["Electrode height [m]"]
        * values["Electrode width [m]"]
        * values["Number of electrodes connected in parallel to make a cell"]
    )
    negative, positive = (
        _electrode(values, *side) for side in zip(SIDES, ocps, tested, strict=True)
    )
    lithium_ah = sum(
        electrode.capacity_ah(area_m2)
        * values[f"Initial concentration in {side.lower()} electrode [mol.m-3]"]
        / electrode.max_concentration_mol_m3
        for side, electrode in zip(SIDES, (negative, positive), strict=True)
    )
    nominal_ah = values["Nominal cell capacity [A.h]"]
    return CellType(
        name=name,
        source=source,
        nominal_capacity_ah=nominal_ah,
        limits=CellLimits(
            min_voltage_v=values["Lower voltage cut-off [V]"],
            max_voltage_v=values["Upper voltage cut-off [V]"],
            max_charge_a=nominal_ah,
            max_discharge_a=nominal_ah,
        ),
        area_m2=area_m2,
        lithium_ah=_tidy(lithium_ah),
        resistance_ohm=values.get("Contact resistance [Ohm]", 0),
        negative=negative,
        separator=Layer(**_layer(values, "Separator")),
        positive=positive,
        electrolyte=_electrolyte(values),
    )


def _tidy(value: float | Array, digits: int = 7) -> float:
    """Without the noise of floating-point arithmetic, so that every machine gives one cell type."""
    return float(f"{np.asarray(value).item():.{digits}g}")


def evaluate(values: Any, key: str, *arguments: float | Array) -> Array:
    """A parameter at these arguments, whether it is a number, a function or a table."""
    pybamm = import_pybamm()
    inputs = {
        str(i): pybamm.Vector(argument) if np.ndim(argument) else pybamm.Scalar(argument)
        for i, argument in enumerate(arguments)
    }
    with np.errstate(all="ignore"):
        result = values.process_symbol(pybamm.FunctionParameter(key, inputs)).evaluate()
    return np.broadcast_to(np.ravel(result), max(np.size(a) for a in arguments)).astype(float)


def _arrhenius_fit(
    rates: Callable[[float], Array], weights: Array | None, what: str
) -> tuple[float, float]:
    """The geometric mean at the cell file's temperature, and its activation energy."""
    warm_k = REFERENCE_K + 10
    both = np.array([rates(REFERENCE_K), rates(warm_k)])
    if not np.all((both > 0) & np.isfinite(both)):
        raise ValueError(f"its {what} is not a number above zero")
    usual, warm = np.average(np.log(both), axis=1, weights=weights)
    slope = (warm - usual) / (1 / REFERENCE_K - 1 / warm_k)
    return _tidy(np.exp(usual)), float(max(0, round(GAS_CONSTANT * slope)))


def _layer(values: Any, name: str) -> dict[str, float]:
    porosity = values[f"{name} porosity"]
    bruggeman = values[f"{name} Bruggeman coefficient (electrolyte)"]
    return {
        "thickness_m": _tidy(values[f"{name} thickness [m]"]),
        "porosity": _tidy(porosity),
        "transport_efficiency": _tidy(porosity**bruggeman),
    }


def _electrode(values: Any, side: str, ocp: Table, tested: Array) -> Electrode:
    name = f"{side} electrode"
    c_max = values[f"Maximum concentration in {side.lower()} electrode [mol.m-3]"]
    c_e = values["Initial concentration in electrolyte [mol.m-3]"]
    active = values[f"{name} active material volume fraction"]

    def diffusivities(kelvin: float) -> Array:
        return evaluate(values, f"{side} particle diffusivity [m2.s-1]", tested, kelvin)

    def rate_constants(kelvin: float) -> Array:
        key = f"{name} exchange-current density [A.m-2]"
        density = evaluate(values, key, c_e, tested * c_max, c_max, kelvin)
        return np.asarray(density / (c_max * np.sqrt(c_e * tested * (1 - tested))))

    # Diffusion shows in the voltage only as far as the potential is steep.
    steepness = np.abs(ocp_curve(ocp)(tested, 1)) + 1e-3
    diffusivity, diffusivity_j_mol = _arrhenius_fit(
        diffusivities, steepness, f"{name.lower()}'s diffusivity"
    )
    rate, rate_j_mol = _arrhenius_fit(rate_constants, None, f"{name.lower()}'s reaction rate")
    conductivity = evaluate(values, f"{name} conductivity [S.m-1]", tested, REFERENCE_K).mean()
    conductivity *= active ** values[f"{name} Bruggeman coefficient (electrode)"]
    return Electrode(
        **_layer(values, name),
        active_fraction=_tidy(active),
        particle_radius_m=_tidy(values[f"{side} particle radius [m]"]),
        max_concentration_mol_m3=_tidy(c_max),
        conductivity_s_m=_tidy(conductivity),
        diffusivity_m2_s=diffusivity,
        diffusivity_activation_j_mol=diffusivity_j_mol,
        rate_constant=rate,
        rate_activation_j_mol=rate_j_mol,
        ocp_v=ocp,
    )


def _ocp(values: Any, side: str) -> Callable[[Array], Array]:
    """The open-circuit potential at the cell file's temperature."""
    warmer_k = REFERENCE_K - values["Reference temperature [K]"]
    entropic = f"{side} electrode OCP entropic change [V.K-1]"

    def potential(x: Array) -> Array:
        volts = evaluate(values, f"{side} electrode OCP [V]", x)
        if warmer_k and values.get(entropic) is not None:
            volts += warmer_k * evaluate(values, entropic, x)
        return volts

    return potential


def _tabulate(ocp: Callable[[Array], Array]) -> Table:
    """Enough points for the model's interpolation to follow the curve."""
    fine = np.linspace(1e-4, 1 - 1e-4, 9999)
    volts = ocp(fine)
    sane = fine[(volts > OCP_RANGE_V[0]) & (volts < OCP_RANGE_V[1])]
    if len(sane) < len(fine) / 10:
        raise ValueError("an open-circuit potential is not between 0 and 6 V")
    x: Array = np.unique(np.clip(np.linspace(0, 1, 41), sane[0], sane[-1]).round(6))
    for _ in range(7):
        probes = x[:-1, None] + np.diff(x)[:, None] * np.array([0.25, 0.5, 0.75])
        error = PchipInterpolator(x, ocp(x))(probes) - ocp(probes.ravel()).reshape(probes.shape)
        x = np.union1d(x, np.round(probes[np.abs(error).max(axis=1) > OCP_TOLERANCE_V, 1], 6))
        if len(x) > MAX_OCP_POINTS:
            break
    return Table(x=tuple(x.tolist()), y=tuple(np.round(ocp(x), 6).tolist()))


def _electrolyte(values: Any) -> Electrolyte:
    c_e = values["Initial concentration in electrolyte [mol.m-3]"]
    grid = c_e * np.arange(1, 31) / 10

    def table(key: str) -> Table:
        y = evaluate(values, key, grid, REFERENCE_K)
        y = np.maximum(y, 1e-3 * y.max())
        return Table(x=tuple(map(_tidy, grid)), y=tuple(_tidy(value, 5) for value in y))

    return Electrolyte(
        concentration_mol_m3=c_e,
        transference_number=_tidy(evaluate(values, "Cation transference number", c_e, REFERENCE_K)),
        thermodynamic_factor=_tidy(evaluate(values, "Thermodynamic factor", c_e, REFERENCE_K)),
        diffusivity_m2_s=table("Electrolyte diffusivity [m2.s-1]"),
        conductivity_s_m=table("Electrolyte conductivity [S.m-1]"),
    )
