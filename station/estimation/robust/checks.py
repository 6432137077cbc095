"""Reasons not to rely on a robust result, and lesser cautions, in an operator's words."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from station.estimation.excitation import Excitation
from station.estimation.health import width
from station.estimation.robust import priors
from station.estimation.robust.curve_fit import CurveFit
from station.estimation.start import start_soc
from station.model import CellType
from station.model.balance import Balance, new_capacity_ah
from station.model.datasheet import misrated
from station.model.ocp import ocp_curve
from station.results.capacity import PLATING
from station.results.result import MAY_BE_LOWER, Quantity

Sight = Literal["none", "faint", "clear"]

MAX_START_SOC = 0.12
MAX_WARMER_K, MAX_SELF_HEATED_K = 5.0, 12.0
NOTABLE_MISS_V, MAX_MISS_V = 0.03, 0.08  # of the cell type's model against the reference
IMPOSSIBLE_CAPACITY = 1.35  # of the nominal one, however well the model fits
MAX_SURPRISE = 0.8
MAX_HALF_WIDTH = 15.0  # points of SOH
MAX_LOSS, MAX_GAIN = 0.5, 0.05  # of capacity, of lithium or of either electrode
MAX_DROP_V = 0.3  # added at 1C
LEAST_CHARGE = 0.03  # of the nominal capacity
# A slip of the positive by this share of the capacity must move the voltage more than contacts do.
LITHIUM_PROBE, LEAST_LITHIUM_V, FAINT_LITHIUM_V = 0.15, 0.005, 0.035
FLAT_V = 0.02
MEASURE_IT = "Measure this cell's capacity (`station capacity`)."
OTHER_INSTRUMENTS = "The reference was taken on other instruments, so the intervals are wider."
NO_THERMOMETER = (
    "The cell's temperature was not recorded in both tests. The result assumes that they "
    f"were within {2 * priors.NO_THERMOMETER_K:g} degC of each other."
)
_FLAT = "the positive electrode's potential is flat over it, as in LFP cells"


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a result is judged by. `weight` is the dynamic fit's share in the quantities."""

    cell: CellType
    reference: Excitation
    test: Excitation
    broad: CurveFit
    weight: float
    miss_v: float
    quantities: dict[str, Quantity]

    @cached_property
    def lithium(self) -> Sight:
        """How well lost lithium shows in the test. Where it does not, it is only guessed."""
        signal_v = np.inf if self.broad.counted else self.broad.slip_v(LITHIUM_PROBE)
        # On a flat positive it shows only where the voltage turns up at the end of the charge.
        short = self.test.charge_ah.max() < self.broad.curve.capacity_ah / 2
        unseen = short or signal_v < FAINT_LITHIUM_V
        if signal_v < LEAST_LITHIUM_V or (unseen and _is_flat(self.cell)):
            return "none"
        return "faint" if signal_v < FAINT_LITHIUM_V else "clear"


def _is_flat(cell: CellType) -> bool:
    """Whether the positive's potential hardly changes over the middle of a charge."""
    balance = Balance.new(cell)
    _, empty = balance.stoichiometries(cell.limits.min_voltage_v)
    at = empty - np.array([0.15, 0.55]) * new_capacity_ah(cell) / balance.positive_ah
    return bool(np.ptp(ocp_curve(cell.positive.ocp_v)(at)) < FLAT_V)


def why_ungradable(cell: CellType) -> str | None:
    """Why a short test against a reference can give no reliable result for this type, if so."""
    if not _is_flat(cell):
        return misrated(cell, IMPOSSIBLE_CAPACITY)
    return (
        f"A short test of the {cell.name} cannot see lost lithium: {_FLAT}. Grading it takes a "
        "charge to full (the adaptive protocol), or capacity checks to learn from."
    )


def doubts(evidence: Evidence) -> list[str]:
    """Each reason why the result is unreliable."""
    cell, soh = evidence.cell, evidence.quantities["soh_percent"]
    reasons = [
        *unsuitable(cell, evidence.reference, "reference"),
        *unsuitable(cell, evidence.test, "test"),
        *temperatures_apart(evidence.reference, evidence.test),
        *unlike_type(cell, evidence.miss_v),
        *_bounds(evidence),
    ]
    if not reasons and evidence.lithium == "none":
        reasons.append(
            f"This test cannot see lost lithium: {_FLAT}. The true state of health may be well "
            f"below the interval. {MEASURE_IT}"
        )
    return reasons or list(too_wide(soh))


def too_wide(soh: Quantity) -> Iterator[str]:
    """The reason, if the interval says next to nothing."""
    if width(soh) > 2 * MAX_HALF_WIDTH:
        yield (
            f"These data leave the state of health anywhere from {soh.low:.0f} to "
            f"{soh.high:.0f} %. {MEASURE_IT}"
        )


def cautions(evidence: Evidence, circumstances: priors.Circumstances) -> Iterator[str]:
    """What the operator should know of a result that may still be relied on."""
    cell, quantities = evidence.cell, evidence.quantities
    if circumstances.other_instruments:
        yield OTHER_INSTRUMENTS
    if evidence.test.start_c is None or evidence.reference.start_c is None:
        yield NO_THERMOMETER
    if evidence.lithium == "faint":
        yield MAY_BE_LOWER
    if NOTABLE_MISS_V < evidence.miss_v <= MAX_MISS_V:
        yield (
            f"The model of the {cell.name} misses the reference by {1e3 * evidence.miss_v:.0f} mV. "
            "Check the cell type, and that the cell was new then; `station calibrate` makes a "
            "closer model."
        )
    left = 1 - np.array([quantities[f"{n}_percent"].value for n in ("lam_n", "lam_p", "lli")]) / 100
    both = Balance.new(cell, np.column_stack([np.ones(3), left]))
    (new, full), _ = both.stoichiometries(cell.limits.max_voltage_v)
    if new < cell.negative.ocp_v.x[-1] <= full:
        yield PLATING


def unsuitable(
    cell: CellType, one: Excitation, name: str, most_soc: float = MAX_START_SOC
) -> Iterator[str]:
    """Whether a reference or test was run as the method needs."""
    if (soc := start_soc(cell, one)) > most_soc:
        yield (
            f"The cell was not empty when the {name} began: it held about {100 * soc:.0f} % of "
            "its charge. Discharge it to its lower limit and rest it first."
        )
    if (passed := one.charge_ah[one.start :].max() / cell.nominal_capacity_ah) < LEAST_CHARGE:
        yield (
            f"The {name} charged the cell by only {100 * passed:.1f} % of its capacity, too "
            "little to judge it by. Use a whole protocol, with charge as positive current."
        )


def unlike_type(cell: CellType, miss_v: float) -> Iterator[str]:
    """Whether the reference is of this kind of cell, and the cell type's size can be true."""
    if miss_v > MAX_MISS_V:
        yield (
            f"The reference does not look like a new {cell.name}, by {1e3 * miss_v:.0f} mV: "
            "it may be another size or chemistry, or already aged. Give the right cell type, or "
            "make one with `station calibrate`."
        )
    if why := misrated(cell) if miss_v > NOTABLE_MISS_V else misrated(cell, IMPOSSIBLE_CAPACITY):
        yield why


def temperatures_apart(reference: Excitation, test: Excitation) -> Iterator[str]:
    """Rooms must be alike. A longer discharge may leave a cell warmer, up to a point."""
    if (new_c := reference.start_c) is None or (aged_c := test.start_c) is None:
        return
    new_room_c, aged_room_c = (
        one.trace.temperature_c[0]
        for one in (reference, test)
        if one.trace.temperature_c is not None
    )
    most_k = MAX_WARMER_K if abs(aged_room_c - new_room_c) > MAX_WARMER_K else MAX_SELF_HEATED_K
    if abs(aged_c - new_c) > most_k:
        yield (
            f"The temperatures are too far apart: {new_c:.0f} degC in the reference and "
            f"{aged_c:.0f} degC in the test. Repeat the test within {MAX_WARMER_K:g} degC of the "
            "reference."
        )


def _bounds(evidence: Evidence) -> Iterator[str]:
    """Whether the change is ageing, and of a size that the method can measure."""
    quantities, soh = evidence.quantities, evidence.quantities["soh_percent"]
    if evidence.weight < 0.5 and evidence.broad.surprise > MAX_SURPRISE:
        yield (
            "Ageing does not explain the test: its curve differs from the reference's in another "
            "way. Check that this is the same cell as the reference, and its contacts."
        )
    losses = {
        "lithium": quantities["lli_percent"],
        "negative material": quantities["lam_n_percent"],
        "positive material": quantities["lam_p_percent"],
    }
    gained = [name for name, loss in losses.items() if loss.high < -100 * MAX_GAIN]
    if gained or soh.low > 100 * (1 + MAX_GAIN / 2):
        yield (
            f"The cell has more {(gained or ['capacity'])[0]} than in its reference. Check that "
            "it is the same cell, and that reference and test are not swapped."
        )
    lost = {name: loss.value for name, loss in losses.items()} | {"capacity": 100 - soh.value}
    beyond = [f"loss of {name}" for name, percent in lost.items() if percent > 100 * MAX_LOSS]
    growth_v = quantities["resistance_growth_ohm"].value * evidence.cell.nominal_capacity_ah
    beyond += ["change in resistance"] * (abs(growth_v) > MAX_DROP_V)
    if beyond and not evidence.broad.counted:
        yield (
            f"The fit is at a bound: the {beyond[0]} is more than this test can measure. The "
            "cell is badly worn, poorly connected or not the reference's."
        )
