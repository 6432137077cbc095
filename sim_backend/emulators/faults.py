"""What can go wrong on a rig, and when."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any

CYCLER_ROLES, METER_ROLES = ("cycler", "supply", "load"), ("voltage_meter", "temperature_meter")

# Every kind, with its default value. README.md here says what each does.
KINDS = {
    # Counted in messages.
    "late_reply": 3.0,
    "cut_reply": 0.0,
    "garbled_reply": 0.0,
    "empty_reply": 0.0,
    "no_reply": 0.0,
    "stray_reply": 0.0,
    "decimal_comma": 0.0,
    "drop_link": 0.0,
    "ignored_command": 0.0,
    # Counted in readings.
    "overflow": 0.0,
    "spike": 0.5,
    # Standing.
    "stall": 0.0,
    "offline": 0.0,
    "blocked_port": 0.0,
    "one_client": 0.0,
    "idle_drop": 300.0,
    "needs_pacing": 0.1,
    "wrong_language": 0.0,
    "other_unit": 0.0,
    "frozen_readings": 0.0,
    "reading_offset": 0.2,
    "open_lead": 0.0,
    "loose_sensor": 0.0,
    "open_sense": 0.0,
    "missing_cell": 0.0,
    "reversed_cell": 0.0,
    "overheat": 20.0,
    "weak_source": 0.5,
    "stuck_output": 0.0,
    "own_program": 0.0,
    # Once.
    "power_cycle": 0.0,
    "output_drops": 0.0,
    "protection_trip": 8.0,
    "output_left_on": -1.0,
    "old_errors": 0.0,
}
OF_THE_CELL = {"missing_cell", "reversed_cell", "overheat", "weak_source"}
CYCLER_ONLY = OF_THE_CELL | {
    "open_sense",
    "stuck_output",
    "own_program",
    "output_drops",
    "protection_trip",
    "output_left_on",
}
TARGETS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(KINDS, CYCLER_ROLES + METER_ROLES),
    **dict.fromkeys(CYCLER_ONLY, CYCLER_ROLES),
    **dict.fromkeys(OF_THE_CELL, ("cycler",)),
    "open_lead": METER_ROLES,
    "loose_sensor": ("temperature_meter",),
}
SIGNED = {"spike", "reading_offset", "output_left_on"}
_READERS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(("target", "match"), str),
    **dict.fromkeys(("after", "count"), int),
    **dict.fromkeys(("value", "delay_s", "duration_s"), float),
}


@dataclass(frozen=True)
class Fault:
    """A fault of the instrument in the role `target`, or of its link, leads or cell.

    It holds from `delay_s` after injection, for `duration_s` or until cleared. Times are the
    host's, whatever the rig's speed. A counted kind lets `after` messages or readings pass and
    then spoils `count` of them (`None`: all), heeding only messages that contain `match`.
    """

    kind: str
    target: str = "cycler"
    value: float | None = None
    match: str = ""
    after: int = 0
    count: int | None = 1
    delay_s: float = 0.0
    duration_s: float | None = None

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            near = get_close_matches(self.kind, KINDS) or KINDS
            raise ValueError(f"there is no fault {self.kind!r}; try {', '.join(near)}")
        if self.target not in (targets := TARGETS[self.kind]):
            raise ValueError(f"the target of {self.kind} must be {' or '.join(targets)}")
        size = abs(self.size) if self.kind in SIGNED else self.size
        amounts = (size, self.after, self.count or 0, self.delay_s, self.duration_s or 0)
        if not all(0 <= amount < math.inf for amount in amounts):
            raise ValueError("a fault's value, counts and times must be finite and not negative")
        if not isinstance(self.match, str):
            raise ValueError("a fault's match must be text")

    @classmethod
    def parse(cls, text: str) -> Fault:
        """Read `late_reply,target=voltage_meter,value=5`. `count=all` has no end."""
        kind, *items = (part.strip() for part in text.split(","))
        fields: dict[str, Any] = {}
        for item in items:
            key, equals, value = (part.strip() for part in item.partition("="))
            if not equals or key not in _READERS or key in fields:
                raise ValueError(
                    f"a fault takes each of {', '.join(_READERS)} at most once, as key=value, "
                    f"not {item!r}"
                )
            try:
                fields[key] = None if (key, value) == ("count", "all") else _READERS[key](value)
            except ValueError:
                number = "a whole number" if _READERS[key] is int else "a number"
                raise ValueError(f"a fault's {key} must be {number}, not {value!r}") from None
        return cls(kind, **fields)

    @property
    def size(self) -> float:
        return KINDS[self.kind] if self.value is None else self.value


@dataclass
class _Injected:
    fault: Fault
    start_s: float
    end_s: float
    seen: int = 0


@dataclass
class Faults:
    """The faults injected into one rig. Times here are the rig's."""

    speed: float
    now_s: float
    _injected: list[_Injected] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self._injected)

    def add(self, fault: Fault) -> None:
        start_s = self.now_s + fault.delay_s * self.speed
        lasts_s = math.inf if fault.duration_s is None else fault.duration_s * self.speed
        self._injected.append(_Injected(fault, start_s, start_s + lasts_s))

    def clear(self) -> None:
        self._injected = []

    def next_change_s(self) -> float:
        edges = (edge for entry in self._injected for edge in (entry.start_s, entry.end_s))
        return min((edge for edge in edges if edge > self.now_s), default=math.inf)

    def standing(self, kind: str, target: str = "cycler") -> Fault | None:
        """The fault of this kind that holds now."""
        return next((entry.fault for entry in self._holding(kind, target)), None)

    def strikes(self, kind: str, target: str, message: str = "") -> Fault | None:
        """Count a message or a reading, and return the fault of this kind that spoils it."""
        struck = None
        for entry in self._holding(kind, target):
            fault = entry.fault
            if not message or fault.match.upper() in message.upper():
                entry.seen += 1
                if (
                    0
                    < entry.seen - fault.after
                    <= (math.inf if fault.count is None else fault.count)
                ):
                    struck = fault
        return struck

    def take(self, kind: str, target: str) -> Fault | None:
        """Remove and return a fault that happens once, if its time has come."""
        for entry in self._holding(kind, target):
            self._injected.remove(entry)
            return entry.fault
        return None

    def _holding(self, kind: str, target: str) -> list[_Injected]:
        return [
            entry
            for entry in self._injected
            if (entry.fault.kind, entry.fault.target) == (kind, target)
            and entry.start_s <= self.now_s < entry.end_s
        ]
