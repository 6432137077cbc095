"""Reports for other programs: a row or an object for each step."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from station.archive.rows import software_version
from station.files import results_csv
from station.files.write import json_text
from station.reports.quantities import DEFINITIONS, NOTICE, spell_limits
from station.reports.standing import standing
from station.reports.subject import Subject

_PROVENANCE = (
    "ended_at",
    "reference_ids",
    "cell",
    "protocol_hash",
    "instruments",
    "bench",
    "operator",
    "software_version",
    "source",
)
_COLUMNS = (
    *("serial", "kind", "simulated", "status", "outcome", "verdict", "reliable", "undetermined"),
    *(name + end for name in DEFINITIONS for end in ("", "_low", "_high")),
    *("baseline", "notes", "limits", "method", "residual_rms_v", "run_id", "started_at"),
    *("session", "channel", "protocol", "type_reference", *_PROVENANCE),
)


def as_json(subject: Subject) -> str:
    """One object, whose `runs` have the fields of `--json` lines, and their provenance."""
    report = {
        "report": subject.kind,
        "title": subject.title,
        "created_at": datetime.now(UTC).isoformat(timespec="seconds"),
        "software_version": software_version(),
        "notice": NOTICE,
        "definitions": DEFINITIONS,
        "runs": list(_steps(subject)),
    }
    return json_text(report)


def as_csv(subject: Subject) -> str:
    """The same columns whatever the steps hold. The byte-order mark tells Excel the encoding."""
    rows = [_row(step) for step in _steps(subject)]
    text = results_csv(rows or [dict.fromkeys(_COLUMNS)])
    return "\ufeff" + (text if rows else text.splitlines(keepends=True)[0])


def _steps(subject: Subject) -> Iterator[dict[str, Any]]:
    records = {run.id: run for run in subject.runs}
    for step in subject.steps:
        how = standing(step, made_good=step.run_id in subject.made_good)
        data = step.to_dict() | {"status": how.word, "notes": [*how.notes, *how.warnings]}
        if run := records.get(step.run_id or ""):
            stored = run.to_dict()
            data |= {name: stored[name] for name in _PROVENANCE}
            data["baseline"] = subject.baselines[run.id]
        yield data


def _row(step: dict[str, Any]) -> dict[str, Any]:
    row = {name: step.get(name) for name in _COLUMNS}
    for name in DEFINITIONS:
        quantity = step.get(name) or {}
        # A column is sorted and averaged without a look at its neighbours.
        usable = step.get("reliable") and name not in step["undetermined"]
        row[name] = quantity.get("value") if usable else None
        row[f"{name}_low"], row[f"{name}_high"] = quantity.get("low"), quantity.get("high")
    if grade := step["grade"]:
        row["verdict"] = grade["verdict"]
        row["limits"] = spell_limits(grade["limits"])
    row["instruments"] = [
        f"{role}: {unit['maker']} {unit['model']} ({unit['serial']})"
        for role, unit in step.get("instruments", {}).items()
    ]
    return row
