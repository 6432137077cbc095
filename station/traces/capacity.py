"""Capacity and energy from the samples of a run."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import pairwise
from statistics import fmean, median

from station.traces.samples import Capacity, Phase, Sample


def charged_capacity(samples: Iterable[Sample]) -> Capacity:
    """The capacity from a whole charge between two short holds.

    Each hold was ended early, so what it had yet to pass is added to the count.
    """
    rows: dict[Phase, list[Sample]] = {phase: [] for phase in Phase}
    for row in samples:
        rows[row.phase].append(row)
    hold = rows[Phase.FULL_HOLD]
    charge = [rows[Phase.REST][-1], *rows[Phase.CHARGE], *hold]
    temperatures_c = [row.temperature_c for row in charge if row.temperature_c is not None]
    emptying = rows[Phase.DISCHARGE] or rows[Phase.HOLD]
    return Capacity(
        capacity_ah=unfinished_ah(rows[Phase.HOLD]) + _passed_ah(charge) + unfinished_ah(hold),
        discharge_a=median(-row.current_a for row in emptying),
        end_current_a=charge[-1].current_a,
        temperature_c=fmean(temperatures_c) if temperatures_c else None,
    )


def unfinished_ah(hold: Sequence[Sample]) -> float:
    """What a hold had yet to pass, if its current went on dying away as it last did.

    That is judged from the charge that passed while the current fell to a third.
    """
    end_a = fmean(abs(row.current_a) for row in hold[-3:]) if hold else 0.0
    last = hold[sum(abs(row.current_a) > 3 * end_a for row in hold) :]
    fall_a = abs(last[0].current_a) - end_a if last else 0.0
    return _passed_ah(last) * end_a / max(fall_a, end_a) if end_a else 0.0


def _passed_ah(rows: Sequence[Sample]) -> float:
    return abs(sum(b.current_a * (b.time_s - a.time_s) for a, b in pairwise(rows))) / 3600


def measured_capacity(samples: Iterable[Sample]) -> Capacity | None:
    """What the measuring discharge among these samples gave; None unless it reached its hold.

    The run's outcome, not its samples, says whether that hold was finished.
    """
    charge_as = {Phase.MEASURING_DISCHARGE: 0.0, Phase.MEASURING_HOLD: 0.0}
    energy_j, currents_a, temperatures_c = 0.0, [], []
    last: Sample | None = None
    for before, row in pairwise(samples):
        if row.phase not in charge_as:
            continue
        passed_as = -row.current_a * (row.time_s - before.time_s)
        charge_as[row.phase] += passed_as
        energy_j += passed_as * ((last or row).voltage_v + row.voltage_v) / 2
        if row.phase is Phase.MEASURING_DISCHARGE or last is None:
            currents_a.append(-row.current_a)
        if row.temperature_c is not None:
            temperatures_c.append(row.temperature_c)
        last = row
    if last is None or last.phase is not Phase.MEASURING_HOLD:
        return None
    return Capacity(
        capacity_ah=sum(charge_as.values()) / 3600,
        energy_wh=energy_j / 3600,
        constant_current_ah=charge_as[Phase.MEASURING_DISCHARGE] / 3600,
        discharge_a=median(currents_a),
        end_current_a=abs(last.current_a),
        temperature_c=fmean(temperatures_c) if temperatures_c else None,
    )
