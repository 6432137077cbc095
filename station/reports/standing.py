"""The one word that a run is known by, in reports and on the page.

Only a reliable result or a measured capacity, once graded, can look like a pass or a failed cell.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

from drivers.interfaces import STILL_ON
from station.jobs.cell_run import CellRun
from station.results.capacity import still_standing
from station.results.grading import Grade
from station.results.shown import shown
from station.traces.kinds import KINDS

Tone = Literal["pass", "marginal", "fail", "info", "void", "danger"]

_RETEST = "This says nothing of the cell's health."
_UNDETERMINED = "State of health was not determined by this test."
_UNSEEN = "It did not see the output go off, so check the cycler if nobody has since."
_UNFINISHED = {
    "running": ("Running", "It had not ended when this was written."),
    "stopped": ("Stopped", _RETEST),
    "fault": ("Station fault", _RETEST),
    "interrupted": ("Interrupted", f"{_UNSEEN} {_RETEST}"),
    "refused": ("Not started", "No current flowed."),
    "skipped": ("Not run", ""),
}
_TO_DO = {"fault": "Remove the cause and run it again.", "interrupted": "Run it again."}
_VERDICTS: dict[str, tuple[Tone, str]] = {
    "pass": ("pass", "\N{CHECK MARK}"),
    "pending": ("info", "\N{HORIZONTAL ELLIPSIS}"),
    "marginal": ("marginal", "\N{ALMOST EQUAL TO}"),
    "fail": ("fail", "\N{MULTIPLICATION X}"),
}


@dataclass(frozen=True)
class Standing:
    """`mark` repeats the tone without colour. `trusted`: the estimated SOH may be acted on.

    `notes` say why it came out so and what to do. `warnings` qualify a result that still stands.
    """

    word: str
    tone: Tone
    mark: str
    notes: tuple[str, ...]
    trusted: bool = False
    warnings: tuple[str, ...] = ()


def standing(run: CellRun, *, made_good: bool = False) -> Standing:
    """How a run came out, with what to read about it. `made_good` if a later run replaced it."""
    found = _standing(run, made_good)
    about_run = (*run.doubts, *run.warnings)
    more = (each for each in about_run if each not in (*found.notes, *found.warnings))
    found = replace(found, warnings=(*found.warnings, *more))
    notes = tuple(dict.fromkeys(note for note in (run.reason, *found.notes) if note))
    if run.output_confirmed_off or run.outcome == "interrupted":  # a dead process confirms nothing
        return replace(found, notes=notes)
    causes = (note.removeprefix(STILL_ON).strip() for note in notes)  # so that it is said once
    notes = (STILL_ON, *filter(None, causes), *found.warnings)
    return Standing("Output not confirmed off", "danger", "!", notes)


def _standing(run: CellRun, made_good: bool) -> Standing:
    if run.withdrawn:
        return Standing(
            "Withdrawn", "void", "\N{EN DASH}", (f"Reason: {run.withdrawn.rstrip('.')}.",)
        )
    if run.outcome == "rejected":
        return Standing("Rejected", "fail", "\N{CIRCLED DIVISION SLASH}", ())
    if run.outcome != "completed":
        return _unfinished(run, made_good)
    if KINDS[run.kind].becomes_reference:
        return _reference(run)
    if run.kind == "voltage":
        if run.grade and run.grade.verdict != "ungraded":
            return _graded(run.grade, "")
        return Standing("Voltage read", "info", "\N{BLACK CIRCLE}", ())
    result, measured = run.result, run.measured_capacity_ah is not None
    if not measured and result is None:
        return Standing("No result", "void", "?", (_RETEST,))
    if not measured and result and not result.reliable:
        notes = (*result.warnings, "Do not act on this result. Remove the cause and test again.")
        return Standing("Not reliable", "void", "?", notes)
    trusted = bool(result and result.reliable and shown(result)["soh_percent"].determined)
    doubt = () if trusted or measured else (_UNDETERMINED,)
    found = _graded(run.grade, "Measured" if measured else "Tested")
    warnings = still_standing(result.findings if result else (), run.measured_capacity_ah)
    return replace(found, notes=(*found.notes, *doubt), trusted=trusted, warnings=warnings)


def _unfinished(run: CellRun, made_good: bool) -> Standing:
    word, note = _UNFINISHED[run.outcome]
    to_do = "It has been run again since." if made_good else _TO_DO.get(run.outcome, "")
    if run.measured_capacity_ah is not None:
        note, to_do = "The capacity had been measured by then, and stands.", ""
    return Standing(word, "void", "!" if run.outcome == "fault" else "\N{EN DASH}", (note, to_do))


def _reference(run: CellRun) -> Standing:
    mark = "\N{BLACK DIAMOND}"
    if run.is_reference:
        return Standing("Reference kept", "info", mark, ())
    if run.held_back and run.doubts:
        note = "It does not look like a new cell's, so no test uses it unless it is accepted."
        return Standing("Reference held back", "void", mark, (*run.doubts, note))
    return Standing("Reference not in force", "void", mark, ())


def _graded(grade: Grade | None, word_without: str) -> Standing:
    if grade is None:
        notes: tuple[str, ...] = ("Not graded: no limits were set.",)
        return Standing(word_without, "info", "\N{BLACK CIRCLE}", notes)
    reasons = () if grade.verdict == "pass" else grade.reasons  # a pass's only repeat the numbers
    tone, mark = _VERDICTS.get(grade.verdict, ("void", "?"))
    word = f"Bin {grade.bin}" if grade.bin else grade.verdict.capitalize()
    return Standing(word, tone, mark, (*reasons, grade.advice))
