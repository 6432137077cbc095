"""Whether a trace that is to be a reference looks like a new cell of its type."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from station.estimation.excitation import find_excitation
from station.estimation.robust.ageing_priors import shipped_priors
from station.estimation.robust.checks import unlike_type, unsuitable
from station.estimation.robust.curve import ReferenceCurve, Rows
from station.estimation.robust.curve_fit import fit_curve
from station.estimation.robust.dynamic_fit import fit_reference, type_miss_v
from station.estimation.robust.observation import Observation
from station.model import CellType
from station.model.spme import Algebra
from station.traces.trace import Trace

TYPE_ERROR_V = 0.05  # how far a cell type's overpotential at 1C may be from its cells'
WORN_PERCENT = 92.0  # a cell is doubted if it seems to be below this share of its type's capacity


def reference_doubts(trace: Trace, cell: CellType) -> list[str]:
    """Each reason to doubt that this is a proper reference of a new cell of this type."""
    reference = find_excitation(trace, cell)
    if reasons := list(unsuitable(cell, reference, "reference")):
        return reasons
    counted = reference.full_ah(cell) is not None
    model = fit_reference(cell, reference)
    if (reasons := list(unlike_type(cell, type_miss_v(model)))) or counted:
        return reasons  # a capacity that was counted says more of wear than the model can
    # The type's own model under the same current stands in for a reference.
    seen: Observation = model.pair[0]
    seen.refine(seen.first_guess(), Algebra.numeric(cell))
    own = seen.excitation
    volts = np.concatenate([own.trace.voltage_v[: own.first], seen.full_v])
    curve = ReferenceCurve(cell, replace(own, trace=replace(own.trace, voltage_v=volts)))
    fit = fit_curve(curve, Rows.of(own, cell), shipped_priors(), unsure_v=TYPE_ERROR_V)
    if (soh := fit.quantities()["soh_percent"]).value >= WORN_PERCENT:
        return []
    return [
        f"The cell looks already aged: against the model of a new {cell.name}, it has about "
        f"{soh.value:.0f} % of the capacity ({soh.low:.0f} to {soh.high:.0f} %). If it is new, "
        "check the cell type, or make a closer one with `station calibrate`."
    ]
