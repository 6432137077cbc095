"""The application, and the routes that drive the bench.

Those that are `async` touch only memory, so Stop and the live view never queue behind the archive.
"""

from __future__ import annotations

import mimetypes
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, FastAPI, Query, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, Response
from fastapi.staticfiles import StaticFiles
from starlette.types import ASGIApp

from station import errors
from station.errors import FigureError, InputError, StationFault, raise_first
from station.model import CellType
from station.model.datasheet import Datasheet, sheet_of, sheet_slips
from station.reports.document import style_sheet
from station.results.reachable import bin_slips, limit_slips
from station.web import archive_routes, lot_routes, offers, tray
from station.web.access import Access, AccessCheck
from station.web.actions import Actions
from station.web.forms import (
    AnswerForm,
    ChannelsForm,
    NameForm,
    Reply,
    ResumeForm,
    ScriptForm,
    StartForm,
    SwitchForm,
    TheActions,
    TrayForm,
)

STATIC = Path(__file__).parent / "static"
routes = APIRouter(default_response_class=Reply)


def create_app(actions: Actions, access: Access) -> ASGIApp:
    """The page and its routes, behind the access checks."""
    # The Windows registry may say otherwise, and a browser would then refuse the files.
    mimetypes.add_type("text/javascript", ".js")
    mimetypes.add_type("text/css", ".css")
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.state.actions = actions
    app.include_router(routes)
    app.include_router(archive_routes.routes)
    app.include_router(lot_routes.routes)
    app.mount("/static", StaticFiles(directory=STATIC))
    for kind in (InputError, StationFault, RequestValidationError):
        app.add_exception_handler(kind, _refuse)
    return AccessCheck(app, access)


async def _refuse(request: Request, error: Exception) -> Reply:
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        field, cause = str(first["loc"][-1]), first.get("ctx", {}).get("error")
        words = str(cause) if isinstance(cause, InputError) else f"{field}: {first['msg']}."
        error = FigureError(field, words)
    if isinstance(error, FigureError):
        query = isinstance(error, errors.Query)
        return Reply({"error": str(error), "field": error.field, "query": query}, 400)
    return Reply({"error": str(error)}, 400 if isinstance(error, InputError) else 503)


@routes.get("/")
async def page() -> FileResponse:
    return FileResponse(STATIC / "index.html")


@routes.get("/report.css")
def report_styles() -> Response:
    return Response(style_sheet(), media_type="text/css")


@routes.get("/api/state")
async def state(
    actions: TheActions,
    run: Annotated[list[str], Query(default_factory=list)],
    seen_s: Annotated[list[float], Query(default_factory=list)],
) -> Reply:
    return Reply(actions.state(dict(zip(run, seen_s, strict=False))))


@routes.post("/api/stop")
async def stop(actions: TheActions, channel: str | None = None) -> None:
    actions.stop(channel)


@routes.post("/api/answer")
async def answer(actions: TheActions, form: AnswerForm) -> None:
    actions.answer(form.question, form.text)


@routes.post("/api/operator")
def operator(actions: TheActions, form: NameForm) -> None:
    actions.set_operator(form.name)


@routes.post("/api/used-cells")
def used_cells(actions: TheActions, form: SwitchForm) -> None:
    actions.set_used_cells(form.on)


@routes.post("/api/dismiss")
def dismiss(actions: TheActions) -> None:
    actions.dismiss()


@routes.post("/api/made-safe")
def made_safe(actions: TheActions, form: ChannelsForm) -> None:
    actions.made_safe(form.channels)


@routes.get("/api/offer")
def look_up(actions: TheActions, serial: str) -> Reply:
    return Reply(offers.look_up(actions.station, serial))


@routes.get("/api/scan")
def offer(actions: TheActions, serial: str) -> Reply:
    return Reply(offers.offer(actions.station, actions.settings, serial))


@routes.post("/api/start")
def start(actions: TheActions, form: StartForm) -> None:
    actions.start(**form.model_dump())


@routes.post("/api/resume")
def resume(actions: TheActions, form: ResumeForm) -> None:
    actions.resume(form.sim_age)


@routes.get("/api/scripts")
def scripts(actions: TheActions) -> Reply:
    return Reply(actions.scripts.names())


@routes.get("/api/script")
def script_plans(actions: TheActions, name: str) -> Reply:
    return Reply(actions.script_plans(name))


@routes.post("/api/script")
def start_script(actions: TheActions, form: ScriptForm) -> None:
    actions.start_script(form.name, form.resume, form.sim_age)


@routes.get("/api/tray")
def tray_progress(actions: TheActions) -> Reply:
    choices = tray.choices(actions.station, actions.own_cell, actions.own_settings)
    return Reply(choices | {"progress": actions.tray and actions.tray.progress()})


@routes.post("/api/tray")
def open_tray(actions: TheActions, form: TrayForm) -> None:
    actions.open_tray(form.name, **_tray_figures(actions, form))


@routes.post("/api/correct-tray")
def correct_tray(actions: TheActions, form: TrayForm) -> None:
    actions.correct_tray(**_tray_figures(actions, form, actions.require_tray().cell))


def _tray_figures(
    actions: Actions, form: TrayForm, before: CellType | None = None
) -> dict[str, Any]:
    known = tray.known_cell_types(actions.station, actions.own_cell)
    if form.datasheet is not None:
        sheet = Datasheet(**form.datasheet.model_dump())
        cell = tray.cell_from_datasheet(sheet, form.like, known.values(), before)
    elif form.cell_type in known:
        cell = known[form.cell_type]
    else:
        raise InputError("Choose a cell type, or fill in its data sheet.")
    slips = [*sheet_slips(sheet_of(cell)), *bin_slips(form.bins)]
    raise_first(slips, confirmed=True)
    limits = tray.limits_from(form.bins, actions.own_settings.limits, form.more)
    slips += limit_slips(limits, cell.nominal_capacity_ah)
    raise_first({str(each): each for each in slips}.values(), confirmed=form.confirmed)
    more = {} if form.leave_at is None else {"leave_at": tray.leave_at_from(form.leave_at)}
    return {
        "cell": cell,
        "limits": limits,
        "max_time": tray.max_time_from(form.max_minutes),
        **more,
    }


@routes.post("/api/reopen-tray")
def reopen_tray(actions: TheActions, form: NameForm) -> None:
    actions.reopen_tray(form.name)


@routes.post("/api/close-tray")
def close_tray(actions: TheActions) -> None:
    actions.close_tray()


@routes.post("/api/learn")
async def learn(actions: TheActions) -> None:
    actions.require_tray().learn()


@routes.get("/api/learning.png")
async def learning_plot(actions: TheActions) -> Response:
    return Response(actions.require_tray().plot(), media_type="image/png")
