"""How punctual the computer must be, and noticing when it was not."""

from __future__ import annotations

import ctypes
import selectors
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from drivers import Clock
from station.errors import StationFault

POLL_S = 1.0
LATE_EDGE_S = 0.5
EXCITATION_GAP_S = 2.0
CONDITIONING_GAP_S = 5.0
SUSPENDED_S = 1.0

# Tried in turn. A remote login may hold off only the sleep of an idle computer.
_SYSTEMD = ("systemd-inhibit", "--who=soh-station", "--why=A cell is under test")
INHIBITORS: dict[str, tuple[tuple[str, ...], ...]] = {
    "linux": ((*_SYSTEMD, "--what=idle:sleep"), (*_SYSTEMD, "--what=idle")),
    "darwin": (("caffeinate", "-i", "-s"),),
}
INHIBITOR_WAIT_S = 2.0


def time_asleep_s() -> float:
    """Grows by the length of each suspension that `time.perf_counter` does not count.

    The calendar clock would show it too, but also jumps when it is set. On Windows the counter
    runs on through sleep, which then shows as a gap between readings.
    """
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME) - time.perf_counter()
    if sys.platform == "darwin":
        return time.clock_gettime(time.CLOCK_MONOTONIC) - time.perf_counter()
    return 0.0


@contextmanager
def kept_awake() -> Iterator[bool]:
    """Keep the computer from going to sleep when idle. Gives whether it has agreed to that."""
    if sys.platform == "win32":
        continuous, system_required = 0x80000000, 0x1
        request = ctypes.windll.kernel32.SetThreadExecutionState
        try:
            yield bool(request(ctypes.c_uint(continuous | system_required)))
        finally:
            request(ctypes.c_uint(continuous))
    else:
        with ExitStack() as held:
            yield any(_inhibit(held, command) for command in INHIBITORS.get(sys.platform, ()))


def _inhibit(held: ExitStack, command: Sequence[str]) -> bool:
    """The inhibitor lasts as long as `cat`, whose input closes however the station ends.

    It starts `cat` only once it is in force, so an echo shows that it is.
    """
    try:
        pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL
        process = subprocess.Popen(
            [*command, "cat"], 0, stdin=pipe, stdout=pipe, stderr=nowhere, start_new_session=True
        )
        held.enter_context(process)
        held.callback(process.kill)
        assert process.stdin is not None and process.stdout is not None
        process.stdin.write(b"\n")
        with selectors.DefaultSelector() as selector:
            selector.register(process.stdout, selectors.EVENT_READ)
            return bool(selector.select(INHIBITOR_WAIT_S) and process.stdout.read(1))
    except OSError:
        return False


class Punctuality:
    """The lateness that ends a run, in the clock's seconds."""

    def __init__(self, clock: Clock, reading_s: float, beat_s: float = 0.0) -> None:
        self._clock = clock
        self._beats_s = 3 * beat_s  # readings on a beat straddle an edge, and one may be lost
        self._confirming_s = 2 * reading_s  # a doubtful reading is taken twice more
        # Being preempted between the two clocks lowers the figure, so take the higher of two.
        self._asleep_s = max(time_asleep_s(), time_asleep_s())

    def check_gap(self, last_reading_s: float, *, exciting: bool) -> None:
        """Raise if the cell has gone unwatched for too long."""
        if (slept_s := time_asleep_s() - self._asleep_s) > SUSPENDED_S:
            raise StationFault(
                f"The computer was suspended for {slept_s:.0f} s. Turn off sleep on the bench PC."
            )
        gap_s = self._clock.now() - last_reading_s
        allowed_s = EXCITATION_GAP_S if exciting else CONDITIONING_GAP_S
        if gap_s > POLL_S + self._confirming_s + self._beats_s + allowed_s:
            raise StationFault(
                f"The cell went unwatched for {gap_s:.1f} s: the computer was suspended or "
                "overloaded, or an instrument stalled."
            )

    def check_edge(self, step: int, late_s: float) -> None:
        """Raise if this step of the excitation may have started too late."""
        if late_s > self._confirming_s + LATE_EDGE_S:
            raise StationFault(
                f"Step {step} started up to {late_s:.2f} s late, which spoils the excitation: "
                "the computer was overloaded or an instrument stalled."
            )
