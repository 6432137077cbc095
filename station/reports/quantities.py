"""A result's numbers in words: what each means, and what it is relative to."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from station.archive import RunRecord
from station.results.shown import LIMITED
from station.traces.kinds import KINDS

NOTICE = (
    "This is screening: a figure is a model-based estimate from a short test unless it is marked "
    "as measured. It is no safety assessment, and claims compliance with no standard."
)
DEFINITIONS = {
    "soh_percent": "Capacity as a share of the baseline's.",
    "capacity_ah": "Equilibrium capacity between the cell type's voltage limits. "
    "A discharge under load gives less.",
    "lli_percent": "Loss of lithium from both electrodes, as a share of all the baseline's.",
    "lam_n_percent": "Loss of negative active material, as a share of the baseline's.",
    "lam_p_percent": "Loss of positive active material, as a share of the baseline's.",
    "resistance_growth_ohm": "Series resistance above the baseline's, contacts included.",
    "resistance_ohm": "The cell's resistance 10 s after a step of current, contacts included.",
    "eps_s_n": "Volume fraction of active material in the negative electrode.",
    "eps_s_p": "Volume fraction of active material in the positive electrode.",
    "beta_n_0": "Share of the negative electrode's sites that hold lithium at 0 % charge.",
    "beta_p_0": "Share of the positive electrode's sites that hold lithium at 0 % charge.",
}
# The degradation modes, and each in an operator's words.
MODES = {
    "lli_percent": "Lithium lost",
    "lam_n_percent": "Negative material lost",
    "lam_p_percent": "Positive material lost",
    "resistance_growth_ohm": "Resistance growth",
}
# A field of a measured capacity -> its name, unit and decimals.
MEASURED = {
    "capacity_ah": ("Capacity", "Ah", 3),
    "constant_current_ah": ("Of that, before the hold at the lower voltage", "Ah", 3),
    "energy_wh": ("Energy", "Wh", 2),
    "discharge_a": ("Discharge current", "A", 3),
    "end_current_a": ("Current at the end of the hold", "A", 3),
    "temperature_c": ("Temperature", "\N{DEGREE SIGN}C", 1),
}


def spell_limits(limits: Mapping[str, Any]) -> list[str]:
    """Each limit of a grade, as in `State of health at least 80 %`, and then each bin's."""
    ends = {"min": "at least", "max": "at most"}
    own = [
        f"{LIMITED[name][0]} {ends[end]} {value:g} {LIMITED[name][1]}"
        for name, limit in limits.items()
        if name != "bins"
        for end, value in limit.items()
    ]
    bins = limits.get("bins", {}).items()
    return own + [f"Bin {name}: {', '.join(spell_limits(ranges))}" for name, ranges in bins]


def baseline(run: RunRecord, references: Sequence[RunRecord]) -> str:
    """What a run's estimates are relative to, or else its measured SOH; empty if it has neither.

    Given its `references`, it says whose they are and when they were taken.
    """
    if run.capacity and not KINDS[run.kind].estimated:
        return measured_baseline(run)
    if not KINDS[run.kind].estimated:
        return ""
    if run.result is not None and run.result.method == "direct":
        return f"a nominal new {run.cell.name}, as the direct method uses no reference"
    if not run.reference_ids:
        return f"the nominal {run.cell.nominal_capacity_ah:g} Ah"
    if run.type_reference is not None:
        count = len(run.reference_ids)
        return f"the type reference {run.type_reference}: {count} other cells when new"
    if not references:
        return "the cell's own reference"
    first = references[0]
    whose = "this cell's own" if first.serial == run.serial else f"cell {first.serial}'s"
    return f"{whose} reference of {first.started_at.astimezone():%Y-%m-%d}"


def measured_baseline(run: RunRecord) -> str:
    """What a run's measured SOH is relative to."""
    if run.new_capacity_ah is None:
        return f"the nominal {run.cell.nominal_capacity_ah:g} Ah"
    whose = "its type reference" if run.type_reference else "its reference"
    return f"the {run.new_capacity_ah:.3f} Ah that {whose} measured"


def difference_percent(test: RunRecord, measured: RunRecord) -> float:
    """How far a test's estimate of capacity lies above a measurement, as a share of it."""
    assert test.result and measured.capacity
    return 100 * (test.result.capacity_ah.value / measured.capacity.capacity_ah - 1)
