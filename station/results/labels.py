"""What an operator notes about a run."""

from __future__ import annotations

from dataclasses import dataclass

from station.errors import InputError
from station.serials import clean_serial

MAX_CYCLES = 1_000_000
MAX_NOTE_LENGTH = 2000
MAX_OPERATOR_LENGTH = 100


@dataclass(frozen=True)
class Labels:
    """The cell's lot, the cycles that it has done, and a note. Blank text counts as none."""

    lot: str | None = None
    cycles: int | None = None
    note: str | None = None

    def __post_init__(self) -> None:
        lot = clean_note(self.lot, "lot")
        object.__setattr__(self, "lot", lot and clean_serial(lot, "lot"))
        object.__setattr__(self, "note", clean_note(self.note, "note"))
        cycles = self.cycles
        if cycles is not None and (type(cycles) is not int or not 0 <= cycles <= MAX_CYCLES):
            raise InputError(
                f"The cycle count must be a whole number from 0 to {MAX_CYCLES:,}, not {cycles!r}."
            )


def clean_operator(name: str) -> str:
    """An operator's name, or a refusal of one that cannot be a name."""
    if len(name) > MAX_OPERATOR_LENGTH:
        raise InputError(
            f"The operator's name is over the limit of {MAX_OPERATOR_LENGTH} characters."
        )
    return name


def clean_note(text: str | None, what: str) -> str | None:
    """Free text on one line, or None if it is blank. `what` names it in a refusal."""
    if not isinstance(text, str | None):
        raise InputError(f"The {what} {text!r} must be text: quote it.")
    if len(text or "") > MAX_NOTE_LENGTH:
        raise InputError(f"The {what} is over the limit of {MAX_NOTE_LENGTH:,} characters.")
    return " ".join((text or "").split()) or None
