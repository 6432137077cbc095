"""One station process to an instrument, on this computer. A lock dies with its process."""

from __future__ import annotations

import hashlib
import os
import re
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from drivers.connection import serial_port
from drivers.interfaces import Identity, InstrumentError


class InstrumentBusyError(InstrumentError):
    """Another process, or another channel, holds the instrument."""


def address_key(resource: str, *, resolve: bool = True) -> str:
    """One spelling for a resource. With `resolve`, host names and links are followed."""
    if (port := serial_port(resource)) is not None:
        return os.path.realpath(port) if resolve and port.startswith("/") else port
    interface, *parts = resource.lower().removesuffix("::instr").split("::")
    if interface.startswith("tcpip") and parts:
        interface = "tcpip"
        if resolve:
            with suppress(OSError, UnicodeError):
                parts[0] = socket.gethostbyname(parts[0])
        parts = [part for part in parts if part != "inst0"]
    elif interface.startswith("usb"):
        interface = "usb"
        parts = [str(int(p, 16)) if re.fullmatch("0x[0-9a-f]+", p) else p for p in parts[:3]]
    return "::".join([interface.removesuffix("0"), *parts])


def identity_key(identity: Identity) -> str | None:
    """What an instrument is over any interface; None if it has no serial number of its own."""
    if identity.simulated or not identity.serial.strip("0"):
        return None
    return f"{identity.model} {identity.serial}".lower()


@contextmanager
def holding(key: str | None, name: str, wait_s: float) -> Iterator[None]:
    """Hold the lock of this key, if there is one. `name` is what messages call the instrument."""
    if key is None:
        yield
        return
    folder = _folder()
    path = folder / f"{hashlib.sha256(key.encode(errors='replace')).hexdigest()[:32]}.lock"
    lock = filelock.FileLock(path, mode=0o666, thread_local=False)
    try:
        with suppress(FileExistsError):
            folder.mkdir()
            folder.chmod(0o777)
        lock.acquire(timeout=wait_s)
    except filelock.Timeout:
        raise InstrumentBusyError(
            f"{name} is in use by another station process or channel. "
            "Wait for its run to end, or stop it."
        ) from None
    except OSError as error:
        raise InstrumentError(
            f"Cannot lock {name}: {error}. Let every user of this computer write to {folder}."
        ) from error
    try:
        yield
    finally:
        lock.release()


def _folder() -> Path:
    """The same for every user, which the temporary folder is not."""
    shared = os.environ.get("PROGRAMDATA", "C:/ProgramData") if sys.platform == "win32" else "/tmp"
    return Path(shared) / "soh-station-locks"
