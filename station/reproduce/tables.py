"""The paper's results recomputed, and what the comparison shows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from protocols import load_protocol
from station.estimation import estimate
from station.model import load_cell_type
from station.reproduce.published import COLUMNS, ERRORS, EXCITATIONS, LEVELS
from station.reproduce.truth import INPUTS, PaperCell
from station.results.result import Method
from station.traces.trace import Array

METHODS: tuple[Method, Method] = ("reference", "direct")
AGREES = 1.0  # percentage points


@dataclass(frozen=True)
class Row:
    """Errors in the order of `COLUMNS`: the paper's truth minus estimate, in percent of truth."""

    level: int
    protocol: str
    method: Method
    ours: tuple[float, ...]
    published: tuple[float, ...]


def recompute(on_progress: Callable[[int, int], None]) -> list[Row]:
    """Every row of both tables, through the estimators that users run."""
    cell, dfn, rows = load_cell_type(), PaperCell(), []
    for protocol in EXCITATIONS:
        steps = load_protocol(protocol).excitation(cell.nominal_capacity_ah)
        reference = dfn.trace(steps, dfn.new)
        for level, ratios in LEVELS.items():
            parameters = dfn.new * np.repeat(ratios, 2)
            test, truth = dfn.trace(steps, parameters), dict(zip(INPUTS, parameters, strict=True))
            for method, published in zip(METHODS, ERRORS[level, protocol], strict=True):
                found = estimate(reference, test, cell=cell, method=method).quantities()
                ours = tuple(float(100 * (1 - found[name].value / truth[name])) for name in COLUMNS)
                rows.append(Row(level, protocol, method, ours, published))
            on_progress(len(rows), len(ERRORS) * len(METHODS))
    return rows


def sizes(rows: Sequence[Row], protocol: str, method: Method) -> tuple[Array, Array]:
    """The magnitudes of our errors and of the published ones, for one excitation and method."""
    chosen = [row for row in rows if (row.protocol, row.method) == (protocol, method)]
    return np.abs([row.ours for row in chosen]), np.abs([row.published for row in chosen])


def findings(rows: Sequence[Row]) -> list[str]:
    """How far the figures agree, and whether each of the paper's claims holds in ours."""
    gaps = np.abs([np.subtract(row.ours, row.published) for row in rows])
    worst, column = map(int, np.unravel_index(gaps.argmax(), gaps.shape))
    row = rows[worst]
    mean = {(p, m): sizes(rows, p, m)[0].mean() for p in EXCITATIONS for m in METHODS}
    designs = [protocol for protocol in EXCITATIONS if protocol != "cc"]
    helps = {p: mean[p, "reference"] < mean[p, "direct"] / 1.5 for p in EXCITATIONS}
    beats = {p: mean[p, "reference"] < mean["cc", "reference"] / 1.5 for p in designs}
    sizes_text = []
    for method, label in zip(METHODS, ("with the reference", "without"), strict=True):
        ours, theirs = np.mean([sizes(rows, p, method) for p in designs], axis=(0, 2, 3))
        sizes_text.append(f"{ours:.2f} % {label} (the paper's {theirs:.2f} %)")
    return [
        f"{(gaps <= AGREES).sum()} of our {gaps.size} figures are within {AGREES:g} point of the "
        f"paper's. The furthest is {COLUMNS[column]} at the {row.level} % level, "
        f"{EXCITATIONS[row.protocol]}, {row.method} method: {row.ours[column]:+.2f} against "
        f"{row.published[column]:+.2f}.",
        f"Under the three designs our mean error is {' and '.join(sizes_text)}.",
        _claim("the reference cuts the error", helps),
        _claim("a designed excitation is better than 1C CC", beats),
    ]


def _claim(claim: str, holds: dict[str, bool]) -> str:
    """A claim holds where it cuts the mean error by a third."""
    fails = [EXCITATIONS[protocol] for protocol, held in holds.items() if not held]
    if not fails:
        verdict = "So do we: the mean error falls by a third or more for each."
    elif len(fails) == len(holds):
        verdict = "We do not: none cuts the mean error by a third."
    else:
        verdict = f"We do in part: the mean error falls by a third except for {', '.join(fails)}."
    return f"The paper finds that {claim}. {verdict}"
