"""The options of every command that reads a log."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_type_hints

import typer

if TYPE_CHECKING:
    from station.files.logs.options import ReadOptions
    from station.model import CellType
    from station.traces.trace import Trace

_WHICH = "Which part of the log"
_HOW = "Where the file does not say"
# Field of ReadOptions -> type, placeholder, help, heading in the help.
_OPTIONS: dict[str, tuple[type, str | None, str, str]] = {
    "excitation": (int, "NUMBER", "Which charge from empty, in a log that has several.", _WHICH),
    "whole": (bool, None, "Use the log as it is, without looking for charges in it.", _WHICH),
    "seconds": (float, "SECONDS", "Use only this much of the excitation.", _WHICH),
    "sheet": (str, "NAME", "The sheet of a workbook, or the variable of a MATLAB file.", _WHICH),
    "only": (str, "HEADING=VALUE", "Only these rows, in a log of several cells.", _WHICH),
    "time_column": (str, "HEADING", "The column of total test time.", _HOW),
    "current_column": (str, "HEADING", "The column of current.", _HOW),
    "voltage_column": (str, "HEADING", "The column of cell voltage.", _HOW),
    "temperature_column": (str, "HEADING", "The column of cell temperature, or none.", _HOW),
    "time_unit": (str, "UNIT", "ms, s, min, h or d.", _HOW),
    "current_unit": (str, "UNIT", "uA, mA or A.", _HOW),
    "voltage_unit": (str, "UNIT", "uV, mV or V.", _HOW),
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

ReferenceOptions = Annotated[
    list[str] | None,
    typer.Option(
        "--reference-option",
        metavar="NAME=VALUE",
        help="One of these options for the references alone, such as time-unit=h. Repeat it.",
        rich_help_panel=_HOW,
    ),
]
AgedOptions = Annotated[
    list[str] | None,
    typer.Option(
        "--test-option",
        metavar="NAME=VALUE",
        help="One of these options for the tests alone, such as seconds=600. Repeat it.",
        rich_help_panel=_HOW,
    ),
]


class LogReader:
    """Reads the references and tests of one command, each kind with its own options."""

    def __init__(
        self,
        read: ReadOptions,
        cell: CellType,
        reference_excitation: int | None,
        reference_options: list[str] | None,
        test_options: list[str] | None,
    ) -> None:
        from station.files.logs.traces import read_log

        whole = read.whole and not reference_excitation
        as_new = replace(read, excitation=reference_excitation, whole=whole)
        self._options = {
            "reference": _changed(as_new, reference_options, "--reference-option"),
            "test": _changed(read, test_options, "--test-option"),
        }
        self._cell = cell
        self._read_log = functools.lru_cache(maxsize=1)(read_log)  # one log may hold both
        self.simulated: set[Path] = set()

    def reference(self, path: Path) -> Trace:
        """A reference's excitation, with its history."""
        return self._excitation(path, "reference", "--reference-excitation")

    def test(self, path: Path) -> Trace:
        """A test's excitation, with its history."""
        return self._excitation(path, "test", "--excitation")

    def _excitation(self, path: Path, kind: str, flag: str) -> Trace:
        from station.errors import InputError

        options = self._options[kind]
        try:
            log = self._read_log(path, replace(options, excitation=None, whole=False, seconds=None))
        except InputError as error:
            if not (advised := re.search(r" --([a-z-]+)", str(error))):
                raise
            raise InputError(
                f"{error} For the {kind}s alone, write --{kind}-option {advised[1]}=VALUE."
            ) from None
        if log.simulated:
            self.simulated.add(path)
        return log.excitation(options, self._cell, flag)


def _changed(options: ReadOptions, settings: list[str] | None, flag: str) -> ReadOptions:
    """The options with each NAME=VALUE applied. An empty value takes an option back."""
    from protocols.errors import InputError, suggestion
    from protocols.userfiles.usertext import typed_number

    names = [field.replace("_", "-") for field in _OPTIONS]
    changes: dict[str, Any] = {}
    for setting in settings or ():
        typed, equals, text = setting.partition("=")
        if (name := typed.strip("- ").replace("_", "-")) not in names:
            near = suggestion(name, names) or f" The options are {', '.join(names)}."
            raise InputError(f"{flag} has no option {name!r}.{near}")
        kind, metavar, _, _ = _OPTIONS[field := name.replace("-", "_")]
        if kind is bool and not text:
            changes[field] = not equals
        elif kind is bool or not equals:
            raise InputError(f"Write {flag} {name}{f'={metavar}' if metavar else ''}.")
        else:
            try:
                read = typed_number if kind is float else kind
                changes[field] = read(text) if text else None
            except ValueError:
                raise InputError(f"{flag} {name} must be a number, not {text!r}.") from None
    if changes.get("excitation"):
        changes.setdefault("whole", False)
    return replace(options, **changes)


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
        from station.files.logs.options import ReadOptions

        read = ReadOptions(**{name: arguments.pop(name) for name in _OPTIONS})
        command(**arguments, read=read)

    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
