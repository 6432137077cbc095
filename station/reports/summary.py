"""What a tray's summary says once for all its cells."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean

from station.archive import RunRecord
from station.jobs.cell_run import CellRun
from station.reports.quantities import baseline, difference_percent, measured_baseline, spell_limits
from station.reports.standing import Standing, standing
from station.results.grading import load_limits
from station.results.shown import OBSERVED

_TONES = ("danger", "pass", "marginal", "fail", "info", "void")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")


@dataclass
class Remark:
    """A note or warning that several cells share. It `varies` if their figures in it differ."""

    text: str
    serials: list[str] = field(default_factory=list)
    varies: bool = False


def tally(steps: Sequence[CellRun]) -> list[tuple[Standing, int]]:
    """How many steps have each standing: the grades first, and bins from the best."""
    standings = [standing(step) for step in steps]
    counts = Counter(each.word for each in standings)
    bins = [f"Bin {name}" for s in steps if s.grade for name in s.grade.limits.get("bins", ())]

    def place(each: Standing) -> tuple[int, int]:
        return _TONES.index(each.tone), bins.index(each.word) if each.word in bins else 0

    kinds = sorted({each.word: each for each in standings}.values(), key=place)
    return [(each, counts[each.word]) for each in kinds]


def remarks(steps: Sequence[CellRun]) -> list[Remark]:
    """Each kind of remark once. A grade's reasons are left out if the table has the figures."""
    found: dict[str, Remark] = {}
    for step in steps:
        how = standing(step)
        graded = step.grade if how.tone != "void" else None
        said = (*graded.reasons, graded.advice) if graded else ()
        if graded and graded.limits and load_limits(graded.limits).names & OBSERVED.keys():
            said = (graded.advice,)
        note = " ".join(each for each in how.notes if each not in said)
        kinds = {graded.advice: graded.advice} if graded else {}  # a bin's name may be a number
        kinds |= {_NUMBER.sub("", text): text for text in (note, *how.warnings)}
        for kind, text in kinds.items():
            if not text:
                continue
            remark = found.setdefault(kind, Remark(text))
            remark.serials.append(step.serial)
            remark.varies |= text != remark.text
    return list(found.values())


def limits(steps: Sequence[CellRun]) -> list[tuple[str, list[str]]]:
    """Each set of limits in words, with the cells that it graded, the commonest first."""
    graded: dict[str, list[str]] = {}
    for step in steps:
        if step.grade:
            graded.setdefault("; ".join(spell_limits(step.grade.limits)), []).append(step.serial)
    return sorted(graded.items(), key=lambda each: -len(each[1]))


def baselines(runs: Sequence[RunRecord]) -> list[str]:
    """What the cells' SOH is relative to, each with the number of cells."""

    def words(run: RunRecord) -> str:
        if not run.new_capacity_ah:
            return measured_baseline(run) if run.capacity else baseline(run, [])
        name = run.type_reference
        return f"what {f'type reference {name}' if name else 'its own reference'} measured"

    counts = Counter(words(run) for run in runs if run.result or run.capacity)
    return [f"{text} ({count} cell{'s' * (count > 1)})" for text, count in counts.items()]


def agreement(checks: Sequence[tuple[RunRecord, RunRecord]]) -> str:
    """How near the estimates came to the measurements that check them."""
    differences = [abs(difference_percent(*check)) for check in checks]
    return (
        f"Estimates that a measurement checked: {len(checks)}. They were off by "
        f"{fmean(differences):.1f} % on average, and {max(differences):.1f} % at most."
    )
