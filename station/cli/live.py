"""Progress on standard error: redrawn in a terminal, a line for each phase in a log."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Self

from rich.live import Live
from rich.text import Text

from station.cli.common import console, printable, say
from station.cli.display import soh_of
from station.durations import spell_duration
from station.results.findings import Effect

if TYPE_CHECKING:
    from station.api import Station
    from station.jobs.job import Job
    from station.scripting import Question

REFRESH_S = 0.25


class Watcher:
    """Shows the station's jobs from a thread of its own, so a stalled terminal delays no run."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._console = console(stderr=True)
        self._live: Live | None = None
        self._paused = False
        self._said: dict[str, tuple[Job, str]] = {}
        self._told = {
            name: (job, len(job.interim)) for name, job in station.jobs.items() if job.done
        }
        self._lock = threading.RLock()
        self._over = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="progress", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._over.set()
        self._thread.join()
        self._tell_results()
        self._erase()

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Clear the screen of progress while something is printed."""
        with self._lock:
            self._erase()
            yield

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Draw nothing while the operator types."""
        with self.aside():
            self._paused = True
        try:
            yield
        finally:
            self._paused = False

    def _watch(self) -> None:
        while not self._over.wait(REFRESH_S):
            jobs = [job for job in self._station.jobs.values() if not job.done]
            with self._lock:
                if not self._paused:
                    self._tell_results()
                if not self._console.is_interactive:
                    self._log(jobs)
                elif not self._paused:
                    self._draw(jobs)

    def _tell_results(self) -> None:
        """Give each result that an adaptive test has reached a line of its own."""
        for job in self._station.jobs.values():
            earlier, count = self._told.get(job.channel, (job, 0))
            interim = job.interim
            self._told[job.channel] = job, len(interim)
            for each in interim[count if earlier is job else 0 :]:
                self._erase()
                undecided = each.grade is not None and not each.grade.settled
                doubts = "".join(f" {text}" for text in each.result.having(Effect.DOUBT)[:1])
                say(
                    f"{self._name(job)}: SOH {soh_of(each.result)} % after "
                    f"{spell_duration(each.time_s)}.{' The grade is still open.' * undecided}"
                    + doubts
                )

    def _log(self, jobs: list[Job]) -> None:
        for job in jobs:
            if self._said.get(job.channel) != (now := (job, _phase(job))):
                self._said[job.channel] = now
                say(self._line(job))

    def _draw(self, jobs: list[Job]) -> None:
        if self._live is None:
            self._live = Live(
                console=self._console,
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._live.start()
        lines = printable("\n".join(map(self._line, jobs)))
        self._live.update(Text(lines, no_wrap=True, overflow="crop"), refresh=True)

    def _erase(self) -> None:
        if self._live is not None:
            self._live.stop()
            self._live = None

    def _name(self, job: Job) -> str:
        where = f"[{job.channel}] " if len(self._station.channels) > 1 else ""
        return f"{where}{job.serial} {job.kind}"

    def _line(self, job: Job) -> str:
        line = f"{self._name(job)}: {_phase(job):<10}"
        if job.state != "running" or (progress := job.progress) is None:
            return line.rstrip()
        sample = progress.sample
        left = spell_duration(progress.left_s)
        return f"{line} {sample.voltage_v:.3f} V {sample.current_a:+z.3f} A, about {left} left"


class WatchedPrompter:
    """The terminal's prompter, kept from writing over the progress lines."""

    def __init__(self, watcher: Watcher) -> None:
        from station.scripting.terminal import TerminalPrompter

        self._watcher, self._terminal = watcher, TerminalPrompter()

    def ask(self, question: Question, cancelled: threading.Event) -> str | None:
        with self._watcher.paused():
            return self._terminal.ask(question, cancelled)

    def tell(self, message: str) -> None:
        with self._watcher.aside():
            self._terminal.tell(message)

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Print between the progress lines and an open question."""
        with self._watcher.aside(), self._terminal.interrupting():
            yield


def _phase(job: Job) -> str:
    progress = job.progress
    return progress.phase.replace("_", " ") if job.state == "running" and progress else job.state
