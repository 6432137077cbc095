"""Choosing and running an estimator."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from station.errors import InputError
from station.estimation.excitation import check_same_excitation, find_excitation
from station.estimation.pooling import pool
from station.estimation.robust.estimator import estimate_robust
from station.estimation.robust.priors import Circumstances
from station.model import CellType
from station.results.result import Method, Result, check_method
from station.traces.trace import Trace


def estimate(
    reference: Trace | Sequence[Trace],
    test: Trace,
    *,
    cell: CellType,
    method: Method = "robust",
    other_instruments: bool = False,
    same_protocol: bool = False,
) -> Result:
    """A cell's health from its reference, or from several other new cells', and a later test.

    `same_protocol` vouches for the excitations, so that their measured currents are not compared.
    """
    check_method(method)
    traces = [reference] if isinstance(reference, Trace) else reference
    references, aged = [find_excitation(one, cell) for one in traces], find_excitation(test, cell)
    if not same_protocol:
        for new in references:
            check_same_excitation(new, aged)
    circumstances = Circumstances(other_instruments, another_cell=len(references) > 1)
    # The matrices are small: more threads only slow them, and take cores from running channels.
    with _thread_pools().limit(limits=1):
        try:
            if method != "robust":
                from station.estimation.paper import estimate_paper  # it imports CasADi

                return estimate_paper(cell, references, aged, method)
            results = [estimate_robust(cell, new, aged, circumstances) for new in references]
        except np.linalg.LinAlgError:
            raise InputError(
                f"The model of the {cell.name} cannot follow {test.source} and its reference at "
                "all. Check the cell type, the units and the sign of the current."
            ) from None
    return pool(results) if circumstances.another_cell else results[0]


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
