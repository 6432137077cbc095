"""The quantities of a result as text, for the terminal, the page and reports alike."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

from station.results.result import Result

MILLIOHM = "m\N{GREEK CAPITAL LETTER OMEGA}"
# Result field -> the name and unit that an operator is shown, and the decimals worth showing.
QUANTITIES = {
    "soh_percent": ("State of health", "%", 1),
    "capacity_ah": ("Capacity", "Ah", 3),
    "lli_percent": ("Lithium lost (LLI)", "%", 1),
    "lam_n_percent": ("Negative material lost (LAM)", "%", 1),
    "lam_p_percent": ("Positive material lost (LAM)", "%", 1),
    "resistance_growth_ohm": ("Resistance growth", "ohm", 4),
    "resistance_ohm": ("Resistance", "ohm", 4),
}
# What a cell's record shows, apart from any result. These take limits too.
SELF_DISCHARGE, TEMPERATURE_RISE = "self_discharge_mv_per_day", "temperature_rise_k"
OBSERVED = {
    SELF_DISCHARGE: ("Self-discharge", "mV a day", 1),
    TEMPERATURE_RISE: ("Temperature rise", "K", 1),
}
LIMITED = QUANTITIES | OBSERVED
# The electrodes' parameters, which take no limits.
PARAMETERS = {
    "eps_s_n": ("Negative active fraction", "", 4),
    "eps_s_p": ("Positive active fraction", "", 4),
    "beta_n_0": ("Negative stoichiometry, empty", "", 4),
    "beta_p_0": ("Positive stoichiometry, empty", "", 4),
}
_MOST_DECIMALS = 6


@dataclass(frozen=True)
class Shown:
    """A quantity as text. One that is not `determined` is shown by its interval alone.

    The interval is always given by its two ends, since it can lie mostly on one side of the value.
    """

    label: str
    value: str
    interval: str
    high: str
    unit: str
    determined: bool


def shown(result: Result) -> dict[str, Shown]:
    """Each quantity of the result, by field name."""
    rows = {}
    for name, (label, unit, _) in (QUANTITIES | PARAMETERS).items():
        if (quantity := getattr(result, name)) is None:
            continue
        numbers = quantity.value, quantity.low, quantity.high
        value, low, high = (figure(name, number) for number in numbers)
        determined = name not in result.undetermined and math.isfinite(sum(numbers))
        unit = MILLIOHM if unit == "ohm" else unit
        rows[name] = Shown(label, value, f"{low} to {high}", high, unit, determined)
    return rows


def figure(name: str, value: float | None) -> str:
    """A value of this result field, without its unit. Resistances are in milliohms."""
    if value is None:
        return ""
    _, unit, decimals = (QUANTITIES | PARAMETERS)[name]
    return f"{1000 * value:z.1f}" if unit == "ohm" else f"{value:z.{decimals}f}"


def beside(value: float, decimals: int, limits: Iterable[float]) -> str:
    """A value with as many more decimals as keep it from being rounded onto a limit."""
    others = [limit for limit in limits if limit != value]
    while decimals < _MOST_DECIMALS and round(value, decimals) in others:
        decimals += 1
    return f"{value:z.{decimals}f}"
