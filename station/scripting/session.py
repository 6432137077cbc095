"""Many cells in one sitting: prompts, channels, faults and resuming."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Self, Unpack, get_args

from station.durations import MAX_WAIT_S
from station.errors import InputError
from station.jobs.baseline import Baseline
from station.jobs.cell_run import CellRun
from station.jobs.options import CommonOptions, LearnedLike, Options, ProtocolLike, options_among
from station.jobs.request import check_options, distinct, limits_of, request_with
from station.results.grading import LimitsLike, load_limits
from station.results.result import Method
from station.runner import stop_on_signals
from station.scripting.holders import CellQueue
from station.scripting.ledger import Ledger
from station.scripting.loops import ScannedCells, Sift, on_each_channel
from station.scripting.prompts import Prompter
from station.scripting.step_runner import OnFault, Order, StepRunner
from station.scripting.terminal import TerminalPrompter
from station.serials import clean_serial
from station.traces.kinds import KINDS
from station.traces.samples import Kind

if TYPE_CHECKING:
    from station.api import Station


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
        _ledger: Ledger | None = None,
    ) -> None:
        if on_fault not in get_args(OnFault):
            raise InputError(f"on_fault must be one of: {', '.join(get_args(OnFault))}.")
        self.name = name
        self._station, self._assume_yes = station, assume_yes
        self._limits = None if limits is None else load_limits(limits)
        self._ledger = _ledger or Ledger(station, name, name, {}, resume)
        self._runner = StepRunner(
            station,
            prompter or TerminalPrompter(),
            self._ledger,
            on_fault="stop" if on_fault == "ask" and assume_yes else on_fault,
            trust_first_cell=assume_yes and not resume,
            on_run=on_run,
        )
        self._lane = self._runner.lane

    @property
    def id(self) -> str | None:
        """The session's id in the archive, once it has begun."""
        return self._ledger.id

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
        options = Options(**options_among(locals()))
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
        max_time: float | str | None = None,
        protocol: ProtocolLike | None = None,
        **common: Unpack[CommonOptions],
    ) -> CellRun:
        """Test a cell, asking for it where the channel holds another."""
        return self._step("test", serial, Options(**options_among(locals())), channel)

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
        return self._step("capacity", serial, Options(**options_among(locals())), channel)

    def voltage(
        self,
        serial: str,
        *,
        channel: str | None = None,
        limits: LimitsLike | None = None,
        sim_age: str | None = None,
        **common: Unpack[CommonOptions],
    ) -> CellRun:
        """Read a cell's voltage, asking for it where the channel holds another."""
        return self._step("voltage", serial, Options(**options_among(locals())), channel)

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
            if self._lane_is_ready():
                runner.wait(seconds, self._lane.channel)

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
        self._for_each(serials, body, channels, list)

    def report(self, out: str | Path) -> Path:
        """Write the session's report: .html, .csv or .json."""
        return self._station.report(out, session=self._ledger.begin())

    def stop(self) -> None:
        """From any thread: stop the running steps and start no more."""
        self._runner.stop.set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *details: object) -> None:
        if not (error or self.ended) and self._runner.log.nothing_left:
            self._ledger.finish()

    def _for_each(
        self,
        serials: Iterable[str] | None,
        body: Callable[[str], object],
        channels: Sequence[str] | None,
        sift: Sift,
    ) -> None:
        if self._lane.channel is not None:
            raise InputError("A loop over cells cannot be inside another.")
        named = self._channels(channels)
        listed = None if serials is None else distinct(serials)
        with self._turn() as runner:
            holders = runner.holders
            runner.log.enlist(listed or ())
            if listed is None and self._station.bench.emulated and not self._assume_yes:
                runner.asks_for_cells = True  # someone is there to scan, and to rehearse a resume
            tray = (
                ScannedCells(runner, holders.usable(named), sift)
                if listed is None
                else CellQueue(holders, sift(listed), holders.usable(named))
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
            return runner.step(order, channel or lane.channel, certain=certain)

    @contextmanager
    def _turn(self) -> Iterator[StepRunner]:
        self._runner.check()
        self._ledger.begin()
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
