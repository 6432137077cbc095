"""SCPI's numbers, identities and settings. The parsers raise `ValueError`."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

from drivers.interfaces import Identity

OVERFLOW = 9e37
_NUMBER = re.compile(
    r"(?P<digits>[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?)"
    r"( ?(?P<milli>m)?(?P<unit>[VAWvaw]))?"
)
_HEXADECIMAL = re.compile(r"(0[xX])?[0-9A-Fa-f]{1,8}")
_READING = re.compile(r"[+-]?[0-9]\.[0-9]+[eE][+-][0-9]{2,3}")
_ERROR = re.compile(r"""([+-]?[0-9]+)[\s,]+["'A-Za-z].*""")
# A Keithley's entries end in their kind and time: 2 is a warning, and 4 information.
_WARNING = re.compile(r""".*;[24];[^;]*["']""")
_SWITCH = {"0": False, "OFF": False, "1": True, "ON": True}


def parse_number(text: str, units: str = "") -> float:
    """A finite number. Overflow marks and decimal commas are refused.

    It may end in a unit whose letter is in `units`: with "V", both 4.2V and 4200 mV are 4.2.
    """
    match = _NUMBER.fullmatch(text.strip())
    if match is None or (match["unit"] or "").upper() not in units:
        raise ValueError(f"it is not a number{f' of {units}' if len(units) == 1 else ''}")
    if abs(value := float(match["digits"])) >= OVERFLOW:
        raise ValueError("the reading is out of range: check the leads and the sensor")
    return value / 1000 if match["milli"] else value


def parse_reading(text: str) -> float:
    """A number in full exponent form, so that one cut short is not taken for another value."""
    if not _READING.fullmatch(text.strip()):
        raise ValueError("it is not a whole reading")
    return parse_number(text)


def parse_switch(text: str, bit: int | None = None) -> bool:
    """On or off. With `bit`, that bit of a status in hexadecimal."""
    if bit is not None:
        if not _HEXADECIMAL.fullmatch(text.strip()):
            raise ValueError("it is not a hexadecimal status")
        return bool(int(text, 16) >> bit & 1)
    if (state := _SWITCH.get(text.strip().upper())) is None:
        raise ValueError("it is neither on nor off")
    return state


def parse_error(text: str) -> str:
    """An error queue's entry; empty when it says that there is no error."""
    if (match := _ERROR.fullmatch(text.strip())) is None:
        raise ValueError("it is not an entry of the error queue")
    return text.strip() if int(match[1]) else ""


def is_warning(entry: str) -> bool:
    """Whether an error queue's entry only tells of something that the instrument did."""
    return _WARNING.fullmatch(entry) is not None


def parse_identity(text: str, model: str = "") -> Identity:
    """The reply to *IDN?. An emulator's serial number starts with EMU.

    Some units give only model, version and serial, parted by spaces. That is taken for an
    identity if it names the expected `model`.
    """
    fields = [field.strip() for field in text.split(",", 3)]
    if len(fields) == 1 and model and model.lower() in text.lower():
        name, *rest = text.split()
        serial = rest.pop().removeprefix("SN:") if rest else ""
        fields = [name.partition("-")[0], name, serial, " ".join(rest)]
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
    magnitude is compared. `units` and `bit` say how to parse the reply. A setting that a unit
    may lack has `without`, a sentence on what follows from that; empty, if nothing does.
    One with no `command` is only checked. `advice` says what to do if it is not in force.
    """

    command: str
    query: str
    expected: str | float | bool
    resolution: float = 0.0
    either_sign: bool = False
    units: str = ""
    bit: int | None = None
    without: str | None = None
    advice: str = ""

    def is_met_by(self, reply: str) -> bool:
        if isinstance(self.expected, bool):
            return parse_switch(reply, self.bit) == self.expected
        if isinstance(self.expected, str):
            # Either side may use the long form of a keyword, or add a default node such as :DC.
            got, wanted = (text.strip(" \"'").upper() for text in (reply, self.expected))
            short, long = sorted((got, wanted), key=len)
            return got == wanted or (len(short) >= 3 and short.isalpha() and long.startswith(short))
        value, expected = parse_number(reply, self.units), self.expected
        if self.either_sign:
            value, expected = abs(value), abs(expected)
        return math.isclose(value, expected, rel_tol=1e-4, abs_tol=self.resolution)


def setting(
    header: str, value: str | float | bool, resolution: float = 0.0, *, without: str | None = None
) -> Setting:
    """The usual kind of setting: `HEADER value`, read back by `HEADER?`."""
    if isinstance(value, bool):
        text = "ON" if value else "OFF"
    else:
        text = value if isinstance(value, str) else format_number(value)
    return Setting(f"{header} {text}", f"{header}?", value, resolution, without=without)
