"""A second process for CPU-bound work, which in this one would hold up the channels' threads.

`multiprocessing` would import the user's script again in the child, and so run every test in a
script without a `__main__` guard twice. This child imports only what it is asked to call.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import ParamSpec, TypeVar, cast

from station.errors import StationFault

P = ParamSpec("P")
T = TypeVar("T")

_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


class Worker:
    """Calls importable functions, one at a time, in a low-priority process started on first use."""

    def __init__(self) -> None:
        self._turn = threading.Lock()
        self.process: subprocess.Popen[bytes] | None = None

    def call(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Return or raise what the function does. Only the calling thread waits."""
        request = pickle.dumps((function, args, kwargs))
        with self._turn:
            if self.process is not None and self.process.poll() is not None:
                self._discard()
            try:
                self.process = process = self.process or _start()
                assert process.stdin is not None and process.stdout is not None
                pickle.dump(request, process.stdin)
                process.stdin.flush()
                reply = pickle.load(process.stdout)
            except BaseException as error:
                self._discard()  # or its late reply would answer the next call
                if isinstance(error, OSError | EOFError | pickle.UnpicklingError):
                    raise StationFault("The process that computes results ended.") from error
                raise
        succeeded, value = pickle.loads(reply)
        if not succeeded:
            raise value
        return cast(T, value)

    def close(self) -> None:
        """End the process, after the call in hand."""
        with self._turn:
            self._discard()

    def _discard(self) -> None:
        process, self.process = self.process, None
        if process is not None:
            with suppress(OSError), process:
                process.kill()


def _start() -> subprocess.Popen[bytes]:
    # Ctrl-C is for the parent, so the child leaves the terminal's process group. It stays in the
    # session: Linux shares the CPU equally among sessions, whatever their processes' priority.
    flags = 0
    if sys.platform == "win32":
        flags = subprocess.CREATE_NO_WINDOW | subprocess.BELOW_NORMAL_PRIORITY_CLASS
    return subprocess.Popen(
        [sys.executable, "-c", _START, *map(str, sys.path)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        process_group=0,
        creationflags=flags,
    )


def serve() -> None:
    """The child: answer requests until the parent closes the pipe or dies."""
    if sys.platform != "win32":
        os.nice(10)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # what a solver prints is no part of a reply
    with suppress(EOFError, OSError), replies:
        while True:
            pickle.dump(_answer(pickle.load(sys.stdin.buffer)), replies)
            replies.flush()


def _answer(request: bytes) -> bytes:
    try:
        function, args, kwargs = pickle.loads(request)
        return pickle.dumps((True, function(*args, **kwargs)))
    except Exception as error:
        try:
            reply = pickle.dumps((False, error))
            pickle.loads(reply)
        except Exception:
            return pickle.dumps((False, RuntimeError(repr(error))))
        return reply
