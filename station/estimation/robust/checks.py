"""Reasons not to rely on a robust result, and lesser cautions, in an operator's words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

import numpy as np

from station.estimation.robust import priors
from station.estimation.robust.joint import CHANGE, NEW, JointModel
from station.estimation.robust.observation import AMOUNTS, Observation, P, electrode_states
from station.model.balance import Balance
from station.model.spme import Algebra
from station.results.result import FitCurves, Quantity
from station.traces.trace import Array

Sight = Literal["none", "faint", "clear"]

MAX_START_SOC = 0.08
MAX_WARMER_K = 5.0
NOTABLE_MISS_V, MAX_MISS_V = 0.03, 0.08  # of the cell type's model against the reference
MAX_RESIDUAL_V = 0.025  # median, of the fit to the test
MAX_HALF_WIDTH = 12.0  # points of SOH
MAX_LOSS, MAX_GAIN = 0.5, 0.05  # of lithium or of either electrode
MAX_SURPRISE = 5.0  # standard deviations of the prior
LEAST_CHARGE = 0.03  # of the nominal capacity
# A change of lithium by this share has to move the voltage by more than a cell's contacts do.
LITHIUM_PROBE, LEAST_LITHIUM_V, FAINT_LITHIUM_V = 0.1, 0.005, 0.02
_RATES = {
    P.RESISTANCE: "resistance",
    P.KINETICS_N: "negative electrode's kinetics",
    P.KINETICS_P: "positive electrode's kinetics",
    P.DIFFUSIVITY_N: "negative electrode's diffusion",
    P.DIFFUSIVITY_P: "positive electrode's diffusion",
}


def doubts(
    model: JointModel,
    quantities: dict[str, Quantity],
    curves: FitCurves,
    settled: bool,
    lithium: Sight,
) -> list[str]:
    """Each reason why the result is unreliable."""
    reasons = [*_conditions(model), *_misfit(model, curves), *_bounds(model, quantities)]
    soh = quantities["soh_percent"]
    if not reasons and lithium == "none":
        reasons.append(
            "This test cannot see lost lithium: the positive electrode's potential is flat over "
            "it, as in LFP cells. The true state of health may be well below the interval. "
            "Measure this cell's capacity with a full slow cycle."
        )
    if not reasons and not settled:
        reasons.append("The fit did not settle on one answer. Repeat the test.")
    if not reasons and soh.high - soh.low > 2 * MAX_HALF_WIDTH:
        reasons.append(
            f"These data leave the state of health anywhere from {soh.low:.0f} to "
            f"{soh.high:.0f} %. Measure this cell's capacity with a full slow cycle."
        )
    return reasons


def lithium_sight(model: JointModel) -> Sight:
    """How well both less and more lithium would show in the test, past its steep start.

    Where it does not, the fit can only guess the loss from the cell's other ageing.
    """
    test, algebra = model.pair[1], Algebra.numeric(model.cell)
    probe = priors.vector({P.LITHIUM: LITHIUM_PROBE})
    now_v, *other_v = (
        test.predict(test.started(model.states()[1] + sign * probe, algebra), algebra)
        for sign in (0, -1, 1)
    )
    signal_v = np.sqrt(min(_late_mean(test, (v - now_v) ** 2) for v in other_v))
    if signal_v < LEAST_LITHIUM_V:
        return "none"
    return "faint" if signal_v < FAINT_LITHIUM_V else "clear"


def cautions(model: JointModel, lithium: Sight) -> Iterator[str]:
    """What the operator should know of a result that may still be relied on."""
    if model.circumstances.other_instruments:
        yield "The reference was taken on other instruments, so the intervals are wider."
    if not model.pair[1].has_thermometer:
        yield (
            "The cell's temperature was not recorded in both tests. The result assumes that they "
            f"were within {2 * priors.NO_THERMOMETER_K:g} degC of each other."
        )
    if lithium == "faint":
        yield (
            "Lost lithium barely shows in this test, as in LCO cells, so the true state of health "
            "may be below the interval. A longer protocol shows more of it."
        )
    cell = model.cell
    if NOTABLE_MISS_V < (miss_v := _miss_v(model)) <= MAX_MISS_V:
        yield (
            f"The model of the {cell.name} misses the reference by {1e3 * miss_v:.0f} mV, so the "
            "intervals are wider. Check the cell type; `station calibrate` makes a closer one."
        )
    full, _ = _balance(model, model.states()[1]).stoichiometries(cell.limits.max_voltage_v)
    new, _ = Balance.new(cell).stoichiometries(cell.limits.max_voltage_v)
    if new < cell.negative.ocp_v.x[-1] <= full:
        yield (
            "The negative electrode appears to fill before the cell does. A full charge may "
            "plate lithium."
        )


def _balance(model: JointModel, state: Array) -> Balance:
    amounts = np.array([*model.cell.electrode_capacities_ah, model.cell.lithium_ah])
    return Balance(model.cell, *amounts * np.exp(state[AMOUNTS]))


def _conditions(model: JointModel) -> Iterator[str]:
    """Whether the tests were run as the method needs."""
    for name, one, state in zip(("reference", "test"), model.pair, model.states(), strict=True):
        if (soc := _start_soc(model, one, state)) > MAX_START_SOC:
            yield (
                f"The cell was not empty when the {name} began: it held about {100 * soc:.0f} % of "
                "its charge. Discharge it to its lower limit, hold it there and rest it first."
            )
        if (passed := one.rows.charge_ah.max() / model.cell.nominal_capacity_ah) < LEAST_CHARGE:
            yield (
                f"The {name} charged the cell by only {100 * passed:.1f} % of its capacity, too "
                "little to judge it by. Use a whole protocol, with charge as positive current."
            )
    if abs(model.warmer_k) > MAX_WARMER_K:
        new_c, aged_c = (one.bins.kelvin[0] - 273.15 for one in model.pair)
        yield (
            f"The temperatures are too far apart: {new_c:.0f} degC in the reference and "
            f"{aged_c:.0f} degC in the test. Repeat the test within {MAX_WARMER_K:g} degC of the "
            "reference."
        )


def _start_soc(model: JointModel, one: Observation, state: Array) -> float:
    balance = _balance(model, state)
    empty, _ = balance.stoichiometries(model.cell.limits.min_voltage_v)
    start = electrode_states(model.cell, state)[0].start
    return float((start - empty) * balance.negative_ah / max(float(balance.capacity_ah), 1e-9))


def _miss_v(model: JointModel) -> float:
    """The mean miss of the reference with the type's own potentials, past its steep start."""
    new = model.pair[0]
    missed_v = new.voltage_v - new.predict(model.estimate[NEW], Algebra.numeric(model.cell))
    return _late_mean(new, np.abs(missed_v))


def _late_mean(one: Observation, values: Array) -> float:
    """The mean of values by bin, over the last two thirds of the time."""
    late = one.bins.time_s >= one.bins.time_s[-1] / 3
    return float(np.average(values[late], weights=one.counts[late]))


def _misfit(model: JointModel, curves: FitCurves) -> Iterator[str]:
    """Whether the traces are of this kind of cell, and of one cell."""
    if (miss_v := _miss_v(model)) > MAX_MISS_V:
        yield (
            f"The reference does not look like a new {model.cell.name}, by {1e3 * miss_v:.0f} mV: "
            "it may be another size or chemistry, or already aged. Give the right cell type, or "
            "make one with `station calibrate`."
        )
    residual_v = float(np.median(np.abs(curves.measured_v - curves.fitted_v)))
    if residual_v > MAX_RESIDUAL_V:
        yield (
            f"Ageing does not explain the test: the fit misses it by {1e3 * residual_v:.0f} mV. "
            "Check that this is the same cell as the reference, and its contacts."
        )


def _bounds(model: JointModel, quantities: dict[str, Quantity]) -> Iterator[str]:
    """Whether the change is one that the method can measure."""
    losses = {
        "lithium": quantities["lli_percent"],
        "negative material": quantities["lam_n_percent"],
        "positive material": quantities["lam_p_percent"],
    }
    gained = [name for name, loss in losses.items() if loss.high < -100 * MAX_GAIN]
    if gained or quantities["soh_percent"].low > 100 * (1 + MAX_GAIN / 2):
        yield (
            f"The cell has more {(gained or ['capacity'])[0]} than in its reference. Check that "
            "it is the same cell, and that reference and test are not swapped."
        )
    beyond = [f"loss of {name}" for name, loss in losses.items() if loss.value > 100 * MAX_LOSS]
    widest = priors.MAX_AGEING * np.sqrt(sum(map(np.diag, priors.ageing_covariances().values())))
    change = np.abs(model.estimate[CHANGE])
    beyond += [
        f"change in {name}" for p, name in _RATES.items() if change[p] > MAX_SURPRISE * widest[p]
    ]
    if beyond:
        yield (
            f"The fit is at a bound: the {beyond[0]} is more than this test can measure. The "
            "cell is badly worn, poorly connected or not the reference's."
        )
