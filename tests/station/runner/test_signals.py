import ctypes
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from station.runner import stop_on_signals

NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP", "SIGBREAK")
posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGHUP")


@pytest.fixture
def handled_by():
    """Installs a handler for the length of the test."""
    saved = {}
    yield lambda number, handler: saved.update({number: signal.signal(number, handler)})
    for number, handler in saved.items():
        signal.signal(number, handler)


@pytest.mark.parametrize("name", [name for name in NAMES if hasattr(signal, name)])
def test_a_signal_sets_the_flag_however_often_it_comes(name, handled_by):
    number, stop, outer = getattr(signal, name), threading.Event(), []
    handled_by(number, lambda *_: outer.append(name))
    with stop_on_signals(stop):
        signal.raise_signal(number)
        signal.raise_signal(number)
        assert stop.wait(30)
    assert outer == []
    signal.raise_signal(number)
    assert outer == [name]


def test_a_signal_that_interrupts_the_flags_own_lock_does_not_deadlock():
    stop = threading.Event()
    with stop_on_signals(stop), stop._cond:
        signal.raise_signal(signal.SIGINT)
    assert stop.wait(30)


@posix
def test_nohup_is_respected(handled_by):
    handled_by(signal.SIGHUP, signal.SIG_IGN)
    with stop_on_signals(threading.Event()):
        assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN


def test_other_threads_leave_the_handlers_alone():
    def handler_inside():
        with stop_on_signals(threading.Event()):
            return signal.getsignal(signal.SIGINT)

    with ThreadPoolExecutor() as pool:
        assert pool.submit(handler_inside).result() == signal.getsignal(signal.SIGINT)


def test_a_closing_windows_console_stops_the_run_and_waits_for_the_clean_up(monkeypatch):
    calls, stop = [], threading.Event()
    kernel32 = SimpleNamespace(SetConsoleCtrlHandler=lambda *call: calls.append(call))
    monkeypatch.setattr("station.runner.signals.sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr("station.runner.signals.CONSOLE_GRACE_S", 60)
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel32), raising=False)
    monkeypatch.setattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE, raising=False)
    with ThreadPoolExecutor() as pool:
        with stop_on_signals(stop):
            handler = calls[0][0]
            assert not handler(0)  # Ctrl-C is left to Python
            closing = pool.submit(handler, 2)
            assert stop.wait(30)
            assert not closing.done()
        assert closing.result(30)
    assert calls == [(handler, True), (handler, False)]
