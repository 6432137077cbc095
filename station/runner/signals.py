"""Turning every polite way of ending the process into a request to stop."""

from __future__ import annotations

import _thread
import ctypes
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

# Ctrl-Z (SIGTSTP) is among them because it would freeze the station with the current on.
SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP", "SIGBREAK")
CONSOLE_CLOSING = (2, 5, 6)  # Windows: the window closed, log-off, shutdown
CONSOLE_GRACE_S = 4.5  # Windows ends the process after 5 s


@contextmanager
def stop_on_signals(stop: threading.Event) -> Iterator[None]:
    """Ctrl-C, SIGTERM or a closed console set `stop`, however often they come.

    The exchange in hand then finishes and the output goes off. Enter this after opening the
    instruments, as some VISA libraries replace the handlers. It does nothing off the main thread.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def handle(*_: object) -> None:
        # The interrupted code may hold the event's lock, so another thread has to set it.
        _thread.start_new_thread(stop.set, ())
        deadline = time.monotonic() + 0.1
        while not stop.is_set() and time.monotonic() < deadline:
            time.sleep(0.001)

    with ExitStack() as restore:
        for name in SIGNALS:
            if (number := getattr(signal, name, None)) is None:
                continue
            if name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN:
                continue  # under nohup, the run is meant to outlive the terminal
            previous = signal.signal(number, handle)
            restore.callback(
                signal.signal, number, signal.SIG_DFL if previous is None else previous
            )
        restore.enter_context(_stop_on_console_close(stop))
        yield


@contextmanager
def _stop_on_console_close(stop: threading.Event) -> Iterator[None]:
    """Windows ends the process as soon as the handler returns, so it waits for the clean-up."""
    if sys.platform == "win32":
        finished = threading.Event()

        def handle(event: int) -> bool:
            if event not in CONSOLE_CLOSING:
                return False
            stop.set()
            finished.wait(CONSOLE_GRACE_S)
            return True

        callback = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(handle)
        ctypes.windll.kernel32.SetConsoleCtrlHandler(callback, True)
        try:
            yield
        finally:
            finished.set()
            ctypes.windll.kernel32.SetConsoleCtrlHandler(callback, False)
    else:
        yield
