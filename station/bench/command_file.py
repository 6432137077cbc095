"""The format of the files that give a source's, a supply's or a load's commands."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, PositiveFloat, model_validator

from drivers.registry import Kind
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
Bit = Annotated[int, Field(ge=0, le=31)]


class Fixed(UserModel):
    """A setting that is made once, and read back before every switching on.

    With `bit`, the reply is a hexadecimal status. With `without`, the unit may lack the setting.
    With a `set` of null it is only checked. `advice` is shown if it is not in force.
    """

    set: Command | None
    query: Query
    expect: Line
    bit: Bit | None = None
    without: Line | None = None
    advice: Line | None = None

    @model_validator(mode="after")
    def _a_bit_is_on_or_off(self) -> Self:
        if self.bit is not None and self.expect.upper() not in ("ON", "OFF", "0", "1"):
            raise ValueError("with `bit`, `expect` must be ON or OFF")
        if self.set is None and self.without is not None:
            raise ValueError("`without` is for a setting that is made, so give its `set`")
        return self


class Level(UserModel):
    """A number that the station sets. The reply may differ from it by `resolution`."""

    set: Annotated[Command, AfterValidator(_template)]
    query: Query
    resolution: float = Field(default=0.001, ge=0, le=0.05)


class Trip(Level):
    """The voltage at which an output switches itself off.

    `enable` is sent before a run, and `disable` if the unit turns out not to work that way.
    """

    enable: tuple[Command, ...] = Field(default=(), max_length=20)
    disable: tuple[Command, ...] = Field(default=(), max_length=20)


class Commands(UserModel):
    """What every command file has."""

    model: Line
    max_voltage_v: PositiveFloat
    reading_time_s: float = Field(default=0.1, ge=0, le=5)
    pause_s: float = Field(default=0.0, ge=0, le=1)
    line_end: Literal["lf", "cr", "crlf"] = "lf"
    setup: tuple[Fixed, ...] = Field(default=(), max_length=100)
    four_wire: Fixed | Literal["built-in"]
    output_on: Command = "OUTP ON"
    output_off: Command = "OUTP OFF"
    output_query: Query = "OUTP?"
    output_bit: Bit | None = None
    measure_voltage: Query = "MEAS:VOLT?"
    measure_current: Query = "MEAS:CURR?"
    error_query: Query | None = "SYST:ERR?"


class CommandFile(Commands):
    """A source with a voltage setpoint and current limits that can both charge and discharge."""

    max_charge_a: PositiveFloat
    max_discharge_a: PositiveFloat
    least_current_a: float = Field(default=0.0, ge=0, le=1)
    high_impedance_off: Fixed | Literal["built-in"]
    voltage: Level
    current_limit: Level
    discharge_limit: Level | None = None
    discharge_reads_positive: bool = False
    trip: Trip | None = None


class _UnitFile(Commands):
    max_current_a: PositiveFloat
    max_current_query: Query | None = None
    settle_s: float = Field(default=0.2, ge=0, le=1)
    current: Level


class SupplyFile(_UnitFile):
    """A supply, which charges up to its `voltage` within its `current`."""

    voltage: Level
    trip: Trip | None = None


class CurrentRange(UserModel):
    """The command that chooses one of a load's ranges, and any query for its top."""

    up_to_a: PositiveFloat
    query: Query | None = None
    set: Command


class LoadFile(_UnitFile):
    """A load in constant current. `floor` sets the voltage below which it stops sinking."""

    ranges: tuple[CurrentRange, ...] = Field(default=(), max_length=20)
    floor: Level | None


FORMATS: dict[Kind, type[Commands]] = {
    "cyclers": CommandFile,
    "supplies": SupplyFile,
    "loads": LoadFile,
}
