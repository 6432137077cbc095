"""Standard streams that cannot end a test: not by their encoding, and not by going away."""

from __future__ import annotations

import codecs
import errno
import io
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO, cast

# A reader that left: a closed pipe, the same on Windows, a closed terminal, a closed descriptor.
_GONE = {errno.EPIPE, errno.EINVAL, errno.EIO, errno.EBADF}
# A database's URL in the wrong place is quoted in the refusal. Our own example keeps its word.
_PASSWORD = re.compile(r"(://[^:/@\s]*:)(?!PASSWORD@)\S{1,1000}(?=@)|([?&]password=)[^&\s]+")


class _Tolerant:
    """Drops its output once nobody reads it, as in `station history A-001 | head -1`."""

    def __init__(self, stream: TextIO, *, holds_results: bool) -> None:
        self._stream = stream
        self._holds_results = holds_results

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text if self._holds_results else _PASSWORD.sub(r"\1\2***", text))
        except OSError as error:
            self._give_up(error)
        return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError as error:
            self._give_up(error)

    def _give_up(self, error: OSError) -> None:
        null = os.open(os.devnull, os.O_WRONLY)
        os.dup2(null, self._stream.fileno())
        os.close(null)
        if self._holds_results and error.errno not in _GONE:
            from station.errors import StationFault

            raise StationFault(f"Cannot write to standard output: {error.strerror}.") from None


@contextmanager
def tolerant_streams() -> Iterator[None]:
    """Escape what the terminal cannot show, hide passwords, and carry on when a pipe closes."""
    before = sys.stdout, sys.stderr
    sys.stdout = _guard(sys.stdout, holds_results=True)
    sys.stderr = _guard(sys.stderr, holds_results=False)
    try:
        yield
    finally:
        with suppress(Exception):
            sys.stdout.flush()
        sys.stdout, sys.stderr = before


def _guard(stream: TextIO | None, *, holds_results: bool) -> TextIO:
    if stream is None:
        return io.StringIO()
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors="station.plain")
    return cast(TextIO, _Tolerant(stream, holds_results=holds_results))


def _plain(error: UnicodeError) -> tuple[str | bytes, int]:
    """ASCII for the signs that we and Rich print; an escape, which loses nothing, for the rest."""
    assert isinstance(error, UnicodeEncodeError)
    char = error.object[error.start]
    signs = {"\N{HORIZONTAL ELLIPSIS}": "~", "\N{DEGREE SIGN}": "deg", "\N{PLUS-MINUS SIGN}": "+/-"}
    return signs.get(char) or char.encode("ascii", "backslashreplace").decode(), error.start + 1


codecs.register_error("station.plain", _plain)
