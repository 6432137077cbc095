"""The archive's tables, as docs/archive.md describes them.

Rows are only ever added. The one exception is a run's own row, which is completed when it ends.
Times are ISO 8601 text in UTC and documents are JSON text, so a row reads back the same, and has
the same checksum, on either database. A change here needs a migration.
"""

from __future__ import annotations

from typing import Any

from sqlalchemy import (
    Boolean,
    Column,
    Double,
    ForeignKey,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
)

FORMATS = ("1",)  # every migration's revision, oldest first

metadata = MetaData()


def _text(name: str, *links: ForeignKey, nullable: bool = False, **options: Any) -> Column[str]:
    return Column(name, Text, *links, nullable=nullable, **options)


def _table(name: str, *columns: Column[Any]) -> Table:
    return Table(name, metadata, *columns, _text("checksum"))


identity = Table("archive_identity", metadata, _text("id", primary_key=True))

cells = _table("cells", _text("key", primary_key=True), _text("serial"))

definitions = _table("definitions", _text("id", primary_key=True), _text("content"))

runs = _table(
    "runs",
    _text("id", primary_key=True),
    _text("cell_key", ForeignKey("cells.key"), index=True),
    _text("kind"),
    Column("simulated", Boolean, nullable=False),
    _text("started_at", index=True),
    _text("protocol_id", ForeignKey("definitions.id")),
    _text("cell_type_id", ForeignKey("definitions.id")),
    _text("instruments"),
    _text("operator"),
    _text("bench"),
    _text("channel"),
    _text("software_version"),
    _text("session", nullable=True, index=True),
    _text("step", nullable=True),
    _text("source", nullable=True),
    _text("reference_ids"),
    _text("type_reference", nullable=True),
    Column("generation", Integer),
    _text("outcome"),
    _text("reason"),
    _text("ended_at", nullable=True),
    Column("output_confirmed_off", Boolean),
    Column("excitation_start_s", Double),
    Column("sample_count", Integer),
)

traces = _table(
    "traces",
    _text("run_id", ForeignKey("runs.id"), primary_key=True),
    Column("samples", LargeBinary, nullable=False),
)

cell_references = _table(
    "cell_references",
    _text("cell_key", ForeignKey("cells.key"), primary_key=True),
    Column("simulated", Boolean, primary_key=True),
    Column("generation", Integer, primary_key=True),
    _text("run_id", ForeignKey("runs.id"), unique=True),
)

type_references = _table(
    "type_references",
    _text("key", primary_key=True),
    Column("simulated", Boolean, primary_key=True),
    Column("generation", Integer, primary_key=True),
    _text("name"),
    _text("created_at"),
    _text("reference_ids"),
)

results = _table(
    "results",
    _text("id", primary_key=True),
    _text("run_id", ForeignKey("runs.id"), index=True),
    Column("number", Integer, nullable=False),
    _text("created_at"),
    _text("software_version"),
    _text("cell_type_id", ForeignKey("definitions.id")),
    _text("session", nullable=True, index=True),
    _text("content"),
    Column("curves", LargeBinary),
)

grades = _table(
    "grades",
    _text("id", primary_key=True),
    _text("run_id", ForeignKey("runs.id"), index=True),
    _text("result_id", ForeignKey("results.id"), nullable=True),
    Column("number", Integer, nullable=False),
    _text("created_at"),
    _text("content"),
)

sessions = _table(
    "sessions",
    _text("id", primary_key=True),
    _text("kind"),
    _text("name"),
    _text("fingerprint", index=True),
    _text("started_at"),
    _text("operator"),
    _text("bench"),
    _text("details"),
)

session_events = _table(
    "session_events",
    _text("id", primary_key=True),
    _text("session_id", ForeignKey("sessions.id"), index=True),
    Column("number", Integer, nullable=False),
    _text("created_at"),
    _text("step", nullable=True),
    _text("details"),
)

CONTENT = [table for table in metadata.sorted_tables if table is not identity]  # parents first
