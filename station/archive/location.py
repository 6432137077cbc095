"""Where an archive is. Only this module handles the text that may hold a password."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import platformdirs
from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from station.errors import InputError

DATABASE_FILE = "archive.sqlite"
_SCHEMES = ("postgres", "postgresql", "postgresql+psycopg", "postgresql+psycopg2")
# Also a URL mistyped, or mangled by Path: it must not become a folder named after a password.
_MEANT_AS_URL = re.compile(
    r"^\W*[a-z][\w+]+:[/\\]|://|^[^/\\]{2,}:.*@|^postgres\w*[/\\]+[^/\\]*:.*@|password\s*=",
    re.IGNORECASE,
)
_URL_FORM = (
    "The archive is neither a folder nor a URL of the form "
    "postgresql://USER:PASSWORD@HOST:PORT/DATABASE. In a password, write @ as %40."
)


@dataclass(frozen=True)
class Location:
    """`label` is safe to show. `folder` is None for a server."""

    label: str
    folder: Path | None
    url: URL = field(repr=False)


def data_folder() -> Path:
    """This user's folder for the default archive, and for runs on their way to a server."""
    return platformdirs.user_data_path("soh-station", appauthor=False)


def locate(given: str | Path | None) -> Location:
    """A folder or a URL; without one, $STATION_ARCHIVE or else the user's own archive."""
    if given is None:
        given = os.environ.get("STATION_ARCHIVE") or data_folder() / "archive"
    text = str(given)
    if not text.strip() or "\0" in text:
        raise InputError("The archive has no usable name. Give a folder or a PostgreSQL URL.")
    if _MEANT_AS_URL.search(text):
        return _server(text.strip())
    folder = Path(os.path.expanduser(text)).absolute()  # noqa: PTH111 - Path raises on ~nobody
    url = URL.create("sqlite", database=str(folder / DATABASE_FILE))
    return Location(str(folder), folder, url)


def _server(text: str) -> Location:
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        raise InputError(_URL_FORM) from None
    # After a bare @ in a password, the rest of it would be taken for the host, and be shown.
    stray_at = text.count("@") > 1 + (url.username or "").count("@")
    if url.drivername.lower() not in _SCHEMES or stray_at or not url.database:
        raise InputError(_URL_FORM)
    shown = URL.create("postgresql", url.username, None, url.host, url.port, url.database)
    return Location(str(shown), None, url.set(drivername="postgresql+psycopg"))
