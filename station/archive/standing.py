"""A cell's standing: what its runs and events say of it now. Every view of a cell reads this."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sqlalchemy import Connection, select

from station.archive import events, filing, queries, rows
from station.archive.records import CellEvent, RunRecord
from station.archive.schema import runs, sessions
from station.model import CellType
from station.serials import serial_key

TRAY = "tray"  # the kind of session


@dataclass(frozen=True)
class CellStanding:
    """A cell's type, lot, limits and grade, with the record that they come from.

    `run` is the one that the cell is known by: one that rejects it, else its latest with a result
    or a capacity, or else its latest of all.
    `history` is oldest first, and `alike` is the part of it that counts, since
    measured runs outrank simulated ones. `now_in` is the lot of a cell that has left a tray.
    """

    serial: str
    simulated: bool
    cell: CellType
    lot: str | None
    limits: dict[str, Any] | None
    cycles: int | None
    run: RunRecord
    history: Sequence[RunRecord]
    events: Sequence[CellEvent]
    now_in: str | None = None

    @property
    def alike(self) -> list[RunRecord]:
        return [run for run in self.history if run.simulated == self.simulated]

    @property
    def grade(self) -> dict[str, Any] | None:
        run = self.run
        return run.grade if run.has_figures or (run.in_use and run.kind == "voltage") else None

    @property
    def packed(self) -> CellEvent | None:
        """The event that put the cell in the pack that it is in now."""
        last = next((e for e in reversed(self.events) if e.kind == events.PACKED), None)
        return last if last and last.details else None


def standing(
    history: Sequence[RunRecord], happened: Sequence[CellEvent] = (), simulated: bool | None = None
) -> CellStanding:
    """The standing of a cell with these runs and events. `simulated` chooses among its runs."""
    if simulated is None:
        simulated = all(run.simulated for run in [r for r in history if not r.withdrawn] or history)
    alike = [run for run in history if run.simulated == simulated]
    latest = _rejection(alike) or max(
        reversed(alike), key=lambda run: (run.has_figures, not run.withdrawn)
    )
    reference = next((run for run in alike if run.is_reference), None)
    counted = [run.cycles for run in alike if run.cycles is not None and not run.withdrawn]
    return CellStanding(
        serial=latest.serial,
        simulated=simulated,
        cell=reference.cell if reference else _stated("cell", alike, ()),
        lot=_stated("lot", alike, happened),
        limits=_stated("limits", alike, happened),
        cycles=counted[-1] if counted else None,
        run=latest,
        history=history,
        events=happened,
    )


def _rejection(history: Sequence[RunRecord]) -> RunRecord | None:
    """A rejection by sight stands until it is withdrawn. One on a bench ends with a good run."""
    by_sight = (run for run in history if run.rejects and run.kind == "inspection")
    on_bench = (run for run in reversed(history) if run.rejects or (run.in_use and not run.source))
    found = next(by_sight, None) or next(on_bench, None)
    return found if found and found.rejects else None


def _stated(name: str, history: Sequence[RunRecord], happened: Sequence[CellEvent]) -> Any:
    """What a user last stated, directly or with a run that is in use.

    A run that was cut short or withdrawn changes nothing, so it counts only where it was the first
    to say anything.
    """
    given = sorted((run for run in history if getattr(run, name)), key=lambda run: run.turn)
    said = [(run.turn, getattr(run, name)) for run in given if run.in_use]
    said += [
        (e.turn, e.details[name]) for e in happened if e.kind == events.SET and name in e.details
    ]
    if said:
        return max(said, key=lambda each: each[0])[1]
    completed = [run for run in given if run.outcome == "completed"]
    return next((getattr(run, name) for run in completed or given), None)


def of_cells(connection: Connection, keys: Collection[str]) -> dict[str, CellStanding]:
    """The standing of each of these cells that has a run, by its key."""
    happened = events.find(connection, keys)
    histories = queries.histories(connection, keys, curves=False)
    return {key: standing(history, happened[key]) for key, history in histories.items()}


def of_cell(
    connection: Connection, serial: str, simulated: bool | None = None
) -> CellStanding | None:
    """None for a cell with no run, or with none that is as `simulated` as asked."""
    found = of_cells(connection, [key := serial_key(serial)]).get(key)
    if found is None or simulated in (None, found.simulated):
        return found
    has_such = any(run.simulated == simulated for run in found.history)
    return standing(found.history, found.events, simulated) if has_such else None


def is_tray(connection: Connection, lot: str) -> bool:
    named = sessions.c.kind == TRAY, sessions.c.name == rows.storable(lot)
    return connection.scalar(select(sessions.c.id).where(*named).limit(1)) is not None


def left_from(connection: Connection, lot: str, present: Collection[str]) -> list[CellStanding]:
    """The cells that completed a run in a lot and are now in another, as they stood on leaving."""
    ever = connection.scalars(select(filing.CELL_KEY).where(runs.c.lot == rows.storable(lot)))
    found = []
    for now in of_cells(connection, set(ever) - set(present)).values():
        if last := max(
            (run.turn for run in now.alike if run.in_use and run.lot == lot), default=""
        ):
            moves = [run.turn for run in now.alike if run.in_use and run.lot]
            moves += [e.turn for e in now.events if e.kind == events.SET and "lot" in e.details]
            left = min((turn for turn in moves if turn > last), default=None)
            if left:
                then = standing(
                    [run for run in now.history if run.turn < left],
                    [event for event in now.events if event.turn < left],
                )
                found.append(replace(then, now_in=now.lot))
    return found
