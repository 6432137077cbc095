"""Reasons not to rely on a robust result, and lesser cautions, in an operator's words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from station.estimation.health import width
from station.estimation.robust.change import Fit
from station.estimation.robust.reference import Reference
from station.estimation.robust.rise import head_starts
from station.estimation.robust.stretch import Stretch
from station.model import CellType
from station.model.balance import Balance, new_capacity_ah
from station.model.datasheet import misrated
from station.model.ocp import ocp_curve
from station.results.capacity import PLATING
from station.results.findings import Finding, doubt, note
from station.results.result import MAY_BE_LOWER, Quantity

MAX_WARMER_K = 5.0
NOTABLE_MISS_V, MAX_MISS_V = 0.06, 0.15  # of the cell type's model against the reference
IMPOSSIBLE_CAPACITY = 1.35  # of the nominal one, however well the model fits
MAX_SURPRISE, MAX_RESIDUAL_V = 2.5, 0.022  # the second beyond what the reference is missed by
MAX_HALF_WIDTH = 15.0  # points of SOH
MAX_LOSS, MAX_GAIN = 50.0, 2.5  # points
MAX_DROP_V = 0.3  # added at 1C
LEAST_CHARGE, NOTABLE_HEAD_START = 0.03, 0.01  # of the capacity
LEAST_SHARED = 0.6  # of the shorter of test and reference, that the other must cover too
FLAT_V, FAINT_V = 0.025, 0.1  # the positive's rise over the middle of a charge
MEASURE_IT = "Let the test run on, or measure this cell's capacity (`station capacity`)."
_FLAT = "the positive electrode's potential is flat over it, as in LFP cells"


def findings(fit: Fit, quantities: dict[str, Quantity], other_instruments: bool) -> list[Finding]:
    """Each doubt, and then each note."""
    reference, test = fit.reference, fit.stretch
    counted = bool(fit.seen.reached.all())
    doubts = [
        *unsuitable(reference),
        *too_short(test, "test"),
        *_temperatures_apart(reference.stretch, test),
        *_not_ageing(fit, quantities, counted),
    ]
    unseen = [] if doubts or counted else list(_unseen(fit, quantities["soh_percent"]))
    return [*doubts, *unseen[:1], *_notes(fit, quantities, other_instruments)]


def why_ungradable(cell: CellType) -> str | None:
    """Why a short test against a reference can give no reliable result for this type, if so."""
    if _positive_rise_v(cell) >= FLAT_V:
        return misrated(cell, IMPOSSIBLE_CAPACITY)
    return (
        f"A short test of the {cell.name} cannot see lost lithium: {_FLAT}. Grading it takes a "
        "test that goes on to empty and full (the as-found protocol), or capacity checks to "
        "learn from."
    )


def unsuitable(reference: Reference) -> Iterator[Finding]:
    """Whether the reference is long enough, of this kind of cell, and of a size that can be."""
    cell, miss_v = reference.model.cell, reference.miss_v
    yield from too_short(reference.stretch, "reference")
    if miss_v > MAX_MISS_V:
        yield doubt(
            "unlike_type",
            f"The reference does not look like a new {cell.name}, by {1e3 * miss_v:.0f} mV: "
            "it may be another size or chemistry, or already aged. Give the right cell type, or "
            "make one with `station calibrate`.",
        )
    if why := misrated(cell) if miss_v > NOTABLE_MISS_V else misrated(cell, IMPOSSIBLE_CAPACITY):
        yield doubt("misrated", why)


def too_short(stretch: Stretch, name: str) -> Iterator[Finding]:
    """Whether so little charge was moved that the curve does not show."""
    if (passed := np.ptp(stretch.rows.charge_ah) / stretch.cell.nominal_capacity_ah) < LEAST_CHARGE:
        yield doubt(
            "too_short",
            f"The {name} moved the cell's charge by only {100 * passed:.1f} % of its capacity, "
            "too little to judge it by. Charge or discharge it by a sixth or more.",
            answerable=name == "test",
        )


def _positive_rise_v(cell: CellType) -> float:
    """Over the middle of a charge. Lost lithium shows by it, wherever the cell is not full."""
    balance = Balance.new(cell)
    _, empty = balance.stoichiometries(cell.limits.min_voltage_v)
    at = empty - np.array([0.15, 0.55]) * new_capacity_ah(cell) / balance.positive_ah
    return float(np.ptp(ocp_curve(cell.positive.ocp_v)(at)))


def _blind(test: Stretch, least_v: float) -> bool:
    """Whether the positive is this flat, and the test stayed clear of full."""
    top_v = test.cell.limits.max_voltage_v - FLAT_V
    return _positive_rise_v(test.cell) < least_v and bool(test.voltage_v.max() < top_v)


def _unseen(fit: Fit, soh: Quantity) -> Iterator[Finding]:
    """Whether the stretch leaves too much to the priors."""
    aged, new = fit.spans
    if _blind(fit.stretch, FLAT_V):
        yield doubt(
            "lithium_unseen",
            f"This test cannot see lost lithium: {_FLAT}. The true state of health may be well "
            f"below the interval. {MEASURE_IT}",
            answerable=True,
        )
    shared = min(aged.max(), new.max()) - max(aged.min(), new.min())
    if shared < LEAST_SHARED * min(np.ptp(aged), np.ptp(new)):
        yield doubt(
            "beyond_reference",
            f"The test ran from {aged.min():.0%} to {aged.max():.0%} of its charge, and "
            f"the reference only from {max(new.min(), 0):.0%} to {new.max():.0%}. Test with the "
            "reference's protocol.",
        )
    if width(soh) > 2 * MAX_HALF_WIDTH:
        yield doubt(
            "too_wide",
            f"These data leave the state of health anywhere from {soh.low:.0f} to "
            f"{soh.high:.0f} %. {MEASURE_IT}",
            answerable=True,
        )


def _temperatures_apart(reference: Stretch, test: Stretch) -> Iterator[Finding]:
    """Rooms must be alike. A cell's own heat can make it warmer, so its coolest counts."""
    (new_c, aged_c) = (
        np.quantile(one.rows.kelvin, [0.02, 0.5]) - 273.15 for one in (reference, test)
    )
    if test.has_thermometer and np.abs(aged_c - new_c).min() > MAX_WARMER_K:
        yield doubt(
            "temperatures_apart",
            f"The temperatures are too far apart: {new_c[0]:.0f} degC in the reference and "
            f"{aged_c[0]:.0f} degC in the test. Repeat the test within {MAX_WARMER_K:g} degC of "
            "the reference.",
        )


def _not_ageing(fit: Fit, quantities: dict[str, Quantity], counted: bool) -> Iterator[Finding]:
    """Whether the change is ageing, and of a size that the method can measure."""
    soh = quantities["soh_percent"]
    astray = fit.residual_v > MAX_RESIDUAL_V + fit.reference.miss_v and not fit.stretch.is_bare
    if (astray or fit.surprise > MAX_SURPRISE) and not counted:
        yield doubt(
            "unexplained",
            "Ageing does not explain the test: its curve differs from the reference's in another "
            "way. Check that this is the same cell as the reference, and its contacts.",
        )
    if soh.low > 100 + MAX_GAIN or soh.value > 100 + 2 * MAX_GAIN:
        yield doubt(
            "gained",
            "The cell has more capacity than in its reference. Check that it is the same cell, "
            "and that reference and test are not swapped.",
        )
    growth_v = quantities["resistance_growth_ohm"].value * fit.stretch.cell.nominal_capacity_ah
    beyond = "loss of capacity" if soh.value < 100 - MAX_LOSS else "change in resistance"
    if (soh.value < 100 - MAX_LOSS or abs(growth_v) > MAX_DROP_V) and not counted:
        yield doubt(
            "at_bound",
            f"The fit is at a bound: the {beyond} is more than this test can measure. The cell "
            "is badly worn, poorly connected or not the reference's.",
        )


def _notes(fit: Fit, quantities: dict[str, Quantity], other_instruments: bool) -> Iterator[Finding]:
    """What the operator should know of a result that may still be relied on."""
    cell, miss_v = fit.stretch.cell, fit.reference.miss_v
    if other_instruments:
        text = "The reference was taken on other instruments, so the intervals are wider."
        yield note("other_instruments", text, routine=True)
    if not fit.stretch.has_thermometer:
        text = "The cell's temperature was not recorded in both tests, and is taken to be alike."
        yield note("no_thermometer", text, routine=True)
    if (ahead := head_starts(fit)[fit.best]) > NOTABLE_HEAD_START:
        yield note(
            "emptying_unseen",
            f"The log does not show the cell being emptied, and it began about {ahead:.0%} fuller "
            "than the reference. The interval allows for both age and a shallower discharge.",
        )
    if _blind(fit.stretch, FAINT_V) and not _blind(fit.stretch, FLAT_V):
        yield MAY_BE_LOWER
    if NOTABLE_MISS_V < miss_v <= MAX_MISS_V:
        yield note(
            "model_misses",
            f"The model of the {cell.name} misses the reference by {1e3 * miss_v:.0f} mV. "
            "Check the cell type, and that the cell was new then; `station calibrate` makes a "
            "closer model.",
        )
    lost = np.array(
        [
            quantities["lam_n_percent"].low,
            *(quantities[f"{n}_percent"].value for n in ("lam_p", "lli")),
        ]
    )
    both = Balance.new(cell, np.column_stack([np.ones(3), 1 - lost / 100]))
    (new, full), _ = both.stoichiometries(cell.limits.max_voltage_v)
    if new < cell.negative.ocp_v.x[-1] <= full:
        yield PLATING
