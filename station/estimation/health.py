"""From electrode capacities and lithium, with their uncertainty, to the quantities of a result."""

from __future__ import annotations

from dataclasses import astuple
from functools import cache

import numpy as np
from scipy.special import ndtri

from station.model import CellType
from station.model.balance import Balance
from station.results.result import Quantity
from station.traces.trace import Array

Z95 = 1.959964
DRAWS = 1600


def health_values(cell: CellType, log_ratios: Array) -> dict[str, Array]:
    """Each quantity, for rows of six log ratios to the cell type.

    They are negative capacity, positive capacity and lithium of the reference, then of the test.
    """
    ratios = np.exp(np.clip(log_ratios, -5, 5)).T
    amounts = np.array([*cell.electrode_capacities_ah, cell.lithium_ah])[:, None]
    new, aged = Balance(cell, *amounts * ratios[:3]), Balance(cell, *amounts * ratios[3:])
    capacity_ah = aged.capacity_ah
    lost_percent = 100 * (1 - ratios[3:] / ratios[:3])
    beta_n, beta_p = aged.stoichiometries(cell.limits.min_voltage_v)
    return {
        "soh_percent": 100 * capacity_ah / np.maximum(new.capacity_ah, 1e-9),
        "capacity_ah": capacity_ah,
        "lli_percent": lost_percent[2],
        "lam_n_percent": lost_percent[0],
        "lam_p_percent": lost_percent[1],
        "eps_s_n": cell.negative.active_fraction * ratios[3],
        "eps_s_p": cell.positive.active_fraction * ratios[4],
        "beta_n_0": beta_n,
        "beta_p_0": beta_p,
    }


def health(cell: CellType, log_ratios: Array, covariance: Array) -> dict[str, Quantity]:
    """Each quantity with its 95 % interval. Capacity has kinks, so the intervals are sampled."""
    draws = drawn(np.ones(1), log_ratios[None], covariance[None])
    at_mean = health_values(cell, log_ratios[None])
    return summarised(health_values(cell, draws), {n: v[0] for n, v in at_mean.items()})


def drawn(weights: Array, means: Array, covariances: Array) -> Array:
    """Fixed draws from a mixture of normal distributions, each as often as it weighs."""
    variances, axes = np.linalg.eigh(covariances)
    roots = axes * np.sqrt(np.maximum(variances, 0))[:, None] @ axes.swapaxes(1, 2)
    draws = _draws(means.shape[1])
    part = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(len(draws)) + 0.5) / len(draws))
    return np.asarray(means[part] + (roots[part] @ draws[..., None])[..., 0])


def summarised(
    draws: dict[str, Array], values: dict[str, float] | None = None
) -> dict[str, Quantity]:
    """Each quantity from its draws. Its value is their median, unless given."""
    found = {}
    for name, each in draws.items():
        low, median, high = np.quantile(each, [0.025, 0.5, 0.975]).tolist()
        value = float(values[name]) if values else median
        found[name] = Quantity(value, min(low, value), max(high, value))
    return found


def width(quantity: Quantity) -> float:
    """Of the whole interval."""
    return quantity.high - quantity.low


def blended(one: Quantity, other: Quantity, weight: float) -> Quantity:
    """Two estimates from the same data as one. Their errors are taken to go together."""
    pairs = zip(astuple(one), astuple(other), strict=True)
    return Quantity(*(float(a + weight * (b - a)) for a, b in pairs))


def widened(quantity: Quantity, by: float) -> Quantity:
    """With an independent error of this half-width added."""
    below, above = np.hypot([quantity.value - quantity.low, quantity.high - quantity.value], by)
    return Quantity(quantity.value, float(quantity.value - below), float(quantity.value + above))


def scaled_quantity(percent: Quantity, whole: float, error: float) -> Quantity:
    """A percentage of a whole that has this relative error of its own."""
    part = Quantity(*(float(each * whole / 100) for each in astuple(percent)))
    return widened(part, Z95 * error * part.value)


def normal_quantity(value: float, deviation: float) -> Quantity:
    """A quantity from its standard deviation."""
    return Quantity(float(value), float(value - Z95 * deviation), float(value + Z95 * deviation))


@cache
def _draws(size: int) -> Array:
    """Standard normal draws in opposite pairs. Any run of them is evenly spread."""
    steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19][:size])
    half = ndtri(np.arange(1, DRAWS // 2 + 1)[:, None] * steps % 1)
    return np.stack([half, -half], axis=1).reshape(DRAWS, size)
