"""The kinds of SCPI parameter, and a setting of one kind."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from sim_backend.emulators.scpi import ScpiError, compile_pattern, short_form

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
_DECIMAL = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(E[+-]?\d+)?", re.I | re.A)


class Kind(Protocol[T_co]):
    def parse(self, text: str) -> T_co:
        """The value, or a `ScpiError`."""


@dataclass(frozen=True)
class Number:
    """A number within bounds, or `MINimum` or `MAXimum`."""

    low: float
    high: float

    def parse(self, text: str) -> float:
        word = text.upper()
        if word in ("MIN", "MINIMUM"):
            return float(self.low)
        if word in ("MAX", "MAXIMUM"):
            return float(self.high)
        if not _DECIMAL.fullmatch(text):
            raise ScpiError(-104)
        if not self.low <= float(text) <= self.high:
            raise ScpiError(-222)
        return float(text)

    def clamp(self, text: str) -> str:
        """A number that is out of bounds as the nearer bound, and other text as it is."""
        if not _DECIMAL.fullmatch(text):
            return text
        return repr(min(max(float(text), self.low), self.high))


@dataclass(frozen=True)
class Whole:
    low: int
    high: int

    def parse(self, text: str) -> int:
        return round(Number(self.low, self.high).parse(text))


class Steps:
    """A magnitude that is rounded up to one of a few values, as a range is."""

    def __init__(self, values: Sequence[float]) -> None:
        self.values = values

    def parse(self, text: str) -> float:
        if text.upper() in ("MIN", "MINIMUM"):
            return float(self.values[0])
        most = 1.05 * self.values[-1]
        return self.holding(Number(-most, most).parse(text))

    def holding(self, value: float) -> float:
        return float(next((step for step in self.values if step >= abs(value)), self.values[-1]))


class Boolean:
    def parse(self, text: str) -> bool:
        if text.upper() in ("ON", "OFF"):
            return text.upper() == "ON"
        if not _DECIMAL.fullmatch(text):
            raise ScpiError(-224)
        return abs(float(text)) >= 0.5


class Text:
    def parse(self, text: str) -> str:
        quote = text[0]
        if quote not in "\"'" or len(text) < 2 or text[-1] != quote:
            raise ScpiError(-104)
        return text[1:-1].replace(2 * quote, quote)


class Choice:
    """One of a few keywords. Its value is the short form."""

    def __init__(self, *patterns: str, quoted: bool = False) -> None:
        self._choices = {short_form(pattern): compile_pattern(pattern) for pattern in patterns}
        self.quoted = quoted

    def parse(self, text: str) -> str:
        word = (TEXT.parse(text) if self.quoted else text).upper()
        for value, spellings in self._choices.items():
            if spellings.fullmatch(word):
                return value
        raise ScpiError(-224)


BOOLEAN, TEXT, ANY_NUMBER = Boolean(), Text(), Number(-math.inf, math.inf)


@dataclass
class Setting(Generic[T]):
    """`apply`, if given, replaces plain assignment, to refuse a value or act on it."""

    kind: Kind[T]
    default: T
    value: T
    apply: Callable[[T], None] | None = None

    def parse(self, text: str) -> T:
        return self.default if text.upper() in ("DEF", "DEFAULT") else self.kind.parse(text)

    def write(self, text: str) -> None:
        if self.apply is None:
            self.value = self.parse(text)
        else:
            self.apply(self.parse(text))

    def reset(self) -> None:
        self.value = self.default
