"""Cell serials: text as it was typed, compared without regard to case or spaces."""

from __future__ import annotations

import re
import unicodedata

from station.errors import InputError

MAX_LENGTH = 100
_MISREAD = str.maketrans("oilsbz", "011582")
_UNSEEN = re.compile(r"[\W_]|(?<![0-9o])[0o]+(?=[0-9oil])")  # punctuation and leading zeros


def clean_serial(text: str, what: str = "serial") -> str:
    """The text without stray spaces or invisible marks. `what` names it in a refusal."""
    if not isinstance(text, str):
        raise InputError(f"The {what} {text!r} must be text, so that 0012 stays 0012: quote it.")
    visible = "".join(c for c in text if unicodedata.category(c) != "Cf")
    serial = unicodedata.normalize("NFC", " ".join(visible.split()))
    if not serial:
        raise InputError(f"The {what} is blank. Scan or type it.")
    if len(serial) > MAX_LENGTH:
        raise InputError(
            f"The {what} {serial[:20]!r}... is longer than the limit of {MAX_LENGTH} characters."
        )
    if any(unicodedata.category(c) in ("Cc", "Cs") for c in serial):
        raise InputError(
            f"The {what} {serial!r} holds an unprintable character. Scan or type it again."
        )
    return serial


def serial_key(text: str, what: str = "serial") -> str:
    """What all spellings of one serial have in common. Archives store it, so it cannot change."""
    folded = unicodedata.normalize("NFKC", clean_serial(text, what)).casefold()
    return "".join(unicodedata.normalize("NFKC", folded).split())


def natural_order(serial: str) -> list[str | int]:
    """A key for sorting serials as people do, with SN-12 before SN-117."""
    parts = re.split(r"([0-9]+)", serial_key(serial))
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def look(key: str) -> str:
    """What a key shares with those that it is easily mistaken for."""
    return _UNSEEN.sub("", key).translate(_MISREAD)


def looks_like(one: str, other: str) -> bool:
    """Whether two serials differ only in punctuation, leading zeros, or O for 0 and the like."""
    return look(serial_key(one)) == look(serial_key(other))
