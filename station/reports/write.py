"""Writing a report in the format that its name asks for."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Sequence
from pathlib import Path

from station.archive import Archive
from station.archive.records import CellEntry
from station.archive.upkeep import runs_by_id
from station.files.atomic import write_text
from station.files.exports.write import check_suffix
from station.reports.data import as_csv, as_json, csv_row, csv_text, described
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
    lot: str | Sequence[str] | None = None,
    summary: bool = False,
    trend: str = "date",
    short: bool = False,
) -> Path:
    """Write the report of one cell, run, session or lot. The suffix of `out` chooses the format.

    A `summary` leaves out the pages of single runs. A `trend` is against `date` or `cycles`.
    Several lots are compared. A `short` CSV has ten columns.
    """
    suffix = check_suffix(out, *([".csv"] if short else FORMATS))
    subject = find_subject(
        archive,
        serial=serial,
        run_id=run_id,
        session=session,
        lot=lot,
        details=suffix == ".html",
        summary=summary,
        trend=trend,
    )
    write_text(out, as_csv(subject, short) if short else FORMATS[suffix](subject))
    return out


def write_cells(
    archive: Archive, entries: Sequence[CellEntry], out: Path, short: bool = False
) -> None:
    """Write a CSV row for each of these cells."""
    check_suffix(out, ".csv")
    runs = runs_by_id(archive, [entry.run_id for entry in entries])
    write_text(out, csv_text(map(csv_row, described(archive, runs), entries), short))


def file_name(subject: str, suffix: str) -> str:
    """A name that any file system takes. Subjects that differ in what it drops still differ."""
    plain = re.sub(r"[^A-Za-z0-9_-]+", "_", subject)[:100]
    if plain != subject:
        plain += "-" + hashlib.sha256(ascii(subject).encode()).hexdigest()[:6]
    return f"report-{plain}{suffix}"
