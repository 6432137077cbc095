"""What a user can say about a file that the file does not say itself."""

from __future__ import annotations

import math
from dataclasses import dataclass

from protocols.errors import InputError

CHOICES = {
    "decimal": ("point", "comma"),
    "sign": ("charge-positive", "discharge-positive"),
    "time_unit": ("ms", "s", "min", "h", "d"),
    "current_unit": ("uA", "mA", "A"),
    "voltage_unit": ("uV", "mV", "V"),
}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Settles what a log leaves open. Each field is also a command-line option.

    A unit or sign given here is taken as it is, in place of the file's word and of the checks.
    `excitation` counts from 1 among those in a cycling log; `whole` uses the log as it is.
    `seconds` keeps that much of the excitation. `only` is HEADING=VALUE, and keeps those rows.
    """

    excitation: int | None = None
    whole: bool = False
    seconds: float | None = None
    sheet: str | None = None
    only: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    sign: str | None = None
    time_column: str | None = None
    current_column: str | None = None
    voltage_column: str | None = None
    temperature_column: str | None = None
    time_unit: str | None = None
    current_unit: str | None = None
    voltage_unit: str | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} must be one of {', '.join(choices)}, not {value!r}.")
        if self.excitation is not None and self.excitation < 1:
            raise InputError("Excitations are counted from 1.")
        if self.seconds is not None and not 0 < self.seconds < math.inf:
            raise InputError("--seconds must be a number above zero.")
        if self.only is not None and "=" not in self.only[1:]:
            raise InputError("Write --only HEADING=VALUE, such as --only Channel=2.")
        if self.whole and self.excitation:
            raise InputError("Choose an excitation or give --whole, not both.")
