"""The one word that a run is known by, in reports and on the page.

Only a reliable result that was graded can look like a pass or a failed cell.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

from drivers.interfaces import STILL_ON
from station.jobs.cell_run import CellRun
from station.jobs.kinds import KINDS
from station.reports.quantities import shown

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
    "marginal": ("marginal", "\N{ALMOST EQUAL TO}"),
    "fail": ("fail", "\N{MULTIPLICATION X}"),
}


@dataclass(frozen=True)
class Standing:
    """`mark` repeats the tone without colour. `trusted` is whether the SOH may be acted on.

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
    notes = tuple(dict.fromkeys(note for note in (run.reason, *found.notes) if note))
    if run.output_confirmed_off or run.outcome == "interrupted":  # a dead process confirms nothing
        return replace(found, notes=notes)
    causes = (note.removeprefix(STILL_ON).strip() for note in notes)  # so that it is said once
    notes = (STILL_ON, *filter(None, causes), *found.warnings)
    return Standing("Output not confirmed off", "danger", "!", notes)


def _standing(run: CellRun, made_good: bool) -> Standing:
    if run.outcome != "completed":
        word, note = _UNFINISHED[run.outcome]
        to_do = "It has been run again since." if made_good else _TO_DO.get(run.outcome, "")
        mark = "!" if run.outcome == "fault" else "\N{EN DASH}"
        return Standing(word, "void", mark, (note, to_do))
    if KINDS[run.kind].becomes_reference:
        word = "Reference kept" if run.is_reference else "Reference not in force"
        return Standing(word, "info" if run.is_reference else "void", "\N{BLACK DIAMOND}", ())
    result, grade = run.result, run.grade
    if result is None:
        return Standing("No result", "void", "?", (_RETEST,))
    if not result.reliable:
        notes = (*result.warnings, "Do not act on this result. Remove the cause and test again.")
        return Standing("Not reliable", "void", "?", notes)
    trusted = shown(result)["soh_percent"].determined
    doubt = () if trusted else (_UNDETERMINED,)
    if grade is None:
        notes = (*doubt, "Not graded: no limits were set.")
        return Standing("Tested", "info", "\N{BLACK CIRCLE}", notes, trusted, result.warnings)
    reasons = () if grade.verdict == "pass" else grade.reasons  # a pass's only repeat the numbers
    notes = (*reasons, grade.advice, *doubt)
    tone, mark = _VERDICTS.get(grade.verdict, ("void", "?"))
    return Standing(grade.verdict.capitalize(), tone, mark, notes, trusted, result.warnings)
