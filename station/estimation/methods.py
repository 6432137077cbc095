"""Choosing and running an estimator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import get_args

from threadpoolctl import threadpool_limits

from station.errors import InputError
from station.estimation.excitation import check_same_excitation, find_excitation
from station.estimation.paper import estimate_paper
from station.estimation.robust import estimate_robust
from station.model import CellType
from station.result import Method, Result
from station.trace import Trace


def estimate(
    reference: Trace | Sequence[Trace],
    test: Trace,
    *,
    cell: CellType,
    method: Method = "robust",
    other_instruments: bool = False,
    same_protocol: bool = False,
) -> Result:
    """A cell's health from its reference and a later test."""
    if method not in get_args(Method):
        raise InputError(f"There is no method {method!r}. Use robust, reference or direct.")
    references = [reference] if isinstance(reference, Trace) else list(reference)
    new, aged = find_excitation(references[0], cell), find_excitation(test, cell)
    if not same_protocol:
        check_same_excitation(new, aged)
    if method != "robust":
        return estimate_paper(cell, [find_excitation(r, cell) for r in references], aged, method)
    return estimate_robust(cell, new, aged, other_instruments)
