"""The kinds of run, and how they differ."""

from __future__ import annotations

from dataclasses import dataclass

from station.traces.samples import Kind

_COMMON = ("sim_age", "sim_soc", "leave_at", "lot", "cycles", "note")


@dataclass(frozen=True)
class RunKind:
    """What a user can ask of one kind of run, and what the station does once it is completed."""

    noun: str  # what sentences call it
    options: tuple[str, ...]  # the fields of `Options` that a script's step may give
    protocol: str | None = None  # its own protocol, where it does not take the bench's
    estimated: bool = False  # it gets a result, by comparison with a reference of the same steps
    becomes_reference: bool = False  # later tests of its cell are compared with it
    drives: bool = True  # current flows in it

    @property
    def graded(self) -> bool:
        """Whether limits apply to it."""
        return "limits" in self.options


KINDS: dict[Kind, RunKind] = {
    "reference": RunKind(
        "reference", ("protocol", "supersede", "accept", *_COMMON), becomes_reference=True
    ),
    "test": RunKind(
        "test",
        ("against", "limits", "method", "learned", "precision", "max_time", "protocol", *_COMMON),
        estimated=True,
    ),
    "capacity": RunKind(
        "capacity measurement", ("protocol", "check", "limits", *_COMMON), protocol="capacity"
    ),
    "voltage": RunKind(
        "voltage reading", ("limits", "sim_age", "sim_soc", "lot", "cycles", "note"), drives=False
    ),
    "inspection": RunKind("inspection", (), drives=False),  # by sight, away from the bench
}


ON_BENCH = {name: kind for name, kind in KINDS.items() if kind.options}
ESTIMATED = tuple(name for name, kind in KINDS.items() if kind.estimated)
REFERENCES = tuple(name for name, kind in KINDS.items() if kind.becomes_reference)
