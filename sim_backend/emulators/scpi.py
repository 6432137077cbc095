"""SCPI syntax: program messages, headers in short and long form, and the standard errors."""

from __future__ import annotations

import re
from collections.abc import Iterator

ERROR_TEXT = {
    -101: "Invalid character",
    -102: "Syntax error",
    -104: "Data type error",
    -108: "Parameter not allowed",
    -109: "Missing parameter",
    -113: "Undefined header",
    -151: "Invalid string data",
    -211: "Trigger ignored",
    -213: "Init ignored",
    -214: "Trigger deadlock",
    -221: "Settings conflict",
    -222: "Data out of range",
    -223: "Too much data",
    -224: "Illegal parameter value",
    -225: "Out of memory",
    -226: "Lists not same length",
    -230: "Data corrupt or stale",
    -285: "TSP Syntax error",
    -350: "Queue overflow",
    -410: "Query INTERRUPTED",
}

_UNIT = re.compile(r"(\*[A-Z]+\??|:?[A-Z]\w*(?::[A-Z]\w*)*\??)(?:\s+(.*))?", re.I | re.S | re.A)
_TOKEN = re.compile(r"""("[^"]*"|'[^']*'|\([^()]*\)|["',;])""")


class ScpiError(Exception):
    """An entry for the error queue. Codes above zero are a maker's own and need their text."""

    def __init__(self, code: int, text: str = "") -> None:
        self.code, self.text = code, text or ERROR_TEXT[code]
        super().__init__(f"{code}, {self.text}")


def parse_message(message: str) -> Iterator[tuple[str, list[str]]]:
    """Each command's full upper-case header, with a leading colon, and its parameters.

    A header without a leading colon continues from the path of the one before it. An error is
    raised on reaching it, so the commands before it are carried out.
    """
    path = ""
    for unit in filter(None, _split(message, ";")):
        if not (match := _UNIT.fullmatch(unit)):
            raise ScpiError(-102 if unit.isascii() and unit.isprintable() else -101)
        header = match[1].upper()
        if not header.startswith("*"):
            header = header if header.startswith(":") else f"{path}:{header}"
            path = header.rpartition(":")[0]
        parameters = list(_split(match[2], ",")) if match[2] else []
        if not all(parameters):
            raise ScpiError(-109)
        yield header, parameters


def _split(text: str, separator: str) -> Iterator[str]:
    """Split outside quotes and brackets."""
    piece = ""
    for token in _TOKEN.split(text):
        if token in ('"', "'"):
            raise ScpiError(-151)
        if token == separator:
            yield piece.strip()
            piece = ""
        else:
            piece += token
    yield piece.strip()


def compile_pattern(pattern: str) -> re.Pattern[str]:
    """The upper-case spellings of a manual's `[:SOURce[1]]:CURRent[:LEVel]`."""

    def translate(match: re.Match[str]) -> str:
        if match["short"]:
            return match["short"] + (f"(?:{match['rest'].upper()})?" if match["rest"] else "")
        return {"[": "(?:", "]": ")?"}.get(match[0], re.escape(match[0]))

    return re.compile(re.sub(r"(?P<short>[A-Z]+)(?P<rest>[a-z]*)|.", translate, pattern))


def short_form(pattern: str) -> str:
    """`VOLT:DC` for `VOLTage[:DC]`."""
    return re.sub(r"[a-z\[\]]", "", pattern)
