"""What the page offers for a scanned cell.

Any cell that has no reference may be a used one, so a reference is never chosen for the operator.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from station.api import Station
from station.archive import RunRecord
from station.errors import InputError
from station.jobs.cell_run import CellRun
from station.jobs.preview import preview
from station.reports.standing import standing
from station.serials import clean_serial, looks_like, serial_key
from station.traces.samples import Kind
from station.web.settings import Settings


@dataclass(frozen=True)
class _Option:
    kind: Kind
    label: str
    action: str
    purpose: str = ""
    against: str | None = None
    learned: bool = False


_OWN = _Option("test", "Test", "Start test")
_LEARNED = _Option("test", "Test", "Start test", learned=True)
_CAPACITY = _Option("capacity", "Measure capacity", "Measure capacity")
_CHECK = _Option("capacity", "Capacity check", "Start check", "The station learns from it.")
_VOLTAGE = _Option("voltage", "Voltage", "Read voltage", "Two readings, days apart, show a leak.")
_REFERENCE = _Option(
    "reference",
    "Reference of a new cell",
    "Take reference",
    "Take one only if the cell is new: it will count as 100 %.",
)


def look_up(station: Station, serial: str) -> dict[str, Any]:
    """What a scanned cell can be compared with, and the channel that last held it."""
    serial = clean_serial(serial)
    rack = station.dispatcher.rack
    channel = rack.where(serial)
    if channel and (job := rack[channel].job) and not job.done:
        raise InputError(f"{job.serial} is already running on channel {channel}.")
    reference = station.archive.reference(serial, simulated=station.simulated)
    types = () if reference else station.archive.type_references()
    return {
        "serial": reference.serial if reference else serial,
        "referenced": reference and f"{reference.started_at.astimezone():%Y-%m-%d}",
        "types": [each.name for each in types if each.simulated == station.simulated],
        "channel": channel,
    }


def offer(station: Station, settings: Settings, serial: str) -> dict[str, Any]:
    """The runs that a cell can have, and the place of the one that Enter starts, if any."""
    found, archive = look_up(station, serial), station.archive
    serial, known = found["serial"], archive.knows(found["serial"])
    station.bench.check_serial(serial)
    cell = archive.standing(serial, simulated=station.simulated)
    runs = [run for run in cell.alike if not run.withdrawn] if cell else []
    options = _options(station, settings, found)
    is_pending = cell is not None and (cell.grade or {}).get("verdict") == "pending"
    chosen = _VOLTAGE if is_pending else _usual(options, settings, runs)
    near = [] if known else archive.near_serials(serial)
    # A tray's serials are all near each other. Only one that looks the same holds the operator up.
    if alike := [each for each in near if looks_like(each, serial)]:
        near, chosen = alike, None
    elif chosen:
        near = []
    doubt = ""
    if is_pending:
        pass  # a reading moves no cell, and repeats no run
    elif cell and runs and settings.lot and cell.lot not in (None, settings.lot):
        doubt = (
            f"It belongs to {cell.lot}, and a completed run moves it to {settings.lot}. "
            "If it is another cell with the same number, give it a serial of its own. "
        )
    elif settings.checks and any(_settled(run) and run.lot == settings.lot for run in runs):
        doubt = "It has already been run in this tray. "
    return {
        "serial": serial,
        "channel": found["channel"] or (runs[-1].channel if runs else None),
        "text": doubt + _past(runs, found["referenced"]),
        "near": near,
        "runs": [_described(station, settings, serial, option) for option in options],
        "chosen": options.index(chosen) if chosen and not doubt else None,
    }


def _options(station: Station, settings: Settings, found: dict[str, Any]) -> list[_Option]:
    capacity = _CHECK if settings.checks else _CAPACITY
    if found["referenced"]:
        return [_OWN, capacity, _VOLTAGE]
    learned = settings.learned_file if settings.learned else station.dispatcher.learned()
    return [
        *([_LEARNED] if learned and not learned.has_references else []),
        *(
            _Option("test", f"Test against {name}", "Start test", against=name)
            for name in found["types"]
        ),
        capacity,
        _VOLTAGE,
        *([] if settings.used_cells else [_REFERENCE]),
    ]


def _usual(options: list[_Option], settings: Settings, runs: list[RunRecord]) -> _Option | None:
    """The run that this cell most likely came for. Where that is a guess, there is none."""
    by_type = {serial_key(each.against): each for each in options if each.against}
    names = [settings.against, *(run.type_reference for run in reversed(runs))]
    typed = [by_type.get(serial_key(name)) for name in names if name]
    if settings.checks:
        liked = [_OWN, _LEARNED, _CHECK]
    else:
        only = [*by_type.values()] if settings.used_cells and len(by_type) == 1 else []
        liked = [_OWN, *filter(None, typed), _LEARNED, *only]
    return next((each for each in liked if each in options), None)


def _settled(run: RunRecord) -> bool:
    return run.has_figures and standing(CellRun.of(run)).tone != "void"


def _past(runs: list[RunRecord], referenced: str | None) -> str:
    if not runs:
        return "This serial is new to the archive."
    last, reference = runs[-1], next((run for run in runs if run.is_reference), None)
    parts = [f"It has a reference from {referenced}." if referenced else "It has no reference."]
    if reference and reference.doubts:
        parts += ["That reference is in doubt.", *reference.doubts]
    if last is not reference:
        word = standing(CellRun.of(last)).word
        parts.append(f"Last run: {word}, on {last.started_at.astimezone():%Y-%m-%d}.")
    return " ".join(parts)


def _described(
    station: Station, settings: Settings, serial: str, option: _Option
) -> dict[str, Any]:
    """An option with what it would do to the cell, or why it cannot start."""
    data = {
        "label": option.label,
        "action": option.action,
        "purpose": option.purpose,
        "form": {"kind": option.kind, "against": option.against},
    }
    try:
        request = settings.request(station, option.kind, serial, option.against)
    except InputError as error:
        return data | {"about": "", "warnings": [], "problem": str(error)}
    ahead = preview(request)
    return data | {
        "about": ahead.text,
        "purpose": " ".join([option.purpose, *ahead.notes]).strip(),
        "warnings": list(ahead.warnings),
        "problem": "",
    }
