"""Help in plain text, in sections, for any terminal.

Typer's own help gives Python's types, as in `--json <bool>`, and its boxes cut long examples short.
"""

from __future__ import annotations

import inspect
import re
from collections import defaultdict
from typing import Any, get_args

from typer.core import TyperCommand, TyperGroup

_TYPES = {"int": "N", "float": "NUMBER", "path": "FILE", "str": "TEXT"}
_TYPE = re.compile(r"<(?:list\[)?([^<>\]]+)\]?>(\.\.\.)?")

Sections = defaultdict[str, list[tuple[str, str]]]


class Command(TyperCommand):
    """A command whose options are listed under their `rich_help_panel`.

    Each of its figures may be typed with a decimal comma.
    """

    def make_parser(self, ctx: Any) -> Any:
        parser: Any = super().make_parser(ctx)
        parse = parser.parse_args

        def parse_figures(args: list[str]) -> Any:
            values, *rest = parse(args=args)
            for param in self.params:
                typed = values.get(param.name)
                if isinstance(typed, str) and "," in typed and _is_figure(self, param):
                    values[param.name] = _figure(param, typed)
            return values, *rest

        parser.parse_args = parse_figures
        return parser

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [param for param in self.params if param.param_type_name == "argument"]
        names = [_name(each) if each.required else f"[{_name(each)}]" for each in arguments]
        return ["[OPTIONS]", *names]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        _write(_parameters(self, ctx), formatter)


class Group(TyperGroup):
    """Commands listed under their `rich_help_panel`, each with its whole first paragraph."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: Sections = defaultdict(list)
        width = max(map(len, self.commands))
        for name, command in self.commands.items():
            summary = " ".join((command.help or "").partition("\n\n")[0].split())
            sections[_heading(command, "Commands")].append((name.ljust(width), summary))
        _write(sections | _parameters(self, ctx), formatter)


def _is_figure(command: Any, param: Any) -> bool:
    def holds_float(kind: object) -> bool:
        return kind is float or any(map(holds_float, get_args(kind)))

    declared = inspect.signature(command.callback, eval_str=True).parameters
    return holds_float(declared[param.name].annotation)


def _figure(param: Any, typed: str) -> float:
    from protocols.errors import InputError
    from protocols.userfiles.usertext import typed_number

    try:
        return typed_number(typed)
    except InputError as error:
        name = _name(param) if param.param_type_name == "argument" else param.opts[0]
        raise InputError(f"{name}: {error}") from None


def _parameters(command: TyperCommand | TyperGroup, ctx: Any) -> Sections:
    sections: Sections = defaultdict(list, Arguments=[], Options=[])
    for param in command.get_params(ctx):
        if (record := param.get_help_record(ctx)) is None:
            continue
        if param.param_type_name != "argument":
            sections[_heading(param, "Options")].append((_TYPE.sub(_word, record[0]), record[1]))
        elif text := record[1].removesuffix("[required]").strip():
            sections["Arguments"].append((_name(param), text))
    return sections


def _write(sections: Sections, formatter: Any) -> None:
    for heading, rows in sections.items():
        if rows:
            with formatter.section(heading):
                formatter.write_dl(rows)


def _heading(item: object, default: str) -> str:
    panel = getattr(item, "rich_help_panel", None)
    return panel if isinstance(panel, str) else default


def _name(argument: Any) -> str:
    name: str = (argument.metavar or argument.name.upper()).strip("[].")
    return name if argument.nargs == 1 else f"{name}..."


def _word(match: re.Match[str]) -> str:
    """A word for the value of an option that has no metavar. Choices stay as they are."""
    return _TYPES.get(match[1].removesuffix(" range"), match[1])
