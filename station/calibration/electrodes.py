"""The electrode curves that PyBaMM installs, and the pair of curves that best explains a charge."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import least_squares

from station.estimation.excitation import Excitation
from station.model import CellType, load_cell_type
from station.model.cell_type import Electrode, Table
from station.model.ocp import ocp_curve
from station.traces.trace import Array

# The parameter sets whose curves are tried, each with its material.
NEGATIVES = {
    "Chen2020": "graphite with silicon",
    "Ai2020": "graphite",
    "Ecker2015": "graphite",
    "Mohtat2020": "graphite",
}
POSITIVES = {
    "Chen2020": "NMC811",
    "Mohtat2020": "NMC532",
    "NCA_Kim2011": "NCA",
    "Ecker2015": "NCO",
    "Ai2020": "LCO",
    "Marquis2019": "LCO",
    "Prada2013": "LFP",
}
MODEL_ERROR_V = 0.005
POINTS = 100
DROP_V = (0.1, 0.1)  # at 1C: the usual overpotential, and its spread between cell types
# The usual stoichiometry of a new cell's negative when full and positive when empty, and spreads.
USUAL_BALANCE, BALANCE_SPREAD = np.array([0.8, 0.91]), np.array([0.15, 0.06])
FULLEST = 0.97
EMPTY_NEGATIVE_V = (0.3, 0.05)  # an empty cell's negative is above this, give or take
HIGHEST_V, TAIL = 4.6, 0.02  # a positive that ends lower is continued over this stoichiometry
SETTLING_S = 60.0  # the overpotential builds up over about this time


@dataclass(frozen=True)
class Curve:
    """An electrode's open-circuit potential, and where it came from."""

    name: str
    table: Table


@dataclass(frozen=True)
class KnownCapacity:
    """What is known of the charged cell's capacity, with a standard deviation."""

    ah: float
    deviation_ah: float


def installed_curves() -> tuple[list[Curve], list[Curve]]:
    """The negatives and the positives to choose from."""
    negatives, positives = (
        [
            Curve(f"{material} ({name})", getattr(load_cell_type(name), side).ocp_v)
            for name, material in materials.items()
        ]
        for side, materials in (("negative", NEGATIVES), ("positive", POSITIVES))
    )
    return negatives, [Curve(each.name, _continued(each.table)) for each in positives]


def _continued(table: Table) -> Table:
    """A positive's curve that reaches every cell's upper voltage limit."""
    if table.y[0] >= HIGHEST_V:
        return table
    rise = np.linspace(0, 1, 8, endpoint=False)
    x = np.append(TAIL * rise, TAIL + (1 - TAIL) * np.array(table.x))
    y = np.append(HIGHEST_V + rise * (table.y[0] - HIGHEST_V), table.y)
    return Table(x=x.round(6).tolist(), y=y.round(6).tolist())


def unusual_balance(empty_n: float, full_n: float, empty_p: float) -> Array:
    """How far these stoichiometries are from a new cell's usual ones, in standard deviations."""
    beyond = np.maximum([-empty_n, full_n - FULLEST, empty_p - FULLEST], 0) / 0.01
    return np.append(([full_n, empty_p] - USUAL_BALANCE) / BALANCE_SPREAD, beyond)


def ranked_pairs(
    cell: CellType,
    charge: Excitation,
    curves: tuple[Sequence[Curve], Sequence[Curve]],
    capacity: KnownCapacity,
    step: Callable[[], None],
) -> list[tuple[float, CellType, Curve, Curve]]:
    """The cell with each pair of electrodes sized to explain the charge, by rising cost."""
    found = []
    for pair in product(*curves):
        found.append((*_balanced(cell, charge, pair[0].table, pair[1].table, capacity), *pair))
        step()
    return sorted(found, key=lambda each: each[0])


def _balanced(
    cell: CellType, charge: Excitation, negative: Table, positive: Table, capacity: KnownCapacity
) -> tuple[float, CellType]:
    """Fit the charge as an open-circuit curve plus a steady drop. Returns the cost too."""
    rows = charge.trace.rows(slice(charge.start, None))
    passed_ah = charge.charge_ah[charge.start :]
    charge_ah = np.linspace(0.01, 1, POINTS) * passed_ah[-1]
    time_s, current_a, measured_v = (
        np.interp(charge_ah, passed_ah, values)
        for values in (rows.time_s, rows.current_a, rows.voltage_v)
    )
    load = current_a / cell.nominal_capacity_ah * -np.expm1(-time_s / SETTLING_S)
    # Where the voltage is steep, a small error in charge is a large one in voltage.
    error_v = np.hypot(MODEL_ERROR_V, np.gradient(measured_v) * load.max() / 2)
    ocp_n, ocp_p = ocp_curve(negative), ocp_curve(positive)

    def missed(values: Array) -> Array:
        x0, x1, y0, y1, drop_v, size = values
        share = np.append(charge_ah / (size * capacity.ah), 1)
        rest_v = ocp_p(y0 + share * (y1 - y0)) - ocp_n(x0 + share * (x1 - x0))
        error = (rest_v[:-1] + drop_v * load - measured_v) / error_v
        # Neighbouring points err together, so they count as about ten observations.
        return np.hstack(
            [
                np.sqrt(10 / POINTS) * 2 * np.arcsinh(error / 2),
                (rest_v[-1] - cell.limits.max_voltage_v) / MODEL_ERROR_V,
                (size - 1) * capacity.ah / capacity.deviation_ah,
                (drop_v - DROP_V[0]) / DROP_V[1],
                unusual_balance(x0, x1, y0),
                min(ocp_n(x0) - EMPTY_NEGATIVE_V[0], 0) / EMPTY_NEGATIVE_V[1],
            ]
        )

    bounds = ([0, 0.4, 0.55, 0, 0, 0.5], [0.3, 1, 1, 0.6, 1, 2])
    full_y = np.interp(-cell.limits.max_voltage_v - 0.09, np.negative(positive.y), positive.x)
    guesses = product([0.03], [0.65, 0.9], [0.8, 0.95], [np.clip(full_y, 1e-3, 0.59)], [0.1], [1])
    fits = (least_squares(missed, at, bounds=bounds, max_nfev=40) for at in guesses)
    best = min(fits, key=lambda fit: fit.cost)
    x0, x1, y0, y1, _, size = best.x
    negative_ah, positive_ah = size * capacity.ah / np.array([x1 - x0, max(y0 - y1, 0.05)])

    def electrode(like: Electrode, capacity_ah: float, ocp_v: Table) -> Electrode:
        thickness_m = like.thickness_m * capacity_ah / like.capacity_ah(cell.area_m2)
        return like.model_copy(update={"thickness_m": thickness_m, "ocp_v": ocp_v})

    changes = {
        "negative": electrode(cell.negative, negative_ah, negative),
        "positive": electrode(cell.positive, positive_ah, positive),
        "lithium_ah": x0 * negative_ah + y0 * positive_ah,
    }
    return best.cost, CellType.model_validate(cell.model_dump() | changes)
