"""Opening one instrument: locked first, and for an output guarded until it is confirmed off."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from drivers import Connection, Cycler, InstrumentError
from drivers.guardian.client import GUARDIAN
from drivers.locks import InstrumentBusyError, address_key, holding, identity_key
from drivers.pair import SupplyAndLoad
from drivers.registry import load_driver
from drivers.scheduled import ScheduledCycler
from station.bench.file import KINDS
from station.errors import InputError
from station.runner.retries import persisted

# Long enough for the guardian of a killed station to finish with the instrument.
LOCK_WAIT_S = 3.5


@dataclass(frozen=True)
class Instrument:
    """An instrument as its bench declares it."""

    driver: str
    connection: Connection
    emulated: bool

    @contextmanager
    def open(self, role: str, *, tries: int = 2) -> Iterator[Any]:
        """Its driver in this role. On leaving, any output is off or an error says so.

        Connecting changes nothing, so it is safe to make several `tries`.
        """
        kind = KINDS[role]
        arguments = [role.removesuffix("_meter")] if kind == "meters" else []
        driver = partial(load_driver(kind, self.driver), self.connection, *arguments)
        connect = partial(persisted, driver, tries)
        with ExitStack() as stack:
            if self.connection.replay is not None:  # there is no unit to lock or to guard
                unit = stack.enter_context(closing(connect()))
                if kind != "meters":
                    stack.callback(unit.output_off)
            else:
                unit = stack.enter_context(self._locked(connect))
                if isinstance(unit, ScheduledCycler):  # whose tests are meant to outlive a crash
                    stack.callback(unit.output_off)
                elif kind != "meters":
                    stack.enter_context(GUARDIAN.watching(kind, self.driver, self.connection, unit))
            yield unit

    @contextmanager
    def _locked(self, connect: Callable[[], Any]) -> Iterator[Any]:
        """A unit that turns out to be another station's is closed without being touched."""
        resource = self.connection.resource
        with ExitStack() as locks:
            channel = self.connection.options.get("channels", "")
            name = f"Channel {channel}" if channel else "The instrument"
            _lock(locks, address_key(resource) + channel, f"{name} at {resource}")
            with closing(connect()) as unit:
                _lock(locks, None if channel else identity_key(unit.identity), str(unit.identity))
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


@contextmanager
def open_cycler(instruments: Mapping[str, Instrument]) -> Iterator[Cycler]:
    """A channel's cycler. Of a supply and a load, each is switched off even if the other fails."""
    with ExitStack() as stack:
        if "cycler" in instruments:
            yield stack.enter_context(instruments["cycler"].open("cycler"))
            return
        try:
            supply = stack.enter_context(instruments["supply"].open("supply"))
        except InstrumentError:
            with suppress(InstrumentError, InputError), instruments["load"].open("load"):
                pass
            raise
        yield SupplyAndLoad(supply, stack.enter_context(instruments["load"].open("load")))


def _lock(locks: ExitStack, key: str | None, name: str) -> None:
    try:
        locks.enter_context(holding(key, name, LOCK_WAIT_S))
    except InstrumentBusyError as error:
        raise InputError(str(error)) from None
