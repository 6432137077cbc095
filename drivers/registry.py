"""Drivers by the names that bench files use: ours, and other packages' by entry point."""

from __future__ import annotations

from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal

from drivers.interfaces import InstrumentError

Kind = Literal["cyclers", "supplies", "loads", "meters"]

_BUILT_IN: dict[Kind, dict[str, tuple[str, ...]]] = {
    "cyclers": {
        "drivers.keithley:Keithley2460": ("keithley2460", "keithley2461", "keithley2450"),
        "drivers.keysight:KeysightRP7900": ("keysight-rp7900", "keysight-n6900", "keysight-n7900"),
        "drivers.ngu:NGU201": ("ngu201",),
        "drivers.ebc:Ebc": ("ebc-a20", "ebc-a40l"),
        "drivers.neware.cycler:Neware": ("neware",),
        "drivers.generic:GenericScpi": ("generic-scpi",),
    },
    "supplies": {"drivers.units:Supply": ("siglent-spd1000x", "rigol-dp800", "generic-supply")},
    "loads": {"drivers.units:Load": ("siglent-sdl1000x", "rigol-dl3000", "generic-load")},
    "meters": {
        "drivers.meters:Keysight34461A": ("keysight-34461a", "keysight-34465a"),
        "drivers.meters:HP34401A": ("hp34401a",),
        "drivers.meters:DMM6500": ("dmm6500",),
    },
}


def _built_in(kind: Kind) -> dict[str, EntryPoint]:
    return {
        name: EntryPoint(name, target, kind)
        for target, names in _BUILT_IN[kind].items()
        for name in names
    }


def _installed(kind: Kind) -> dict[str, EntryPoint]:
    if kind not in ("cyclers", "meters"):
        return {}
    return {point.name.lower(): point for point in entry_points(group=f"soh_station.{kind}")}


def driver_names(kind: Kind) -> list[str]:
    return list(_built_in(kind) | _installed(kind))


def is_built_in(kind: Kind, name: str) -> bool:
    return name in _built_in(kind)


def load_driver(kind: Kind, name: str) -> Any:
    """A driver's class, or `KeyError`. Another package cannot take over one of our names."""
    point = _built_in(kind).get(name) or _installed(kind)[name]
    try:
        return point.load()
    except Exception as error:
        raise InstrumentError(
            f"The driver {name} ({point.value}) cannot be loaded: {error!r}. Reinstall its package."
        ) from error
