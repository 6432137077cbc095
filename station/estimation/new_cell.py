"""Whether a trace that is to be a reference looks like a new cell of its type."""

from __future__ import annotations

from station.estimation.robust.ageing_priors import Mixture, shipped_priors
from station.estimation.robust.change import fit_change
from station.estimation.robust.checks import unsuitable
from station.estimation.robust.estimator import quantities_of, reference_of
from station.estimation.robust.reference import type_as_reference
from station.model import CellType
from station.results.findings import doubt
from station.traces.trace import Trace

WORN_PERCENT = 92.0  # a cell is doubted if it seems to be below this share of its type's capacity


def reference_doubts(trace: Trace, cell: CellType) -> list[str]:
    """Each reason to doubt that this is a proper reference of a new cell of this type."""
    reference, priors = reference_of(cell, trace), shipped_priors()
    if (reasons := list[str](unsuitable(reference))) or reference.seen.reached.all():
        return reasons  # a capacity that was counted says more of wear than the model can
    stretch = reference.stretch
    fits = fit_change(type_as_reference(stretch), stretch, Mixture.of(priors, another_cell=True))
    if (soh := quantities_of(list(fits), priors)["soh_percent"]).value >= WORN_PERCENT:
        return []
    text = (
        f"The cell looks already aged: against the model of a new {cell.name}, it has about "
        f"{soh.value:.0f} % of the capacity ({soh.low:.0f} to {soh.high:.0f} %). If it is new, "
        "check the cell type, or make a closer one with `station calibrate`."
    )
    return [doubt("looks_aged", text)]
