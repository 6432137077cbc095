"""One step of a session: get the cell onto a channel, run it, and deal with a fault."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, NoReturn

from station.errors import InputError, StationFault
from station.jobs.baseline import NoBaseline
from station.jobs.cell_run import CellRun
from station.jobs.job import POLL_S
from station.jobs.options import Options
from station.jobs.preview import preview
from station.jobs.rack import Held
from station.jobs.request import Request, make_request
from station.scripting.holders import Holders
from station.scripting.ledger import Ledger
from station.scripting.prompts import AboutStep, Dialogue, Prompter, SessionEnded
from station.scripting.step_log import Slot, StepLog
from station.traces.kinds import KINDS
from station.traces.samples import Kind

if TYPE_CHECKING:
    from station.api import Station

OnFault = Literal["stop", "continue", "retry", "ask"]

RECOVERY_S = 10.0


@dataclass(frozen=True)
class Order:
    """A cell step. Its request is made late, as a test's reference may be an earlier step's."""

    serial: str
    kind: Kind
    options: Options


def _why(error: InputError, order: Order) -> str:
    """A refusal, without advice about options that the step does not have."""
    return (
        error.cause if isinstance(error, NoBaseline) and not order.options.against else str(error)
    )


class _Lane(threading.local):
    """The channel and the cell of the loop body that this thread is in."""

    channel: str | None = None
    serial: str | None = None
    certain = False


class _Stop(threading.Event):
    """The operator's stop, which a signal can set. It also ends the session."""

    def __init__(self, end: Callable[[str], None]) -> None:
        super().__init__()
        self._end = end

    def set(self) -> None:
        super().set()
        self._end("Stopped by the operator.")


class StepRunner:
    """The runner of a session's cell steps.

    Once `over` is set no step starts. Only `stop` also ends the steps that are running.
    """

    def __init__(
        self,
        station: Station,
        prompter: Prompter,
        ledger: Ledger,
        *,
        on_fault: OnFault,
        trust_first_cell: bool,
        on_run: Callable[[CellRun], None] | None,
    ) -> None:
        self.ledger, self.rack = ledger, station.dispatcher.rack
        self.lane = _Lane()
        self.log = StepLog(ledger.earlier)
        self.holders = Holders(self.rack, ledger.id is not None, self._home)
        self.asks_for_cells = not station.simulated  # a simulator changes its own
        self.ended = ""
        self.over = threading.Event()
        self.stop = _Stop(self.end)
        self.dialogue = Dialogue(prompter, self.over)
        self._station = station
        self._on_fault = on_fault
        self._trust_first_cell = trust_first_cell
        self._on_run = on_run
        self._archive_answers = True
        self._faulted_at: dict[str, float] = {}
        self._announced: set[str] = set()
        self._telling = threading.Lock()

    def end(self, why: str) -> None:
        self.ended = self.ended or why
        self.over.set()

    def check(self) -> None:
        if self.over.is_set():
            raise SessionEnded(self.ended)

    def unanswered(self) -> NoReturn:
        if not self.over.is_set():
            self.end("Nobody answered: the input was closed.")
            self.stop.set()
        raise SessionEnded(self.ended)

    def mount(self, serial: str, channel: str, *, certain: bool) -> bool:
        """Have the cell put on the channel. False if the operator skips it.

        `certain` is whether the operator could know beforehand that the cell goes there.
        """
        holders = self.holders
        if holders.holds(channel, serial):
            return True
        assumed = self._trust_first_cell and certain and holders.would_be_first(channel, serial)
        if self.asks_for_cells and not assumed:
            answer = self.dialogue.mount(serial, channel) or self.unanswered()
            if answer == "skip":
                self.log.set_aside(serial)
                if self.rack[channel].is_cell(serial):  # it is not where it was left
                    self.rack.vacate(channel)
                return False
        holders.put(channel, serial, self.ledger.begin())
        return True

    def wait(self, seconds: float, channel: str | None) -> None:
        """Let the bench's time pass. Stopping the cell that waits on `channel` sets it aside."""
        self.dialogue.pass_turn()
        if channel is None and seconds and math.isinf(self._station.bench.clock_rate):
            self._station.bench.pass_days(seconds / 86_400)  # the simulator's cells still rest
        held = self.rack[channel] if channel else Held()
        held.stop_waiting.clear()
        held.wait_until = deadline = time.monotonic() + seconds / self._station.bench.clock_rate
        try:
            while (left_s := deadline - time.monotonic()) > 0:
                stopped = held.stop_waiting.wait(min(POLL_S, left_s))
                self.check()
                if stopped:
                    self.log.set_aside(held.serial)
                    return
        finally:
            held.wait_until = None

    def step(self, order: Order, channel: str | None, *, certain: bool) -> CellRun:
        """Carry out a cell step, unless it is done or the cell has been set aside."""
        self.check()
        slot, session = self.log.take(order.serial, order.kind), self.ledger.begin()
        if (run := self.log.completed(slot)) is not None:
            if self.log.has(slot):
                self.dialogue.tell(
                    f"The {KINDS[order.kind].noun} of {order.serial} is already done."
                )
                return run
            kind = KINDS[run.kind]
            if kind.graded and (run.result if kind.estimated else run.grade) is None:
                run = self._station.dispatcher.conclude(run, order.options)  # it died before this
        elif self.log.is_set_aside(order.serial):
            run = self.not_run(order.serial, order.kind, session, "The cell was set aside.")
        else:
            run = self._run(order, session, channel, certain)
        self.enter(slot, run)
        if self.stop.is_set() or (self.over.is_set() and not run.succeeded):
            self.check()
        return run

    def enter(self, slot: Slot, run: CellRun) -> None:
        self.log.enter(slot, run)
        self._note(slot, run)
        with self._telling:
            if self._on_run is not None:
                self._on_run(run)
            elif not run.succeeded:
                self.dialogue.tell(f"{run.serial}: {run.kind} {run.outcome}. {run.reason}")
            elif concerns := [each for each in run.findings if not each.routine]:
                self.dialogue.tell(f"{run.serial}: {' '.join(concerns)}")

    def not_run(self, serial: str, kind: Kind, session: str | None, why: str) -> CellRun:
        return CellRun(
            serial, kind, "skipped", why, session=session, simulated=self._station.simulated
        )

    def request(self, order: Order) -> Request:
        """The request that a step would make now."""
        station = self._station
        return make_request(
            station.bench, station.archive, station.cell, order.kind, order.serial, order.options
        )

    def refusal(self, order: Order) -> str:
        """Why a step would be refused now, if it would."""
        station = self._station
        try:
            self.request(order)
            if KINDS[order.kind].becomes_reference and not order.options.supersede:
                station.archive.check_new_reference(order.serial, simulated=station.simulated)
        except InputError as error:
            return _why(error, order)
        return ""

    def _announce(self, request: Request) -> None:
        """Say what is about to happen. What all of a tray's cells share is said once."""
        about = preview(request)
        with self._telling:
            for line in (about.text, *about.remarks):
                if line not in self._announced:
                    self._announced.add(line)
                    self.dialogue.tell(line)

    def _home(self, serial: str) -> str | None:
        """The channel of this bench on which the cell's reference was taken."""
        station = self._station
        if len(station.channels) > 1:
            with suppress(InputError, StationFault):  # the cell's step will say what is wrong
                held = station.archive.reference(serial, simulated=station.simulated)
                if held and held.bench == station.bench.name:
                    return held.channel
        return None

    def _note(self, slot: Slot, run: CellRun) -> None:
        """Let the session's report list the steps that left no run. Resuming does not need it."""
        if run.session is None or not self._archive_answers:
            return
        names = ("serial", "kind", "outcome", "reason", "channel", "run_id", "simulated")
        note = {name: getattr(run, name) for name in names}
        try:
            self._station.archive.sessions.record_step(run.session, " ".join(map(str, slot)), note)
        except (InputError, StationFault):
            self._archive_answers = run.outcome != "skipped"  # or each of a long list would wait

    def _run(self, order: Order, session: str, channel: str | None, certain: bool) -> CellRun:
        skipped = self.not_run(order.serial, order.kind, session, "Skipped by the operator.")
        channel = channel or self.holders.channel_for(order.serial)
        if channel is None or not self.holders.usable([channel]):
            return replace(skipped, reason="Its channel was retired after faults.")
        try:
            request = replace(self.request(order), session=session)
            self._announce(request)
            if not self.mount(order.serial, channel, certain=certain):
                return skipped
            run = self._attempts(request, channel)
        except InputError as error:  # about this cell, so the others carry on
            return replace(skipped, outcome="refused", reason=_why(error, order))
        except StationFault as error:  # the archive, which every cell needs
            self.end(str(error))
            return replace(skipped, outcome="fault", reason=str(error))
        if self.holders.note(channel, run):
            self.dialogue.tell(f"Channel {channel} is retired for this session after faults.")
        return run

    def _attempts(self, request: Request, channel: str) -> CellRun:
        if not self._recovered(channel):
            raise SessionEnded(self.ended)
        retried = False
        while True:
            run = self._attempt(request, channel)
            if run.succeeded or run.outcome == "stopped":
                return run
            self._faulted_at[channel] = time.monotonic()
            choice: str | None = self._on_fault
            # A completed trace is never taken again, and a live output is never driven again.
            can_retry = run.outcome in ("fault", "rejected") and run.output_confirmed_off
            if can_retry and (choice == "ask" or (choice == "retry" and not retried)):
                self.dialogue.tell(
                    AboutStep.of(run.serial, f"fault on channel {channel}. {run.reason}")
                )
                choice = self.dialogue.fault(run.serial, channel) if choice == "ask" else choice
                if choice == "retry" and not self.over.is_set():
                    self.dialogue.tell(AboutStep.of(run.serial, "trying again."))
                    if retried := self._recovered(channel):
                        continue
            # A dead cell is no reason to leave the others, unless the operator says so.
            goes_on = run.outcome == "rejected" and self._on_fault != "ask"
            if choice not in ("continue", "retry") and not goes_on:
                self.end(f"Channel {channel} had a fault with {run.serial}.")
            return run

    def _recovered(self, channel: str) -> bool:
        """Wait out a recent fault. False if the session ends meanwhile.

        Otherwise one glitch would use up the retry and the next cell too, and retire the channel.
        """
        since = self._faulted_at.pop(channel, None)
        if since is not None and math.isfinite(self._station.bench.clock_rate):
            while time.monotonic() < since + RECOVERY_S and not self.over.wait(POLL_S):
                pass
        return not self.over.is_set()

    def _attempt(self, request: Request, channel: str) -> CellRun:
        job = self._station.dispatcher.submit(request, channel)
        try:
            while True:
                if self.stop.is_set():
                    job.stop()
                try:
                    return job.wait(POLL_S)
                except TimeoutError:
                    continue
                finally:
                    if job.run_id is not None:  # the cell in the holder has passed its checks
                        self.dialogue.pass_turn()
        finally:
            job.stop()  # matters only where an exception cut the wait short
