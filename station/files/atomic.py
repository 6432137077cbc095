"""Writing a file whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from station.errors import InputError


@contextmanager
def replacing(path: str | Path) -> Iterator[BinaryIO]:
    """A file beside `path` that takes its place once the block ends without an error."""
    target = Path(os.path.realpath(path))
    partial = target.parent / f".{secrets.token_hex(8)}.partial"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is a folder or a device. Give a file name.")
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(target, partial)
        partial.replace(target)
    except FileNotFoundError:
        raise InputError(f"Cannot write {path}: its folder does not exist. Create it.") from None
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Choose another place, or close the file if a program has it open."
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def write_bytes(path: str | Path, data: bytes) -> None:
    """Replace the file at `path`. On failure the old one is untouched."""
    with replacing(path) as file:
        file.write(data)


def write_text(path: str | Path, text: str) -> None:
    """Replace the file at `path` with UTF-8 text, its line ends as given."""
    write_bytes(path, text.encode("utf-8", errors="backslashreplace"))
