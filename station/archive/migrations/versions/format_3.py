"""Format 3: a run's turn, limits, findings and voltages; moved runs; a cell's events.

Like every migration, it only adds. SQLite cannot rebuild a table that others link to inside the
transaction that makes an upgrade safe to kill.
"""

from alembic import op
from sqlalchemy import Boolean, Column, Double, ForeignKey, Text

revision = "3"
down_revision = "2"


def upgrade() -> None:
    for name in ("turn", "limits", "findings"):
        op.add_column("runs", Column(name, Text))
    op.add_column("runs", Column("dated", Boolean))
    for name in ("arrival_v", "leaving_v", "peak_temperature_c"):
        op.add_column("runs", Column(name, Double))
    for name in ("days_passed", "self_discharge_mv_per_day"):
        op.add_column("runs", Column(name, Double))
    op.add_column("cell_list", Column("pack", Text))
    op.create_index("ix_cell_list_pack", "cell_list", ["pack"])
    op.create_index("ix_runs_turn", "runs", ["turn"])
    op.create_index("ix_runs_channel_turn", "runs", ["bench", "channel", "turn"])
    for name in ("reference_ids", "details"):
        op.add_column("amendments", Column(name, Text))
    op.add_column("sessions", Column("turn", Text))
    op.create_index("ix_sessions_turn", "sessions", ["turn"])
    op.add_column("learned_files", Column("rests_on", Text))
    # Alembic would rebuild SQLite's tables to add these links.
    op.execute("ALTER TABLE amendments ADD COLUMN cell_type_id TEXT REFERENCES definitions (id)")
    op.execute("ALTER TABLE grades ADD COLUMN rests_on TEXT REFERENCES results (id)")
    op.create_table(
        "cell_events",
        Column("id", Text, primary_key=True),
        Column("cell_key", Text, ForeignKey("cells.key"), nullable=False, index=True),
        Column("turn", Text, nullable=False, index=True),
        *(Column(n, Text, nullable=False) for n in ("kind", "created_at", "operator", "details")),
        Column("checksum", Text, nullable=False),
    )
    if op.get_bind().dialect.name == "postgresql":  # sort as SQLite does, whatever the locale
        names = ("key", "bin", "lot")
        changes = (f'ALTER COLUMN {name} TYPE text COLLATE "C"' for name in names)
        op.execute(f"ALTER TABLE cell_list {', '.join(changes)}")
