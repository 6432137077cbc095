"""One run from start to end. However it ends, the output goes off before anything else."""

from __future__ import annotations

import logging
import math
import secrets
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from drivers import InstrumentError, VirtualClock
from drivers.scheduled import ScheduledCycler
from protocols import Protocol
from station.errors import InputError, StationFault
from station.model import CellType
from station.runner.background_queue import BackgroundQueue
from station.runner.channel import Channel
from station.runner.checkpoints import Checkpoint, Decision
from station.runner.host import kept_awake
from station.runner.ledger import Ledger
from station.runner.preflight_checks import preflight
from station.runner.procedure import Procedure
from station.runner.progress import Progress
from station.runner.protocol_checks import check_leave_at
from station.runner.retries import persisted
from station.runner.scheduled_procedure import ScheduledProcedure
from station.runner.shutdown import detail, not_off_error, switch_off
from station.traces.samples import Outcome, RunEnd, Sample

DISK_STALL_S = 20.0
DISPLAY_WAIT_S = 2.0
DISPLAY_BACKLOG = 1000
MAY_SLEEP = "The computer could not be kept from sleeping during the run. Turn off its sleep."

log = logging.getLogger(__name__)


class _Stopped(Exception):
    """The operator asked for the run to end."""


class _Outlets:
    """The archive and the display. Neither can hold up the watch on a cell in real time."""

    def __init__(
        self,
        record: Callable[[Sample], None],
        on_progress: Callable[[Progress], None] | None,
        *,
        inline: bool,
    ) -> None:
        self._archive = BackgroundQueue(record, inline=inline)
        self._display = on_progress and BackgroundQueue(
            on_progress, inline=inline, backlog=DISPLAY_BACKLOG
        )

    def publish(self, progress: Progress) -> None:
        self._archive.send(progress.sample)
        if self._display:
            self._display.send(progress)

    def check(self) -> None:
        """Raise if either has failed. A display that is merely blocked is left behind."""
        _raise("Samples could not be saved", self._archive.error)
        if self._archive.blocked_s > DISK_STALL_S:
            raise StationFault("Samples could not be saved: the disk is not responding.")
        if self._display:
            _raise("Showing progress failed", self._display.error)

    def close(self) -> BaseException | None:
        """Deliver what is queued. Returns the reason if a sample was not saved."""
        saved = None
        while saved is None:
            with suppress(KeyboardInterrupt):
                saved = self._archive.close(DISK_STALL_S)
        if self._display:
            with suppress(KeyboardInterrupt):
                self._display.close(DISPLAY_WAIT_S)
        if not saved:
            return StationFault("Samples could not be saved: the disk is not responding.")
        return _explained("Samples could not be saved", self._archive.error)


def _explained(what: str, error: BaseException | None) -> BaseException | None:
    if isinstance(error, Exception) and not isinstance(error, StationFault):
        return StationFault(f"{what}: {type(error).__name__}: {error}")
    return error


def _raise(what: str, error: BaseException | None) -> None:
    if explained := _explained(what, error):
        raise explained


def run_protocol(
    channel: Channel,
    protocol: Protocol,
    cell: CellType,
    record: Callable[[Sample], None],
    *,
    stop: threading.Event,
    on_progress: Callable[[Progress], None] | None = None,
    on_checkpoint: Callable[[Checkpoint], Decision] | None = None,
    leave_at: float | None = None,
    max_s: float = math.inf,
    ledger: Ledger | None = None,
) -> RunEnd:
    """Take the cell through the protocol. Never raises, and ends with the output off.

    `record` gets every row, in order, before this returns. In real time it and `on_progress` are
    each called on a thread of their own. An exception from either ends the run as a fault.

    Where the protocol has checkpoints, `on_checkpoint` may end it early at each. The current flows
    on meanwhile, so that the run is always a prefix of the whole. `leave_at` is the charge, from 0
    to 1, that a finished run brings the cell to. `max_s` adds a checkpoint at that time.
    A cycler that takes schedules has them entered in `ledger`. One that is resumed is collected.
    """
    # A virtual clock stands still while a callback blocks, so there is no need for threads.
    outlets = _Outlets(record, on_progress, inline=isinstance(channel.clock, VirtualClock))

    def interrupt() -> None:
        if stop.is_set():
            raise _Stopped
        outlets.check()

    ledger = ledger or Ledger(secrets.token_hex(6))
    is_scheduled = isinstance(channel.cycler, ScheduledCycler)
    procedure: Procedure = (partial(ScheduledProcedure, ledger) if is_scheduled else Procedure)(
        channel, protocol, cell, outlets.publish, interrupt, on_checkpoint, leave_at, max_s
    )
    error: BaseException | None = None
    try:
        interrupt()
        check_leave_at(leave_at)
        with kept_awake() as awake:
            if not awake and not channel.simulated:
                procedure.warn(MAY_SLEEP)
            if not ledger.is_resumed:
                preflight(channel, protocol, cell)
                persisted(channel.cycler.try_safeguards, tries=3)
            procedure.run()
    except BaseException as caught:
        error = caught
    finally:
        not_off = switch_off(channel.cycler)
    if not_off is None:
        with suppress(Exception, KeyboardInterrupt):
            procedure.wind_up()
    off_s = procedure.elapsed_s
    unsaved = outlets.close()
    outcome, reason = _verdict(error or unsaved)
    if not_off is not None:
        outcome, reason = Outcome.FAULT, str(not_off_error(reason, not_off))
    return procedure.end(outcome, reason, confirmed_off=not_off is None, off_s=off_s)


def _verdict(error: BaseException | None) -> tuple[Outcome, str]:
    if error is None:
        return Outcome.COMPLETED, ""
    if isinstance(error, _Stopped | KeyboardInterrupt | SystemExit):
        return Outcome.STOPPED, "Stopped by the operator."
    if isinstance(error, StationFault | InstrumentError | InputError):
        return Outcome.FAULT, detail(error)
    log.debug("A run ended with an unexpected error", exc_info=error)
    return Outcome.FAULT, f"Unexpected {type(error).__name__}: {error}"
