"""Help in plain text, in sections, for any terminal.

Typer's own help gives Python's types, as in `--json <bool>`, and its boxes cut long examples short.
"""

from __future__ import annotations

import re
from collections import defaultdict
from typing import Any

from typer.core import TyperCommand, TyperGroup

_TYPES = {"int": "N", "float": "NUMBER", "path": "FILE", "str": "TEXT"}
_TYPE = re.compile(r"<(?:list\[)?([^<>\]]+)\]?>(\.\.\.)?")

Sections = defaultdict[str, list[tuple[str, str]]]


class Command(TyperCommand):
    """A command whose options are listed under their `rich_help_panel`."""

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
