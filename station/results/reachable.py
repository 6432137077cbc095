"""Checking that limits and bins suit the cells that they are to grade.

`Limits` itself cannot refuse these figures, because stored grades are read through it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import pairwise

from station.errors import FigureError, Query, raise_first
from station.results.grading import Limits

# Of a cell's nominal capacity or its health when new, in percent.
IMPOSSIBLE, UNLIKELY_HIGH, UNLIKELY_LOW = 150, 115, 10


def limit_slips(limits: Limits, nominal_ah: float) -> Iterator[FigureError]:
    """The limits that no cell of this size could reach, or that every cell would pass."""
    for name, ranges in {"": limits, **(limits.bins or {})}.items():
        whose = _whose(name)
        if ranges.soh_percent and ranges.soh_percent.min:
            yield from _soh_slips(name, ranges.soh_percent.min)
        if capacity := ranges.capacity_ah:
            size = f"the cell is rated at {nominal_ah:g} Ah. Give ampere hours, not mAh."
            if capacity.min and (percent := 100 * capacity.min / nominal_ah) > UNLIKELY_HIGH:
                kind = FigureError if percent > IMPOSSIBLE else Query
                yield kind(name, f"{whose} asks for at least {capacity.min:g} Ah, and {size}")
            elif capacity.max and capacity.max > 100 * nominal_ah:
                yield Query(name, f"{whose} allows up to {capacity.max:g} Ah, and {size}")


def check_reachable(limits: Limits | None, nominal_ah: float) -> None:
    """Refuse limits that would fail every cell of this size."""
    raise_first(limit_slips(limits, nominal_ah) if limits else (), confirmed=True)


def bin_slips(least: Mapping[str, float]) -> Iterator[FigureError]:
    """The same for bins that are given by the least state of health of each, best first."""
    for name, percent in least.items():
        if percent < 0 or 0 < percent <= 1:
            yield FigureError(name, f"Bin {name} is in percent: write 80, not {percent:g}.")
        else:
            yield from _soh_slips(name, percent)
    for better, name in pairwise(least):
        if least[name] >= least[better]:
            yield FigureError(
                name,
                f"Bin {name}, from {least[name]:g} %, must begin below bin {better}, from "
                f"{least[better]:g} %: list the best bin first.",
            )


def _soh_slips(name: str, least: float) -> Iterator[FigureError]:
    asks = f"{_whose(name)} asks for a state of health of at least {least:g} %"
    if least > UNLIKELY_HIGH:
        kind = FigureError if least > IMPOSSIBLE else Query
        yield kind(name, f"{asks}, and a new cell has 100 %. Give it in percent, not in mAh.")
    elif 0 < least < UNLIKELY_LOW:
        yield Query(name, f"{asks}, which any cell has. Give it in percent, not in Ah.")


def _whose(name: str) -> str:
    return f"Bin {name}" if name else "A limit"
