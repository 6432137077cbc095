"""Capacity checks, and the refusal of those that cannot be right."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from station.errors import InputError
from station.model import CellType
from station.serials import serial_key
from station.traces.trace import Array, Trace

MIN_CHECKS, MAX_CHECKS = 3, 300
CAPACITY_SHARES = (0.1, 1.35)  # of the nominal capacity
MOST_GAIN = 1.1  # of a capacity over its reference's
SAME_MV, OTHER_CAPACITY = 1.0, 8.0  # tests this alike cannot be this many points apart
BACKWARDS = -0.85  # the correlation of loss with rise in voltage that marks a table as mixed up


@dataclass(frozen=True)
class Check:
    """A test of a cell, and the capacity that was measured at about the same age.

    The reference is that cell's when new, if it has one. `label` names the check in messages.
    """

    serial: str
    test: Trace
    capacity_ah: float
    reference: Trace | None = None
    reference_capacity_ah: float | None = None
    label: str = ""

    def refusal(self, cause: str) -> InputError:
        """An error that names this check."""
        return InputError(f"{self.label or self.serial}: {cause}")


def check_count(count: int) -> None:
    """Refuse too few checks, or too many."""
    if not MIN_CHECKS <= count <= MAX_CHECKS:
        raise InputError(
            f"Learning takes from {MIN_CHECKS} to {MAX_CHECKS} capacity checks, and there "
            f"{'is' if count == 1 else 'are'} {count}. Eight to twelve cells of all ages do well."
        )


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
                f"{first.reference_capacity_ah:g} Ah in {first.label or first.serial}."
            )


def check_agreement(
    checks: Sequence[Check], loss: Array, voltages_mv: Array, rise_mv: Array
) -> None:
    """Refuse checks whose capacities, as losses in percent, contradict their tests."""
    for one, other in combinations(range(len(checks)), 2):
        apart = abs(loss[one] - loss[other])
        twice = np.array_equal(voltages_mv[one], voltages_mv[other])
        alike = np.abs(voltages_mv[one] - voltages_mv[other]).mean() < SAME_MV
        if twice or (alike and apart > OTHER_CAPACITY):
            first = checks[one].label or checks[one].serial
            raise checks[other].refusal(
                f"its test is the same as that of {first}, but its capacity contradicts that one's "
                f"by {apart:.0f} points. Correct or remove one of them."
                if apart > 1
                else f"it repeats {first}. List each check once."
            )
    if np.ptp(loss) > OTHER_CAPACITY and np.corrcoef(loss, rise_mv)[0, 1] < BACKWARDS:
        raise checks[int(np.argmin(loss))].refusal(
            "it has the most capacity, but its test looks worn. The capacities contradict the "
            "tests throughout: check that each is in its own test's row."
        )
