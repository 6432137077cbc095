"""Decoding the text that users save."""

from __future__ import annotations

import codecs
import math
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from protocols.errors import InputError

MAX_TEXT_BYTES = 4_000_000
UNDECODED = "\ufffd"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_DECLARATION = re.compile(rb"#[ \t]*(?:en)?coding[:=][ \t]*([-\w]+)")


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """A user's file, open for reading. Any failure to read it is an `InputError`."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"Cannot read {path}: it is a folder or a device. Give a file.")
        with path.open("rb") as file:
            yield file
    except FileNotFoundError:
        raise InputError(f"Cannot read {path}: there is no such file. Check the name.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None


def detect_encoding(start: bytes, given: str | None = None) -> str:
    """The encoding that a file's first bytes show; failing that, the one given, or UTF-8."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[:200:2], start[1:200:2]
    if 0 not in even and 2 * odd.count(0) > len(odd):
        return "utf-16-le"
    if 0 not in odd and 2 * even.count(0) > len(even):
        return "utf-16-be"
    if given is None and (declared := _DECLARATION.match(start)):
        given = declared[1].decode()
    try:
        b"text".decode(given or "utf-8", "replace")
    except (LookupError, ValueError):
        raise InputError(
            f"There is no encoding {given!r}. Common ones are utf-8, cp1252, cp1251, gbk and cp932."
        ) from None
    return given or "utf-8"


@dataclass(frozen=True)
class UserText:
    """A small file's text. Bytes of an unknown code page stand in it as `UNDECODED`.

    They do no harm in a comment or an unused column, so a reader checks what it uses.
    """

    text: str
    name: str
    lossy: bool = False

    def check(self, value: str, line: int) -> str:
        """`value`, a part of the text, unless some of it could not be decoded."""
        if self.lossy and UNDECODED in value:
            raise InputError(
                f"{self.name}, line {line}: {shown(value)} is in an unknown encoding. Save the "
                "file as UTF-8, or name its code page in a first line such as '# encoding: cp1252'."
            )
        return value


def read_user_text(path: Path) -> UserText:
    """A small file, with one kind of line end, one kind of space and composed accents."""
    with opened(path) as file:
        data = file.read(MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(
            f"{path} is over the limit of {MAX_TEXT_BYTES / 1e6:g} MB for a file of this kind. "
            "Check that it is the right file."
        )
    encoding = detect_encoding(data)
    try:
        text, lossy = data.decode(encoding), False
    except UnicodeError:
        text, lossy = data.decode(encoding, "replace"), True
    text = re.sub("[\xa0\u2007\u202f\u3000]", " ", re.sub("\r\n?", "\n", text))
    return UserText(unicodedata.normalize("NFC", text), str(path), lossy)


def plain_digits(text: str) -> str:
    """A typed number with ASCII digits and minus sign, and no spaces around it or in its groups."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").strip()
    return re.sub(r"(?<=\d)[ '](?=\d{3}(?!\d))", "", text)


def reads_two_ways(number: str) -> bool:
    """Whether the one mark in a number such as 1,800 may be a decimal or a thousands mark."""
    return re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", number) is not None


def typed_number(text: str) -> float:
    """A number typed with a decimal point or a decimal comma. Anything else is refused."""
    number = plain_digits(text)
    pointed = number.replace(",", ".")
    if "," in number and reads_two_ways(number):
        raise InputError(
            f"{shown(text)} may mean {pointed} or {number.replace(',', '')}. Write one."
        )
    if _NUMBER.fullmatch(pointed) and math.isfinite(value := float(pointed)):
        return value
    raise InputError(f"{shown(text)} is not a number. Write one such as 1.7 or 1,7, with no unit.")


def shown(value: object) -> str:
    """A user's value, quoted and short enough for a message."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")
