"""Measured capacities: which are plausible, and what of an estimate still matters beside one."""

from __future__ import annotations

from collections.abc import Sequence

from station.errors import InputError
from station.results.findings import Finding, note
from station.traces.samples import Capacity

MIN_OF_NOMINAL, MAX_OF_NOMINAL = 0.005, 1.5
MAX_C_RATE = 15
# The estimator's one warning that is about the cell's safety, and so outlasts a measurement.
PLATING = note(
    "plating",
    "The negative electrode appears to fill before the cell does. A full charge may plate lithium.",
)
DOUBTED_BASELINE = note(
    "doubted_reference",
    "The measured SOH is relative to a reference that was doubted when it was taken. If that cell "
    "was not new, this SOH is too high. The capacity in Ah stands.",
)


def still_standing(findings: Sequence[Finding], measured_ah: float | None) -> tuple[Finding, ...]:
    """An estimate's findings, less those that are beside the point once capacity is measured."""
    return tuple(each for each in findings if measured_ah is None or each.code == PLATING.code)


def check_plausible(measured: Capacity, nominal_ah: float, max_voltage_v: float) -> None:
    """Refuse figures that no cell of this size could give, as when they are in mAh or mA."""
    capacity_ah, energy_wh = measured.capacity_ah, measured.energy_wh
    least_ah, most_ah = MIN_OF_NOMINAL * nominal_ah, MAX_OF_NOMINAL * nominal_ah
    if not least_ah <= capacity_ah <= most_ah:
        in_mah = nominal_ah / 4 < capacity_ah / 1000 <= most_ah
        hint = f" If it is in mAh, write {capacity_ah / 1000:g}." if in_mah else " Give it in Ah."
        raise InputError(
            f"A capacity of {capacity_ah:g} Ah cannot be that of a {nominal_ah:g} Ah cell.{hint}"
        )
    if energy_wh is not None and not 1 <= energy_wh / capacity_ah <= max_voltage_v:
        raise InputError(
            f"An energy of {energy_wh:g} Wh does not fit {capacity_ah:g} Ah: it would mean "
            f"{energy_wh / capacity_ah:.3g} V. Give it in Wh."
        )
    for current_a in (measured.discharge_a, measured.end_current_a):
        if current_a is not None and not 0 < current_a <= MAX_C_RATE * nominal_ah:
            raise InputError(
                f"A current of {current_a:g} A cannot have measured a {nominal_ah:g} Ah cell. "
                "Give it in A, without a sign."
            )
    if measured.temperature_c is not None and not -50 <= measured.temperature_c <= 100:
        raise InputError(f"A cell is not measured at {measured.temperature_c:g} degC.")
