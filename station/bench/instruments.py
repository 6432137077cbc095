"""Opening one instrument: locked first, and for a cycler guarded until it is confirmed off."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any

from drivers import Connection, Cycler, Meter
from drivers.guardian.client import GUARDIAN
from drivers.locks import InstrumentBusyError, address_key, holding, identity_key
from drivers.registry import Kind, load_driver
from station.errors import InputError

# Long enough for the guardian of a killed station to finish with the instrument.
LOCK_WAIT_S = 3.5


@dataclass(frozen=True)
class Instrument:
    """An instrument as its bench declares it."""

    driver: str
    connection: Connection
    emulated: bool

    @contextmanager
    def open_cycler(self) -> Iterator[Cycler]:
        """On leaving, the output is off, or `OutputNotOffError` is raised."""
        with (
            self._open("cyclers") as cycler,
            GUARDIAN.watching(self.driver, self.connection, cycler),
        ):
            yield cycler

    @contextmanager
    def open_meter(self, role: str) -> Iterator[Meter]:
        with self._open("meters", role.removesuffix("_meter")) as meter:
            yield meter

    @contextmanager
    def _open(self, kind: Kind, *arguments: str) -> Iterator[Any]:
        """A unit that turns out to be another station's is closed without being touched."""
        resource = self.connection.resource
        with ExitStack() as locks:
            _lock(locks, address_key(resource), f"The instrument at {resource}")
            with closing(load_driver(kind, self.driver)(self.connection, *arguments)) as unit:
                _lock(locks, identity_key(unit.identity), str(unit.identity))
                if unit.identity.simulated and not self.emulated:
                    raise InputError(
                        f"{resource} is an emulator, and the bench file takes it for a real "
                        "instrument. Use the bench file that `station emulate` writes."
                    )
                if self.emulated and not unit.identity.simulated:
                    raise InputError(
                        f"{resource} is a real {unit.identity}, and the bench file takes it for "
                        "an emulator. Remove `emulator_control` and `clock_rate` from the file."
                    )
                yield unit


def _lock(locks: ExitStack, key: str | None, name: str) -> None:
    try:
        locks.enter_context(holding(key, name, LOCK_WAIT_S))
    except InstrumentBusyError as error:
        raise InputError(str(error)) from None
