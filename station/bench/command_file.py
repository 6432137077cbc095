"""The format of the file that gives the `generic-scpi` driver a source's commands."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import AfterValidator, Field, PositiveFloat

from protocols.userfiles.userfile import UserModel


def _one_line(text: str) -> str:
    if not (text.strip() and text.isascii() and text.isprintable() and len(text) <= 200):
        raise ValueError("write one line of plain ASCII, at most 200 characters long")
    return text.strip()


def _command(text: str) -> str:
    if "?" in text:
        raise ValueError("this is a command, and a query in it would leave a reply unread")
    return text


def _query(text: str) -> str:
    if text.count("?") != 1:
        raise ValueError("this must be one query, with one question mark")
    return text


def _template(text: str) -> str:
    if text.count("{value}") != 1:
        raise ValueError("put {value} where the number goes, and the command in quotes")
    return text


Line = Annotated[str, AfterValidator(_one_line)]
Command = Annotated[Line, AfterValidator(_command)]
Query = Annotated[Line, AfterValidator(_query)]


class Fixed(UserModel):
    """A setting that is made once, and read back before every switching on."""

    set: Command
    query: Query
    expect: Line


class Level(UserModel):
    """A number that the station sets. The reply may differ from it by `resolution`."""

    set: Annotated[Command, AfterValidator(_template)]
    query: Query
    resolution: float = Field(default=0.001, ge=0, le=0.05)


class CommandFile(UserModel):
    """A source with a voltage setpoint and current limits that can both charge and discharge."""

    model: Line
    max_charge_a: PositiveFloat
    max_discharge_a: PositiveFloat
    max_voltage_v: PositiveFloat
    least_current_a: float = Field(default=0.0, ge=0, le=0.01)
    reading_time_s: float = Field(default=0.1, ge=0, le=5)
    pause_s: float = Field(default=0.0, ge=0, le=1)
    line_end: Literal["lf", "cr", "crlf"] = "lf"
    high_impedance_off: Fixed | Literal["built-in"]
    setup: tuple[Fixed, ...] = Field(default=(), max_length=100)
    four_wire: Fixed | Literal["built-in"]
    voltage: Level
    current_limit: Level
    discharge_limit: Level | None = None
    output_on: Command = "OUTP ON"
    output_off: Command = "OUTP OFF"
    output_query: Query = "OUTP?"
    measure_voltage: Query = "MEAS:VOLT?"
    measure_current: Query = "MEAS:CURR?"
    discharge_reads_positive: bool = False
    error_query: Query | None = "SYST:ERR?"
