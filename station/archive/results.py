"""Adding results and grades beside the earlier ones."""

from __future__ import annotations

import json
import zlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from sqlalchemy import Connection

from station.archive import cell_list, rows
from station.archive.records import RunRecord
from station.archive.schema import definitions, grades, results
from station.errors import InputError
from station.model import CellType
from station.results.result import Result
from station.traces.kinds import KINDS
from station.traces.samples import Outcome

if TYPE_CHECKING:
    from station.learning import Learned


def check_estimable(run: RunRecord) -> None:
    if not KINDS[run.kind].estimated:
        raise InputError(f"Run {run.id} is a {run.kind} run. Only a test has a result.")
    if run.outcome != Outcome.COMPLETED:
        raise InputError(f"Run {run.id} did not complete ({run.outcome}), so it has no result.")


def add_result(
    connection: Connection,
    run: RunRecord,
    result: Result,
    cell: CellType,
    session: str | None,
    learned: Learned | None,
) -> None:
    check_estimable(run)
    content = result.to_dict(curves=True)
    curves = content.pop("curves", None)
    cell_type = rows.definition(cell)
    rows.add_if_absent(connection, definitions, cell_type)
    if used := learned and rows.definition(learned):
        rows.add_if_absent(connection, definitions, used)
    row = {
        "id": rows.new_id(),
        "run_id": run.id,
        "number": rows.next_number(connection, results.c.number, results.c.run_id == run.id),
        "created_at": rows.timestamp(),
        "software_version": rows.software_version(),
        "cell_type_id": cell_type["id"],
        "session": session,
        "content": json.dumps(content),
        "curves": curves and zlib.compress(json.dumps(curves).encode()),
        "learned_id": used and used["id"],
    }
    rows.add(connection, results, row)
    cell_list.refresh(connection, [run.id])


def add_grade(
    connection: Connection, run: RunRecord, grade: Mapping[str, Any], rests_on: str | None = None
) -> None:
    """Grade the run's latest result, or the run itself where it has none."""
    if run.outcome == Outcome.RUNNING:
        raise InputError(f"Run {run.id} is still running, so it cannot be graded.")
    row = {
        "id": rows.new_id(),
        "run_id": run.id,
        "result_id": run.result_id,
        "number": rows.next_number(connection, grades.c.number, grades.c.run_id == run.id),
        "created_at": rows.timestamp(),
        "content": json.dumps(dict(grade)),
        "rests_on": rests_on,
    }
    rows.add(connection, grades, row)
    cell_list.refresh(connection, [run.id])
