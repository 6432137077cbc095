"""Learning from the capacity checks that an archive holds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import call
from typing import TYPE_CHECKING, Any

from station.archive.capacities import checked_tests
from station.archive.resistances import is_whole_cycle
from station.errors import InputError
from station.jobs.baseline import opening_hash
from station.jobs.evaluate import estimate_traces, measured_part
from station.jobs.mending import redo_outdated
from station.traces.kinds import KINDS

if TYPE_CHECKING:
    from station.archive import Archive, RunRecord
    from station.learning import Check, Learning
    from station.model import CellType
    from station.results.result import Result

Pair = tuple["RunRecord", "RunRecord"]


def checked_runs(archive: Archive, cell: CellType, simulated: bool) -> list[Pair]:
    """Each test of this cell type with the run that measured its capacity, which may be itself.

    Only tests of one protocol can be learned from together, so these are of the commonest.
    """
    runs = archive.runs_of_type(cell.name, simulated=simulated)
    whole = {run.id: (run, run) for run in runs if _is_whole_check(run)}
    pairs = [*whole.values(), *(pair for pair in checked_tests(runs) if pair[1].id not in whole)]
    pairs.sort(key=lambda pair: pair[1].started_at)
    protocols = [opening_hash(test.protocol) for test, _ in pairs]
    commonest = max(reversed(protocols), key=Counter(protocols).__getitem__, default=None)
    return [pair for pair, each in zip(pairs, protocols, strict=True) if each == commonest]


def learn_from_archive(
    archive: Archive,
    cell: CellType,
    simulated: bool,
    operator: str,
    references: bool | None = None,
    progress: Callable[[int, int], None] | None = None,
    compute: Callable[..., Any] = call,
) -> Learning:
    """Learn from the archive's checks, and keep the file as the cell type's current one.

    `compute` calls a function with its arguments, and may do so in another process.
    """
    from station.learning import learn
    from station.learning.checks import MAX_CHECKS

    pairs = checked_runs(archive, cell, simulated)
    if not (checks := gather_checks(archive, pairs, references)):
        raise InputError(
            f"The archive has no {'simulated' if simulated else 'measured'} capacity check of the "
            f"cell type {cell.name}{' with a reference' if references else ''}. A check is a test "
            "and a measured capacity of one cell: `station capacity SERIAL --check` takes both. "
            "If your checks are of another cell type, name it with --cell."
        )
    learning: Learning = compute(learn, checks, cell, progress=progress)
    learned = learning.learned.model_copy(update={"protocol": pairs[-1][0].protocol})
    used = [run for pair in pairs[-MAX_CHECKS:] for run in pair]
    if learned.has_references:
        used += filter(None, (_own_reference(archive, test) for test, _ in pairs[-MAX_CHECKS:]))
    archive.add_learned(learned, simulated=simulated, operator=operator, checks=used)
    redo_outdated(archive, cell.name, partial(compute, estimate_traces))
    return replace(learning, learned=learned)


def latest_results(archive: Archive, cell: CellType, simulated: bool) -> dict[str, Result]:
    """The latest result of each cell of this type that has had no check, by serial."""
    checked = {test.serial for test, _ in checked_runs(archive, cell, simulated)}
    tests = archive.runs_of_type(cell.name, simulated=simulated, kind="test")
    return {run.serial: run.result for run in tests if run.result and run.serial not in checked}


def _is_whole_check(run: RunRecord) -> bool:
    """Whether one run of a used cell has both a test's steps and a measured capacity."""
    return KINDS[run.kind].graded and is_whole_cycle(run)


def gather_checks(archive: Archive, pairs: Sequence[Pair], references: bool | None) -> list[Check]:
    """The latest of these checks, all with their own references or all without.

    With None, they come with references if the latest has one, and enough others do.
    """
    from station.learning import MIN_CHECKS, Check
    from station.learning.checks import MAX_CHECKS

    pairs = pairs[-MAX_CHECKS:]
    own = [_own_reference(archive, test) for test, _ in pairs]
    if references is None:
        references = sum(each is not None for each in own) >= MIN_CHECKS and own[-1] is not None
    checks = []
    for (test, measured), reference in zip(pairs, own, strict=True):
        if references and reference is None:
            continue
        reference = reference if references else None
        assert measured.capacity is not None
        checks.append(
            Check(
                serial=test.serial,
                test=measured_part(archive, test),
                capacity_ah=measured.capacity.capacity_ah,
                reference=measured_part(archive, reference) if reference else None,
                reference_capacity_ah=(
                    reference.capacity.capacity_ah if reference and reference.capacity else None
                ),
                label=f"run {test.id} of {test.serial}",
                measured_at_a=measured.capacity.end_current_a or measured.capacity.discharge_a,
            )
        )
    return checks


def _own_reference(archive: Archive, test: RunRecord) -> RunRecord | None:
    if test.type_reference is not None or not test.reference_ids:
        return None
    reference = archive.run(test.reference_ids[0])
    alike = opening_hash(reference.protocol) == opening_hash(test.protocol)
    return reference if alike and not reference.withdrawn else None
