"""Putting a cell through a protocol, safely and on time."""

from station.runner.preflight_checks import check_protocol, preflight
from station.runner.progress import Progress, expected_duration_s
from station.runner.run import run_protocol
from station.runner.signals import stop_on_signals

__all__ = [
    "Progress",
    "check_protocol",
    "expected_duration_s",
    "preflight",
    "run_protocol",
    "stop_on_signals",
]
