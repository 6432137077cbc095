"""Finding a bench and opening its channels."""

from __future__ import annotations

import math
import os
import re
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from datetime import UTC, datetime
from numbers import Real
from pathlib import Path

import platformdirs

from drivers import Clock, Connection, RealClock, VirtualClock
from drivers.commands import SHIPPED
from protocols.errors import suggestion
from protocols.userfiles.userfile import load_yaml
from station.bench.command_file import FORMATS
from station.bench.file import (
    SIMULATED,
    BenchFile,
    ChannelEntry,
    CyclerEntry,
    InstrumentEntry,
    SupplyEntry,
)
from station.bench.instruments import Instrument, open_cycler
from station.bench.simulated import (
    emulator_clock,
    insert_emulated_cell,
    open_shelf,
    paced_clock,
    parse_age,
    simulated_cycler,
)
from station.errors import InputError
from station.model import CellType
from station.runner.channel import Channel
from station.serials import serial_key


class Bench:
    """Named channels, each a cycler and its meters. Nothing is connected until one is opened.

    `clock_rate` is infinite where the simulator runs as fast as it can. `instruments` holds each
    channel's by role, and is empty for a channel of the built-in simulator. `cell`, `protocol`,
    `leave_at` and `serial_pattern` are the bench file's, and None where it gives none.
    `shelf_folder` is where the built-in simulator keeps its cells between runs, if anywhere.
    A `scheduled` bench has a cycler that runs whole schedules by itself.
    """

    def __init__(self, file: BenchFile, path: Path | None = None) -> None:
        self._file, self._entries = file, file.entries
        self._folder = path.absolute().parent if path else Path.cwd()
        self._in_use = {name: threading.Lock() for name in self._entries}
        self.name = file.name or (path.stem if path else SIMULATED)
        self.cell, self.protocol = self._name_or_file(file.cell), self._name_or_file(file.protocol)
        self.leave_at, self.serial_pattern = file.leave_at, file.serial_pattern
        self.channel_names = tuple(self._entries)
        self.simulated = all(entry.simulated for entry in self._entries.values())
        self.scheduled = any(
            each.cycler and each.cycler.channels for each in self._entries.values()
        )
        in_process = all(entry.in_process for entry in self._entries.values())
        self.emulated = self.simulated and not in_process
        self.shelf_folder: Path | None = None
        self.clock_rate = file.clock_rate or (math.inf if in_process else 1.0)
        self.instruments = {
            name: {
                role: Instrument(entry.driver, self._connection(entry), self.simulated)
                for role, entry in channel.instruments.items()
                if not channel.in_process
            }
            for name, channel in self._entries.items()
        }

    def channel_name(self, name: str | None) -> str:
        """The channel that a user means. None will do on a bench that has only one."""
        if name is None and len(self.channel_names) == 1:
            return self.channel_names[0]
        if name is not None and name in self._entries:
            return name
        problem = "several channels" if name is None else f"no channel {name!r}"
        raise InputError(
            f"The bench {self.name} has {problem}. Choose one of {', '.join(self.channel_names)}."
            + suggestion(name or "", self.channel_names)
        )

    def check_sim_age(self, sim_age: str | None) -> None:
        """Refuse a simulated age that cannot be read, or any on real instruments."""
        if sim_age is None:
            return
        if not self.simulated:
            raise InputError(
                f"A simulated age is for simulated cells, and the bench {self.name} has real "
                "instruments. Leave it out."
            )
        parse_age(sim_age)

    def check_sim_soc(self, sim_soc: float | None) -> None:
        """Refuse a simulated charge on arrival outside 0 to 1, or any on real instruments."""
        if sim_soc is None:
            return
        if not self.simulated:
            raise InputError(
                f"A simulated charge is for simulated cells, and the bench {self.name} has real "
                "instruments. Leave it out."
            )
        if isinstance(sim_soc, bool) or not (isinstance(sim_soc, Real) and 0 <= sim_soc <= 1):
            raise InputError(
                f"Give the simulated charge as a number from 0 to 1 (30 % is 0.3), not {sim_soc!r}."
            )

    def pass_days(self, days: float) -> None:
        """Let days go by for the cells of the built-in simulator, which rest and leak meanwhile."""
        if (folder := self._shelf_folder) is None:
            raise InputError(
                f"Only the built-in simulator can let days pass, and the bench {self.name} has "
                "instruments. Leave that out, and wait."
            )
        try:
            open_shelf(folder).pass_days(days)
        except (ValueError, OSError) as error:
            raise InputError(f"Cannot let days pass: {error}.") from None

    def seconds_since(self, moment: datetime) -> float:
        """How long ago that was for this bench's cells, with any days that were let pass."""
        if (folder := self._shelf_folder) is None:
            return (datetime.now(UTC) - moment).total_seconds()
        return open_shelf(folder).seconds_since(moment.timestamp())

    @property
    def days_passed(self) -> float:
        """All the days that have been let pass."""
        folder = self._shelf_folder
        return open_shelf(folder).days_passed() if folder else 0.0

    def kept_sim_age(self, serial: str) -> str | None:
        """The age that a cell of the built-in simulator last had, if it has had a run."""
        folder = self._shelf_folder
        ageing = open_shelf(folder).ageing(serial_key(serial)) if folder else None
        if ageing is None:
            return None
        return ",".join(f"{name}={value!r}" for name, value in vars(ageing).items())

    @property
    def _shelf_folder(self) -> Path | None:
        return None if any(self.instruments.values()) else self.shelf_folder

    def check_serial(self, serial: str) -> None:
        """Refuse a serial that `serial_pattern` does not match as a whole, in either case."""
        pattern = self.serial_pattern
        if pattern is not None and not re.fullmatch(pattern, serial, re.IGNORECASE):
            raise InputError(
                f"The serial {serial!r} does not fit this bench's pattern, {pattern}. Scan or "
                "type it again, or change `serial_pattern` in the bench file."
            )

    def new_clock(self) -> Clock:
        """A clock that runs by itself at the bench's rate."""
        return VirtualClock() if math.isinf(self.clock_rate) else RealClock(self.clock_rate)

    @contextmanager
    def open_channel(
        self,
        name: str | None,
        *,
        serial: str,
        cell: CellType,
        sim_age: str | None = None,
        sim_soc: float | None = None,
        as_found: bool = False,
        as_left: bool = False,
    ) -> Iterator[Channel]:
        """Connect a channel for one cell. On leaving, its output is off and its links closed.

        A simulated or emulated channel is given the cell of that serial, aged by `sim_age`, and
        charged to `sim_soc` if that is given. Otherwise the simulator's is nearly empty, unless
        it is wanted `as_found`. A channel that is wanted `as_left` keeps the cell that it has.
        """
        name = self.channel_name(name)
        self.check_sim_age(sim_age)
        self.check_sim_soc(sim_soc)
        if not self._in_use[name].acquire(blocking=False):
            raise InputError(f"Channel {name} is in use. Wait for its run to end, or stop it.")
        with ExitStack() as stack:
            stack.callback(self._in_use[name].release)
            entry, rate = self._entries[name], self.clock_rate
            if entry.in_process:
                clock = paced_clock(rate) if 1 < rate < math.inf else self.new_clock()
                shelf = open_shelf(folder) if (folder := self._shelf_folder) else None
                cycler = stack.enter_context(
                    simulated_cycler(
                        serial, cell, sim_age, clock, sim_soc, shelf=shelf, as_found=as_found
                    )
                )
                yield Channel(name, cycler, clock)
                return
            # The cycler is opened first, so that it ends up off whatever is wrong with a meter,
            # and is left first, so that it does not wait for one to close.
            meter_stack = stack.enter_context(ExitStack())
            cycler = stack.enter_context(open_cycler(self.instruments[name]))
            meters = {
                role: meter_stack.enter_context(instrument.open(role))
                for role, instrument in self.instruments[name].items()
                if role.endswith("_meter")
            }
            if entry.emulator_control is not None and not as_left:
                insert_emulated_cell(entry.emulator_control, serial, cell, sim_age, sim_soc)
            yield Channel(name, cycler, meter_stack.enter_context(self.clock_of(name)), **meters)

    def clock_of(self, name: str) -> AbstractContextManager[Clock]:
        """The clock that a channel's instruments run on, which a fast emulator shares."""
        if (address := self._entries[name].emulator_control) is None or self.clock_rate <= 1:
            return nullcontext(self.new_clock())
        return emulator_clock(address, self.clock_rate)

    def _name_or_file(self, text: str | None) -> str | None:
        """A file beside the bench file gets its whole path, and anything else stays a name."""
        is_file = text and os.path.isfile(self._folder / text)  # noqa: PTH113 - never raises
        return str(self._folder / text) if text and is_file else text

    def _connection(self, entry: InstrumentEntry) -> Connection:
        file, options = self._file, entry.driver_options
        if entry.driver == "generic-scpi" or isinstance(entry, SupplyEntry):
            own = options.get("commands")
            path = self._folder / own if own else SHIPPED / f"{entry.driver}.yaml"
            options["commands"] = load_yaml(path, FORMATS[entry.kind]).model_dump(mode="json")
        if "step_folder" in options:
            options["step_folder"] = str(self._folder / options["step_folder"])
        wire_log = self._folder / file.wire_log if file.wire_log else None
        if wire_log and (os.path.isdir(wire_log) or not os.path.isdir(wire_log.parent)):  # noqa: PTH112
            raise InputError(
                f"Cannot write the wire log {wire_log}. Set `wire_log` in the bench file to a "
                "file in a folder that exists."
            )
        return Connection(
            entry.resource,
            visa_library=file.visa_library or "@py",
            timeout_s=entry.timeout_s,
            clock_rate=self.clock_rate,
            wire_log=str(wire_log) if wire_log else None,
            options=options,
        )


def configured_bench_path() -> Path:
    """Where the bench file that is used when none is named lives."""
    return platformdirs.user_config_path("soh-station", appauthor=False) / "bench.yaml"


def load_bench(path: Path | str | None = None) -> Bench:
    """The bench in this file, else $STATION_BENCH, else the configured one, else the simulator."""
    if path is None:
        path = os.environ.get("STATION_BENCH") or None
    if path is None and configured_bench_path().exists():
        path = configured_bench_path()
    if path is None:
        return simulated_bench()
    return Bench(load_yaml(Path(path), BenchFile), Path(path))


def simulated_bench(channels: int = 1) -> Bench:
    """The simulator, running as fast as it can, with channels named 1, 2 and so on."""
    channel = ChannelEntry(cycler=CyclerEntry(driver=SIMULATED))
    return Bench(BenchFile(channels={str(number + 1): channel for number in range(channels)}))
