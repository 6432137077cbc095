"""The order of events for one cell: connect, check, record, switch off, and then conclude."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from threading import Lock
from typing import TYPE_CHECKING, Any

from drivers import InstrumentError, OutputNotOffError
from station.archive import DeliveryPending, ReferenceTaken
from station.errors import InputError, StationFault
from station.jobs import resting
from station.jobs.adaptive import Checkpoints
from station.jobs.cell_run import FAULT_LEAVING, CellRun
from station.jobs.collecting import note_of
from station.jobs.doubts import Specimen, doubts_by_model, find_peers, judge_reference, may_serve
from station.jobs.evaluate import Evaluation, estimate_traces
from station.jobs.grading import NO_RESULT, grade_runs
from station.results.findings import note
from station.results.grading import Limits, ungraded
from station.runner import preflight, run_protocol
from station.runner.checkpoints import RecordedRows
from station.runner.ledger import Ledger
from station.runner.preflight_checks import UnfitCell
from station.traces.kinds import KINDS
from station.traces.samples import Outcome, Phase, RunEnd, Sample

if TYPE_CHECKING:
    from station.archive import Archive, RunRecord, RunWriter
    from station.bench import Bench
    from station.jobs.job import RunningJob
    from station.jobs.request import Request
    from station.results.result import Result
    from station.runner.channel import Channel
    from station.traces.trace import Trace

STOPPED_LEAVING = note(
    "leaving_cut_short",
    "It was stopped on the way to its leaving charge. The measurement is whole.",
)

log = logging.getLogger(__name__)
_reading_ahead = Lock()  # many reads at once would hold up the threads that sample


@dataclass
class Lifecycle:
    """The life of one request. `compute` calls a function where it cannot delay a sample.

    A bench's runs share `turn`, and hold it from preparing an estimate to getting its answer.
    Runs that start together reach their checkpoints together, and preparing them all at once would
    keep the interpreter from the threads that sample.
    """

    request: Request
    bench: Bench
    archive: Archive
    operator: str
    compute: Callable[..., Any]
    turn: Lock
    left_ledger: dict[str, Any] | None = None  # of a run that a dead process left to its cycler
    _checkpoints: Checkpoints | None = None
    _peers: Sequence[Specimen] = ()
    _kept: RecordedRows = field(default_factory=RecordedRows)  # a reference is judged by them

    def __call__(self, job: RunningJob) -> CellRun:
        """How the run came out. Nothing is raised: a job always ends with an outcome."""
        request = self.request
        run = self._measure(job)
        archived = run.started_at is not None
        if archived and KINDS[run.kind].graded and run.outcome == "completed":
            job.state = "estimating"
            final = self._checkpoints.final if self._checkpoints else None
            to_estimate = KINDS[run.kind].estimated and final is None
            with self.turn if to_estimate else nullcontext():
                return conclude(
                    run, self.archive, request.limits, lambda _: self._evaluation, final
                )
        if request.limits is None or run.outcome == "rejected":
            return run
        if archived and run.run_id:
            with suppress(Exception):  # the fault matters more than its grade
                grade_runs(self.archive, [run.run_id])
        return replace(run, grade=ungraded(request.limits, NO_RESULT))

    @cached_property
    def _evaluation(self) -> Evaluation:
        request, estimator = self.request, partial(self.compute, estimate_traces)
        options = replace(request.options, limits=request.limits)
        return Evaluation(self.archive, request.baseline, options, estimator)

    def _read_ahead(self, simulated: bool) -> None:
        """Read all that the run will need of the archive, which may be away by then."""
        request = self.request
        with _reading_ahead:
            if request.adaptive:
                _ = self._evaluation.compared_with
            if KINDS[request.kind].becomes_reference:
                self._read_peers(simulated)

    def _read_peers(self, simulated: bool) -> None:
        request = self.request
        with suppress(StationFault):  # a reference can be judged without them
            self._peers = find_peers(self.archive, request.protocol, request.cell, simulated)

    def _measure(self, job: RunningJob) -> CellRun:
        request, options = self.request, self.request.options
        run = CellRun(
            request.serial,
            request.kind,
            "running",
            run_id=job.run_id,
            channel=job.channel,
            session=request.session,
            protocol=request.protocol.name,
            simulated=self.bench.simulated,
        )
        rests = not KINDS[request.kind].drives
        try:
            with self.bench.open_channel(
                job.channel,
                serial=request.serial,
                cell=request.cell,
                sim_age=options.sim_age
                or (self.bench.kept_sim_age(request.serial) if rests else None),
                sim_soc=options.sim_soc,
                as_found=rests or request.protocol.arrival is not None,
                as_left=self.left_ledger is not None,
            ) as channel:
                try:
                    run = self._record(job, channel, run)
                except UnfitCell as unfit:
                    end = RunEnd(Outcome.REJECTED, str(unfit), arrival_v=unfit.voltage_v)
                    job.run_id = (writer := self._open(job, channel)).id
                    run = self._keep(job, writer, end, channel.simulated, run)
                except Exception as error:  # here, or an error in closing would hide it
                    run = _failed(replace(run, run_id=job.run_id), error)
        except Exception as error:
            return _failed(run, error)
        return run

    def _record(self, job: RunningJob, channel: Channel, run: CellRun) -> CellRun:
        request = self.request
        if not KINDS[request.kind].drives:
            return self._read_voltage(job, channel, run)
        self._read_ahead(channel.simulated)
        arrival_v = None
        if job.run_id is None:
            arrival_v = preflight(channel, request.protocol, request.cell)
            if job.stopping.is_set():
                return replace(run, outcome="stopped", reason="Stopped before any current flowed.")
        writer = self.archive.take_over(job.run_id) if job.run_id else self._open(job, channel)
        job.run_id, job.state = writer.id, "running"
        ledger = Ledger(writer.id, lambda kept: writer.leave_note(note_of(request, kept)))
        if self.left_ledger is not None:
            ledger.resume(self.left_ledger)
        elif request.adaptive:
            estimate = partial(self._estimate, job, channel)
            precision = request.options.precision
            self._checkpoints = Checkpoints(
                estimate, request.limits, precision, job.add_interim, request.max_s
            )

        def record(sample: Sample) -> None:
            writer.add(sample)
            if KINDS[request.kind].becomes_reference and sample.phase is not Phase.LEAVE:
                self._kept.add(sample)

        end = run_protocol(
            channel,
            request.protocol,
            request.cell,
            record,
            stop=job.stopping,
            on_progress=job.observe,
            on_checkpoint=self._checkpoints,
            leave_at=request.leave_at,
            max_s=request.max_s,
            ledger=ledger,
        )
        end = replace(end, arrival_v=arrival_v, leaving_v=resting.leaving_voltage(channel, end))
        return self._keep(job, writer, end, channel.simulated, run)

    def _read_voltage(self, job: RunningJob, channel: Channel, run: CellRun) -> CellRun:
        samples = resting.read_voltage(channel, self.request.cell)
        with self._open(job, channel) as writer:
            job.run_id = writer.id
            for sample in samples:
                writer.add(sample)
            end = resting.ending(self.archive, writer.id, samples, self.bench.days_passed)
            return self._keep(job, writer, end, channel.simulated, run)

    def _estimate(self, job: RunningJob, channel: Channel, trace: Trace) -> Result:
        trace = replace(trace, source=f"the test of {self.request.serial}")
        with self.turn:
            if job.state != "running":  # or it would start the worker of a closed station again
                raise StationFault("The run ended before its turn came.")
            return self._evaluation.of_trace(
                trace, channel.identities, protocol=self.request.protocol
            )

    def _open(self, job: RunningJob, channel: Channel) -> RunWriter:
        request = self.request
        return self.archive.start_run(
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
            type_reference=request.options.against,
            supersede=request.options.supersede,
            labels=request.labels,
            limits=request.limits,
            unreferenced=KINDS[request.kind].estimated and not request.reference_ids,
        )

    def _keep(
        self, job: RunningJob, writer: RunWriter, end: RunEnd, simulated: bool, run: CellRun
    ) -> CellRun:
        """Put the ended run in the archive. A reference is judged before it can take force."""
        request, kind = self.request, KINDS[self.request.kind]
        if end.outcome is not Outcome.COMPLETED and end.excitation_end_s is not None:
            stopped = end.outcome is Outcome.STOPPED
            warnings = (STOPPED_LEAVING if stopped else FAULT_LEAVING, *end.warnings)
            reason = "" if stopped else end.reason
            end = replace(end, outcome=Outcome.COMPLETED, reason=reason, warnings=warnings)
        end = replace(end, days_passed=self.bench.days_passed or None)
        doubts: tuple[str, ...] = ()
        if end.outcome is Outcome.COMPLETED and kind.becomes_reference:
            job.state = "estimating"
            with self.turn:
                doubts = self._doubts(end, simulated)
        if end.outcome is Outcome.COMPLETED and kind.estimated and end.first_result_s is None:
            end = replace(end, first_result_s=end.duration_s)
        run = replace(
            run,
            run_id=job.run_id,
            output_confirmed_off=end.output_confirmed_off,
            duration_s=end.duration_s,
            left_at_soc=end.left_at_soc,
            doubts=doubts,
            warnings=end.warnings,
        )
        serves = may_serve(request.protocol, doubts, request.options.accept)
        try:
            return CellRun.of(writer.finish(end, doubts=doubts, serves=serves))
        except ReferenceTaken as error:
            return replace(CellRun.of(error.run), reason=str(error))
        except DeliveryPending as error:
            return replace(run, outcome=str(error.end.outcome), reason=str(error))
        except Exception as error:
            return _failed(replace(run, reason=end.reason), error)

    def _doubts(self, end: RunEnd, simulated: bool) -> tuple[str, ...]:
        request = self.request
        try:
            self._read_peers(simulated)  # other channels may have added some since it began
            return judge_reference(
                self._peers,
                replace(self._kept.trace(end.excitation_start_s), source="the reference"),
                request.protocol,
                request.cell,
                end.capacity.capacity_ah if end.capacity else None,
                partial(self.compute, doubts_by_model),
            )
        except Exception as error:  # the trace must still be kept
            return (f"It could not be judged: {explain(error)}",)


def conclude(
    run: CellRun,
    archive: Archive,
    limits: Limits | None,
    evaluation_of: Callable[[RunRecord], Evaluation],
    result: Result | None = None,
) -> CellRun:
    """Give a completed, archived run its result and its grade. If that fails, the run says why.

    `result` is one that the test already has from a checkpoint.
    """
    assert run.run_id is not None
    try:
        if not KINDS[run.kind].estimated:
            (stored,) = grade_runs(archive, [run.run_id], limits)
        else:
            evaluation = evaluation_of(record := archive.run(run.run_id))
            stored = evaluation.store(record, result or evaluation.of_run(record))
    except Exception as error:
        again = "`station reestimate --missing` tries again."
        reason = f"{run.reason} The trace is kept, but gave no result: {explain(error)} {again}"
        verdict = ungraded(limits, NO_RESULT) if limits else None
        if run.measured_capacity_ah is not None:
            with suppress(Exception):  # the measurement needs no estimate
                verdict = CellRun.of(grade_runs(archive, [run.run_id], limits)[0]).grade
        return replace(run, reason=reason.strip(), grade=verdict)
    found = CellRun.of(stored)
    return replace(run, result=found.result, grade=found.grade)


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
