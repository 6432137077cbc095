"""Keeping a process alive while Windows logs off or restarts. Not yet run on Windows.

Windows sends no console event for these to a program that has loaded user32.dll, as VISA libraries
do. It does tell every top-level window, and waits for the answer.
"""

from __future__ import annotations

import ctypes
import sys
import threading
from collections.abc import Callable
from ctypes import c_size_t, c_ssize_t, c_uint, c_void_p, wintypes
from typing import Any

WM_ENDSESSION, WINDOW_PROCEDURE = 0x16, -4
LAST_TO_END = 0x100  # the lowest shutdown level that a program may take


def outlast_session(finished: threading.Event, patience_s: float) -> None:
    """On Windows, end after the session's other programs, and only once `finished` is set."""
    if sys.platform == "win32":
        arguments = ctypes.windll, ctypes.WINFUNCTYPE, lambda: finished.wait(patience_s)
        threading.Thread(target=serve_window, args=arguments, daemon=True).start()


def serve_window(windows: Any, callback_type: Any, wait: Callable[[], object]) -> None:
    """Own a hidden window, which calls `wait` before it lets the session end."""
    user, message_types = windows.user32, (c_void_p, c_uint, c_size_t, c_ssize_t)
    user.DefWindowProcW.argtypes, user.DefWindowProcW.restype = message_types, c_ssize_t
    user.CreateWindowExW.restype = c_void_p

    def handle(window: int, message: int, is_ending: int, detail: int) -> int:
        if message == WM_ENDSESSION and is_ending:
            user.ShutdownBlockReasonCreate(c_void_p(window), "Switching a cell's cycler off")
            wait()
        return int(user.DefWindowProcW(window, message, is_ending, detail))

    windows.kernel32.SetProcessShutdownParameters(LAST_TO_END, 0)
    procedure, queued = callback_type(c_ssize_t, *message_types)(handle), wintypes.MSG()
    window = user.CreateWindowExW(0, "STATIC", "soh-station guardian", *[0] * 5, *[None] * 4)
    user.SetWindowLongPtrW(c_void_p(window), WINDOW_PROCEDURE, procedure)
    while user.GetMessageW(ctypes.byref(queued), None, 0, 0) > 0:
        user.DispatchMessageW(ctypes.byref(queued))
