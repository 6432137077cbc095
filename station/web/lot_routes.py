"""The routes that take a lot from its grades to a pack: rejecting, waiting, regrading, grouping."""

from __future__ import annotations

import math
import time
from typing import Any

from fastapi import APIRouter

from station.archive import cell_list, schema, standing
from station.archive.self_discharge import DAY_S, self_discharge
from station.errors import raise_first
from station.jobs import packs
from station.jobs.regrading import histogram, regrade
from station.reports.document import render
from station.results.grading import load_limits
from station.results.reachable import bin_slips
from station.results.shown import SELF_DISCHARGE
from station.serials import natural_order
from station.web import forms, tray
from station.web.forms import Reply, TheActions

routes = APIRouter(default_response_class=Reply)


@routes.post("/api/reject")
def reject(actions: TheActions, form: forms.RejectionForm) -> Reply:
    run = actions.station.reject(form.serial, form.reason, lot=form.lot or actions.settings.lot)
    actions.refresh()
    return Reply({"serial": run.serial})


@routes.get("/api/pending")
def pending(actions: TheActions) -> Reply:
    """The cells that wait for a voltage reading, with the days until it is due, soonest first."""
    station, columns = actions.station, schema.cell_list.c
    with station.archive.reading() as connection:
        ours = columns.verdict == "pending", columns.simulated == station.simulated
        cells = standing.of_cells(connection, cell_list.keys_where(connection, *ours)).values()
    today = time.time() / DAY_S + station.bench.days_passed
    found: list[dict[str, Any]] = []
    for cell in sorted(cells, key=lambda each: natural_order(each.serial)):
        limit = min(load_limits(cell.run.limits or {}).ends(SELF_DISCHARGE), default=math.inf)
        days = self_discharge(cell.alike).due_day(limit) - today
        found.append({"serial": cell.serial, "days": math.ceil(max(days, 0))})
    return Reply(sorted(found, key=lambda each: each["days"]))


@routes.post("/api/pass-days")
def pass_days(actions: TheActions, form: forms.DaysForm) -> None:
    actions.station.bench.pass_days(form.days)


@routes.get("/api/lot")
def about_lot(actions: TheActions, lot: str) -> Reply:
    """A lot's histogram, its limits as the form has them, and the packs that hold its cells."""
    archive = actions.station.archive
    cells = archive.cells(lot=lot, limit=None).cells
    newest = archive.standing(cells[0].serial) if cells else None
    limits = load_limits(newest.limits) if newest and newest.limits else None
    with archive.reading() as connection:
        built = packs.names(connection, lot)
    return Reply({"histogram": histogram(cells), "form": tray.typed(limits), "packs": built})


@routes.post("/api/grade")
def grade(actions: TheActions, form: forms.GradeForm) -> Reply:
    station = actions.station
    raise_first(bin_slips(form.bins), confirmed=True)
    limits = tray.limits_from(form.bins, None, form.more)
    done = regrade(
        station.archive, form.lot, limits, operator=station.operator, dry_run=form.dry_run
    )
    actions.reload_tray()
    return Reply({"changes": done.lines(), "histogram": histogram([new for _, new in done.cells])})


@routes.post("/api/pack")
def build_pack(actions: TheActions, form: forms.PackForm) -> Reply:
    station = actions.station
    pack = packs.build(station.archive, operator=station.operator, **form.model_dump())
    return Reply(render("pack.html", pack=pack))


@routes.get("/api/pack")
def pack_map(actions: TheActions, name: str) -> Reply:
    return Reply(render("pack.html", pack=packs.find(actions.station.archive, name)))


@routes.post("/api/unpack")
def unpack(actions: TheActions, form: forms.NameForm) -> Reply:
    station = actions.station
    return Reply(packs.take_apart(station.archive, form.name, operator=station.operator))
