"""The station: a bench and an archive, which the command line, scripts and the page all drive."""

from __future__ import annotations

import getpass
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import ParamSpec, Self, TypeVar

from protocols import Protocol
from station.archive import Archive
from station.bench import Bench, load_bench
from station.errors import InputError, StationFault
from station.jobs.cell_run import CellRun
from station.jobs.dispatcher import Dispatcher
from station.jobs.job import Job
from station.jobs.request import (
    distinct,
    reference_request,
    test_request,
)
from station.model import CellType, load_cell_type
from station.results.grading import LimitsLike
from station.results.result import Method
from station.runner import stop_on_signals
from station.serials import clean_serial

P = ParamSpec("P")
T = TypeVar("T")


class Station:
    """Takes references and tests cells, on one channel or on all at once. Thread-safe.

    `bench` and `archive` default as on the command line. `cell` is the type that references are
    taken as; a test uses the one stored with its reference. Leaving a `with` block stops every run.
    """

    def __init__(
        self,
        bench: str | Path | Bench | None = None,
        archive: str | Path | None = None,
        *,
        cell: str | Path | CellType | None = None,
        operator: str | None = None,
    ) -> None:
        self.bench = bench if isinstance(bench, Bench) else load_bench(bench)
        self.cell = load_cell_type(self.bench.cell if cell is None else cell)
        self.archive = Archive(archive)
        self._location = self.archive.database.location.folder or archive
        self.dispatcher = Dispatcher(self.bench, self.archive, operator or login_name())

    @property
    def operator(self) -> str:
        """The name that is stored with each run."""
        return self.dispatcher.operator

    @operator.setter
    def operator(self, name: str) -> None:
        self.dispatcher.operator = name

    @property
    def channels(self) -> tuple[str, ...]:
        """The bench's channels, by name."""
        return self.bench.channel_names

    @property
    def simulated(self) -> bool:
        """Whether the bench is a simulator or a set of emulators."""
        return self.bench.simulated

    @property
    def jobs(self) -> dict[str, Job]:
        """The latest job on each channel that has had one, finished or not."""
        return self.dispatcher.jobs

    def has_reference(self, serial: str) -> bool:
        """Whether this bench can test the cell against its own reference."""
        return self.archive.reference(clean_serial(serial), simulated=self.simulated) is not None

    def start_reference(
        self,
        serial: str,
        *,
        channel: str | None = None,
        protocol: str | Path | Protocol = "default",
        supersede: bool = False,
        sim_age: str | None = None,
    ) -> Job:
        """Begin a new cell's reference and return at once. A second one needs `supersede`."""
        request = reference_request(self.bench, serial, protocol, self.cell, supersede, sim_age)
        return self.dispatcher.submit(request, channel)

    def start_test(
        self,
        serial: str,
        *,
        channel: str | None = None,
        against: str | None = None,
        limits: LimitsLike | None = None,
        method: Method = "robust",
        sim_age: str | None = None,
    ) -> Job:
        """Begin a test and return at once. `against` names a type reference to compare with."""
        request = test_request(self.bench, self.archive, serial, against, limits, method, sim_age)
        return self.dispatcher.submit(request, channel)

    def reference(
        self,
        serial: str,
        *,
        channel: str | None = None,
        protocol: str | Path | Protocol = "default",
        supersede: bool = False,
        sim_age: str | None = None,
    ) -> CellRun:
        """Take a new cell's reference. Raises unless it completes, with the output off."""
        job = self.start_reference(
            serial, channel=channel, protocol=protocol, supersede=supersede, sim_age=sim_age
        )
        return _completed(job)

    def test(
        self,
        serial: str,
        *,
        channel: str | None = None,
        against: str | None = None,
        limits: LimitsLike | None = None,
        method: Method = "robust",
        sim_age: str | None = None,
    ) -> CellRun:
        """Test a cell. Raises, with the output off, unless there is a result."""
        job = self.start_test(
            serial, channel=channel, against=against, limits=limits, method=method, sim_age=sim_age
        )
        return _completed(job)

    def add_type_reference(
        self, name: str, serials: Iterable[str], *, supersede: bool = False
    ) -> None:
        """Pool several new cells' references under a name that tests can be run `against`."""
        members = distinct(serials)
        self.archive.add_type_reference(
            name, members, simulated=self.simulated, supersede=supersede
        )

    def history(self, serial: str) -> list[CellRun]:
        """A cell's runs, oldest first."""
        return [CellRun.of(run) for run in self.archive.history(serial)]

    def report(
        self,
        out: str | Path,
        *,
        serial: str | None = None,
        run_id: str | None = None,
        session: str | None = None,
    ) -> Path:
        """Write the report of one cell, run or session: .html, .csv or .json."""
        subject = {"serial": serial, "run_id": run_id, "session": session}
        self.compute(_write_report, self._location, Path(out).absolute(), subject)
        return Path(out)

    def compute(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Call a CPU-bound function where it cannot delay another channel's samples."""
        return self.dispatcher.compute(function, *args, **kwargs)

    def close(self) -> None:
        """Stop every run, wait until the outputs are off, and release the archive."""
        self.dispatcher.close()
        self.archive.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _completed(job: Job) -> CellRun:
    """Wait for a job and turn every ending but success into an exception."""
    with stop_on_signals(job.stopping):
        run = job.wait()
    if not run.output_confirmed_off:
        raise StationFault(run.reason)
    if job.stopping.is_set():
        raise KeyboardInterrupt
    if run.outcome == "refused":
        raise InputError(run.reason)
    if not run.succeeded:
        raise StationFault(run.reason)
    return run


def _write_report(location: str | Path | None, out: Path, subject: dict[str, str | None]) -> None:
    from station.reports import write_report

    with Archive(location, create=False) as archive:
        write_report(archive, out, **subject)


def login_name() -> str:
    """The operator where none is named."""
    try:
        return getpass.getuser()
    except (ImportError, KeyError, OSError):
        return "unknown"
