"""Lithium-ion state of health from a short test against the cell's own reference.

Names are imported when first used, so that `import station` costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from station.api import Station
    from station.errors import InputError, StationFault
    from station.estimation.paper_error import paper_error
    from station.files import ReadOptions, read_excitation
    from station.files.charges.estimate import estimate
    from station.jobs.cell_run import CellRun
    from station.jobs.job import Job
    from station.results.findings import Finding
    from station.results.grading import Grade, Verdict, grade
    from station.results.result import Quantity, Result
    from station.scripting import Prompter, Question, Session, SessionEnded
    from station.traces.trace import Trace

_MODULES = {
    "CellRun": "jobs.cell_run",
    "Finding": "results.findings",
    "Grade": "results.grading",
    "InputError": "errors",
    "Job": "jobs.job",
    "Prompter": "scripting",
    "Quantity": "results.result",
    "Question": "scripting",
    "ReadOptions": "files",
    "Result": "results.result",
    "Session": "scripting",
    "SessionEnded": "scripting",
    "Station": "api",
    "StationFault": "errors",
    "Trace": "traces.trace",
    "Verdict": "results.grading",
    "estimate": "files.charges.estimate",
    "grade": "results.grading",
    "paper_error": "estimation.paper_error",
    "read_excitation": "files",
}

__all__ = [
    "CellRun",
    "Finding",
    "Grade",
    "InputError",
    "Job",
    "Prompter",
    "Quantity",
    "Question",
    "ReadOptions",
    "Result",
    "Session",
    "SessionEnded",
    "Station",
    "StationFault",
    "Trace",
    "Verdict",
    "estimate",
    "grade",
    "paper_error",
    "read_excitation",
]

if not TYPE_CHECKING:  # so that a type checker still reports a misspelt name

    def __getattr__(name):
        if name not in _MODULES:
            raise AttributeError(f"module 'station' has no attribute {name!r}")
        return getattr(import_module(f"station.{_MODULES[name]}"), name)

    def __dir__():
        return __all__
