"""What a user can ask of a run, as it is given: nothing here has been read or checked yet."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict

if TYPE_CHECKING:
    from protocols import Protocol
    from station.learning import Learned
    from station.model import CellType
    from station.results.grading import LimitsLike
    from station.results.result import Method

ProtocolLike: TypeAlias = "str | Path | Protocol"
LearnedLike: TypeAlias = "str | Path | Learned"
NO_LEARNED = "none"


class CommonOptions(TypedDict, total=False):
    """The keyword arguments that every kind of run takes."""

    leave_at: float | None
    sim_soc: float | None
    lot: str | None
    cycles: int | None
    note: str | None


@dataclass(frozen=True)
class Options:
    """The options of all kinds of run. Each kind reads those that `KINDS` lists for it.

    `cell` is the type of a cell that has no reference. `learned` is a learned file, `NO_LEARNED`,
    or None for the archive's. `precision` is the half-width of SOH's interval, in points.
    `max_time` ends a test that is still open, in seconds or as text such as `20 min`.
    `check` makes a capacity measurement begin with the cell's test.
    """

    cell: CellType | None = None
    protocol: ProtocolLike | None = None
    supersede: bool = False
    accept: bool = False
    against: str | None = None
    limits: LimitsLike | None = None
    method: Method = "robust"
    learned: LearnedLike | None = None
    precision: float | None = None
    max_time: float | str | None = None
    check: bool = False
    leave_at: float | None = None
    sim_age: str | None = None
    sim_soc: float | None = None
    lot: str | None = None
    cycles: int | None = None
    note: str | None = None


def options_among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The options among a function's arguments, which it passes as `locals()`.

    Each way to start a run lists its options in its signature, and need not list them again.
    """
    named = {each.name: arguments[each.name] for each in fields(Options) if each.name in arguments}
    return {**named, **arguments.get("common", {})}
