"""Runs for other programs: an object in JSON, or a row in the columns that every CSV shares."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import fields
from datetime import UTC, datetime
from functools import cache
from typing import Any

from station.archive import Archive, RunRecord
from station.archive.records import CellEntry
from station.archive.rows import software_version
from station.files.exports.write import json_text, results_csv
from station.jobs.cell_run import CellRun
from station.reports.quantities import DEFINITIONS, NOTICE, baseline, spell_limits
from station.reports.standing import standing
from station.reports.subject import ReportSubject
from station.results.shown import QUANTITIES
from station.traces.samples import Capacity

Fields = dict[str, Any]

_PROVENANCE = (
    *("ended_at", "reference_ids", "cell", "protocol_hash", "instruments"),
    *("bench", "operator", "software_version", "source", "amendments"),
)
_MEASURED = tuple(f"measured_{field.name}" for field in fields(Capacity))
COLUMNS = (
    *("serial", "kind", "simulated", "status", "outcome", "verdict", "bin"),
    *("reliable", "undetermined"),
    *(name + end for name in DEFINITIONS for end in ("", "_low", "_high")),
    *("measured_soh_percent", *_MEASURED, "lot", "cycles", "note"),
    *("baseline", "notes", "limits", "method", "residual_rms_v", "priors", "learned"),
    *("run_id", "started_at", "session", "channel", "protocol", "type_reference", *_PROVENANCE),
    *("duration_s", "first_result_s", "left_at_soc", "withdrawn", "doubts", "held_back"),
    *("reason", "warnings", "is_reference", "output_confirmed_off"),
    *("grade", "grade_verdict", "grade_reasons", "grade_advice"),
    *(f"grade_limits_{name}_{end}" for name in QUANTITIES for end in ("min", "max")),
    *("voltage_v", "leaving_v", "peak_temperature_c", "self_discharge_mv_per_day"),
)
SHORT_COLUMNS = (
    *("serial", "lot", "bin", "status", "soh_percent", "capacity_ah", "resistance_ohm"),
    *("started_at", "simulated", "note"),
)


def as_json(subject: ReportSubject) -> str:
    """One object, whose `runs` have the fields of `--json` lines, and their provenance."""
    report = {
        "report": subject.kind,
        "title": subject.title,
        "created_at": datetime.now(UTC).isoformat(timespec="seconds"),
        "software_version": software_version(),
        "notice": NOTICE,
        "definitions": DEFINITIONS,
        "runs": [_for_cell(step, subject.entries.get(step["serial"])) for step in _steps(subject)],
    }
    return json_text(report)


def as_csv(subject: ReportSubject, short: bool = False) -> str:
    """A row for each step, or in a summary for each cell."""
    rows = (csv_row(step, subject.entries.get(step["serial"])) for step in _steps(subject))
    return csv_text(rows, short)


def csv_text(rows: Iterable[Fields], short: bool = False) -> str:
    """The same columns whatever the rows hold. The byte-order mark tells Excel the encoding."""
    rows = map(_rounded, rows) if short else rows
    return "\ufeff" + results_csv(rows, SHORT_COLUMNS if short else COLUMNS)


def _rounded(row: Fields) -> Fields:
    decimals = {"soh_percent": 2, "capacity_ah": 4, "resistance_ohm": 5}
    return row | {name: row[name] and round(row[name], n) for name, n in decimals.items()}


def described(archive: Archive, runs: Iterable[RunRecord]) -> Iterator[Fields]:
    """Runs of any cells, each as a report gives it."""
    reference = cache(archive.run)
    for run in runs:
        first = [reference(each) for each in run.reference_ids[:1]]
        yield _fields(CellRun.of(run), run, baseline(run, first))


def _steps(subject: ReportSubject) -> Iterator[Fields]:
    records = {run.id: run for run in subject.runs}
    for step in subject.latest if subject.summary else subject.steps:
        run_id = step.run_id or ""
        made_good = run_id in subject.made_good
        yield _fields(step, records.get(run_id), subject.baselines.get(run_id), made_good)


def _fields(
    step: CellRun, run: RunRecord | None, relative_to: str | None, made_good: bool = False
) -> Fields:
    how = standing(step, made_good=made_good)
    data = step.to_dict() | {"status": how.word, "notes": [*how.notes, *how.warnings]}
    if run:
        stored = run.to_dict()
        data |= {name: stored[name] for name in _PROVENANCE} | {"baseline": relative_to}
        data |= {f"measured_{name}": value for name, value in (stored["capacity"] or {}).items()}
    return data


def _for_cell(step: Fields, entry: CellEntry | None) -> Fields:
    """A run that stands for its cell, with the cell's lot, cycles and resistance."""
    if entry is None:
        return step
    own = step.get("resistance_ohm") or {}
    ohm = entry.resistance_ohm if entry.run_id == step["run_id"] else None
    if ohm is not None and ohm != own.get("value"):  # read off its trace, or from an earlier test
        step = step | {"resistance_ohm": {"value": ohm, "low": None, "high": None}}
    return step | {"lot": entry.lot, "cycles": entry.cycles}


def csv_row(step: Fields, entry: CellEntry | None = None) -> Fields:
    """A run without the values that may not be acted on. With `entry`, it stands for its cell.

    A column is sorted and averaged without a look at its neighbours, so such a value is left out.
    """
    row = dict(step)
    for name in DEFINITIONS:
        quantity = step.get(name) or {}
        usable = step.get("reliable") and name not in step["undetermined"]
        row[name] = quantity.get("value") if usable else None
        row[f"{name}_low"], row[f"{name}_high"] = quantity.get("low"), quantity.get("high")
    if step["withdrawn"]:
        row |= dict.fromkeys(_MEASURED)
    if grade := step["grade"]:
        row |= {"verdict": grade["verdict"], "bin": grade["bin"]}
        row["limits"] = spell_limits(grade["limits"])
        row["grade"] = grade | {"value": grade["bin"] or grade["verdict"]}
    if entry:
        row |= {"lot": entry.lot, "cycles": entry.cycles}
        if entry.run_id == step["run_id"]:
            for name in ("soh_percent", "capacity_ah", "resistance_ohm"):
                if row[name] != getattr(entry, name):  # measured, or from an earlier test
                    row |= {name: getattr(entry, name), f"{name}_low": None, f"{name}_high": None}
    row["notes"] = [note.replace("`", "") for note in step["notes"]]
    row["instruments"] = [
        f"{role}: {unit['maker']} {unit['model']} ({unit['serial']})"
        for role, unit in step.get("instruments", {}).items()
    ]
    return row
