"""What the warnings of earlier releases mean. They were stored as sentences, with no codes.

The table is frozen: it describes stored data, and does not follow today's wording.
"""

from __future__ import annotations

from collections.abc import Iterable

from station.results.findings import Effect, Finding, bound, doubt, note

# Each finding's text is a fragment of the old sentence. The first that matches counts.
_TABLE = (
    doubt("withdrawn", "Its reference is out of use."),
    note("doubted_reference", "reference was doubted when it was taken."),
    note("doubted_reference", "reference that was doubted when it was taken."),
    note("odd_member", "is an odd member of the type reference."),
    note("checks_unused", "So the interval rests on the physics."),
    note("unlike_checks", "The interval is wider for that."),
    bound("may_be_lower", "Lost lithium barely shows in this test"),
    note("plating", "The negative electrode appears to fill before the cell does."),
    note("other_instruments", "The reference was taken on other instruments", routine=True),
    note("no_thermometer", "temperature was not recorded in both tests.", routine=True),
    note("type_reference", "The cell has no reference of its own.", routine=True),
    note("model_misses", " misses the reference by "),
    note("noise_only", "These intervals allow for measurement noise only."),
    note("misdated", "and that the two files were not swapped."),
    doubt("not_empty", "The cell was not empty when the "),
    doubt("too_short", "too little to judge it by."),
    doubt("temperatures_apart", "The temperatures are too far apart"),
    doubt("unlike_type", "The reference does not look like a new "),
    doubt("misrated", "Do not edit the nominal capacity alone"),
    doubt("unexplained", "Ageing does not explain the test"),
    doubt("gained", " than in its reference. Check that it is the same cell"),
    doubt("at_bound", "The fit is at a bound"),
    doubt("at_bound", "The fit ran into the limit of "),
    doubt("not_converged", "The fit did not "),
    doubt("poor_fit", "The model misses the voltage by "),
    doubt("lithium_unseen", "This test cannot see lost lithium", answerable=True),
    doubt("too_wide", "These data leave the state of health anywhere", answerable=True),
    doubt("unlike_checks", "The test is unlike the checked cells'"),
    doubt("unlike_checks", "The test's current differs from that of the checks"),
    doubt("unlike_checks", "The cell arrived almost empty"),
    doubt("unlike_checks", "The test began at a temperature of "),
    note("left_empty", "The cell is left empty or nearly so"),
    note("leaving_cut_short", "It was stopped on the way to its leaving charge."),
    note("worn_or_smaller", "This is either a badly worn "),
    note("thermometer_loose", "The thermometer does not seem to follow the cell"),
    note("incident", " s the run recovered from a lost reading"),
    note("incident", " more incidents like these."),
)


def as_findings(warnings: Iterable[str], *, reliable: bool = True) -> tuple[Finding, ...]:
    """Warnings as findings. A bare sentence is a doubt only in a result that is not `reliable`."""
    return tuple(
        each if isinstance(each, Finding) else _recognised(each, reliable) for each in warnings
    )


def _recognised(text: str, reliable: bool) -> Finding:
    found = next((each for each in _TABLE if each in text), doubt("other", ""))
    harmless = reliable and found.effect is Effect.DOUBT
    return found.but(text=text, effect=Effect.NOTE if harmless else found.effect)
