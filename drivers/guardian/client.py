"""The station's side of the guardian: a small process that switches off what it leaves on.

One guardian serves all of a process's channels. It reads a pipe that the operating system closes
however the station ends, so it needs no heartbeat and does nothing while the station lives.
"""

from __future__ import annotations

import itertools
import json
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from typing import Any

from drivers.connection import Connection
from drivers.interfaces import Cycler, InstrumentError
from drivers.registry import Kind
from drivers.units import Unit

# Started through a process that ends at once, the guardian is no child of the station, and
# killing the station's process tree spares it.
_LAUNCHER = """
import os, subprocess, sys
command = [sys.executable, "-P", "-m", "drivers.guardian.process"]
subprocess.Popen(command, stdin=sys.stdin, stdout=sys.stdout, stderr=subprocess.DEVNULL)
os._exit(0)
"""


class Guardian:
    """Starts with the first cycler that it is asked to watch, and again if it was killed."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._watched: dict[int, dict[str, Any]] = {}
        self._numbers = itertools.count()

    @contextmanager
    def watching(
        self, kind: Kind, driver: str, connection: Connection, cycler: Cycler | Unit
    ) -> Iterator[None]:
        """Watch an output, and switch it off on leaving. If that fails, the guardian tries on."""
        number = next(self._numbers)
        charge = {
            "kind": kind,
            "driver": driver,
            "connection": asdict(replace(connection, wire_log=None)),
            "identity": asdict(cycler.identity),
        }
        ending = "rescue"
        try:
            try:
                with self._lock:
                    self._watched[number] = charge
                    self._watch(number)
                yield
            finally:
                cycler.output_off()
                ending = "release"
        finally:
            with self._lock, suppress(OSError):
                self._watched.pop(number, None)
                self._tell(ending, number)

    def _watch(self, number: int) -> None:
        with suppress(OSError):
            return self._tell("watch", number)
        try:
            self._restart()
            for watched in self._watched:
                self._tell("watch", watched)
        except OSError as error:
            raise InstrumentError(
                "The guardian process, which switches off if the station is killed, did not "
                f"start ({error}). Check that security software lets {sys.executable} run."
            ) from error

    def _tell(self, action: str, number: int) -> None:
        """Only `watch` is answered: once the guardian has loaded all that it would need."""
        process = self._process
        if process is None or process.stdin is None or process.stdout is None:
            raise OSError("it is not running")
        order = {"action": action, "number": number, **self._watched.get(number, {})}
        process.stdin.write(json.dumps(order).encode() + b"\n")
        while action == "watch" and (answer := process.stdout.readline()).strip() != b"%d" % number:
            if not answer:
                raise OSError("it ended")

    def _restart(self) -> None:
        if self._process is not None:
            with suppress(OSError), self._process:
                self._process = None
        self._process = _launch()
        self._process.wait()


def _launch() -> subprocess.Popen[bytes]:
    """In a session or console of its own, and outside the station's job where Windows allows."""

    def start(**detachment: Any) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            [sys.executable, "-P", "-S", "-c", _LAUNCHER],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ
            | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"},
            **detachment,
        )

    if sys.platform == "win32":
        flags = subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP
        with suppress(OSError):
            return start(creationflags=flags | subprocess.CREATE_BREAKAWAY_FROM_JOB)
        return start(creationflags=flags)
    return start(start_new_session=True)


GUARDIAN = Guardian()
