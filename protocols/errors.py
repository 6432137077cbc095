"""The refusal that every reader of users' input raises."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input or a bad request. The message names the cause and the fix; nothing was changed."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence, with a leading space, offering the nearest choices; empty if none is near."""
    folded = {choice.casefold(): choice for choice in choices}
    near = [folded[match] for match in difflib.get_close_matches(word.casefold(), folded, n=3)]
    return f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
