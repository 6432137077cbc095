"""The page's routes.

Those that are `async` touch only memory, so Stop and the live view never queue behind the archive.
"""

from __future__ import annotations

import json
import mimetypes
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, FastAPI, Query, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse, Response
from fastapi.staticfiles import StaticFiles
from pydantic import BaseModel, ConfigDict
from starlette.types import ASGIApp

from station.errors import InputError, StationFault
from station.reports.document import as_fragment, search_fragment, style_sheet
from station.reports.subject import find_subject
from station.reports.write import file_name
from station.serials import clean_serial
from station.traces.samples import Kind
from station.web.access import Access, AccessCheck
from station.web.actions import Actions
from station.web.tiles import excitation_points

STATIC = Path(__file__).parent / "static"


class Reply(JSONResponse):
    """JSON in ASCII, which can carry any text that a user or a file name holds."""

    def render(self, content: Any) -> bytes:
        return json.dumps(content, separators=(",", ":")).encode()


class Form(BaseModel):
    model_config = ConfigDict(extra="forbid")


class StartForm(Form):
    serial: str
    kind: Kind
    channel: str
    against: str | None = None
    sim_age: str | None = None


class ScriptForm(Form):
    name: str
    resume: bool = False
    sim_age: str | None = None


class AnswerForm(Form):
    question: str
    text: str


class OperatorForm(Form):
    name: str


async def _desk(request: Request) -> Actions:
    actions: Actions = request.app.state.actions
    return actions


def _subject(
    serial: str | None = None, run_id: str | None = None, session: str | None = None
) -> dict[str, Any]:
    return {"serial": serial, "run_id": run_id, "session": session}


TheDesk = Annotated[Actions, Depends(_desk)]
Subject = Annotated[dict[str, Any], Depends(_subject)]
routes = APIRouter(default_response_class=Reply)


def create_app(actions: Actions, access: Access) -> ASGIApp:
    """The page and its routes, behind the guard."""
    # The Windows registry may say otherwise, and a browser would then refuse the files.
    mimetypes.add_type("text/javascript", ".js")
    mimetypes.add_type("text/css", ".css")
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.state.actions = actions
    app.include_router(routes)
    app.mount("/static", StaticFiles(directory=STATIC))
    for kind in (InputError, StationFault, RequestValidationError):
        app.add_exception_handler(kind, _refuse)
    return AccessCheck(app, access)


async def _refuse(request: Request, error: Exception) -> Reply:
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        return Reply({"error": f"{first['loc'][-1]}: {first['msg']}."}, 400)
    return Reply({"error": str(error)}, 400 if isinstance(error, InputError) else 503)


@routes.get("/")
async def page() -> FileResponse:
    return FileResponse(STATIC / "index.html")


@routes.get("/report.css")
def report_styles() -> Response:
    return Response(style_sheet(), media_type="text/css")


@routes.get("/api/state")
async def state(
    actions: TheDesk,
    run: Annotated[list[str], Query(default_factory=list)],
    seen_s: Annotated[list[float], Query(default_factory=list)],
) -> Reply:
    return Reply(actions.state(dict(zip(run, seen_s, strict=False))))


@routes.post("/api/stop")
async def stop(actions: TheDesk, channel: str | None = None) -> None:
    actions.stop(channel)


@routes.post("/api/answer")
async def answer(actions: TheDesk, form: AnswerForm) -> None:
    actions.answer(form.question, form.text)


@routes.post("/api/operator")
async def operator(actions: TheDesk, form: OperatorForm) -> None:
    actions.station.operator = clean_serial(form.name, "operator's name")


@routes.get("/api/offer")
def offer(actions: TheDesk, serial: str) -> Reply:
    return Reply(actions.offer(serial))


@routes.post("/api/start")
def start(actions: TheDesk, form: StartForm) -> None:
    actions.start(form.serial, form.kind, form.channel, form.against, form.sim_age)


@routes.get("/api/curve")
def curve(actions: TheDesk, run_id: str) -> Reply:
    return Reply(excitation_points(actions.station.archive.trace(run_id)))


@routes.get("/api/scripts")
def scripts(actions: TheDesk) -> Reply:
    return Reply(actions.scripts.names())


@routes.get("/api/script")
def script_plans(actions: TheDesk, name: str) -> Reply:
    return Reply(actions.script_plans(name))


@routes.post("/api/script")
def start_script(actions: TheDesk, form: ScriptForm) -> None:
    actions.start_script(form.name, form.resume, form.sim_age)


@routes.get("/api/search")
def search(actions: TheDesk, text: str = "") -> Reply:
    archive = actions.station.archive
    sessions = [] if text.strip() else archive.sessions.recent(limit=20)
    return Reply(search_fragment(archive.search(text), sessions))


@routes.get("/api/report")
def report_body(actions: TheDesk, subject: Subject) -> Reply:
    found = find_subject(actions.station.archive, **subject, details=subject["session"] is None)
    return Reply(actions.station.compute(as_fragment, found))


@routes.get("/api/download")
def download(
    actions: TheDesk, subject: Subject, suffix: Literal[".html", ".csv", ".json"]
) -> Response:
    name = file_name("".join(filter(None, subject.values())), suffix)
    with TemporaryDirectory() as folder:
        content = actions.station.report(Path(folder, name), **subject).read_bytes()
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(content, headers=headers, media_type="application/octet-stream")
