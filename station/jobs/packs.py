"""Building a pack from a lot's cells, looking it up, and taking it apart."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from sqlalchemy import Connection

from protocols.errors import suggestion
from station.archive import Archive, cell_list, events, queries, schema, standing
from station.archive.records import CellEntry
from station.archive.standing import CellStanding
from station.errors import InputError
from station.results.grouping import balance, spread
from station.results.labels import clean_operator
from station.results.shown import SELF_DISCHARGE
from station.serials import clean_serial, serial_key

MOST_SERIES, MOST_PARALLEL = 300, 300
AGREED = 0.003  # groups that differ by more than this share earn a warning
MEASURED_ERROR = 0.01  # what a measured capacity is taken to be good to


@dataclass(frozen=True)
class Member:
    """A cell's figures as they were when it was chosen, with the 95 % interval of its capacity."""

    serial: str
    capacity_ah: float
    low_ah: float
    high_ah: float
    resistance_ohm: float | None


@dataclass(frozen=True)
class Group:
    """Cells in parallel. Their errors may all lie one way, so the ends of their intervals add."""

    cells: Sequence[Member]

    def total(self, name: str = "capacity_ah") -> float:
        return float(sum(getattr(cell, name) for cell in self.cells))

    @property
    def resistance_ohm(self) -> float | None:
        known = [1 / ohm for cell in self.cells if (ohm := cell.resistance_ohm) and ohm > 0]
        return 1 / sum(known) if len(known) == len(self.cells) else None


@dataclass(frozen=True)
class Pack:
    """Groups in series, from the negative end to the positive. A proposal has no `name`."""

    name: str | None
    lot: str
    cell_type: str
    simulated: bool
    groups: Sequence[Group]
    notes: Sequence[str] = field(default_factory=list)

    @property
    def shape(self) -> str:
        return f"{len(self.groups)}s{len(self.groups[0].cells)}p"

    @property
    def spread(self) -> float:
        return spread(np.array([group.total() for group in self.groups]))

    @property
    def summary(self) -> str:
        weakest = min(self.groups, key=Group.total)
        return (
            f"{self.shape} of {self.cell_type}, from lot {self.lot}. Its weakest group holds "
            f"{weakest.total():.2f} Ah ({weakest.total('low_ah'):.2f} to "
            f"{weakest.total('high_ah'):.2f}). By the stored capacities, the groups agree within "
            f"{100 * self.spread:.2f} %."
        )

    def to_dicts(self) -> list[dict[str, Any]]:
        """Plain data for JSON, one for each group."""
        return [
            {
                "group": number,
                "serials": [cell.serial for cell in group.cells],
                **{f"capacity{end}_ah": group.total(f"{own}_ah") for end, own in _ENDS.items()},
                "resistance_ohm": group.resistance_ohm,
                "pack": self.name,
                "simulated": self.simulated,
            }
            for number, group in enumerate(self.groups, 1)
        ]


_ENDS = {"": "capacity", "_low": "low", "_high": "high"}


def build(
    archive: Archive,
    lot: str,
    series: int,
    parallel: int,
    *,
    bin_name: str | None = None,
    name: str | None = None,
    operator: str,
) -> Pack:
    """Propose a pack, or with a `name` record it. Benches take turns, so no cell is used twice."""
    if not (1 <= series <= MOST_SERIES and 1 <= parallel <= MOST_PARALLEL):
        raise InputError(
            f"A pack has 1 to {MOST_SERIES} groups in series, each of 1 to {MOST_PARALLEL} cells."
        )
    if name is None:
        with archive.reading() as connection:
            return _proposed(connection, lot, series, parallel, bin_name)
    name, operator = clean_serial(name, "pack's name"), clean_operator(operator)
    with archive.changing() as connection:
        if serial_key(name) in map(serial_key, names(connection)):
            raise InputError(f"There is already a pack {name!r}. Choose another name.")
        pack = replace(_proposed(connection, lot, series, parallel, bin_name), name=name)
        keys = []
        for number, group in enumerate(pack.groups):
            for cell in group.cells:
                keys.append(serial_key(cell.serial))
                details = {"name": name, "from": lot, "group": number, "cell": asdict(cell)}
                events.add(connection, keys[-1], events.PACKED, details, operator)
        cell_list.rewrite(connection, keys)
    return pack


def names(connection: Connection, lot: str | None = None) -> list[str]:
    """The packs that stand, or those with a cell of this lot."""
    columns = schema.cell_list.c
    return queries.distinct_values(connection, columns.pack, *([columns.lot == lot] if lot else []))


def find(archive: Archive, name: str) -> Pack:
    """A recorded pack, with a note of any cell that has stopped passing since."""
    with archive.reading() as connection:
        cells = _cells_in(connection, name)
    placed = [(cell, cell.packed.details) for cell in cells if cell.packed]
    groups: dict[int, list[Member]] = {}
    for cell, details in sorted(
        placed, key=lambda e: (e[1]["group"], -e[1]["cell"]["capacity_ah"])
    ):
        member = Member(**details["cell"] | {"serial": cell.serial})
        groups.setdefault(details["group"], []).append(member)
    fallen = [cell.serial for cell in cells if (cell.grade or {}).get("verdict") != "pass"]
    notes = [f"These cells no longer pass: {', '.join(fallen)}."] if fallen else []
    first, details = placed[0]
    about = details["name"], details["from"], first.cell.name, first.simulated
    return Pack(*about, [Group(each) for each in groups.values()], notes)


def take_apart(archive: Archive, name: str, *, operator: str) -> list[str]:
    """Free a pack's cells, and give their serials. Each keeps the pack in its history."""
    with archive.changing() as connection:
        serials = [cell.serial for cell in _cells_in(connection, name)]
        for serial in serials:
            events.add(connection, serial_key(serial), events.PACKED, {}, clean_operator(operator))
        cell_list.rewrite(connection, map(serial_key, serials))
    return serials


def _cells_in(connection: Connection, name: str) -> list[CellStanding]:
    known = {serial_key(each): each for each in names(connection)}
    if (found := known.get(serial_key(name))) is None:
        raise InputError(f"There is no pack {name!r}.{suggestion(name, known.values())}")
    keys = cell_list.keys_where(connection, schema.cell_list.c.pack == found)
    return list(standing.of_cells(connection, keys).values())


def _proposed(
    connection: Connection, lot: str, series: int, parallel: int, bin_name: str | None
) -> Pack:
    found = cell_list.lot_cells(connection, lot, with_former=False)
    cells = {serial_key(cell.serial): cell for cell in found}
    entries = cell_list.entries(connection, cells)
    wanted = cell_list.conditions(connection, "", lot, bin_name, None)
    in_bin = set(cell_list.keys_where(connection, *wanted))
    simulated = all(cell.simulated for cell in found)
    why = {key: _why_not(entries[key], key in in_bin, simulated) for key in cells}
    usable = [key for key in cells if not why[key]]
    left_out = ", ".join(f"{n} {words}" for words, n in Counter(why.values()).items() if words)
    notes = [f"Left out: {left_out}."] if left_out else []
    if len(usable) < series * parallel:
        raise InputError(
            f"Too few cells: a {series}s{parallel}p needs {series * parallel}, and lot {lot!r} has "
            f"{len(usable)} that may be used. {' '.join([*notes, 'Test'])} or grade more cells "
            "(`station grade`), or build a smaller pack."
        )
    if len(types := sorted({cells[key].cell.name for key in usable})) > 1:
        raise InputError(
            f"Lot {lot!r} mixes the cell types {' and '.join(types)}, which must not share a pack. "
            "Give each its own lot with `station set-lot`."
        )
    members = [_member(cells[key], entries[key]) for key in usable]
    figures = np.array([(each.capacity_ah, each.resistance_ohm) for each in members], dtype=float)
    rows = balance(figures[:, 0], figures[:, 1], series, parallel)
    chosen = (sorted((members[n] for n in row), key=lambda m: -m.capacity_ah) for row in rows)
    pack = Pack(None, lot, types[0], simulated, [Group(each) for each in chosen], notes)
    if pack.spread > AGREED:
        notes.append("No closer match was found. More cells to choose from would help.")
    if unchecked := sum(not _leak_checked(cells[usable[n]]) for n in rows.flat):
        notes.append(f"No limit on self-discharge was set for {unchecked} of the pack's cells.")
    return pack


def _why_not(cell: CellEntry, in_bin: bool, simulated: bool) -> str:
    if cell.pack:
        return "in another pack"
    if cell.simulated != simulated:
        return "simulated"
    if cell.verdict != "pass":
        return {None: "with no grade", "fail": "failed"}.get(cell.verdict, cell.verdict or "")
    return "with no capacity" if not cell.capacity_ah else "" if in_bin else "in another bin"


def _member(cell: CellStanding, entry: CellEntry) -> Member:
    ah, result = entry.capacity_ah or 0.0, cell.run.result
    ends = ah * (1 - MEASURED_ERROR), ah * (1 + MEASURED_ERROR)
    if result and not entry.measured:
        ends = result.capacity_ah.low, result.capacity_ah.high
    return Member(entry.serial, ah, *ends, entry.resistance_ohm)


def _leak_checked(cell: CellStanding) -> bool:
    grade = cell.grade or {}
    limits = grade["limits"]
    return SELF_DISCHARGE in {*limits, *limits.get("bins", {}).get(grade.get("bin"), ())}
