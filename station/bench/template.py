"""A commented bench file to start from."""

from __future__ import annotations

import json
import textwrap
from collections.abc import Mapping

from pydantic import ValidationError

from drivers.registry import Kind, driver_names
from station.bench.file import SIMULATED, BenchFile
from station.errors import InputError

_TEMPLATE = """\
# A bench for soh-station. After each change, check it with `station doctor`.
#
# A resource is one of
#   TCPIP::HOST::5025::SOCKET              LAN; give the instrument a fixed address
#   USB::0x05E6::0x2460::SERIAL::INSTR     USB
#   GPIB::18::INSTR                        GPIB
#   COM3 or /dev/ttyUSB0                   RS-232; also takes baud_rate, data_bits and parity

# Stored with every run.
name: bench-1

# The protocol of a new reference: a name from `station protocol list`, or a file.
protocol: as-found

# What drives the current.
{cycler_names}
{cycler}
  # terminals: rear          # Keithley only. Default: front
  # commands: source.yaml    # generic-scpi only

# Or a supply to charge and an electronic load to discharge, in place of the cycler.
{supply_names}
{supply}
{load_names}
{load}

# Optional: reads the voltage more finely than the cycler, and checks it.
{meter_names}
{voltage_meter}

# Optional, and the only guard against a cell that overheats. A second meter, with a sensor:
# pt100 (four-wire), thermistor-5k, or on the DMM6500 thermistor-10k.
{temperature_meter}

# cell: my-cell.yaml         # The cell type. Default: LG M50
# leave_at: 0.3              # Leave each cell 30 % charged. Default: as the run ends
# serial_pattern: 'A-[0-9]+' # Refuse serials that do not match this regular expression
# visa_library: "@ivi"       # The vendor's VISA. Default: pyvisa-py
# wire_log: wire.log         # Keep every command and reply

# For several channels, put each one's instruments under its name instead:
# channels:
#   left:
#     cycler: {{driver: keithley2460, resource: "TCPIP::HOST::5025::SOCKET"}}
"""
_EXAMPLES = {
    "cycler": {"driver": "keithley2460", "resource": ""},
    "supply": {"driver": "siglent-spd1000x", "resource": ""},
    "load": {"driver": "siglent-sdl1000x", "resource": ""},
    "voltage_meter": {"driver": "keysight-34461a", "resource": ""},
    "temperature_meter": {"driver": "dmm6500", "resource": "", "sensor": "pt100"},
}

# What a key that is still to be filled in might hold.
_SAMPLES: dict[str, object] = {
    "channels": "21-1-1..8",
    "max_current_a": 6,
    "step_folder": "C:/steps",
}


def bench_text(instruments: Mapping[str, Mapping[str, str]]) -> str:
    """The file for these instruments, by role. Those that are left out appear as comments."""
    blocks = {
        role: textwrap.indent(_block(role, keys), "# ") for role, keys in _EXAMPLES.items()
    } | {role: _block(role, keys) for role, keys in instruments.items()}
    if instruments.get("cycler", {}).get("driver") == SIMULATED:
        blocks["cycler"] += '\n  # resource: ""'
    return _TEMPLATE.format(
        cycler_names=_names("cyclers", SIMULATED),
        supply_names=_names("supplies"),
        load_names=_names("loads"),
        meter_names=_names("meters"),
        **blocks,
    )


def check_choices(instruments: Mapping[str, Mapping[str, str]]) -> None:
    """Refuse instruments that would not make a bench even once their empty values are filled."""
    filled = {
        role: {
            key: value or _SAMPLES.get(key, f"TCPIP::host::{number + 1}::SOCKET")
            for key, value in keys.items()
        }
        | {"driver": keys["driver"]}
        for number, (role, keys) in enumerate(instruments.items())
    }
    try:
        BenchFile.model_validate(filled)
    except ValidationError as error:
        first = error.errors()[0]
        option = f"--{first['loc'][0]}: ".replace("_", "-") if first["loc"] else ""
        raise InputError(f"{option}{first['msg'].removeprefix('Value error, ')}") from None


def _block(role: str, keys: Mapping[str, str]) -> str:
    lines = (
        f"  {key}: {_scalar(value)}" + (f"  # such as {_SAMPLES[key]}" if key in _SAMPLES else "")
        for key, value in keys.items()
    )
    return "\n".join([f"{role}:", *lines])


def _scalar(text: str) -> str:
    return text if text.replace("-", "").isalnum() else json.dumps(text)


def _names(kind: Kind, *more: str) -> str:
    text = f"Drivers: {', '.join([*driver_names(kind), *more])}"
    return textwrap.fill(
        text, 96, initial_indent="# ", subsequent_indent="#   ", break_on_hyphens=False
    )
