"""Capacity and energy from the samples of a measuring discharge."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise
from statistics import fmean, median

from station.traces.samples import Capacity, Phase, Sample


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
