"""Grading a lot again from what is stored, and the spread that its bins are chosen by."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from station.archive import Archive, cell_list
from station.archive.records import CellEntry
from station.errors import raise_first
from station.jobs.grading import grade_lot
from station.jobs.trays import note_limits
from station.results.grading import LimitsLike, load_limits
from station.results.reachable import limit_slips
from station.serials import natural_order, serial_key

MOST_BARS = 20
_STEPS = (0.5, 1, 2, 5, 10, 20)  # points of SOH to a bar


@dataclass(frozen=True)
class Regrading:
    """Each cell's entry before and after, and `queries` about limits that look like slips."""

    cells: list[tuple[CellEntry, CellEntry]]
    queries: list[str]

    def lines(self) -> list[str]:
        """What changed, in an operator's words."""
        counts = Counter(new.grade for _, new in self.cells)
        moved = sum(old.grade != new.grade for old, new in self.cells)
        tally = ", ".join(f"{word or 'No grade'}: {n}" for word, n in sorted(counts.items()))
        said = [f"{tally}.", f"The grade changes for {moved} of {len(self.cells)} cells."]
        if marginal := [new.serial for _, new in self.cells if new.verdict == "marginal"]:
            said.append(f"Marginal, so measure their capacity: {', '.join(marginal)}.")
        if packed := [c.serial for old, c in self.cells if c.pack and old.grade != c.grade]:
            said.append(f"These change, and are already in a pack: {', '.join(packed)}.")
        return [*said, *self.queries]


def regrade(
    archive: Archive,
    lot: str,
    limits: LimitsLike,
    *,
    operator: str,
    dry_run: bool = False,
) -> Regrading:
    """Give all of a lot's cells these limits. Those that no such cell could reach are refused."""
    limits = load_limits(limits)
    with archive.changing() as connection, connection.begin_nested() as change:
        cells = cell_list.lot_cells(connection, lot, with_former=False)
        sizes = {each.cell.nominal_capacity_ah for each in cells}
        slips = [slip for nominal_ah in sizes for slip in limit_slips(limits, nominal_ah)]
        raise_first(slips, confirmed=True)
        keys = sorted((serial_key(each.serial) for each in cells), key=natural_order)
        before = cell_list.entries(connection, keys)
        grade_lot(connection, cells, limits, operator)
        after = cell_list.entries(connection, keys)
        if dry_run:
            change.rollback()
    if not dry_run:
        note_limits(archive, lot, limits)
    pairs = [(before[key], after[key]) for key in keys]
    return Regrading(pairs, list(dict.fromkeys(map(str, slips))))


def histogram(cells: Sequence[CellEntry]) -> list[tuple[str, Counter[str]]]:
    """Bars of SOH from the highest down, each with its range and its cells counted by grade."""
    known = [(cell.soh_percent, cell.grade) for cell in cells if cell.soh_percent is not None]
    if not known:
        return []
    low, high = min(known)[0], max(known)[0]
    step = next((each for each in _STEPS if (high - low) / each < MOST_BARS), _STEPS[-1])
    bars = range(math.floor(high / step), math.floor(low / step) - 1, -1)
    return [
        (
            f"{bar * step:g} to {(bar + 1) * step:g} %",
            Counter(grade or "No grade" for soh, grade in known if math.floor(soh / step) == bar),
        )
        for bar in bars
    ]
