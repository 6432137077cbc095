"""The options of every command that reads a log."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, get_type_hints

import typer

_WHICH = "Which part of the log"
_HOW = "Where the file does not say"
# Field of ReadOptions -> type, placeholder, help, heading in the help.
_OPTIONS: dict[str, tuple[type, str | None, str, str]] = {
    "excitation": (int, "NUMBER", "Which charge from empty, in a log that has several.", _WHICH),
    "whole": (bool, None, "Use the log as it is, without looking for charges in it.", _WHICH),
    "seconds": (float, "SECONDS", "Use only this much of the excitation.", _WHICH),
    "sheet": (str, "NAME", "The sheet of a workbook.", _WHICH),
    "time_column": (str, "HEADING", "The column of total test time.", _HOW),
    "current_column": (str, "HEADING", "The column of current.", _HOW),
    "voltage_column": (str, "HEADING", "The column of cell voltage.", _HOW),
    "temperature_column": (str, "HEADING", "The column of cell temperature, or none.", _HOW),
    "time_unit": (str, "UNIT", "ms, s, min, h or d.", _HOW),
    "current_unit": (str, "UNIT", "uA, mA or A.", _HOW),
    "voltage_unit": (str, "UNIT", "mV or V.", _HOW),
    "sign": (str, "SIGN", "charge-positive or discharge-positive.", _HOW),
    "decimal": (str, "MARK", "point or comma.", _HOW),
    "encoding": (str, "NAME", "The code page, such as cp1251.", _HOW),
}

ReferenceExcitation = Annotated[
    int | None,
    typer.Option(
        "--reference-excitation",
        metavar="NUMBER",
        help="Which charge from empty is the reference, in a log that has several.",
        rich_help_panel=_WHICH,
    ),
]


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Turn a command's parameter `read`, a `ReadOptions`, into one option for each field."""
    hints = get_type_hints(command, localns={"ReadOptions": Any}, include_extras=True)
    parameters = [
        parameter.replace(annotation=hints[name], kind=parameter.KEYWORD_ONLY)
        for name, parameter in inspect.signature(command).parameters.items()
        if name != "read"
    ]
    for name, (kind, metavar, text, panel) in _OPTIONS.items():
        flag = "--" + name.replace("_", "-")
        option = typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel)
        parameters.append(
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=False if kind is bool else None,
                annotation=Annotated[kind if kind is bool else kind | None, option],
            )
        )

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        from station.files.options import ReadOptions

        read = ReadOptions(**{name: arguments.pop(name) for name in _OPTIONS})
        command(**arguments, read=read)

    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
