"""Judging a result or a measured capacity against the user's limits and bins.

A verdict rests on the whole 95 % interval, never on the value alone, and only on a reliable result.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from protocols.errors import InputError, suggestion
from protocols.userfiles.userfile import UserModel, load_yaml
from station.results.findings import Effect
from station.results.result import Quantity, Result
from station.results.shown import LIMITED, OBSERVED, QUANTITIES, SELF_DISCHARGE, beside

MAX_BINS = 50
MAX_BIN_NAME = 30
LEAST_MAX = 0.1  # below this, a limit on self-discharge or on warming is in the wrong unit


class Verdict(StrEnum):
    """`UNGRADED` says nothing of the cell: the test or its result could not be trusted.

    A `PENDING` cell passes so far, and waits until its self-discharge is known.
    """

    PASS = "pass"
    PENDING = "pending"
    MARGINAL = "marginal"
    FAIL = "fail"
    UNGRADED = "ungraded"


class Limit(UserModel):
    """The range that a quantity must lie in, ends included."""

    min: float | None = None
    max: float | None = None

    @property
    def ends(self) -> list[float]:
        return [end for end in (self.min, self.max) if end is not None]

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give min, max or both")
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError("min must be below max")
        return self


class Ranges(UserModel):
    """Limits by result field, in that field's unit."""

    soh_percent: Limit | None = None
    capacity_ah: Limit | None = None
    lli_percent: Limit | None = None
    lam_n_percent: Limit | None = None
    lam_p_percent: Limit | None = None
    resistance_growth_ohm: Limit | None = None
    resistance_ohm: Limit | None = None
    self_discharge_mv_per_day: Limit | None = None
    temperature_rise_k: Limit | None = None

    @property
    def ranges(self) -> dict[str, Limit]:
        """The limits that are set, by result field."""
        return {name: limit for name, limit in self if isinstance(limit, Limit)}

    @model_validator(mode="after")
    def _can_judge(self) -> Self:
        if not any(value for _, value in self):
            raise ValueError("give at least one limit, such as soh_percent: {min: 80}")
        # With 0.8 for 80 %, or milliohms for ohms, every cell would pass.
        if self.soh_percent and 0 < (self.soh_percent.min or 0) <= 1:
            raise ValueError("soh_percent is in percent: write 80, not 0.8")
        for name, limit in self.ranges.items():
            if name.endswith("_ohm") and (limit.max or 0) >= 1:
                raise ValueError(f"{name} is in ohms: write 0.01 for 10 milliohms")
            if name in OBSERVED and (limit.min is not None or (limit.max or 0) < LEAST_MAX):
                raise ValueError(
                    f"{name} takes only a max, of {LEAST_MAX} {OBSERVED[name][1]} or more"
                )
        return self


class Limits(Ranges):
    """A limits file: what every cell must pass, and `bins` with limits of their own, best first."""

    bins: dict[str, Ranges] | None = Field(default=None, max_length=MAX_BINS)

    @property
    def names(self) -> set[str]:
        """Every result field that has a limit, here or in a bin."""
        return {name for each in (self, *(self.bins or {}).values()) for name in each.ranges}

    def ends(self, name: str) -> list[float]:
        """Every minimum and maximum of one result field, here or in a bin."""
        found = (each.ranges.get(name) for each in (self, *(self.bins or {}).values()))
        return sorted({end for limit in found if limit for end in limit.ends})

    @field_validator("bins")
    @classmethod
    def _can_be_filled(cls, bins: dict[str, Ranges] | None) -> dict[str, Ranges] | None:
        for name in bins or ():
            if not (name.strip() and name.isprintable() and len(name) <= MAX_BIN_NAME):
                raise ValueError(f"a bin's name is 1 to {MAX_BIN_NAME} printable characters")
        for (first, wide), (later, narrow) in combinations((bins or {}).items(), 2):
            if all(_holds(limit, narrow.ranges.get(name)) for name, limit in wide.ranges.items()):
                raise ValueError(
                    f"no cell could reach bin {later}, since bin {first} would take it first: "
                    "list the best bin first"
                )
        return bins or None


def _holds(outer: Limit, inner: Limit | None) -> bool:
    """Whether every value that `inner` allows is allowed by `outer`."""
    if inner is None:
        return False
    above = outer.min is None or (inner.min is not None and inner.min >= outer.min)
    return above and (outer.max is None or (inner.max is not None and inner.max <= outer.max))


LimitsLike = Limits | Mapping[str, Mapping[str, Any]] | str | Path
# The figures in `OBSERVED`. One that is missing is still to come, and None will never be known.
Observed = Mapping[str, Quantity | None]
_Judged = tuple[Verdict, tuple[str, ...]]


@dataclass(frozen=True)
class Grade:
    """A verdict, why it was given, what to do next, and the limits that it was given against.

    `bin` is the first bin that the cell passes. `could_be` is a better one that it may belong in.
    """

    verdict: Verdict
    reasons: tuple[str, ...]
    advice: str
    limits: dict[str, Any]
    bin: str | None = None
    could_be: str | None = None

    @property
    def settled(self) -> bool:
        """Whether a narrower interval could change neither the verdict nor the bin."""
        return self.verdict in _DECIDED and self.could_be is None

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON."""
        return {**vars(self), "verdict": self.verdict.value, "reasons": list(self.reasons)}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Grade:
        """The inverse of `to_dict`."""
        given = Verdict(data["verdict"]), tuple(data["reasons"]), data["advice"], data["limits"]
        return cls(*given, data.get("bin"), data.get("could_be"))


_ADVICE = {
    Verdict.PASS: "",
    Verdict.PENDING: "Let it rest, and read its voltage.",
    Verdict.FAIL: "Set the cell aside.",
    Verdict.MARGINAL: (
        "Hold the cell back and measure its capacity. The same test again is unlikely to settle it."
    ),
    Verdict.UNGRADED: "This says nothing of the cell. Remove the cause and test it again.",
}
_WORST_FIRST = (Verdict.FAIL, Verdict.UNGRADED, Verdict.MARGINAL, Verdict.PENDING, Verdict.PASS)
_DECIDED = (Verdict.PASS, Verdict.PENDING, Verdict.FAIL)  # no more testing would change these


def load_limits(limits: LimitsLike) -> Limits:
    """Limits from a YAML file, or from a mapping such as `{"soh_percent": {"min": 80}}`."""
    if isinstance(limits, str | Path):
        return load_yaml(Path(limits), Limits)
    try:
        return Limits.model_validate(limits)
    except ValidationError as error:
        first = error.errors()[0]
        where, hint = ".".join(map(str, first["loc"])), ""
        if first["type"] == "extra_forbidden":
            hint = suggestion(str(first["loc"][-1]), Limits.model_fields)
        cause = first["msg"].removeprefix("Value error, ")
        raise InputError(f"Limits{f' on {where}' if where else ''}: {cause}.{hint}") from None


def spell_soh(soh_percent: float | None, limits: Mapping[str, Any] | None) -> str:
    """A state of health, such that 79.97 does not read as 80.0 beside a limit of 80."""
    ends = Limits.model_validate(limits).ends("soh_percent") if limits else ()
    return "" if soh_percent is None else beside(soh_percent, 1, ends)


def grade(result: Result, limits: LimitsLike, observed: Observed | None = None) -> Grade:
    """Pass if every interval is within its limits, fail if any is wholly outside, else marginal.

    With bins, a cell passes only if it also passes one of them, and fails if it fails them all.
    """
    limits = load_limits(limits)
    if not result.reliable:
        return ungraded(limits, "The result is not reliable.")
    return _grade(limits, partial(_judge_estimate, result), observed)


def grade_capacity(
    measured_ah: float,
    soh_percent: float,
    limits: LimitsLike,
    result: Result | None = None,
    resistance_ohm: Quantity | None = None,
    observed: Observed | None = None,
) -> Grade:
    """Grade a measured capacity, which has no interval, and any resistance of the same run.

    Other quantities come from `result`.
    """
    measured = {"capacity_ah": measured_ah, "soh_percent": soh_percent}

    def judge(name: str, limit: Limit) -> tuple[Verdict, str]:
        label, unit, decimals = QUANTITIES[name]
        if (value := measured.get(name)) is not None:
            is_ = f"{label}, measured as {beside(value, decimals, limit.ends)} {unit}, is"
            return _compare(is_, value, value, limit, unit)
        if name == "resistance_ohm" and resistance_ohm:
            return _judge_interval(resistance_ohm, name, limit)
        if result is None or not result.reliable:
            return Verdict.UNGRADED, f"{label} needs a reliable test; only capacity was measured."
        return _judge_estimate(result, name, limit)

    found = _grade(load_limits(limits), judge, observed)
    if found.verdict in _DECIDED:
        return found
    return replace(found, advice="A measured capacity cannot settle this limit. Test the cell.")


def grade_untested(limits: Limits, observed: Observed) -> Grade:
    """The grade of a cell of which only the voltage has been read."""
    found = _grade(limits, lambda *_: (Verdict.UNGRADED, "It has not been tested yet."), observed)
    advice = "" if found.verdict is Verdict.UNGRADED else found.advice
    return replace(found, reasons=tuple(dict.fromkeys(found.reasons)), advice=advice)


def ungraded(limits: Limits, reason: str) -> Grade:
    """The grade of a test that gave no result to judge."""
    verdict = Verdict.UNGRADED
    return Grade(verdict, (reason,), _ADVICE[verdict], limits.model_dump(exclude_none=True))


def _grade(
    limits: Limits, judge: Callable[[str, Limit], tuple[Verdict, str]], observed: Observed | None
) -> Grade:
    def against(ranges: Ranges, bin_name: str = "") -> list[_Judged]:
        judged = (
            (partial(_judge_observed, observed or {}) if name in OBSERVED else judge)(name, limit)
            for name, limit in ranges.ranges.items()
        )
        lead = {
            each: f"{'Not bin' if each is Verdict.FAIL else 'Bin'} {bin_name}: " for each in Verdict
        }
        return [(verdict, (lead[verdict] * bool(bin_name) + reason,)) for verdict, reason in judged]

    parts = against(limits)
    bins = {name: _worst(against(own, name)) for name, own in (limits.bins or {}).items()}
    possible = [name for name, (verdict, _) in bins.items() if verdict is not Verdict.FAIL]
    passed = next((name for name in possible if bins[name][0] in _DECIDED), None)
    if bins:  # the bin that it passes, else the last that it might, else the last of all
        parts.append(bins[passed or (possible or list(bins))[-1]])
    verdict, reasons = _worst(parts)
    name = passed if verdict is Verdict.PASS else None
    best = possible[0] if possible and verdict is not Verdict.FAIL else None
    advice, could_be = _ADVICE[verdict], None if best == passed and verdict in _DECIDED else best
    if name and could_be:
        reasons, advice = (*reasons, *bins[could_be][1]), f"It may belong in bin {could_be}."
    return Grade(verdict, reasons, advice, limits.model_dump(exclude_none=True), name, could_be)


def _worst(parts: Sequence[_Judged]) -> _Judged:
    worst = min((verdict for verdict, _ in parts), key=_WORST_FIRST.index)
    return worst, tuple(why for verdict, reasons in parts if verdict is worst for why in reasons)


def _judge_estimate(result: Result, name: str, limit: Limit) -> tuple[Verdict, str]:
    label = QUANTITIES[name][0]
    quantity: Quantity | None = getattr(result, name)
    if quantity is None or not quantity.low <= quantity.high:
        return Verdict.UNGRADED, f"{label} was not estimated for this test."
    if name in result.undetermined:
        return Verdict.MARGINAL, f"{label} was not determined by this test."
    verdict, reason = _judge_interval(quantity, name, limit)
    bounded = not name.endswith("_ohm") and result.having(Effect.BOUND)
    if verdict is Verdict.PASS and bounded:
        return Verdict.MARGINAL, f"{reason} But this test cannot rule out a worse value."
    return verdict, reason


def _judge_observed(observed: Observed, name: str, limit: Limit) -> tuple[Verdict, str]:
    label, unit, decimals = OBSERVED[name]
    if name not in observed:
        return Verdict.PENDING, f"{label} is not known yet."
    if (found := observed[name]) is None:
        return Verdict.UNGRADED, f"{label} needs a run with a thermometer on the cell."
    if name != SELF_DISCHARGE:
        is_ = f"{label}, {beside(found.value, decimals, limit.ends)} {unit}, is"
        return _compare(is_, found.low, found.high, limit, unit)
    verdict, reason = _judge_interval(found, name, limit)
    return Verdict.PENDING if verdict is Verdict.MARGINAL else verdict, reason


def _judge_interval(quantity: Quantity, name: str, limit: Limit) -> tuple[Verdict, str]:
    label, unit, decimals = LIMITED[name]
    low, high = (beside(end, decimals, limit.ends) for end in (quantity.low, quantity.high))
    is_ = f"{label}, {low} to {high} {unit}, is"
    return _compare(is_, quantity.low, quantity.high, limit, unit)


def _compare(is_: str, low: float, high: float, limit: Limit, unit: str) -> tuple[Verdict, str]:
    if limit.min is not None and high < limit.min:
        return Verdict.FAIL, f"{is_} below the minimum of {limit.min:g} {unit}."
    if limit.max is not None and low > limit.max:
        return Verdict.FAIL, f"{is_} above the maximum of {limit.max:g} {unit}."
    if limit.min is not None and low < limit.min:
        return Verdict.MARGINAL, f"{is_} across the minimum of {limit.min:g} {unit}."
    if limit.max is not None and high > limit.max:
        return Verdict.MARGINAL, f"{is_} across the maximum of {limit.max:g} {unit}."
    return Verdict.PASS, f"{is_} within its limits."
