"""Lithium-ion state of health from a short test against the cell's own reference.

Names are imported when first used, so that `import station` costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from station.api import Station
    from station.cell_run import CellRun
    from station.comparison import estimate
    from station.errors import InputError, StationFault
    from station.estimation.paper_error import paper_error
    from station.files import ReadOptions, read_excitation
    from station.grading import Grade, Verdict, grade
    from station.job import Job
    from station.result import Quantity, Result
    from station.scripting import Prompter, Question, Session, SessionEnded
    from station.trace import Trace

_MODULES = {
    "CellRun": "cell_run",
    "Grade": "grading",
    "InputError": "errors",
    "Job": "job",
    "Prompter": "scripting",
    "Quantity": "result",
    "Question": "scripting",
    "ReadOptions": "files",
    "Result": "result",
    "Session": "scripting",
    "SessionEnded": "scripting",
    "Station": "api",
    "StationFault": "errors",
    "Trace": "trace",
    "Verdict": "grading",
    "estimate": "comparison",
    "grade": "grading",
    "paper_error": "estimation.paper_error",
    "read_excitation": "files",
}

__all__ = [
    "CellRun",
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
