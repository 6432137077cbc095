"""The archive's tables, as docs/archive.md describes them.

Rows are only ever added, but for a run's own, which is completed when it ends, and `cell_list`.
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
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
)

FORMATS = ("1", "2", "3")  # every migration's revision, oldest first

ENDING = ("duration_s", "first_result_s", "left_at_soc", "excitation_end_s")
EXTREMES = ("arrival_v", "leaving_v", "peak_temperature_c")
RESTING = ("days_passed", "self_discharge_mv_per_day")
CAPACITY = (
    *("capacity_ah", "energy_wh", "constant_current_ah"),
    *("discharge_a", "end_current_a", "temperature_c"),
)

metadata = MetaData()


def _text(name: str, *links: ForeignKey, nullable: bool = False, **options: Any) -> Column[str]:
    return Column(name, Text, *links, nullable=nullable, **options)


def _table(name: str, *columns: Column[Any] | Index) -> Table:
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
    _text("lot", nullable=True, index=True),
    Column("cycles", Integer),
    *(_text(name, nullable=True) for name in ("note", "warnings", "doubts")),
    *(Column(name, Double) for name in (*ENDING, *CAPACITY, *EXTREMES, *RESTING)),
    _text("turn", nullable=True, index=True),
    Column("dated", Boolean),
    *(_text(name, nullable=True) for name in ("limits", "findings")),
    Index("ix_runs_channel_turn", "bench", "channel", "turn"),
    Index("ix_runs_channel", "bench", "channel", "started_at"),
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
    _text("learned_id", ForeignKey("definitions.id"), nullable=True),
)

grades = _table(
    "grades",
    _text("id", primary_key=True),
    _text("run_id", ForeignKey("runs.id"), index=True),
    _text("result_id", ForeignKey("results.id"), nullable=True),
    Column("number", Integer, nullable=False),
    _text("created_at"),
    _text("content"),
    _text("rests_on", ForeignKey("results.id"), nullable=True),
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
    _text("turn", nullable=True, index=True),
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

amendments = _table(
    "amendments",
    _text("id", primary_key=True),
    _text("run_id", ForeignKey("runs.id"), index=True),
    Column("number", Integer, nullable=False),
    _text("kind"),
    _text("created_at"),
    _text("operator"),
    _text("reason"),
    _text("old_serial", nullable=True),
    _text("cell_key", ForeignKey("cells.key"), nullable=True, index=True),
    _text("cell_type_id", ForeignKey("definitions.id"), nullable=True),
    *(_text(name, nullable=True) for name in ("reference_ids", "details")),
)

cell_events = _table(
    "cell_events",
    _text("id", primary_key=True),
    _text("cell_key", ForeignKey("cells.key"), index=True),
    _text("turn", index=True),
    *(_text(name) for name in ("kind", "created_at", "operator", "details")),
)

learned_files = _table(
    "learned_files",
    _text("id", primary_key=True),
    _text("definition_id", ForeignKey("definitions.id")),
    _text("name"),
    _text("cell_name"),
    Column("simulated", Boolean, nullable=False),
    Column("number", Integer, nullable=False),
    _text("created_at"),
    _text("operator"),
    _text("rests_on", nullable=True),
)

_FIGURES = ("soh_percent", "capacity_ah", "resistance_ohm")
_GROUPS = ("bin", "verdict", "lot")
cell_list = Table(
    "cell_list",
    metadata,
    _text("key", primary_key=True),
    *(_text(name) for name in ("serial", "date", "run_id")),
    *(Column(name, Double) for name in _FIGURES),
    *(_text(name, nullable=True) for name in _GROUPS),
    Column("cycles", Integer),
    *(Column(name, Boolean, nullable=False) for name in ("measured", "has_reference", "simulated")),
    Column("run_count", Integer, nullable=False),
    _text("pack", nullable=True, index=True),
    *(Index(f"ix_cell_list_{name}", name, "key") for name in ("date", *_FIGURES, *_GROUPS)),
    *(  # a grade holds so many of the cells that sorting them needs an index too
        Index(f"ix_cell_list_{grade}_{name}", grade, name, "key")
        for grade in ("bin", "verdict")
        for name in ("date", *_FIGURES)
    ),
)

CONTENT = [table for table in metadata.sorted_tables if "checksum" in table.c]  # parents first
