"""Reading the text and YAML files that users write."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from protocols.errors import InputError, suggestion
from protocols.userfiles.usertext import (
    UserText,
    plain_digits,
    read_user_text,
    reads_two_ways,
    shown,
)
from protocols.userfiles.yaml_tree import Node, parse_tree

Keys = tuple[str | int, ...]
ModelT = TypeVar("ModelT", bound=BaseModel)

_NOT_A_NUMBER = ("float_parsing", "int_parsing")
_EXPECTED = {
    "float": "a number, with no unit",
    "int": "a whole number",
    "bool": "true or false",
    "string": "text (put it in quotes)",
    "list": "a list",
    "tuple": "a list",
    "dict": "keys and values, as 'key: value'",
    "model": "keys and values, as 'key: value'",
}


class UserModel(BaseModel):
    """Base of every file model: immutable, with no unknown keys and no NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class YamlFile:
    """A parsed YAML file that knows the line of each key."""

    def __init__(self, source: UserText) -> None:
        self.name = source.name
        self._root = parse_tree(source)

    @property
    def data(self) -> Any:
        """Dicts and lists, with every scalar as the text that was typed."""
        return _data(self._root, {})

    def line(self, *keys: str | int) -> int:
        """The line of a key or list item, or of the nearest one around it that is in the file."""
        return self._find(keys)[0].line

    def error(self, keys: Sequence[str | int], message: str) -> InputError:
        """A refusal that names the file and the line of `keys`."""
        return InputError(f"{self.name}, line {self.line(*keys)}: {message}")

    def validate(self, model: type[ModelT]) -> ModelT:
        """The file as a model. Scalars reach it as the text that was typed, with two exceptions.

        A null or empty value is None where the model takes None. A number with a decimal comma
        gets a point where the model wants a number.
        """
        nulls = [node for node in _scalars(self._root) if node.null]
        changed: dict[int, str | None] = {id(node): None for node in nulls}
        while True:
            try:
                return model.model_validate(_data(self._root, changed))
            except ValidationError as error:
                problems = error.errors(include_url=False)
            if not sum(self._mend(problem, changed) for problem in problems):
                break
        if spelt := {id(node) for node in nulls if node.value}:
            with suppress(ValidationError):  # the model may have missed a serial spelt "null"
                kept = {key: value for key, value in changed.items() if key not in spelt}
                return model.model_validate(_data(self._root, kept))
        worst = min(problems, key=self._rank)
        raise self.error(worst["loc"], self._describe(worst, model))

    def _find(self, keys: Sequence[str | int]) -> tuple[Node, Keys]:
        """Follow the keys that exist: pydantic's locations also hold the names of union members."""
        node, found = self._root, []
        for key in keys:
            if isinstance(node.value, dict) and key in node.value:
                node = node.value[str(key)]
            elif isinstance(node.value, list) and key in range(len(node.value)):
                node = node.value[int(key)]
            else:
                continue
            found.append(key)
        return node, tuple(found)

    def _mend(self, problem: Mapping[str, Any], changed: dict[int, str | None]) -> bool:
        node, _ = self._find(problem["loc"])
        if id(node) in changed:
            if changed[id(node)] is None:
                del changed[id(node)]
                return True
        elif problem["type"] in _NOT_A_NUMBER and isinstance(node.value, str):
            number = plain_digits(node.value)
            if re.fullmatch(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?", number) and not (
                "," in number and reads_two_ways(number)
            ):
                changed[id(node)] = number.replace(",", ".")
                return True
        return False

    def _rank(self, problem: Mapping[str, Any]) -> tuple[bool, int]:
        """A misspelt key explains a missing one, and a bad item explains a list too short."""
        return problem["type"] != "extra_forbidden", -len(self._find(problem["loc"])[1])

    def _describe(self, problem: Mapping[str, Any], model: type[BaseModel]) -> str:
        kind, location = problem["type"], problem["loc"]
        node, keys = self._find(location)
        if kind == "extra_forbidden":
            known = _field_names(model, location[:-1])
            near = suggestion(str(location[-1]), known)
            listed = f" The keys here are: {', '.join(known)}." if known else ""
            return f"unknown key {shown(location[-1])}.{near or listed}"
        place = "".join(f"[{k + 1}]" if isinstance(k, int) else f".{k}" for k in keys).lstrip(".")
        if kind == "missing":
            return f"{place or 'the file'} needs {location[-1]!r}. Add it."
        if node.value == "" and not kind.endswith("_error"):
            return f"{place} has no value. Give one, or remove the line."
        return f"{place}{': ' if place else ''}{_complaint(problem, node)}"


def _complaint(problem: Mapping[str, Any], node: Node) -> str:
    kind, typed = problem["type"], node.value
    found = shown(typed) if isinstance(typed, str) else None
    if kind in _NOT_A_NUMBER and isinstance(typed, str) and reads_two_ways(typed) and "," in typed:
        return f"{found} may mean {typed.replace(',', '.')} or {typed.replace(',', '')}. Write one."
    if kind.endswith(("_type", "_parsing")) and (expected := _EXPECTED.get(kind.split("_")[0])):
        other = "a list" if isinstance(typed, list) else "keys and values"
        return f"expected {expected}, not {found or other}."
    message = re.sub(r"^(Value error, |Assertion failed, )", "", problem["msg"])
    if kind.endswith("_error") and kind != "literal_error":
        return message if message.endswith((".", "?")) else f"{message}."
    message = re.sub(r"^(Input|String|Tuple|List|Dictionary) | after validation", "", message)
    near = suggestion(str(typed), re.findall("'([^']*)'", message)) if found else ""
    return f"{message}, not {found}.{near}" if found else f"{message}."


def _data(node: Node, changed: Mapping[int, str | None]) -> Any:
    if isinstance(node.value, dict):
        return {key: _data(child, changed) for key, child in node.value.items()}
    if isinstance(node.value, list):
        return [_data(child, changed) for child in node.value]
    return changed.get(id(node), node.value)


def _scalars(node: Node) -> Iterator[Node]:
    if isinstance(node.value, str):
        yield node
    else:
        for child in node.value.values() if isinstance(node.value, dict) else node.value:
            yield from _scalars(child)


def _models(annotation: Any) -> list[type[BaseModel]]:
    """The models in an annotation, through unions and containers."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for argument in get_args(annotation) for model in _models(argument)]


def _field_names(model: type[BaseModel], location: Keys) -> list[str]:
    """The keys that the model at `location` takes."""
    models = [model]
    for key in location:
        fields = [f for m in models for n, f in m.model_fields.items() if key == (f.alias or n)]
        models = [inner for field in fields for inner in _models(field.annotation)] or models
    return list(dict.fromkeys(f.alias or n for m in models for n, f in m.model_fields.items()))


def read_yaml(path: Path) -> YamlFile:
    """A YAML file, parsed but not yet validated."""
    return YamlFile(read_user_text(path))


def load_yaml(path: Path, model: type[ModelT]) -> ModelT:
    """A YAML file as a validated model. Scalars reach the model as the text that was typed."""
    return read_yaml(path).validate(model)
