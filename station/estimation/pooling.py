"""A type reference: one result from a test's results against several other new cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from station.results.result import Quantity, Result

ENOUGH = 5


def pool(results: Sequence[Result]) -> Result:
    """The mean result, with intervals widened by how much the choice of reference matters.

    The tested cell, when new, was one more draw from the same spread as the references.
    """
    count = len(results)
    typical = sorted(results, key=lambda result: result.soh_percent.value)[count // 2]
    quantities = {
        name: _pooled([result.quantities()[name] for result in results])
        for name in typical.quantities()
        if name != "resistance_ohm"  # which is of the test alone
    }
    doubted = [result for result in results if not result.reliable]
    note = (
        f"The cell has no reference of its own. It is compared with {count} other new cells, and "
        "the intervals include the spread between them."
    )
    if count < ENOUGH:
        note += f" {ENOUGH} or more would narrow the intervals."
    return replace(
        typical,
        **quantities,  # type: ignore[arg-type]
        reliable=not doubted,
        warnings=(*(doubted or [typical])[0].warnings, note),
        undetermined=tuple(dict.fromkeys(n for result in results for n in result.undetermined)),
    )


def _pooled(quantities: Sequence[Quantity]) -> Quantity:
    values, lows, highs = np.array([[q.value, q.low, q.high] for q in quantities]).T
    count, mean = len(values), float(values.mean())
    between = stdtrit(count - 1, 0.975) * values.std(ddof=1) * np.sqrt(1 + 1 / count)
    below, above = (np.hypot(np.mean(ends - values), between) for ends in (lows, highs))
    return Quantity(mean, mean - float(below), mean + float(above))
