"""The routes that read and amend the archive."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query
from fastapi.responses import Response

from station.archive import RunRecord, SessionRecord
from station.archive.cell_list import VERDICTS
from station.archive.queries import distinct_values
from station.archive.records import CellEntry
from station.archive.schema import cell_list
from station.archive.sessions import Sessions
from station.archive.standing import TRAY
from station.errors import InputError
from station.files.tables.capacities import measurement_time
from station.jobs import mending
from station.jobs.cell_run import CellRun
from station.jobs.evaluate import estimate_traces
from station.reports import labels
from station.reports.document import as_fragment, search_fragment
from station.reports.standing import standing
from station.reports.subject import find_subject
from station.reports.write import file_name
from station.results.grading import spell_soh
from station.results.labels import Labels
from station.results.shown import figure
from station.traces.samples import Capacity
from station.web.actions import Actions
from station.web.forms import (
    CapacityForm,
    CorrectionForm,
    LotForm,
    Reply,
    RunForm,
    TheActions,
    WithdrawalForm,
)
from station.web.settings import REFERENCES_OFF
from station.web.tiles import excitation_points

RECENT = 20


def _named(
    serial: str | None = None,
    run_id: str | None = None,
    session: str | None = None,
    lot: str | None = None,
) -> dict[str, Any]:
    return {"serial": serial, "run_id": run_id, "session": session, "lot": lot}


def _layout(summary: bool = False, trend: Literal["date", "cycles"] = "date") -> dict[str, Any]:
    return {"summary": summary, "trend": trend}


Named = Annotated[dict[str, Any], Depends(_named)]
Layout = Annotated[dict[str, Any], Depends(_layout)]
routes = APIRouter(default_response_class=Reply)


@routes.get("/api/curve")
def curve(actions: TheActions, run_id: str) -> Reply:
    return Reply(excitation_points(actions.station.archive.trace(run_id)))


@routes.get("/api/search")
def search(actions: TheActions, text: str = "") -> Reply:
    archive = actions.station.archive
    sessions = [] if text.strip() else archive.sessions.recent(limit=RECENT)
    return Reply(search_fragment(archive.search(text), sessions))


@routes.get("/api/cells")
def cells(
    actions: TheActions,
    text: str = "",
    lot: str | None = None,
    bin_name: Annotated[str | None, Query(alias="bin")] = None,
    sort: str = "date",
    descending: bool | None = None,
    offset: Annotated[int, Query(ge=0, le=10**9)] = 0,
    limit: Annotated[int, Query(ge=1, le=100)] = 50,
) -> Reply:
    archive = actions.station.archive
    page = archive.cells(
        text, lot=lot, bin=bin_name, sort=sort, descending=descending, offset=offset, limit=limit
    )
    runs = archive.runs(cell.run_id for cell in page.cells)
    recent = 0 if text or lot or bin_name else RECENT
    return Reply(
        {
            "cells": [_cell_row(cell, runs[cell.run_id]) for cell in page.cells],
            "total": page.total,
            "sessions": [_row(each, each.id) for each in archive.sessions.recent(limit=recent)],
            "trays": [
                _row(each, each.name)
                for each in Sessions(archive.database, TRAY).recent(limit=recent)
            ],
        }
    )


@routes.get("/api/filters")
def filters(actions: TheActions) -> Reply:
    """What the list's filters can be set to."""
    with actions.station.archive.reading() as connection:
        lots, bins = (distinct_values(connection, cell_list.c[name]) for name in ("lot", "bin"))
    return Reply({"lot": lots, "bin": [*(f"Bin {b}" for b in bins), *map(str.title, VERDICTS)]})


@routes.get("/api/report")
def report_body(actions: TheActions, named: Named, layout: Layout) -> Reply:
    details = named["session"] is None and named["lot"] is None
    found = find_subject(actions.station.archive, **named, details=details, **layout)
    return Reply(actions.station.compute(as_fragment, found))


@routes.get("/api/download")
def download(
    actions: TheActions,
    named: Named,
    suffix: Literal[".html", ".csv", ".json"],
    layout: Layout,
    short: bool = False,
) -> Response:
    name = file_name("".join(filter(None, named.values())), suffix)
    with TemporaryDirectory() as folder:
        written = actions.station.report(Path(folder, name), **named, **layout, short=short)
        return _attachment(written.read_bytes(), name)


@routes.get("/api/labels")
def cell_labels(
    actions: TheActions,
    serial: str = "",
    lot: str | None = None,
    new: str | None = None,
    count: int = 1,
    paper: str = "a4",
    skip: int = 0,
) -> Response:
    archive, sheet = actions.station.archive, labels.paper_named(paper)
    if new is not None:
        serials = labels.new_serials(archive, new, count)
        for each in serials:
            actions.station.bench.check_serial(each)
    else:
        serials = [serial] if lot is None else labels.lot_serials(archive, lot)
    known = labels.entries(archive, serials)
    page = actions.station.compute(labels.labels_html, serials, known, sheet, skip)
    return _attachment(page.encode(), "labels.html")


def _attachment(content: bytes, name: str) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(content, headers=headers, media_type="application/octet-stream")


@routes.post("/api/withdraw")
def withdraw(actions: TheActions, form: WithdrawalForm) -> Reply:
    station = actions.station
    mend = mending.withdraw(station.archive, operator=station.operator, **form.model_dump())
    return _amended(actions, mend.runs[0].serial, mend.lines())


@routes.post("/api/accept")
def accept_reference(actions: TheActions, form: RunForm) -> Reply:
    station = actions.station
    if actions.settings.used_cells:
        raise InputError(f"{REFERENCES_OFF}, so none can be accepted.")
    accepted = station.archive.accept_reference(form.run_id, operator=station.operator)
    return _amended(actions, accepted.serial)


@routes.post("/api/estimate")
def estimate_again(actions: TheActions, form: RunForm) -> Reply:
    return Reply({"serial": actions.estimate_again(form.run_id).serial})


@routes.post("/api/correct-serial")
def correct_serial(actions: TheActions, form: CorrectionForm) -> Reply:
    station = actions.station
    if (form.run_id is None) == (form.serial is None):
        raise InputError("Give either the run or the serial that is wrong.")
    station.bench.check_serial(form.correct.strip())
    wrong = station.archive.run(form.run_id).serial if form.run_id else form.serial
    joined = form.dry_run and station.archive.knows(form.correct)
    about = [f"{form.correct} already has runs, so this joins its history."] * joined
    mend = mending.correct_serial(
        station.archive,
        wrong or "",
        form.correct,
        operator=station.operator,
        estimator=lambda *given, **more: station.compute(estimate_traces, *given, **more),
        **form.model_dump(include={"reason", "run_id", "dry_run"}),
    )
    return _amended(actions, mend.runs[0].serial, [*about, *mend.lines()])


@routes.post("/api/set-lot")
def set_lot(actions: TheActions, form: LotForm) -> Reply:
    station = actions.station
    station.archive.set_lot([form.serial], form.lot, operator=station.operator)
    return _amended(actions, form.serial)


@routes.post("/api/record-capacity")
def record_capacity(actions: TheActions, form: CapacityForm) -> Reply:
    station = actions.station
    known = station.archive.standing(form.serial)
    run = station.archive.record_capacity(
        form.serial,
        Capacity(form.capacity_ah),
        operator=station.operator,
        limits=None if known and known.limits else actions.own_settings.limits,
        measured_at=measurement_time(form.date) if form.date else None,
        labels=Labels(cycles=form.cycles, note=form.note),
    )
    return _amended(actions, run.serial)


def _amended(actions: Actions, serial: str, changes: Sequence[str] = ()) -> Reply:
    """Bring the tiles up to date, and say whose history was changed and what that reached."""
    actions.refresh()
    return Reply({"serial": serial, "changes": list(changes)})


def _cell_row(cell: CellEntry, run: RunRecord) -> dict[str, Any]:
    return (
        cell.to_dict()
        | asdict(standing(CellRun.of(run)))
        | {
            "soh": spell_soh(cell.soh_percent, run.limits),
            "capacity": figure("capacity_ah", cell.capacity_ah),
            "resistance": figure("resistance_ohm", cell.resistance_ohm),
            "date": f"{cell.date.astimezone():%Y-%m-%d}",
        }
    )


def _row(session: SessionRecord, target: str) -> dict[str, Any]:
    """A session or a tray. `target` is what its report is asked for by."""
    return {
        "target": target,
        "name": session.name,
        "began": f"{session.started_at.astimezone():%Y-%m-%d %H:%M}",
        "operator": session.operator,
        "bench": session.bench,
        "finished": session.finished_at is not None,
    }
