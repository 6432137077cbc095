"""A recording of `station doctor`: all that was said to the instruments, and all that it found.

It is a wire log between a first line that says what was checked and a line for each finding.
"""

from __future__ import annotations

import json
import platform
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, ValidationError

from drivers import Connection, VirtualClock
from drivers.registry import is_built_in, load_driver
from protocols import Protocol
from station.bench.command_file import FORMATS
from station.bench.doctor import Examination, examine_instruments
from station.bench.file import KINDS
from station.bench.findings import Finding
from station.bench.instruments import Instrument
from station.errors import InputError
from station.files.atomic import write_text
from station.model import CellType

HEADING = "# soh-station recording 1 "
FINDING = "# finding "
MAX_BYTES = 50_000_000
Channels = Mapping[str, Mapping[str, Instrument]]


class _Recorded(BaseModel):
    driver: str
    resource: str
    timeout_s: float = Field(ge=0.05, le=60)
    options: dict[str, Any]


class _Heading(BaseModel):
    made_with: str
    pulse: bool
    channels: dict[str, dict[str, _Recorded]]
    protocol: Protocol
    cell: CellType


def start_recording(path: Path, channels: Channels, asked: Examination) -> Channels:
    """Begin the file, and give the same instruments with their exchanges going into it."""
    if not all(channels.values()):
        raise InputError(
            "The simulator has no instruments to record. Give --bench a bench of some."
        )
    with suppress(OSError):
        if path.is_file() and path.stat().st_size and not _first_line(path).startswith(HEADING):
            raise InputError(f"{path} exists and is not a recording. Give another name.")
    heading = _Heading(
        made_with=f"soh-station {version('soh-station')}, Python {platform.python_version()}, "
        f"{platform.system()}",
        pulse=asked.pulse,
        channels={
            name: {role: _recorded(unit) for role, unit in units.items()}
            for name, units in channels.items()
        },
        protocol=asked.protocol,
        cell=asked.cell,
    )
    write_text(path, f"{HEADING}{heading.model_dump_json()}\n")
    return {
        name: {
            role: replace(unit, connection=replace(unit.connection, wire_log=str(path.absolute())))
            for role, unit in units.items()
        }
        for name, units in channels.items()
    }


def _recorded(unit: Instrument) -> _Recorded:
    """A recording is passed on to others, so it holds no password."""
    options = {key: value for key, value in unit.connection.options.items() if key != "password"}
    return _Recorded(driver=unit.driver, **asdict(replace(unit.connection, options=options)))


def record_findings(path: Path, findings: list[Finding]) -> None:
    """Add a channel's findings to its recording."""
    try:
        with path.open("a", encoding="utf-8") as file:
            file.writelines(f"{FINDING}{json.dumps(asdict(each))}\n" for each in findings)
    except OSError as error:
        raise InputError(f"The recording {path} is incomplete: {error.strerror}.") from None


def replay(path: Path) -> Iterator[tuple[str, list[Finding]]]:
    """Each channel's findings, with the recording in place of its instruments.

    Where a driver no longer says what it said then, that is a problem among the findings.
    """
    try:
        if path.stat().st_size > MAX_BYTES or not (line := _first_line(path)).startswith(HEADING):
            raise InputError(f"{path} is not a recording. Make one with `station doctor --record`.")
        heading = _Heading.model_validate_json(line.removeprefix(HEADING))
        channels = {
            name: {role: _replayed(path, role, unit) for role, unit in units.items()}
            for name, units in heading.channels.items()
        }
    except OSError as error:
        raise InputError(f"Cannot read the recording {path}: {error.strerror}.") from None
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        raise InputError(f"The first line of {path} is damaged: {where} {first['msg']}.") from None
    asked = Examination(heading.cell, heading.protocol, heading.pulse, is_live=False)
    for name, units in channels.items():
        yield name, examine_instruments(name, units, VirtualClock(), asked)


def _first_line(path: Path) -> str:
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return file.readline(MAX_BYTES)


def _replayed(path: Path, role: str, unit: _Recorded) -> Instrument:
    """Another package's driver makes its own connection, and would reach a real instrument."""
    if role not in KINDS or not is_built_in(KINDS[role], unit.driver):
        raise InputError(f"{path} cannot be replayed: {unit.driver!r} is not a built-in {role}.")
    if not getattr(load_driver(KINDS[role], unit.driver), "replays", True):
        raise InputError(
            f"{path} can be read but not replayed: a {unit.driver} keeps its own time."
        )
    options = dict(unit.options)
    if unit.driver == "generic-scpi" or role in ("supply", "load"):
        options["commands"] = (
            FORMATS[KINDS[role]].model_validate(options.get("commands")).model_dump()
        )
    connection = Connection(
        unit.resource, timeout_s=unit.timeout_s, clock_rate=1e6, options=options, replay=str(path)
    )
    return Instrument(unit.driver, connection, emulated=False)
