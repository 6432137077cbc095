"""What a user can say about a file that the file does not say itself."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """Settles what a file leaves open."""

    encoding: str | None = None
