"""What the rise of a charge's voltage says of the capacity, in cells that age in the usual way.

Lost lithium and added overpotential both raise that voltage. In real cells their sum follows the
capacity more closely than a fit can tell either from the other.
"""

from __future__ import annotations

import numpy as np

from station.estimation.robust.cell import S
from station.estimation.robust.change import Fit
from station.estimation.robust.reference import Reference
from station.estimation.robust.stretch import Stretch
from station.traces.trace import Array

NEAR_EMPTY = 0.1  # of the capacity
CHARGED = (0.08, 0.55)  # from there, for the rise to be read
MIDDLE, LEAST_SPAN = 0.5, 0.13  # the slope is the mean from where it is read to the middle
LEAST_SLOPE_V, SAME_CURRENT = 0.2, 0.1


def empty_ah(fit: Fit) -> tuple[float, float] | None:
    """Where the test and the reference were emptiest, if both were then about empty.

    A log that does not show the discharge is presumed to begin where one ended.
    """
    reference, pair = fit.reference, (fit.stretch, fit.reference.stretch)
    aged_ah, new_ah = (float(one.rows.charge_ah.min()) for one in pair)
    above_ah = max(aged_ah - fit.ends_ah[fit.best, 0], new_ah - reference.ends_ah[0])
    emptied = fit.seen.reached[0] or not reference.seen.reached[0]
    began = aged_ah >= fit.stretch.rows.charge_ah[0] - 1e-3 * reference.capacity_ah
    near = above_ah < NEAR_EMPTY * reference.capacity_ah
    two_logs = fit.stretch is not reference.stretch  # and not one log against its type's model
    return (aged_ah, new_ah) if two_logs and near and (emptied or began) else None


def head_starts(fit: Fit) -> Array:
    """How much fuller than the reference each fit began, as a share of the new capacity.

    It is zero unless the test began near empty, with no discharge to show why it was there.
    """
    if (emptiest_ah := empty_ah(fit)) is None or fit.seen.reached[0]:
        return np.zeros(len(fit.cost))
    ahead_ah = (emptiest_ah[0] - fit.ends_ah[:, 0]) - (emptiest_ah[1] - fit.reference.ends_ah[0])
    return np.asarray(ahead_ah / fit.reference.capacity_ah)


def relative_rise(new: Reference, test: Stretch, aged_ah: float, new_ah: float) -> float | None:
    """How far the end of the charge from there lies above the reference's, in units of its slope.

    That is about the share of capacity lost, once the stretching of the curve is allowed for. It is
    None unless the reference had about the same current there.
    """
    (aged, aged_v, aged_c), (at, new_v, new_c) = (
        _charge(one, ah, new.capacity_ah) for one, ah in ((test, aged_ah), (new.stretch, new_ah))
    )
    if (
        not aged.size
        or not at.size
        or not CHARGED[0] < (here := min(aged[-1], at[-1])) < CHARGED[1]
    ):
        return None
    last = np.linspace(here - 0.02, here, 5)
    if (
        abs(np.interp(last, aged, aged_c).sum() / np.interp(last, at, new_c).sum() - 1)
        > SAME_CURRENT
    ):
        return None
    rise_v = np.mean(np.interp(last, aged, aged_v) - np.interp(last, at, new_v))
    over = np.array([last[0], max(MIDDLE, here + LEAST_SPAN)])
    if over[1] < at[-1] + 0.1:
        over[1] = min(over[1], at[-1])
        slope_v = np.diff(np.interp(over, at, new_v)) / np.diff(over)
    else:
        balance = new.model.balance(new.state[None])
        x = new.state[S.X] + (new_ah + over * new.capacity_ah) / balance.negative_ah
        slope_v = np.diff(balance.voltage(x)) / np.diff(over)
    return float(rise_v / slope_v[0] / (1 + here)) if slope_v[0] > LEAST_SLOPE_V else None


def _charge(stretch: Stretch, empty_ah: float, capacity_ah: float) -> tuple[Array, Array, Array]:
    """The position, voltage and current of each row that charged it anew since it was emptiest."""
    rows = stretch.usable[stretch.usable >= np.argmin(stretch.rows.charge_ah)]
    position = (stretch.rows.charge_ah[rows] - empty_ah) / capacity_ah
    volts, amperes = stretch.trace.voltage_v[rows], stretch.trace.current_a[rows]
    anew = np.diff(np.maximum.accumulate(position), prepend=0) > 0
    anew &= (amperes > amperes.max() / 3) & (volts < stretch.cell.limits.max_voltage_v - 0.03)
    return position[anew], volts[anew], amperes[anew]
