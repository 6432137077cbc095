"""Capacity checks, and the refusal of those that cannot be right."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from station.errors import InputError
from station.learning.records import Record
from station.model import CellType
from station.serials import serial_key
from station.traces.trace import Trace

MIN_CHECKS, MAX_CHECKS = 3, 300
MAX_RECORDS = 30  # of one check
CAPACITY_SHARES = (0.1, 1.35)  # of the nominal capacity
MOST_GAIN = 1.1  # of a capacity over its reference's
EARLY, BACKWARDS = 0.08, 0.85  # a share of the capacity, and a correlation
SAME_RATE, SLOW_C_RATE = 1.5, 0.25  # rates within this ratio, or both this slow, measure alike


@dataclass(frozen=True)
class Check:
    """A test of a cell, and the capacity that was measured at about the same age.

    The reference is that cell's when new, if it has one. `label` names the check in messages.
    `measured_at_a` is the current at which the measurement of the capacity ended, if known.
    """

    serial: str
    test: Trace
    capacity_ah: float
    reference: Trace | None = None
    reference_capacity_ah: float | None = None
    label: str = ""
    measured_at_a: float | None = None

    @property
    def name(self) -> str:
        return self.label or self.serial

    def refusal(self, cause: str) -> InputError:
        """An error that names this check."""
        return InputError(f"{self.name}: {cause}")


def check_count(count: int) -> None:
    """Refuse too few checks, or too many."""
    if not MIN_CHECKS <= count <= MAX_CHECKS:
        raise InputError(
            f"Learning takes from {MIN_CHECKS} to {MAX_CHECKS} capacity checks, and there "
            f"{'is' if count == 1 else 'are'} {count}. Eight to twelve cells of all ages do well."
        )


def gathered(checks: Sequence[Check]) -> list[list[Check]]:
    """The rows of each check: those of one serial and capacity. Refuses too few, or too many."""
    found: dict[tuple[str, float], list[Check]] = {}
    for check in checks:
        group = found.setdefault((serial_key(check.serial), check.capacity_ah), [])
        group.append(check)
        if len(group) > MAX_RECORDS:
            raise check.refusal(f"one check takes at most {MAX_RECORDS} logs. Leave some out.")
    check_count(len(found))
    return list(found.values())


def mixed_rates(c_rates: Iterable[float | None]) -> list[str]:
    """A sentence, if capacities that were measured at these rates are not of one kind."""
    known = [each for each in c_rates if each]
    if not known or max(known) <= SAME_RATE * max(min(known), SLOW_C_RATE / SAME_RATE):
        return []
    return [
        f"The checks' capacities were measured at different rates, from {min(known):.2g}C to "
        f"{max(known):.2g}C, and a worn cell gives less at a higher rate. The results lie between "
        "the two kinds. Measure all checks alike, or withdraw one kind."
    ]


def check_capacities(checks: Sequence[Check], cell: CellType) -> None:
    """Refuse capacities that this cell type cannot have, or that contradict each other."""
    nominal_ah, firsts = cell.nominal_capacity_ah, dict[tuple[str, bytes], Check]()
    for check in checks:
        if (check.reference is None) != (checks[0].reference is None):
            raise check.refusal(
                "either every check has a reference or none has. Learn from each kind by itself."
            )
        for ah in (check.capacity_ah, check.reference_capacity_ah):
            if ah is not None and not CAPACITY_SHARES[0] < ah / nominal_ah < CAPACITY_SHARES[1]:
                fix = "Give it in Ah, not mAh" if ah > 50 * nominal_ah else "Check it, and --cell"
                raise check.refusal(
                    f"a capacity of {ah:g} Ah is impossible for the {cell.name}, of "
                    f"{nominal_ah:g} Ah. {fix}."
                )
        if check.reference is None or (new_ah := check.reference_capacity_ah) is None:
            continue
        if check.capacity_ah > MOST_GAIN * new_ah:
            raise check.refusal(
                f"its capacity, {check.capacity_ah:g} Ah, is well above its reference's "
                f"{new_ah:g} Ah. Check that the two are not swapped."
            )
        key = serial_key(check.serial), check.reference.voltage_v.tobytes()
        first = firsts.setdefault(key, check)
        if abs((first.reference_capacity_ah or new_ah) / new_ah - 1) > 0.02:
            raise check.refusal(
                f"its reference has {new_ah:g} Ah, which contradicts the "
                f"{first.reference_capacity_ah:g} Ah in {first.name}."
            )


def check_agreement(checks: Sequence[Check], records: Sequence[Record]) -> None:
    """Refuse a log that is listed twice."""
    firsts: dict[str, int] = {}
    for number, (check, record) in enumerate(zip(checks, records, strict=True)):
        if (earlier := firsts.setdefault(record.text, number)) == number:
            continue
        first = checks[earlier]
        raise check.refusal(
            f"it repeats {first.name}. List each check once."
            if first.capacity_ah == check.capacity_ah
            else f"its test is the same as that of {first.name}, but its capacity contradicts "
            "that one's. Correct or remove one of them."
        )


def check_order(checks: Sequence[Check], records: Sequence[Record]) -> None:
    """Refuse charges from empty that rise higher the more capacity they are said to have."""
    soh = np.array([each.capacity_ah / (each.reference_capacity_ah or 1) for each in checks])
    early_v = [
        each.voltage_v[np.argmax((each.c_rate > 0) & (each.charge > EARLY))] for each in records
    ]
    if (
        np.ptp(soh) > EARLY * soh.max()
        and np.ptp(early_v)
        and np.corrcoef(soh, early_v)[0, 1] > BACKWARDS
    ):
        raise checks[int(np.argmax(soh))].refusal(
            "it has the most capacity, but its test looks worn. The capacities contradict the "
            "tests throughout: check that each is in its own test's row."
        )
