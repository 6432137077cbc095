"""What the page sends, and how its routes answer."""

from __future__ import annotations

import json
from typing import Annotated, Any

from fastapi import Depends, Request
from fastapi.responses import JSONResponse
from pydantic import BaseModel, BeforeValidator, ConfigDict

from protocols.userfiles.usertext import typed_number
from station.traces.samples import Kind
from station.web.actions import Actions


class Reply(JSONResponse):
    """JSON in ASCII, which can carry any text that a user or a file name holds."""

    def render(self, content: Any) -> bytes:
        return json.dumps(content, separators=(",", ":")).encode()


async def _actions(request: Request) -> Actions:
    actions: Actions = request.app.state.actions
    return actions


TheActions = Annotated[Actions, Depends(_actions)]


def _figure(typed: object) -> object:
    return typed_number(typed) if isinstance(typed, str) else typed


Figure = Annotated[float, BeforeValidator(_figure)]


class Form(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class StartForm(Form):
    serial: str
    kind: Kind
    channel: str
    against: str | None = None
    sim_age: str | None = None
    lot: str | None = None
    cycles: int | None = None
    note: str | None = None


class ResumeForm(Form):
    sim_age: str | None = None


class SwitchForm(Form):
    on: bool


class ScriptForm(Form):
    name: str
    resume: bool = False
    sim_age: str | None = None


class AnswerForm(Form):
    question: str
    text: str


class ChannelsForm(Form):
    channels: list[str]


class NameForm(Form):
    name: str


class SheetForm(Form):
    name: str
    nominal_capacity_ah: Figure | None = None
    min_voltage_v: Figure | None = None
    max_voltage_v: Figure | None = None
    max_charge_a: Figure | None = None
    max_discharge_a: Figure | None = None


class TrayForm(Form):
    """The cell type is one that the form offered, or a `datasheet` of the chemistry `like`.

    `leave_at` is in percent. `confirmed` is the operator's word that queried figures are right.
    """

    name: str
    bins: dict[str, Figure]
    cell_type: str | None = None
    like: str | None = None
    datasheet: SheetForm | None = None
    leave_at: Figure | None = None
    more: dict[str, Figure] = {}
    max_minutes: Figure | None = None
    confirmed: bool = False


class GradeForm(Form):
    lot: str
    bins: dict[str, Figure]
    more: dict[str, Figure] = {}
    dry_run: bool = False


class PackForm(Form):
    lot: str
    series: int
    parallel: int
    bin_name: str | None = None
    name: str | None = None


class RejectionForm(Form):
    serial: str
    reason: str
    lot: str = ""


class DaysForm(Form):
    days: Figure


class RunForm(Form):
    run_id: str


class WithdrawalForm(RunForm):
    """A `dry_run` only says what would change."""

    reason: str
    dry_run: bool = False


class CorrectionForm(Form):
    """One run, or every run of a serial, belongs to the serial `correct`."""

    correct: str
    reason: str
    run_id: str | None = None
    serial: str | None = None
    dry_run: bool = False


class LotForm(Form):
    serial: str
    lot: str = ""


class CapacityForm(Form):
    serial: str
    capacity_ah: Figure
    note: str = ""
    date: str = ""
    cycles: int | None = None
