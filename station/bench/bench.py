"""Finding a bench and opening its channels."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import platformdirs

from drivers import Clock, RealClock, VirtualClock
from protocols.errors import suggestion
from protocols.userfile import load_yaml
from station.bench.file import SIMULATED, BenchFile, ChannelEntry, InstrumentEntry
from station.bench.simulated import simulated_cycler
from station.channel import Channel
from station.errors import InputError
from station.model import CellType


class Bench:
    """Named channels, each a cycler and its meters. Nothing is connected until one is opened."""

    def __init__(self, file: BenchFile, path: Path | None = None) -> None:
        self.path = path
        self.name = file.name or (path.stem if path else SIMULATED)
        self.cell = _beside(path, file.cell) if file.cell else None
        self.entries = file.entries
        self.channel_names = tuple(self.entries)
        self.simulated = all(entry.simulated for entry in self.entries.values())
        self._clock_rate = file.clock_rate
        self._in_use = {name: threading.Lock() for name in self.entries}

    def channel_name(self, name: str | None) -> str:
        """The channel that a user means. None will do on a bench that has only one."""
        if name is None and len(self.channel_names) == 1:
            return self.channel_names[0]
        if name is not None and name in self.entries:
            return name
        problem = "several channels" if name is None else f"no channel {name!r}"
        raise InputError(
            f"The bench {self.name} has {problem}. Choose one of {', '.join(self.channel_names)}."
            + suggestion(name or "", self.channel_names)
        )

    def clock(self, entry: ChannelEntry) -> Clock:
        """A new clock for a channel. With no rate given, the simulator runs as fast as it can."""
        if entry.in_process and self._clock_rate is None:
            return VirtualClock()
        return RealClock(self._clock_rate or 1.0)

    @contextmanager
    def open_channel(
        self, name: str | None, *, serial: str, cell: CellType, sim_age: str | None = None
    ) -> Iterator[Channel]:
        """Connect a channel for one cell. On leaving, its output is off and its links closed.

        A simulated or emulated channel is given the cell of that serial, aged by `sim_age`.
        """
        name = self.channel_name(name)
        entry = self.entries[name]
        if sim_age is not None and not entry.simulated:
            raise InputError(
                f"A simulated age is for simulated cells, and the bench {self.name} has real "
                "instruments. Leave out --sim-age."
            )
        if not self._in_use[name].acquire(blocking=False):
            raise InputError(f"Channel {name} is in use. Wait for its run to end, or stop it.")
        try:
            clock = self.clock(entry)
            with simulated_cycler(serial, cell, sim_age, clock) as cycler:
                yield Channel(name, cycler, clock)
        finally:
            self._in_use[name].release()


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
        return Bench(BenchFile(cycler=InstrumentEntry(driver=SIMULATED)))
    return Bench(load_yaml(Path(path), BenchFile), Path(path))


def _beside(bench_path: Path | None, name: str) -> str:
    """A file that a bench file names is looked for beside it; other names pass through."""
    if bench_path is not None and os.path.isfile(bench_path.parent / name):  # noqa: PTH113
        return str((bench_path.parent / name).resolve())
    return name
