"""Many cells in one sitting: prompts, channels, faults and resuming."""

from __future__ import annotations

import hashlib
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, Unpack, get_args

from station.durations import MAX_WAIT_S
from station.errors import InputError, StationFault
from station.jobs.baseline import Baseline
from station.jobs.cell_run import CellRun
from station.jobs.job import POLL_S
from station.jobs.options import CommonOptions, LearnedLike, Options, ProtocolLike
from station.jobs.request import check_options, distinct, limits_of, request_with
from station.results.grading import LimitsLike, load_limits
from station.results.result import Method
from station.runner import stop_on_signals
from station.scripting.holders import Tray
from station.scripting.loops import ScannedTray, on_each_channel
from station.scripting.prompts import Prompter
from station.scripting.step_runner import OnFault, Order, StepRunner
from station.scripting.terminal import TerminalPrompter
from station.serials import clean_serial
from station.traces.kinds import KINDS
from station.traces.samples import Kind

if TYPE_CHECKING:
    from station.api import Station


class _Lane(threading.local):
    """The channel and the cell of the loop body that this thread is in."""

    channel: str | None = None
    serial: str | None = None
    certain = False


class Session:
    """What a script does, for Python. A step returns how it came out, faults included.

    Once the operator or a fault has ended the session, every step raises `SessionEnded`. With
    `resume`, the latest session of this name on this bench carries on, and its completed steps
    return at once. `on_run` is told of each step's outcome, on the thread that ran it.
    """

    def __init__(
        self,
        station: Station,
        name: str = "session",
        *,
        limits: LimitsLike | None = None,
        on_fault: OnFault = "stop",
        assume_yes: bool = False,
        resume: bool = False,
        prompter: Prompter | None = None,
        on_run: Callable[[CellRun], None] | None = None,
        _identity: str | None = None,
        _details: Mapping[str, Any] | None = None,
    ) -> None:
        if on_fault not in get_args(OnFault):
            raise InputError(f"on_fault must be one of: {', '.join(get_args(OnFault))}.")
        self.name = name
        self.id: str | None = None
        self._station, self._assume_yes = station, assume_yes
        self._limits = None if limits is None else load_limits(limits)
        work = ascii((_identity or name, station.bench.name, station.simulated))
        self._fingerprint = hashlib.sha256(work.encode()).hexdigest()
        self._details = dict(_details or {})
        self._earlier = self._earlier_runs() if resume else []
        self._lane = _Lane()
        self._runner = StepRunner(
            station,
            prompter or TerminalPrompter(),
            self._earlier,
            on_fault="stop" if on_fault == "ask" and assume_yes else on_fault,
            trust_first_cell=assume_yes and not resume,
            on_run=on_run,
        )

    @property
    def runs(self) -> list[CellRun]:
        """How each step so far came out, cell by cell."""
        return self._runner.log.runs

    @property
    def ended(self) -> str:
        """Why the session ended early; empty if it has not."""
        return self._runner.ended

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
        """Take a cell's reference, asking for the cell where the channel holds another."""
        options = Options(
            protocol=protocol, supersede=supersede, sim_age=sim_age, accept=accept, **common
        )
        station = self._station
        check_options(station.bench, options)  # what is wrong for every cell is raised
        request_with(Baseline(station.cell, None), station.bench, "reference", serial, options)
        return self._step("reference", serial, options, channel)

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
        **common: Unpack[CommonOptions],
    ) -> CellRun:
        """Test a cell, asking for it where the channel holds another."""
        return self._step(
            "test",
            serial,
            Options(
                against=against,
                limits=limits,
                method=method,
                sim_age=sim_age,
                learned=learned,
                precision=precision,
                **common,
            ),
            channel,
        )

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
        """Measure a cell's capacity, asking for it where the channel holds another."""
        return self._step(
            "capacity",
            serial,
            Options(protocol=protocol, check=check, limits=limits, sim_age=sim_age, **common),
            channel,
        )

    def prompt(self, text: str) -> None:
        """Wait until the operator confirms this. `assume_yes` does it for them."""
        with self._turn() as runner:
            if not self._lane_is_ready():
                return
            if self._assume_yes:
                runner.dialogue.tell(f"{text} [assumed]")
            elif runner.dialogue.confirm(text, self._lane.channel) is None:
                runner.unanswered()

    def scan(self, text: str = "Scan the cell's serial.") -> str:
        """Ask for a serial."""
        with self._turn() as runner:
            return runner.dialogue.scan(text, self._lane.channel) or runner.unanswered()

    def wait(self, seconds: float) -> None:
        """Let this much of the bench's time pass."""
        if not 0 <= seconds <= MAX_WAIT_S:
            raise InputError(f"Cannot wait {seconds} s. Give from 0 s to 30 days.")
        with self._turn() as runner:
            if not self._lane_is_ready():
                return
            runner.dialogue.pass_turn()
            deadline = time.monotonic() + seconds / self._station.bench.clock_rate
            while (left_s := deadline - time.monotonic()) > 0:
                runner.over.wait(min(POLL_S, left_s))
                runner.check()

    def for_each(
        self,
        serials: Iterable[str] | None,
        body: Callable[[str], object],
        *,
        channels: Sequence[str] | None = None,
    ) -> None:
        """Call `body(serial)` for each cell, on all channels at once, each on its own thread.

        The steps in `body` use that thread's channel. With None for `serials`, the operator scans
        a cell whenever a channel is free.
        """
        if self._lane.channel is not None:
            raise InputError("A loop over cells cannot be inside another.")
        named = self._channels(channels)
        listed = None if serials is None else distinct(serials)
        with self._turn() as runner:
            holders = runner.holders
            runner.log.enlist(listed or ())
            tray = (
                ScannedTray(runner.dialogue, holders, runner.log)
                if listed is None
                else Tray(holders, listed, holders.usable(named))
            )

            def lane(channel: str) -> None:
                try:
                    for serial in tray.for_channel(channel):
                        runner.check()
                        self._lane.channel, self._lane.serial = channel, serial
                        self._lane.certain = len(named) == 1
                        body(serial)
                finally:
                    runner.dialogue.pass_turn()

            # A channel that is retired late leaves its cells to those that had already finished.
            while not (tray.finished or runner.over.is_set()) and (usable := holders.usable(named)):
                on_each_channel(usable, lane, runner.end)
            if not tray.finished:
                runner.end("No channel is left to use: all were retired after faults.")
            runner.check()

    def report(self, out: str | Path) -> Path:
        """Write the session's report: .html, .csv or .json."""
        return self._station.report(out, session=self._begin())

    def stop(self) -> None:
        """From any thread: stop the running steps and start no more."""
        self._runner.stop.set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *details: object) -> None:
        if self.id and not (error or self.ended) and all(run.succeeded for run in self.runs):
            with suppress(InputError, StationFault):  # the runs are kept, with or without this
                self._station.archive.sessions.finish(self.id)

    def _step(self, kind: Kind, serial: str, options: Options, channel: str | None) -> CellRun:
        lane = self._lane
        if KINDS[kind].graded:
            options = replace(options, limits=limits_of(options) or self._limits)
        order = Order(clean_serial(serial), kind, options)
        if channel is not None:
            if lane.channel is not None:
                raise InputError(
                    "A step in a loop uses its cell's channel. Give the loop channels."
                )
            channel = self._station.bench.channel_name(str(channel))
        certain = lane.certain or channel is not None or len(self._station.channels) == 1
        with self._turn() as runner:
            return runner.step(order, self._begin(), channel or lane.channel, certain=certain)

    @contextmanager
    def _turn(self) -> Iterator[StepRunner]:
        self._runner.check()
        self._begin()
        with stop_on_signals(self._runner.stop):
            yield self._runner

    def _lane_is_ready(self) -> bool:
        """In a loop, a prompt or a wait is about the cell, so the cell has to be there first."""
        lane, runner = self._lane, self._runner
        if lane.serial is None or lane.channel is None:
            return True
        if runner.log.is_set_aside(lane.serial):
            return False
        return runner.mount(lane.serial, lane.channel, certain=lane.certain)

    def _channels(self, names: Sequence[str] | None) -> list[str]:
        names = [names] if isinstance(names, str) else names
        named = (self._station.bench.channel_name(str(name)) for name in names or ())
        return list(dict.fromkeys(named)) or list(self._station.channels)

    def _begin(self) -> str:
        """The session's id. The archive learns of the session only when something happens."""
        if self.id is None:
            station = self._station
            self.id = station.archive.sessions.start(
                self.name,
                fingerprint=self._fingerprint,
                operator=station.operator,
                bench=station.bench.name,
                details=self._details,
            ).id
        return self.id

    def _earlier_runs(self) -> list[CellRun]:
        archive = self._station.archive
        if not (found := archive.sessions.recent(fingerprint=self._fingerprint, limit=1)):
            raise InputError(
                f"There is nothing to resume: {archive.label} has no session of {self.name!r} on "
                f"the bench {self._station.bench.name}. Start it without resuming."
            )
        self.id, self._details = found[0].id, found[0].details | self._details
        runs = [CellRun.of(run) for run in archive.session_runs(self.id)]
        if any(run.outcome == "running" for run in runs):
            raise InputError(f"The session {self.name!r} is still running. Stop it first.")
        return runs
