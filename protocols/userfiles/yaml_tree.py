"""YAML as a tree of typed text with line numbers, built within limits.

The tree is built here from the parser's events, because libyaml's own composer recurses without
limit, and neither it nor PyYAML's notices a repeated key or counts what aliases expand to.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import yaml

from protocols.errors import InputError
from protocols.userfiles.usertext import UserText, shown

MAX_DEPTH = 32
MAX_VALUES = 200_000
MAX_CHARACTERS = 8_000_000

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_TAGS = {None, "!", *(f"tag:yaml.org,2002:{n}" for n in ("str", "int", "float", "map", "seq"))}
_NULLS = {"", "~", "null", "Null", "NULL"}


@dataclass(slots=True)
class Node:
    """A value. Its line is that of its key, where it has one. `null`: YAML would call it null."""

    value: str | list[Node] | dict[str, Node]
    line: int
    null: bool = False


def parse_tree(source: UserText) -> Node:
    """The one document in `source`."""
    try:
        return _Builder(source).document()
    except yaml.reader.ReaderError as error:
        character = chr(error.character) if isinstance(error.character, int) else error.character
        line = source.text.count("\n", 0, max(source.text.find(character), 0)) + 1
        raise InputError(
            f"{source.name}, line {line}: not valid YAML: it holds the control character "
            f"{character!r}. Remove it, or check that this is the right file."
        ) from None
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(source, error) from None


def _syntax_error(source: UserText, error: yaml.MarkedYAMLError) -> InputError:
    lines = source.text.split("\n")
    at = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    context = error.context_mark.line if error.context_mark else at
    if "nesting" in str(error.problem):  # newer libyaml looks far enough ahead to object first
        fix = f"Keep within the limit of {MAX_DEPTH} levels."
    elif "\t" in lines[at]:
        fix = "Indent with spaces, not tabs."
    elif lines[at].startswith("```"):
        fix = "Remove the ``` lines."
    elif "escape" in str(error.problem) or "hex" in str(error.problem):
        fix = "Put text that has backslashes in single quotes."
    else:
        fix = "Check the indentation and brackets, and put text that has ': ' in quotes."
    began = f" ({error.context} from line {context + 1})" if context < at else ""
    return InputError(
        f"{source.name}, line {at + 1}: not valid YAML: {error.problem}{began}. {fix}"
    )


def _touch(left: Any, right: Any) -> bool:
    """Whether two events are the halves of something like 0,5 inside brackets."""
    return (
        all(isinstance(e, yaml.ScalarEvent) and not e.style for e in (left, right))
        and right.start_mark.index == left.end_mark.index + 1
        and re.fullmatch(r"[-+]?\d+,\d+(e[-+]?\d+)?", f"{left.value},{right.value}", re.I)
        is not None
    )


class _Builder:
    def __init__(self, source: UserText) -> None:
        self._source = source
        self._events: Iterator[Any] = yaml.parse(source.text, Loader=_LOADER)
        self._anchors: dict[str, tuple[Node, int, int, int]] = {}
        self._values = self._characters = self._deepest = 0

    def document(self) -> Node:
        roots = [
            root
            for event in self._events
            if isinstance(event, yaml.NodeEvent) and (root := self._node(event, 1)).value != ""
        ]
        if not roots:
            raise InputError(f"{self._source.name} is empty. Check that it is the right file.")
        if len(roots) > 1:
            raise self._error(roots[1].line, "a second document starts here. Remove the '---'.")
        return roots[0]

    def _error(self, line: int, message: str) -> InputError:
        return InputError(f"{self._source.name}, line {line}: {message}")

    def _count(self, line: int, values: int, characters: int, depth: int) -> None:
        self._values += values
        self._characters += characters
        self._deepest = max(self._deepest, depth)
        if depth > MAX_DEPTH:
            raise self._error(line, f"nested over the limit of {MAX_DEPTH} levels. Flatten it.")
        if self._values > MAX_VALUES or self._characters > MAX_CHARACTERS:
            raise self._error(
                line,
                f"over the limit of {MAX_VALUES:,} values or {MAX_CHARACTERS:,} characters, "
                "counting each use of an alias in full. Split the file.",
            )

    def _node(self, event: Any, depth: int) -> Node:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(
                    line, f"the alias *{event.anchor} names no finished anchor. Quote it if text."
                )
            node, values, characters, height = self._anchors[str(event.anchor)]
            self._count(line, values, characters, depth + height)
            return Node(node.value, line, node.null)
        if event.tag not in _TAGS:
            raise self._error(line, f"the tag {shown(event.tag)} is not supported. Remove it.")
        values, characters, deepest = self._values, self._characters, self._deepest
        self._deepest = depth
        self._count(line, 1, len(getattr(event, "value", "")), depth)
        if isinstance(event, yaml.ScalarEvent):
            null = event.value in _NULLS and not event.style and event.tag is None
            node = Node(self._source.check(event.value, line), line, null)
        elif isinstance(event, yaml.SequenceStartEvent):
            node = Node(self._sequence(depth, bool(event.flow_style)), line)
        else:
            node = Node(self._mapping(depth), line)
        if event.anchor:
            size = self._values - values, self._characters - characters, self._deepest - depth
            self._anchors[event.anchor] = (node, *size)
        self._deepest = max(deepest, self._deepest)
        return node

    def _children(self, depth: int) -> list[tuple[Any, Node]]:
        children = []
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            children.append((event, self._node(event, depth + 1)))
        return children

    def _sequence(self, depth: int, flow: bool) -> list[Node]:
        children = self._children(depth)
        pairs = [(a, b) for (a, _), (b, _) in pairwise(children)] if flow else []
        gaps = {b.start_mark.index - a.end_mark.index for a, b in pairs if _same_line(a, b)}
        if 1 in gaps and len(gaps) > 1:
            for a, b in pairs:
                if _touch(a, b):
                    raise self._error(
                        a.start_mark.line + 1,
                        f"{a.value},{b.value} may be one number or two. "
                        "Write a decimal point, or a space after the comma.",
                    )
        return [node for _, node in children]

    def _mapping(self, depth: int) -> dict[str, Node]:
        children = self._children(depth)
        own: dict[str, Node] = {}
        merges: list[dict[str, Node]] = []
        last: tuple[Any, Node] | None = None
        for (key_event, key), (event, node) in zip(children[::2], children[1::2], strict=True):
            if not isinstance(key.value, str):
                raise self._error(key.line, "a key must be text. Quote a value that starts with {.")
            if last and node.value == "" and _touch(last[0], key_event):
                last[1].value = f"{last[0].value},{key.value}"  # {c_rate: 0,5}
            elif key.value == "<<" and not getattr(key_event, "style", None):
                merges += self._merged(node)
            elif key.value in own:
                raise self._error(
                    key.line,
                    f"{shown(key.value)} is given twice, first on line {own[key.value].line}. "
                    "Remove one, or start a new list item with '- '.",
                )
            else:
                node.line = key.line
                own[key.value] = node
            last = event, node
        return {key: node for part in [*reversed(merges), own] for key, node in part.items()}

    def _merged(self, node: Node) -> Iterator[dict[str, Node]]:
        for part in node.value if isinstance(node.value, list) else [node]:
            if not isinstance(part.value, dict):
                raise self._error(node.line, "'<<' must be given an alias of keys and values.")
            yield part.value


def _same_line(left: Any, right: Any) -> bool:
    return bool(left.end_mark.line == right.start_mark.line)
