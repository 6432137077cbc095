"""A run in progress on its own thread."""

from __future__ import annotations

import atexit
import signal
import threading
import time
from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal

from station.archive.packing import RECORD_SIZE, pack_sample, unpack_samples

if TYPE_CHECKING:
    from station.jobs.adaptive import Interim
    from station.jobs.cell_run import CellRun
    from station.jobs.request import Request
    from station.runner import Progress
    from station.traces.samples import Kind, Sample

State = Literal["connecting", "running", "estimating", "done"]

LIVE_SAMPLES = 20_000
POLL_S = 0.1  # On Windows, only a wait with a timeout lets the main thread see Ctrl-C.


class Job:
    """A handle on a run, safe to use from any thread. Dropping it does not affect the run.

    `progress` is that of the latest sample. `run_id` is set once the run is in the archive.
    `reference_ids` are the runs that a test will be compared with, and `interim` holds the results
    that an adaptive test has given so far, oldest first. `stopping` is set by `stop`.
    """

    request: Request

    def __init__(self, serial: str, kind: Kind, channel: str, reference_ids: Sequence[str]) -> None:
        self.serial = serial
        self.kind = kind
        self.channel = channel
        self.reference_ids = tuple(reference_ids)
        self.interim: tuple[Interim, ...] = ()
        self.state: State = "connecting"
        self.progress: Progress | None = None
        self.run_id: str | None = None
        self._packed = bytearray()  # as objects, 32 whole cycles would take over 100 MB
        self._lock = threading.Lock()
        self.stopping = threading.Event()
        self._done = threading.Event()
        self._run: CellRun | None = None

    @property
    def done(self) -> bool:
        """Whether it has ended, however it did, and its channel is free."""
        return self.state == "done"

    def samples(self, after_s: float = -1) -> list[Sample]:
        """The samples later than this run time, from the latest 20,000. The archive has all."""
        with self._lock:
            packed = bytes(self._packed)
        starts = range(0, len(packed), RECORD_SIZE)
        first = bisect_right(
            starts, after_s, key=lambda at: unpack_samples(packed[at : at + RECORD_SIZE])[0].time_s
        )
        return unpack_samples(packed[first * RECORD_SIZE :])

    def stop(self) -> None:
        """Ask for the output to go off and the partial run to be kept. Returns at once."""
        self.stopping.set()

    def wait(self, timeout_s: float | None = None) -> CellRun:
        """How it came out, faults included. `TimeoutError` leaves it running."""
        deadline = time.monotonic() + (float("inf") if timeout_s is None else timeout_s)
        while not self.done:
            if (left_s := deadline - time.monotonic()) <= 0:
                raise TimeoutError(f"The {self.kind} of {self.serial} is still {self.state}.")
            reclaim_signals()
            self._done.wait(min(POLL_S, left_s))
        assert self._run is not None
        return self._run


class RunningJob(Job):
    """A job as the code that carries it out sees it."""

    def __init__(self, request: Request, channel: str) -> None:
        super().__init__(request.serial, request.kind, channel, request.reference_ids)
        self.request = request

    def observe(self, progress: Progress) -> None:
        with self._lock:
            self._packed += pack_sample(progress.sample)
            del self._packed[: -LIVE_SAMPLES * RECORD_SIZE]
        self.progress = progress

    def add_interim(self, interim: Interim) -> None:
        self.interim = (*self.interim, interim)

    def start(self, work: Callable[[RunningJob], CellRun]) -> None:
        def run() -> None:
            self._run = work(self)
            self.state = "done"
            self._done.set()
            _UNFINISHED.discard(self)

        threading.Thread(target=run, name=f"channel {self.channel}", daemon=True).start()
        _UNFINISHED.add(self)
        if self.done:
            _UNFINISHED.discard(self)


def reclaim_signals() -> None:
    """Put Python's handlers back: a VISA library may replace them when a channel connects."""
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if callable(handler := signal.getsignal(number)):
                signal.signal(number, handler)


def stop_all(jobs: Sequence[Job]) -> None:
    """Stop these jobs and wait until their outputs are off. Ctrl-C cannot cut the wait short."""
    from station.runner import stop_on_signals

    with stop_on_signals(threading.Event()):
        for job in jobs:
            job.stop()
        for job in jobs:
            job.wait()


_UNFINISHED: set[Job] = set()


@atexit.register
def _stop_at_exit() -> None:
    """A program that ends, by an exception too, leaves no output on."""
    if _UNFINISHED:
        stop_all(list(_UNFINISHED.copy()))
