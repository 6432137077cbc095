"""Putting a cell through a protocol, safely and on time."""

from station.runner.checkpoints import Checkpoint, Decision
from station.runner.preflight_checks import preflight
from station.runner.progress import Progress, expected_duration_s
from station.runner.protocol_checks import check_leave_at, check_protocol, fit_protocol
from station.runner.run import run_protocol
from station.runner.signals import stop_on_signals

__all__ = [
    "Checkpoint",
    "Decision",
    "Progress",
    "check_leave_at",
    "check_protocol",
    "expected_duration_s",
    "fit_protocol",
    "preflight",
    "run_protocol",
    "stop_on_signals",
]
