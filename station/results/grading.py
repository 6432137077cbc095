"""Judging a result against the user's limits.

A verdict rests on the whole 95 % interval, never on the value alone, and only on a reliable result.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pydantic import ValidationError, model_validator

from protocols.errors import InputError, suggestion
from protocols.userfiles.userfile import UserModel, load_yaml

if TYPE_CHECKING:
    from station.results.result import Quantity, Result

# Result field -> the name and unit that an operator is shown, and the decimals worth showing.
QUANTITIES = {
    "soh_percent": ("State of health", "%", 1),
    "capacity_ah": ("Capacity", "Ah", 3),
    "lli_percent": ("Lithium lost (LLI)", "%", 1),
    "lam_n_percent": ("Negative material lost (LAM)", "%", 1),
    "lam_p_percent": ("Positive material lost (LAM)", "%", 1),
    "resistance_growth_ohm": ("Resistance growth", "ohm", 4),
}


class Verdict(StrEnum):
    """`UNGRADED` says nothing of the cell: the test or its result could not be trusted."""

    PASS = "pass"
    MARGINAL = "marginal"
    FAIL = "fail"
    UNGRADED = "ungraded"


class Limit(UserModel):
    """The range that a quantity must lie in, ends included."""

    min: float | None = None
    max: float | None = None

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give min, max or both")
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError("min must be below max")
        return self


class Limits(UserModel):
    """Limits by result field, in that field's unit."""

    soh_percent: Limit | None = None
    capacity_ah: Limit | None = None
    lli_percent: Limit | None = None
    lam_n_percent: Limit | None = None
    lam_p_percent: Limit | None = None
    resistance_growth_ohm: Limit | None = None

    @model_validator(mode="after")
    def _can_judge(self) -> Self:
        if all(limit is None for _, limit in self):
            raise ValueError("give at least one limit, such as soh_percent: {min: 80}")
        # With 0.8 for 80 %, or milliohms for ohms, every cell would pass.
        if self.soh_percent and 0 < (self.soh_percent.min or 0) <= 1:
            raise ValueError("soh_percent is in percent: write 80, not 0.8")
        if self.resistance_growth_ohm and (self.resistance_growth_ohm.max or 0) >= 1:
            raise ValueError("resistance_growth_ohm is in ohms: write 0.01 for 10 milliohms")
        return self


LimitsLike = Limits | Mapping[str, Mapping[str, float]] | str | Path


@dataclass(frozen=True)
class Grade:
    """A verdict, why it was given, what to do next, and the limits that it was given against."""

    verdict: Verdict
    reasons: tuple[str, ...]
    advice: str
    limits: dict[str, dict[str, float]]

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON."""
        return {**vars(self), "verdict": self.verdict.value, "reasons": list(self.reasons)}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Grade:
        """The inverse of `to_dict`."""
        return cls(Verdict(data["verdict"]), tuple(data["reasons"]), data["advice"], data["limits"])


_ADVICE = {
    Verdict.PASS: "",
    Verdict.FAIL: "Set the cell aside.",
    Verdict.MARGINAL: (
        "Hold the cell back for a full slow cycle. The same test again is unlikely to settle it."
    ),
    Verdict.UNGRADED: "This says nothing of the cell. Remove the cause and test it again.",
}


def load_limits(limits: LimitsLike) -> Limits:
    """Limits from a YAML file, or from a mapping such as `{"soh_percent": {"min": 80}}`."""
    if isinstance(limits, str | Path):
        return load_yaml(Path(limits), Limits)
    try:
        return Limits.model_validate(limits)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        hint = suggestion(where, QUANTITIES) if first["type"] == "extra_forbidden" else ""
        cause = first["msg"].removeprefix("Value error, ")
        raise InputError(f"Limits{f' on {where}' if where else ''}: {cause}.{hint}") from None


def grade(result: Result, limits: LimitsLike) -> Grade:
    """Pass if every interval is within its limits, fail if any is wholly outside, else marginal."""
    limits = load_limits(limits)
    if not result.reliable:
        return ungraded(limits, "The result is not reliable.")
    findings = [_judge(result, name, limit) for name, limit in limits if limit is not None]
    found = {verdict for verdict, _ in findings}
    order = (Verdict.FAIL, Verdict.UNGRADED, Verdict.MARGINAL, Verdict.PASS)
    verdict = next(verdict for verdict in order if verdict in found)
    reasons = tuple(reason for each, reason in findings if each is verdict)
    return Grade(verdict, reasons, _ADVICE[verdict], limits.model_dump(exclude_none=True))


def ungraded(limits: Limits, reason: str) -> Grade:
    """The grade of a test that gave no result to judge."""
    verdict = Verdict.UNGRADED
    return Grade(verdict, (reason,), _ADVICE[verdict], limits.model_dump(exclude_none=True))


def _judge(result: Result, name: str, limit: Limit) -> tuple[Verdict, str]:
    label, unit, decimals = QUANTITIES[name]
    quantity: Quantity | None = getattr(result, name)
    if quantity is None or not quantity.low <= quantity.high:
        return Verdict.UNGRADED, f"{label} was not estimated by the {result.method} method."
    if name in result.undetermined:
        return Verdict.MARGINAL, f"{label} was not determined by this test."
    is_ = f"{label}, {quantity.low:.{decimals}f} to {quantity.high:.{decimals}f} {unit}, is"
    if limit.min is not None and quantity.high < limit.min:
        return Verdict.FAIL, f"{is_} below the minimum of {limit.min:g} {unit}."
    if limit.max is not None and quantity.low > limit.max:
        return Verdict.FAIL, f"{is_} above the maximum of {limit.max:g} {unit}."
    if limit.min is not None and quantity.low < limit.min:
        return Verdict.MARGINAL, f"{is_} across the minimum of {limit.min:g} {unit}."
    if limit.max is not None and quantity.high > limit.max:
        return Verdict.MARGINAL, f"{is_} across the maximum of {limit.max:g} {unit}."
    return Verdict.PASS, f"{is_} within its limits."
