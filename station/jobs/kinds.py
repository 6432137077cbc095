"""The kinds of run, and how they differ."""

from __future__ import annotations

from dataclasses import dataclass

from station.traces.samples import Kind


@dataclass(frozen=True)
class RunKind:
    """What the station does with a completed run of one kind."""

    estimated: bool = False  # it gets a result and a grade
    becomes_reference: bool = False  # later tests of its cell are compared with it


KINDS: dict[Kind, RunKind] = {
    "reference": RunKind(becomes_reference=True),
    "test": RunKind(estimated=True),
}
