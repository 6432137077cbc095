"""SCPI's numbers, identities and settings. The parsers raise `ValueError`."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

from drivers.interfaces import Identity

OVERFLOW = 9e37
_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_READING = re.compile(r"[+-]?[0-9]\.[0-9]+[eE][+-][0-9]{2,3}")
_ERROR = re.compile(r"""([+-]?[0-9]+)[\s,]+["'A-Za-z].*""")
_SWITCH = {"0": False, "OFF": False, "1": True, "ON": True}


def parse_number(text: str) -> float:
    """A finite number. Overflow marks, decimal commas and units are refused."""
    if not _NUMBER.fullmatch(text.strip()):
        raise ValueError("it is not a number")
    if abs(value := float(text)) >= OVERFLOW:
        raise ValueError("the reading is out of range: check the leads and the sensor")
    return value


def parse_reading(text: str) -> float:
    """A number in full exponent form, so that one cut short is not taken for another value."""
    if not _READING.fullmatch(text.strip()):
        raise ValueError("it is not a whole reading")
    return parse_number(text)


def parse_switch(text: str) -> bool:
    if (state := _SWITCH.get(text.strip().upper())) is None:
        raise ValueError("it is neither on nor off")
    return state


def parse_error(text: str) -> str:
    """An error queue's entry; empty when it says that there is no error."""
    if (match := _ERROR.fullmatch(text.strip())) is None:
        raise ValueError("it is not an entry of the error queue")
    return text.strip() if int(match[1]) else ""


def parse_identity(text: str) -> Identity:
    """The reply to *IDN?. An emulator's serial number starts with EMU."""
    fields = [field.strip() for field in text.split(",", 3)]
    if len(fields) != 4 or not text.isprintable() or not re.search("[A-Za-z]{2}", fields[0]):
        raise ValueError("it is not an identity")
    maker, model, serial, firmware = fields
    simulated = any(part.startswith("EMU") for part in serial.split("/"))
    return Identity(maker, model.removeprefix("MODEL "), serial, firmware, simulated)


def split_fields(text: str, separator: str, count: int) -> list[str]:
    if len(fields := text.split(separator)) != count:
        raise ValueError(f"it should have {count} fields")
    return fields


def format_number(value: float) -> str:
    """With a decimal point whatever the locale, and never as -0."""
    return f"{value + 0.0:.7g}"


@dataclass(frozen=True)
class Setting:
    """A command, the query that reads it back, and the answer that shows it took effect.

    `resolution` is how far the instrument may round a number. With `either_sign`, only the
    magnitude is compared.
    """

    command: str
    query: str
    expected: str | float | bool
    resolution: float = 0.0
    either_sign: bool = False

    def is_met_by(self, reply: str) -> bool:
        if isinstance(self.expected, bool):
            return parse_switch(reply) == self.expected
        if isinstance(self.expected, str):
            # Either side may use the long form of a keyword, or add a default node such as :DC.
            got, wanted = (text.strip(" \"'").upper() for text in (reply, self.expected))
            short, long = sorted((got, wanted), key=len)
            return got == wanted or (len(short) >= 3 and short.isalpha() and long.startswith(short))
        value, expected = parse_number(reply), self.expected
        if self.either_sign:
            value, expected = abs(value), abs(expected)
        return math.isclose(value, expected, rel_tol=1e-4, abs_tol=self.resolution)


def setting(header: str, value: str | float | bool, resolution: float = 0.0) -> Setting:
    """The usual kind of setting: `HEADER value`, read back by `HEADER?`."""
    if isinstance(value, bool):
        text = "ON" if value else "OFF"
    else:
        text = value if isinstance(value, str) else format_number(value)
    return Setting(f"{header} {text}", f"{header}?", value, resolution)
