"""Lengths of time as people write and read them."""

from __future__ import annotations

import re

MAX_WAIT_S = 30 * 86_400

_UNITS = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86_400),
}
# A comma before exactly three digits could group thousands, so that one is not read as a point.
_PART = re.compile(r"([0-9]{1,9}(?:\.[0-9]{1,9}|,[0-9]{1,2})?)\s*([a-z]+)\s*")


def parse_duration(text: str) -> float:
    """Seconds from `90 s`, `1.5 h` or `1 h 30 min`. A bare number is refused as ambiguous."""
    rest, seconds, parts = text.strip().lower(), 0.0, 0
    while parts < 4 and (match := _PART.match(rest)) and match[2] in _UNITS:
        seconds += float(match[1].replace(",", ".")) * _UNITS[match[2]]
        rest, parts = rest[match.end() :], parts + 1
    if rest or not parts:
        raise ValueError(f"{text[:40]!r} is not a duration. Give a unit: 30 s, 10 min or 1.5 h")
    if seconds > MAX_WAIT_S:
        raise ValueError(f"{text!r} is more than the limit of 30 days")
    return seconds


def spell_duration(seconds: float) -> str:
    """`45 s`, `12 min` or `2 h 05 min`."""
    if round(seconds) < 120:
        return f"{max(round(seconds), 0)} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"
