"""Where the API, scripts and the page all hand in their requests."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ParamSpec, TypeVar, cast

from station.archive import Archive
from station.bench import Bench
from station.errors import InputError
from station.jobs.cell_run import CellRun
from station.jobs.evaluate import Evaluation, estimate_traces
from station.jobs.job import Job, RunningJob, stop_all
from station.jobs.kinds import KINDS
from station.jobs.lifecycle import Lifecycle, explain
from station.jobs.request import Request
from station.jobs.subprocess_worker import Worker
from station.results.grading import Limits, grade, ungraded
from station.results.result import Method, Result
from station.serials import serial_key

P = ParamSpec("P")
T = TypeVar("T")


class Dispatcher:
    """The table of a bench's jobs: one run on a channel, and one run of a cell, at a time."""

    def __init__(self, bench: Bench, archive: Archive, operator: str) -> None:
        self.bench, self.archive, self.operator = bench, archive, operator
        self.worker = Worker()
        self.submitting = threading.RLock()
        self._jobs: dict[str, Job] = {}
        self._closed = False

    @property
    def jobs(self) -> dict[str, Job]:
        """The latest job on each channel that has had one, finished or not."""
        return self._jobs.copy()

    def submit(self, request: Request, channel: str | None) -> Job:
        """Begin a run on a thread of its own, and return at once."""
        channels = self.bench.channel_names
        with self.submitting:
            if self._closed:
                raise InputError("This station is closed. Make a new one.")
            busy = {name: job for name, job in self._jobs.items() if not job.done}
            if channel is None and self.bench.simulated:  # no real cell is anywhere, so any will do
                channel = next((n for n in channels if n not in busy), channels[0])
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
            if KINDS[request.kind].becomes_reference and not request.supersede:
                self.archive.check_new_reference(request.serial, simulated=self.bench.simulated)
            job = RunningJob(request.serial, request.kind, name, request.reference_ids)
            job.start(Lifecycle(request, self.bench, self.archive, self.operator, self.evaluate))
            self._jobs[name] = job
            return job

    def evaluate(self, run: CellRun, method: Method, limits: Limits | None) -> CellRun:
        """Estimate and grade an archived test. If that fails, the run says why."""
        assert run.run_id is not None
        estimator = partial(self.compute, cast("Callable[..., Result]", estimate_traces))
        evaluation = Evaluation(self.archive, method, limits, estimator=estimator)
        try:
            result = evaluation.of_run(run.run_id)
            evaluation.store(run.run_id, result)
        except Exception as error:
            reason = (
                f"{run.reason} The trace is kept, but gave no result: {explain(error)} "
                "`station reestimate --missing` tries again."
            )
            verdict = ungraded(limits, "There is no result.") if limits else None
            return replace(run, reason=reason.strip(), grade=verdict)
        return replace(run, result=result, grade=grade(result, limits) if limits else None)

    def compute(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Call a CPU-bound function where it cannot delay another channel's samples."""
        if len(self.bench.channel_names) == 1:
            return function(*args, **kwargs)
        return self.worker.call(function, *args, **kwargs)

    def close(self) -> None:
        """Accept nothing more, stop every run, and wait until the outputs are off."""
        with self.submitting:
            self._closed = True
        stop_all(list(self.jobs.values()))
        self.worker.close()
