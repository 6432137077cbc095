"""The order of events for one cell: connect, check, record, switch off, and only then estimate."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from drivers import InstrumentError, OutputNotOffError
from station.archive import DeliveryPending, ReferenceTaken
from station.errors import InputError, StationFault
from station.jobs.cell_run import CellRun
from station.jobs.kinds import KINDS
from station.results.grading import Limits, ungraded
from station.runner import preflight, run_protocol

if TYPE_CHECKING:
    from station.archive import Archive
    from station.bench import Bench
    from station.jobs.job import RunningJob
    from station.jobs.request import Request
    from station.results.result import Method
    from station.runner.channel import Channel

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Lifecycle:
    """The life of one request. `evaluate` estimates and grades a test that is in the archive."""

    request: Request
    bench: Bench
    archive: Archive
    operator: str
    evaluate: Callable[[CellRun, Method, Limits | None], CellRun]

    def __call__(self, job: RunningJob) -> CellRun:
        """How the run came out. Nothing is raised: a job always ends with an outcome."""
        request = self.request
        run = self._measure(job)
        archived = run.started_at is not None
        if archived and KINDS[run.kind].estimated and run.outcome == "completed":
            job.state = "estimating"
            return self.evaluate(run, request.method, request.limits)
        if request.limits is None:
            return run
        verdict = ungraded(request.limits, "There is no result.")
        if archived and run.run_id:
            with suppress(Exception):  # the fault matters more than its grade
                self.archive.add_grade(run.run_id, verdict.to_dict())
        return replace(run, grade=verdict)

    def _measure(self, job: RunningJob) -> CellRun:
        request = self.request
        run = CellRun(
            request.serial,
            request.kind,
            "running",
            channel=job.channel,
            session=request.session,
            protocol=request.protocol.name,
            simulated=self.bench.simulated,
        )
        try:
            with self.bench.open_channel(
                job.channel, serial=request.serial, cell=request.cell, sim_age=request.sim_age
            ) as channel:
                try:
                    run = self._record(job, channel, run)
                except Exception as error:  # here, or an error in closing would hide it
                    run = _failed(replace(run, run_id=job.run_id), error)
        except Exception as error:
            return _failed(run, error)
        return run

    def _record(self, job: RunningJob, channel: Channel, run: CellRun) -> CellRun:
        request = self.request
        preflight(channel, request.protocol, request.cell)
        if job.stopping.is_set():
            return replace(run, outcome="stopped", reason="Stopped before any current flowed.")
        writer = self.archive.start_run(
            request.serial,
            request.kind,
            protocol=request.protocol,
            cell=request.cell,
            instruments=channel.identities,
            simulated=channel.simulated,
            operator=self.operator,
            bench=self.bench.name,
            channel=job.channel,
            session=request.session,
            reference_ids=request.reference_ids,
            type_reference=request.against,
            supersede=request.supersede,
        )
        job.run_id, job.state = writer.id, "running"
        end = run_protocol(
            channel,
            request.protocol,
            request.cell,
            writer.add,
            stop=job.stopping,
            on_progress=job.observe,
        )
        run = replace(run, run_id=job.run_id, output_confirmed_off=end.output_confirmed_off)
        try:
            return CellRun.of(writer.finish(end))
        except ReferenceTaken as error:
            return replace(CellRun.of(error.run), reason=str(error))
        except DeliveryPending as error:
            return replace(run, outcome=str(error.end.outcome), reason=str(error))
        except Exception as error:
            return _failed(replace(run, reason=end.reason), error)


def _failed(run: CellRun, error: Exception) -> CellRun:
    """The run after an error. A trace that is already archived keeps its outcome."""
    outcome = run.outcome
    if outcome == "running":
        outcome = "refused" if isinstance(error, InputError) and not run.run_id else "fault"
    reason = explain(error)
    if isinstance(error, OutputNotOffError):
        if not run.output_confirmed_off:  # it has been said
            return replace(run, outcome=outcome)
        run = replace(run, output_confirmed_off=False)
    if reason not in run.reason:
        run = replace(run, reason=f"{run.reason} {reason}".strip())
    return replace(run, outcome=outcome)


def explain(error: Exception) -> str:
    """An error in an operator's words. One that nobody foresaw is logged with its traceback."""
    if isinstance(error, InputError | StationFault | InstrumentError):
        return str(error)
    log.error("Unexpected error", exc_info=error)
    return f"Unexpected {type(error).__name__}: {error}"
