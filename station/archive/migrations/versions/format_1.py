"""Format 1."""

from typing import Any
from uuid import uuid4

from alembic import op
from sqlalchemy import Boolean, Column, Double, ForeignKey, Integer, LargeBinary, Text

revision = "1"
down_revision = None


def _required(*names: str) -> list[Column[str]]:
    return [Column(name, Text, nullable=False) for name in names]


def _link(name: str, target: str, **options: Any) -> Column[str]:
    return Column(name, Text, ForeignKey(target), nullable=False, **options)


def upgrade() -> None:
    identity = op.create_table("archive_identity", Column("id", Text, primary_key=True))
    op.bulk_insert(identity, [{"id": uuid4().hex}])
    op.create_table(
        "cells", Column("key", Text, primary_key=True), *_required("serial", "checksum")
    )
    op.create_table(
        "definitions", Column("id", Text, primary_key=True), *_required("content", "checksum")
    )
    op.create_table(
        "runs",
        Column("id", Text, primary_key=True),
        _link("cell_key", "cells.key", index=True),
        Column("simulated", Boolean, nullable=False),
        Column("started_at", Text, nullable=False, index=True),
        _link("protocol_id", "definitions.id"),
        _link("cell_type_id", "definitions.id"),
        *_required("kind", "instruments", "operator", "bench", "channel", "software_version"),
        Column("session", Text, index=True),
        *(Column(name, Text) for name in ("step", "source", "type_reference", "ended_at")),
        Column("generation", Integer),
        Column("output_confirmed_off", Boolean),
        Column("excitation_start_s", Double),
        Column("sample_count", Integer),
        *_required("reference_ids", "outcome", "reason", "checksum"),
    )
    op.create_table(
        "traces",
        _link("run_id", "runs.id", primary_key=True),
        *_required("checksum"),
        Column("samples", LargeBinary, nullable=False),
    )
    op.create_table(
        "cell_references",
        _link("cell_key", "cells.key", primary_key=True),
        Column("simulated", Boolean, primary_key=True),
        Column("generation", Integer, primary_key=True),
        _link("run_id", "runs.id", unique=True),
        *_required("checksum"),
    )
    op.create_table(
        "type_references",
        Column("key", Text, primary_key=True),
        Column("simulated", Boolean, primary_key=True),
        Column("generation", Integer, primary_key=True),
        *_required("name", "created_at", "reference_ids", "checksum"),
    )
    op.create_table(
        "results",
        Column("id", Text, primary_key=True),
        _link("run_id", "runs.id", index=True),
        Column("number", Integer, nullable=False),
        _link("cell_type_id", "definitions.id"),
        Column("session", Text, index=True),
        *_required("created_at", "software_version", "content", "checksum"),
        Column("curves", LargeBinary),
    )
    op.create_table(
        "grades",
        Column("id", Text, primary_key=True),
        _link("run_id", "runs.id", index=True),
        Column("result_id", Text, ForeignKey("results.id")),
        Column("number", Integer, nullable=False),
        *_required("created_at", "content", "checksum"),
    )
    op.create_table(
        "sessions",
        Column("id", Text, primary_key=True),
        Column("fingerprint", Text, nullable=False, index=True),
        *_required("kind", "name", "started_at", "operator", "bench", "details", "checksum"),
    )
    op.create_table(
        "session_events",
        Column("id", Text, primary_key=True),
        _link("session_id", "sessions.id", index=True),
        Column("number", Integer, nullable=False),
        Column("step", Text),
        *_required("created_at", "details", "checksum"),
    )
