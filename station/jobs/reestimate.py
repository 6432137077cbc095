"""Estimating many stored tests again, on all cores."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from itertools import islice

from station.archive import rows
from station.archive.archive import Archive
from station.archive.database import DatabaseFault
from station.archive.records import RunRecord
from station.archive.selection import Selection, estimated_in
from station.archive.sessions import Sessions
from station.errors import InputError, StationFault
from station.jobs.baseline import read_learned
from station.jobs.evaluate import Evaluation, estimate_traces
from station.jobs.options import NO_LEARNED, LearnedLike, Options
from station.jobs.subprocess_worker import Worker
from station.model import CellType
from station.results.result import Method, Result


@dataclass(frozen=True)
class Attempt:
    """A run with its new result, or else why it has none."""

    run_id: str
    run: RunRecord | None = None
    error: str = ""


class Reestimation:
    """The same request takes up where an unfinished one stopped.

    `pending` lists the runs still to do and `done_before` counts those that need no more.
    """

    def __init__(
        self,
        archive: Archive,
        selection: Selection,
        method: Method,
        cell: CellType | None = None,
        learned: LearnedLike | None = None,
    ) -> None:
        if learned is not None:
            learned = read_learned(learned, method) or NO_LEARNED
        self._archive, self._options = archive, Options(cell, method=method, learned=learned)
        self._sessions = Sessions(archive.database, "reestimate")
        cell_id, version = cell and rows.definition(cell)["id"], rows.software_version()
        newest = [each.id for each in archive.learned_files() if each.current]
        request = (selection, method, cell_id, version, learned or newest)
        self._fingerprint = hashlib.sha256(ascii(request).encode()).hexdigest()
        earlier = self._sessions.recent(fingerprint=self._fingerprint, limit=1)
        self._session = earlier[0].id if earlier and not earlier[0].finished_at else None
        with archive.reading() as connection:
            selected = selection.run_ids_in(connection)
            done = estimated_in(connection, self._session) if self._session else set()
        self.pending = [run_id for run_id in selected if run_id not in done]
        self.done_before = len(done)

    def run(
        self, jobs: int | None = None, estimator: Callable[..., Result] = estimate_traces
    ) -> Generator[Attempt, None, None]:
        """Each attempt as it ends, its result already stored. `estimator` must be importable."""
        if self.pending:
            if self._session is None:
                with self._archive.refusing_unwritable():
                    started = self._sessions.start(
                        self._options.method, fingerprint=self._fingerprint
                    )
                self._session = started.id
            yield from self._attempts(jobs or _cores(), estimator)
        if self._session:
            self._sessions.finish(self._session)

    def _attempts(
        self, jobs: int, estimator: Callable[..., Result]
    ) -> Generator[Attempt, None, None]:
        waiting = iter(self.pending)
        busy: dict[Future[Attempt], Worker] = {}
        with ExitStack() as stack:
            idle = [stack.enter_context(closing(Worker())) for _ in self.pending[:jobs]]
            threads = stack.enter_context(ThreadPoolExecutor(len(idle)))
            while True:
                for run_id in islice(waiting, len(idle)):
                    worker = idle.pop()
                    remote = partial(worker.call, estimator)
                    busy[threads.submit(self._attempt, run_id, remote)] = worker
                if not busy:
                    return
                # With a timeout, since on Windows Ctrl-C cannot break an endless wait.
                for future in wait(busy, timeout=0.5, return_when=FIRST_COMPLETED).done:
                    idle.append(busy.pop(future))
                    yield future.result()

    def _attempt(self, run_id: str, estimator: Callable[..., Result]) -> Attempt:
        archive = self._archive
        try:
            run = archive.run(run_id)
            evaluation = Evaluation.for_run(archive, run, self._options, estimator)
            return Attempt(run_id, evaluation.store(run, evaluation.of_run(run), self._session))
        except DatabaseFault:
            raise
        except (InputError, StationFault) as error:
            return Attempt(run_id, error=str(error))
        except Exception as error:  # one odd trace must not hold up the rest for ever
            return Attempt(run_id, error=f"Unexpected {type(error).__name__}: {error}")


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
