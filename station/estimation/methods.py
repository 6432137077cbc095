"""Choosing and running an estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Protocol

import numpy as np
from threadpoolctl import ThreadpoolController

from station.errors import InputError
from station.estimation.excitation import check_plausible, check_same_excitation, find_excitation
from station.estimation.pooling import pool
from station.estimation.resistance import pulse_resistance_ohm
from station.estimation.robust.ageing_priors import AgeingPriors, shipped_priors
from station.estimation.robust.estimator import Circumstances, estimate_robust
from station.model import CellType
from station.results.result import Method, Result, check_method
from station.traces.trace import Trace


class Lesson(Protocol):
    """What `estimate` needs of a file that was learned from capacity checks."""

    @property
    def has_references(self) -> bool: ...

    def check_fits(self, cell: CellType) -> None: ...

    def applied(
        self, cell: CellType, test: Trace, reference: Trace | None, physics: Result | None
    ) -> Result:
        """The result for these whole logs. `physics` is that without learning, if there is one."""


def estimate(
    reference: Trace | Sequence[Trace],
    test: Trace,
    *,
    cell: CellType,
    method: Method = "robust",
    other_instruments: bool = False,
    same_protocol: bool = False,
    priors: AgeingPriors | None = None,
    learned: Lesson | None = None,
) -> Result:
    """A cell's health from its reference, or from several other new cells', and a later test.

    The paper's methods need the same excitation in both, and `same_protocol` vouches for that.
    `priors` stands in for the shipped ones. A file that was `learned` from cells with no reference
    takes none.
    """
    traces = [reference] if isinstance(reference, Trace) else reference
    check_request(method, bool(traces), cell, learned)
    circumstances = Circumstances(other_instruments, another_cell=len(traces) > 1)
    check_plausible(test, cell)

    def against(new: Trace) -> Result:
        physics = estimate_robust(cell, new, test, circumstances, priors or shipped_priors())
        return learned.applied(cell, test, new, physics) if learned else physics

    # The matrices are small: more threads only slow them, and take cores from running channels.
    with _thread_pools().limit(limits=1):
        try:
            if method != "robust":
                return _by_the_paper(traces, test, cell, method, same_protocol)
            results = [against(new) for new in traces]
            if learned and not traces:
                results = [learned.applied(cell, test, None, None)]
        except np.linalg.LinAlgError:
            raise InputError(
                f"The model of the {cell.name} cannot follow {test.source} and its reference at "
                "all. Check the cell type, the units and the sign of the current."
            ) from None
    found = pool(results) if circumstances.another_cell else results[0]
    return replace(found, resistance_ohm=pulse_resistance_ohm(test, cell))


def _by_the_paper(
    traces: Sequence[Trace], test: Trace, cell: CellType, method: Method, same_protocol: bool
) -> Result:
    from station.estimation.paper import estimate_paper  # it imports CasADi

    references, aged = [find_excitation(one, cell) for one in traces], find_excitation(test, cell)
    for new in [] if same_protocol else references:
        check_same_excitation(new, aged)
    return estimate_paper(cell, references, aged, method)


def check_request(method: str, has_reference: bool, cell: CellType, learned: Lesson | None) -> None:
    """Refuse a method, references and a learned file that do not go together."""
    check_method(method)
    if learned is None:
        if not has_reference:
            raise InputError(
                "Give at least one reference (--reference), or a file that was learned from "
                "cells with none (--learned)."
            )
        return
    learned.check_fits(cell)
    check_method(method, learned=True)
    if learned.has_references != has_reference:
        raise InputError(
            "The learned file is of checks with references, so this cell needs its reference too."
            if learned.has_references
            else "The learned file is of checks with no reference. Leave out the reference."
        )


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
