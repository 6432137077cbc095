"""The station: a bench and an archive, which the command line, scripts and the page all drive."""

from __future__ import annotations

import getpass
import logging
from collections.abc import Callable, Iterable, Sequence
from operator import call
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, Self, TypeVar, Unpack

from station.archive import Archive
from station.archive.capacities import record_rejection
from station.bench import Bench, load_bench
from station.errors import InputError, StationFault
from station.jobs.cell_run import CellRun
from station.jobs.dispatcher import Dispatcher
from station.jobs.doubts import carried_doubts
from station.jobs.job import Job
from station.jobs.options import CommonOptions, LearnedLike, ProtocolLike, options_among
from station.jobs.preview import preview
from station.jobs.request import distinct
from station.jobs.trays import find_cell_type
from station.model import CellType
from station.results.grading import LimitsLike
from station.results.labels import Labels, clean_operator
from station.results.result import Method
from station.runner import stop_on_signals
from station.serials import clean_serial
from station.traces.samples import Kind

if TYPE_CHECKING:
    from station.learning import Learning

log = logging.getLogger(__name__)

P = ParamSpec("P")
T = TypeVar("T")


class Station:
    """A bench and an archive, which take references, test cells and measure their capacity.

    `bench` and `archive` default as on the command line. `cell` is the type of the cells that the
    archive does not know yet. Threads may share a station. Leaving a `with` block stops every run.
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
        usual = find_cell_type(self.bench.cell if cell is None else cell, archive)
        operator = clean_operator(operator or login_name())
        self.archive = Archive(archive)
        self._location = self.archive.database.location.folder or archive
        self.bench.shelf_folder = self.archive.database.spool_folder / "simulated-cells"
        self.dispatcher = Dispatcher(self.bench, self.archive, usual, operator)

    @property
    def cell(self) -> CellType:
        """The type of the cells that the archive does not know yet."""
        return self.dispatcher.cell

    @cell.setter
    def cell(self, cell: CellType) -> None:
        self.dispatcher.cell = cell

    @property
    def operator(self) -> str:
        """The name that is stored with each run."""
        return self.dispatcher.operator

    @operator.setter
    def operator(self, name: str) -> None:
        self.dispatcher.operator = clean_operator(name)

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
        protocol: ProtocolLike | None = None,
        supersede: bool = False,
        sim_age: str | None = None,
        accept: bool = False,
        **common: Unpack[CommonOptions],
    ) -> Job:
        """Begin a new cell's reference and return at once. A second one needs `supersede`."""
        return self._start("reference", serial, channel, options_among(locals()))

    def start_test(
        self,
        serial: str,
        *,
        channel: str | None = None,
        against: str | None = None,
        limits: LimitsLike | None = None,
        method: Method = "robust",
        sim_age: str | None = None,
        learned: LearnedLike | None = None,
        precision: float | None = None,
        max_time: float | str | None = None,
        protocol: ProtocolLike | None = None,
        **common: Unpack[CommonOptions],
    ) -> Job:
        """Begin a test and return at once. `against` names a type reference to compare with."""
        return self._start("test", serial, channel, options_among(locals()))

    def start_capacity(
        self,
        serial: str,
        *,
        channel: str | None = None,
        protocol: ProtocolLike | None = None,
        check: bool = False,
        limits: LimitsLike | None = None,
        sim_age: str | None = None,
        **common: Unpack[CommonOptions],
    ) -> Job:
        """Begin a capacity measurement and return at once. With `check`, it starts as a test."""
        return self._start("capacity", serial, channel, options_among(locals()))

    def reference(
        self,
        serial: str,
        *,
        channel: str | None = None,
        protocol: ProtocolLike | None = None,
        supersede: bool = False,
        sim_age: str | None = None,
        accept: bool = False,
        **common: Unpack[CommonOptions],
    ) -> CellRun:
        """Take a new cell's reference. Raises unless it completes, with the output off."""
        return _completed(self.start_reference(serial, channel=channel, **options_among(locals())))

    def test(
        self,
        serial: str,
        *,
        channel: str | None = None,
        against: str | None = None,
        limits: LimitsLike | None = None,
        method: Method = "robust",
        sim_age: str | None = None,
        learned: LearnedLike | None = None,
        precision: float | None = None,
        max_time: float | str | None = None,
        protocol: ProtocolLike | None = None,
        **common: Unpack[CommonOptions],
    ) -> CellRun:
        """Test a cell. Raises, with the output off, unless there is a result."""
        return _completed(self.start_test(serial, channel=channel, **options_among(locals())))

    def capacity(
        self,
        serial: str,
        *,
        channel: str | None = None,
        protocol: ProtocolLike | None = None,
        check: bool = False,
        limits: LimitsLike | None = None,
        sim_age: str | None = None,
        **common: Unpack[CommonOptions],
    ) -> CellRun:
        """Measure a cell's capacity. Raises unless it completes, with the output off."""
        return _completed(self.start_capacity(serial, channel=channel, **options_among(locals())))

    def collect(self) -> list[CellRun]:
        """Follow to their ends the runs that a station which died left running on a Neware."""
        runs: list[CellRun] = []
        while jobs := self.dispatcher.collect(skip={run.run_id for run in runs}):
            runs += [job.wait() for job in jobs]
        return runs

    def voltage(
        self,
        serial: str,
        *,
        channel: str | None = None,
        limits: LimitsLike | None = None,
        sim_age: str | None = None,
        **common: Unpack[CommonOptions],
    ) -> CellRun:
        """Read a cell's voltage with no current, and its self-discharge once that can be told."""
        return _completed(self._start("voltage", serial, channel, options_among(locals())))

    def reject(self, serial: str, reason: str, *, lot: str | None = None) -> CellRun:
        """Record that a cell is unfit by sight. It then gets no current, and goes in no pack."""
        self.bench.check_serial(clean_serial(serial))
        about = {"simulated": self.simulated, "operator": self.operator, "labels": Labels(lot)}
        with self.archive.changing() as connection:
            run_id = record_rejection(connection, serial, reason, self.cell, **about)
        return CellRun.of(self.archive.run(run_id))

    def learn(
        self,
        cell: str | Path | CellType | None = None,
        *,
        references: bool | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> Learning:
        """Learn from the archive's capacity checks of a cell type. Later tests use what it learns.

        `references` says whether to learn with the cells' own references, by default if the latest
        check has one. While cells are running another process does the work, without `progress`.
        """
        from station.jobs.learn import learn_from_archive

        busy = any(not job.done for job in self.jobs.values())
        return learn_from_archive(
            self.archive,
            self.cell if cell is None else find_cell_type(cell, self.archive),
            self.simulated,
            self.operator,
            references,
            None if busy else progress,
            self.compute if busy else call,
        )

    def add_type_reference(
        self, name: str, serials: Iterable[str], *, supersede: bool = False
    ) -> None:
        """Pool several new cells' references under a name that tests can be run `against`."""
        members = distinct(serials)
        made = self.archive.add_type_reference(
            name, members, simulated=self.simulated, supersede=supersede
        )
        for warning in carried_doubts(self.archive, made.runs):
            log.warning("%s", warning)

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
        lot: str | Sequence[str] | None = None,
        summary: bool = False,
        trend: str = "date",
        short: bool = False,
    ) -> Path:
        """Write the report of one cell, run, session or lot: .html, .csv or .json.

        `summary` leaves out the pages of single runs. A `trend` is by `date` or `cycles`.
        Several lots are compared. A `short` CSV has ten columns.
        """
        subject = {"serial": serial, "run_id": run_id, "session": session, "lot": lot}
        form = {"summary": summary, "trend": trend, "short": short}
        self.compute(_write_report, self._location, Path(out).absolute(), subject | form)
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

    def _start(self, kind: Kind, serial: str, channel: str | None, options: dict[str, Any]) -> Job:
        request = self.dispatcher.request(kind, serial, **options)
        about = preview(request)
        for level, remarks in ((logging.INFO, about.notes), (logging.WARNING, about.warnings)):
            for remark in remarks:
                log.log(level, "%s: %s", request.serial, remark)
        return self.dispatcher.submit(request, channel)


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


def _write_report(location: str | Path | None, out: Path, subject: dict[str, Any]) -> None:
    from station.reports import write_report

    with Archive(location, create=False) as archive:
        write_report(archive, out, **subject)


def login_name() -> str:
    """The operator where none is named."""
    try:
        return getpass.getuser()
    except (ImportError, KeyError, OSError):
        return "unknown"
