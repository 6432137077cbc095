"""Findings: what the station has to say of a result or a run, beside its numbers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from enum import StrEnum
from typing import Any, Self

EMPTY_SOC = 0.1  # a cell left below this may sink under its lower voltage in storage
FULL_SOC = 0.9  # and one left above this ages fast, and holds the most energy in a fault


class Effect(StrEnum):
    """What a finding does to a result."""

    NOTE = "note"  # nothing
    DOUBT = "doubt"  # the result is not reliable
    BOUND = "bound"  # the cell may be worse than the interval says, so it can fail but not pass


class Finding(str):
    """A sentence for the operator, with a `code` and an `effect` for programs to act on.

    It is a string, so that it can stand in `warnings`, which has always held sentences.
    A doubt is `answerable` if capacity checks of like cells can lift it. A note is `routine` if it
    only tells how the result was made, and needs no attention.
    """

    code: str
    effect: Effect
    answerable: bool
    routine: bool

    def __new__(
        cls,
        code: str,
        text: str,
        effect: Effect | str = Effect.NOTE,
        answerable: bool = False,
        routine: bool = False,
    ) -> Self:
        self = super().__new__(cls, text)
        self.code, self.effect = code, Effect(effect)
        self.answerable, self.routine = answerable, routine
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Finding, tuple(self.to_dict().values())

    @property
    def text(self) -> str:
        return str(self)

    def but(self, **changes: Any) -> Finding:
        """A copy with another text or effect."""
        return Finding(**self.to_dict() | changes)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, which `Finding(**data)` reads back."""
        return {
            "code": self.code,
            "text": self.text,
            "effect": self.effect.value,
            "answerable": self.answerable,
            "routine": self.routine,
        }


def doubt(code: str, text: str, *, answerable: bool = False) -> Finding:
    """A reason not to rely on a result."""
    return Finding(code, text, Effect.DOUBT, answerable)


def note(code: str, text: str, *, routine: bool = False) -> Finding:
    """Something to know that leaves the result as it is."""
    return Finding(code, text, routine=routine)


def bound(code: str, text: str) -> Finding:
    """A reason why the cell may be worse than the interval says."""
    return Finding(code, text, Effect.BOUND)


def from_stored(entries: Iterable[str | Mapping[str, Any]]) -> tuple[str, ...]:
    """Findings from their stored form. Bare sentences stay as they are."""
    return tuple(each if isinstance(each, str) else Finding(**each) for each in entries)


def left_empty(soc: float | None) -> list[Finding]:
    """The warning for a cell that is left with this charge, if it needs one."""
    if soc is None or soc >= EMPTY_SOC:
        return []
    text = (
        f"The cell is left empty or nearly so, at about {100 * soc:.0f} %. Charge it before "
        "it is stored, or it may sink below its lowest voltage."
    )
    return [note("left_empty", text)]


def left_full(soc: float | None) -> list[Finding]:
    """The warning for a cell that is left too full to store or to join to others."""
    if soc is None or soc <= FULL_SOC:
        return []
    text = "The cell is left full or nearly so. Discharge it before it is stored or built in."
    return [note("left_full", text)]
