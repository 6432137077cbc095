"""Where the API, scripts and the page all hand in their requests."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Container
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, cast

from station.archive import Archive
from station.archive.unattended import notes_left
from station.bench import Bench
from station.errors import InputError
from station.jobs.baseline import Baseline, choose_learned
from station.jobs.cell_run import CellRun
from station.jobs.collecting import request_of
from station.jobs.evaluate import Evaluation, estimate_traces
from station.jobs.job import Job, RunningJob, stop_all
from station.jobs.lifecycle import Lifecycle, conclude
from station.jobs.options import Options
from station.jobs.rack import Rack
from station.jobs.request import Request, limits_of, make_request
from station.jobs.subprocess_worker import Worker
from station.model import CellType
from station.results.result import Result
from station.serials import serial_key
from station.traces.kinds import KINDS
from station.traces.samples import Kind

if TYPE_CHECKING:
    from station.archive import RunRecord
    from station.learning import Learned

P = ParamSpec("P")
T = TypeVar("T")


class Dispatcher:
    """The table of a bench's jobs: one run on a channel, and one run of a cell, at a time."""

    def __init__(self, bench: Bench, archive: Archive, cell: CellType, operator: str) -> None:
        self.bench, self.archive, self.cell, self.operator = bench, archive, cell, operator
        self.worker = Worker()
        self.rack = Rack(bench, archive)
        self.submitting = threading.RLock()
        self._turn = threading.Lock()
        self._jobs: dict[str, Job] = {}
        self._closed = False

    @property
    def jobs(self) -> dict[str, Job]:
        """The latest job on each channel that has had one, finished or not."""
        return self._jobs.copy()

    def request(self, kind: Kind, serial: str, **options: Any) -> Request:
        """The request for a run, with these fields of `Options`. Nothing is connected."""
        return make_request(self.bench, self.archive, self.cell, kind, serial, Options(**options))

    def learned(self) -> Learned | None:
        """The learned file that would grade a cell of the station's type with no reference."""
        baseline = Baseline(self.cell, None)
        return choose_learned(self.archive, self.bench.simulated, baseline, Options())

    def channel_for(self, request: Request, channel: str | None) -> str:
        """The channel that a request would take now, or the refusal that it would get."""
        if self._closed:
            raise InputError("This station is closed. Make a new one.")
        channels = self.bench.channel_names
        busy = {name: job for name, job in self.jobs.items() if not job.done}
        if channel is None and self.bench.simulated:  # no real cell is anywhere, so any will do
            taken = {*busy, *(run.channel for run, _ in self.unattended())}
            channel = next((name for name in channels if name not in taken), channels[0])
        name = self.bench.channel_name(None if channel is None else str(channel))
        for job in busy.values():
            if serial_key(job.serial) == serial_key(request.serial):
                raise InputError(
                    f"Cell {job.serial!r} is already running on channel {job.channel}. "
                    "Check the serial, or wait for that run to end."
                )
        if name in busy:
            raise InputError(
                f"Channel {name} is busy with {busy[name].serial}. Wait for it, or stop it."
            )
        if KINDS[request.kind].becomes_reference and not request.options.supersede:
            self.archive.check_new_reference(request.serial, simulated=self.bench.simulated)
        return name

    def submit(self, request: Request, channel: str | None) -> Job:
        """Begin a run on a thread of its own, and return at once."""
        with self.submitting:
            return self._begin(RunningJob(request, self.channel_for(request, channel)), None)

    def unattended(self) -> list[tuple[RunRecord, dict[str, Any]]]:
        """The runs that a dead process left to this bench's cyclers, with their notes."""
        if not (self.bench.scheduled and (notes := notes_left(self.archive.database))):
            return []
        runs = sorted(self.archive.runs(notes).values(), key=lambda run: run.started_at)
        here = {(self.bench.name, name, "running") for name in self.bench.channel_names}
        return [
            (run, notes[run.id]) for run in runs if (run.bench, run.channel, run.outcome) in here
        ]

    def collect(self, serial: str | None = None, skip: Container[object] = ()) -> list[Job]:
        """Take up those runs, or one cell's, wherever the channel is free. Returns at once."""
        jobs = []
        with self.submitting:
            for run, note in self.unattended():
                held = self._jobs.get(run.channel)
                is_wanted = serial is None or serial_key(serial) == serial_key(run.serial)
                is_free = not self._closed and (held is None or held.done)
                if is_wanted and is_free and run.id not in skip:
                    job = RunningJob(request_of(self.archive, run, note), run.channel)
                    job.run_id = run.id
                    jobs.append(self._begin(job, note["ledger"]))
        return jobs

    def _begin(self, job: RunningJob, ledger: dict[str, Any] | None) -> Job:
        request, shared = job.request, (self.operator, self.compute, self._turn)
        job.start(Lifecycle(request, self.bench, self.archive, *shared, ledger))
        self._jobs[job.channel] = job
        session, sim_age = request.session, request.options.sim_age
        self.rack.put(job.channel, job.serial, job=job, session=session, sim_age=sim_age)
        return job

    def conclude(self, run: CellRun, options: Options) -> CellRun:
        """Estimate and grade an archived run whose process died before it could."""
        estimator = partial(self.compute, cast("Callable[..., Result]", estimate_traces))
        evaluation_of = partial(
            Evaluation.for_run,
            self.archive,
            options=replace(options, cell=None),
            estimator=estimator,
        )
        return conclude(run, self.archive, limits_of(options), evaluation_of)

    def compute(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Call a CPU-bound function where it cannot delay a channel's samples."""
        sampling = any(job.state == "running" for job in self.jobs.values())
        on_time = sampling and math.isfinite(self.bench.clock_rate)
        if len(self.bench.channel_names) == 1 and not on_time:
            return function(*args, **kwargs)
        return self.worker.call(function, *args, **kwargs)

    def close(self) -> None:
        """Accept nothing more, stop every run, and wait until the outputs are off."""
        with self.submitting:
            self._closed = True
        stop_all(list(self.jobs.values()))
        self.worker.close()
