"""Writing a report in the format that its name asks for."""

from __future__ import annotations

import hashlib
import re
from pathlib import Path

from station.archive import Archive
from station.files.atomic import write_text
from station.files.write import check_suffix
from station.reports.data import as_csv, as_json
from station.reports.document import as_html
from station.reports.subject import find_subject

FORMATS = {".html": as_html, ".csv": as_csv, ".json": as_json}


def write_report(
    archive: Archive,
    out: Path,
    *,
    serial: str | None = None,
    run_id: str | None = None,
    session: str | None = None,
) -> Path:
    """Write the report of one cell, run or session. The suffix of `out` chooses the format."""
    suffix = check_suffix(out, *FORMATS)
    subject = find_subject(
        archive, serial=serial, run_id=run_id, session=session, details=suffix == ".html"
    )
    write_text(out, FORMATS[suffix](subject))
    return out


def file_name(subject: str, suffix: str) -> str:
    """A name that any file system takes. Subjects that differ in what it drops still differ."""
    plain = re.sub(r"[^A-Za-z0-9_-]+", "_", subject)[:100]
    if plain != subject:
        plain += "-" + hashlib.sha256(ascii(subject).encode()).hexdigest()[:6]
    return f"report-{plain}{suffix}"
