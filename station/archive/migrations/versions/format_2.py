"""Format 2: capacities, labels, amendments, learned files and the list of cells."""

from alembic import op
from sqlalchemy import Boolean, Column, Double, ForeignKey, Integer, Text

revision = "2"
down_revision = "1"

_RUN_NUMBERS = (
    *("duration_s", "first_result_s", "left_at_soc", "excitation_end_s"),
    *("capacity_ah", "energy_wh", "constant_current_ah"),
    *("discharge_a", "end_current_a", "temperature_c"),
)
_SORTED_BY = ("date", "soh_percent", "capacity_ah", "resistance_ohm", "bin", "verdict", "lot")


def upgrade() -> None:
    for name in ("lot", "note", "warnings", "doubts"):
        op.add_column("runs", Column(name, Text))
    op.add_column("runs", Column("cycles", Integer))
    for name in _RUN_NUMBERS:
        op.add_column("runs", Column(name, Double))
    op.create_index("ix_runs_lot", "runs", ["lot"])
    op.create_index("ix_runs_channel", "runs", ["bench", "channel", "started_at"])
    # Alembic would rebuild SQLite's table to add the link.
    op.execute("ALTER TABLE results ADD COLUMN learned_id TEXT REFERENCES definitions (id)")
    op.create_table(
        "amendments",
        Column("id", Text, primary_key=True),
        Column("run_id", Text, ForeignKey("runs.id"), nullable=False, index=True),
        Column("number", Integer, nullable=False),
        *(Column(n, Text, nullable=False) for n in ("kind", "created_at", "operator", "reason")),
        Column("old_serial", Text),
        Column("cell_key", Text, ForeignKey("cells.key"), index=True),
        Column("checksum", Text, nullable=False),
    )
    op.create_table(
        "learned_files",
        Column("id", Text, primary_key=True),
        Column("definition_id", Text, ForeignKey("definitions.id"), nullable=False),
        *(Column(n, Text, nullable=False) for n in ("name", "cell_name", "created_at", "operator")),
        Column("simulated", Boolean, nullable=False),
        Column("number", Integer, nullable=False),
        Column("checksum", Text, nullable=False),
    )
    op.create_table(
        "cell_list",
        Column("key", Text, primary_key=True),
        *(Column(name, Text, nullable=False) for name in ("serial", "date", "run_id")),
        *(Column(name, Double) for name in ("soh_percent", "capacity_ah", "resistance_ohm")),
        *(Column(name, Text) for name in ("bin", "verdict", "lot")),
        Column("cycles", Integer),
        *(Column(n, Boolean, nullable=False) for n in ("measured", "has_reference", "simulated")),
        Column("run_count", Integer, nullable=False),
    )
    for name in _SORTED_BY:
        op.create_index(f"ix_cell_list_{name}", "cell_list", [name, "key"])
    for grade in ("bin", "verdict"):
        for name in ("date", "soh_percent", "capacity_ah", "resistance_ohm"):
            op.create_index(f"ix_cell_list_{grade}_{name}", "cell_list", [grade, name, "key"])
