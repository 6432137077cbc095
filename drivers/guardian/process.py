"""The guardian process. It takes orders on standard input until the station is gone."""

from __future__ import annotations

import json
import signal
import sys
import threading
import time
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import platformdirs

from drivers.connection import Connection
from drivers.guardian.session_end import outlast_session
from drivers.interfaces import Identity, InstrumentError
from drivers.locks import address_key, holding, identity_key
from drivers.registry import load_driver
from drivers.transports import Framing, opener

KEEP_TRYING_S = 60.0
RETRY_S = 0.25


@dataclass(frozen=True)
class WatchedCycler:
    """A cycler, supply or load that the guardian answers for."""

    driver: Any
    connection: Connection
    identity: Identity

    @classmethod
    def load(cls, order: dict[str, Any]) -> WatchedCycler:
        connection = Connection(**order["connection"])
        with suppress(Exception):  # another package's driver may have no use for VISA
            opener(connection, Framing())
        return cls(
            load_driver(order["kind"], order["driver"]), connection, Identity(**order["identity"])
        )

    def switch_off(self) -> None:
        """Under the instrument's locks, so that a station that has taken over is left alone."""
        name = self.connection.resource
        with (
            holding(address_key(name), name, RETRY_S),
            holding(identity_key(self.identity), name, RETRY_S),
            closing(self.driver(self.connection)) as cycler,
        ):
            if cycler.identity != self.identity:
                raise InstrumentError(f"{cycler.identity} now answers at {name}.")
            cycler.output_off()

    def rescue(self) -> None:
        deadline = time.monotonic() + KEEP_TRYING_S
        while True:
            try:
                self.switch_off()
                return _log(f"Switched off {self.identity}, which the station had left.")
            except Exception as error:
                if time.monotonic() > deadline:
                    return _log(f"COULD NOT SWITCH OFF {self.identity}. {error}")
            time.sleep(RETRY_S)


def log_path() -> Path:
    return platformdirs.user_log_path("soh-station", appauthor=False) / "guardian.log"


def _log(message: str) -> None:
    with suppress(OSError):
        log_path().parent.mkdir(parents=True, exist_ok=True)
        with log_path().open("a", encoding="utf-8") as log:
            log.write(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {message}\n")


def main() -> None:
    # A shutdown signals every process at once. The guardian ends by itself just after the station.
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    finished = threading.Event()
    outlast_session(finished, KEEP_TRYING_S)
    watched: dict[int, WatchedCycler] = {}
    rescues: list[threading.Thread] = []

    def start_rescue(cycler: WatchedCycler) -> None:
        rescues.append(threading.Thread(target=cycler.rescue))
        rescues[-1].start()

    try:
        for line in sys.stdin.buffer:
            order = json.loads(line)
            if order["action"] == "watch":
                watched[order["number"]] = WatchedCycler.load(order)
                print(order["number"], flush=True)
            elif (cycler := watched.pop(order["number"], None)) and order["action"] == "rescue":
                start_rescue(cycler)
    finally:
        for cycler in watched.values():
            start_rescue(cycler)
        for rescue in rescues:
            rescue.join()
        finished.set()


if __name__ == "__main__":
    main()
