"""A rig's control port, and the calls that reach it: a line of JSON each way."""

from __future__ import annotations

import json
import socket
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

from drivers import InstrumentError
from sim_backend.emulators.faults import Fault
from sim_backend.emulators.shared_clock import RigClock

MAX_LINE_BYTES = 65536
TIMEOUT_S = 60.0


def insert_cell(
    control_address: str, serial: str, age: str | None = None, soc: float | None = None
) -> None:
    """Put in that serial's cell, as `Rig.insert_cell` does."""
    _call(control_address, "insert_cell", serial=serial, age=age, soc=soc)


def inject(control_address: str, fault: Fault) -> None:
    """Give the rig a fault."""
    _call(control_address, "inject", **asdict(fault))


def clear_faults(control_address: str) -> None:
    """End every fault of the rig."""
    _call(control_address, "clear_faults")


def read_state(control_address: str) -> dict[str, Any]:
    """What the rig's cell really sees, and has been through."""
    return dict(_call(control_address, "state"))


def lead_clock(control_address: str, rate: float) -> RigClock:
    """The rig's own clock, which waits for its caller from the first use until it is closed."""
    address = control_address.rpartition(":")[0], _call(control_address, "clock_port")
    try:
        return RigClock(socket.create_connection(address, TIMEOUT_S), rate)
    except OSError as error:
        raise _no_emulator(control_address) from error


def _no_emulator(address: str) -> InstrumentError:
    return InstrumentError(
        f"No emulator answers at {address}. Start `station emulate` and use the bench file "
        "that it writes: its ports change each time."
    )


def _call(address: str, call: str, **arguments: object) -> Any:
    address, _, channel = address.partition("/")
    if channel:  # each rig of a rack is found through any of them
        address = _call(address, "control_of", channel=channel)
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and int(port) < 65536):
        raise ValueError(f"an emulator's control address is like 127.0.0.1:40000, not {address!r}")
    try:
        with socket.create_connection((host, int(port)), TIMEOUT_S) as link:
            link.sendall(json.dumps({"call": call, **arguments}).encode() + b"\n")
            with link.makefile("rb") as lines:
                reply = dict(json.loads(lines.readline(MAX_LINE_BYTES)))
        if "error" not in reply:
            return reply["result"]
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise _no_emulator(address) from error
    raise ValueError(reply["error"])


def serve(calls: Mapping[str, Callable[..., object]], client: socket.socket) -> None:
    """Answer one request."""
    with client.makefile("rb") as lines:
        line = lines.readline(MAX_LINE_BYTES)
    try:
        request = json.loads(line)
        if not isinstance(request, dict) or request.get("call") not in calls:
            raise ValueError(f'a request is an object whose "call" is one of {", ".join(calls)}')
        reply = {"result": calls[request.pop("call")](**request)}
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        reply = {"error": str(error)}
    client.sendall(json.dumps(reply).encode() + b"\n")
