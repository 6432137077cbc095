"""What a program can rely on: public names, their arguments, commands, flags and the page's routes.

`python tests/released/surface.py` pins the present surface in `surface.json`, for a release.
"""

import dataclasses
import enum
import inspect
import json
from importlib import import_module
from pathlib import Path

import typer
from fastapi import FastAPI

from station import cli
from station.web import app, archive_routes

PINNED = Path(__file__).with_name("surface.json")
PUBLIC = {
    "station": None,
    "station.testing": ["simulated_station"],
    "drivers": None,
    "drivers.conformance": ["CHECKS", "ConformanceError", "Subject", "check_meter"],
    "protocols": None,
    "sim_backend": None,
    "sim_backend.emulators": None,
}
# The manual calls these private, but they were released with an `__all__`. Their names stay.
IMPORTABLE = "archive bench calibration errors estimation files model reports runner scripting"


def arguments(function):
    """The parameters in order: `name`, `name=` with a default, and `*name` if keyword-only."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        "*" * (each.kind is each.KEYWORD_ONLY) + each.name + "=" * (each.default is not each.empty)
        for each in parameters
        if each.name != "self"
        and not each.name.startswith("_")
        and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    ]


def members(cls):
    """The public attributes that this project's classes give `cls`."""
    ours = [c for c in cls.__mro__ if c.__module__.split(".")[0] in PUBLIC]
    found = {name for c in ours for name in (*vars(c), *vars(c).get("__annotations__", ()))}
    if dataclasses.is_dataclass(cls):
        found |= {field.name for field in dataclasses.fields(cls)}
    return sorted(name for name in found if not name.startswith(("_", "model_")))


def names():
    """Each dotted name, with its arguments if it can be called."""
    found = {}
    for module_name, listed in PUBLIC.items():
        module = import_module(module_name)
        for name in listed or module.__all__:
            value, path = getattr(module, name), f"{module_name}.{name}"
            plain = inspect.isclass(value) and issubclass(value, enum.Enum)
            found[path] = arguments(value) if callable(value) and not plain else []
            for member in members(value) if inspect.isclass(value) else ():
                method = getattr(value, member, None)
                found[f"{path}.{member}"] = arguments(method) if inspect.isroutine(method) else []
    for package in IMPORTABLE.split():
        for name in import_module(f"station.{package}").__all__:
            found[f"station.{package}.{name}"] = []
    return found


def commands(command=None, path="station"):
    """Each command's arguments, spelled as `arguments` does. Options count as keyword-only."""
    command = command or typer.main.get_command(cli._application(None))
    found = {path: []}
    for each in command.params:
        optional = "" if each.required else "="
        if each.param_type_name == "argument":
            place = sum(not name.startswith("*") for name in found[path])
            found[path].append(f"ARGUMENT{place}{optional}")
        else:
            found[path] += [f"*{flag}{optional}" for flag in (*each.opts, *each.secondary_opts)]
    for name, child in getattr(command, "commands", {}).items():
        found |= commands(child, f"{path} {name}")
    return found


def routes():
    """Each route of the page, with its query's and its form's fields as keyword-only arguments."""
    api, found = FastAPI(), {}
    for module in (app, archive_routes):
        api.include_router(module.routes)
    described = api.openapi()
    for path, methods in described["paths"].items():
        for method, about in methods.items():
            fields = {each["name"]: each["required"] for each in about.get("parameters", ())}
            if body := about.get("requestBody"):
                name = body["content"]["application/json"]["schema"]["$ref"].rpartition("/")[2]
                form = described["components"]["schemas"][name]
                fields |= {each: each in form.get("required", ()) for each in form["properties"]}
            found[f"{method.upper()} {path}"] = [
                f"*{name}{'' if required else '='}" for name, required in fields.items()
            ]
    return found


def surface():
    return names() | commands() | routes()


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(found)}" for name, found in sorted(surface().items()))
    PINNED.write_text("{\n" + ",\n".join(rows) + "\n}\n", encoding="utf-8")
