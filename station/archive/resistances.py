"""The resistance that a run of a whole cycle shows in its opening steps.

Such a run need not be estimated, so no result holds the figure. It is read off the stored trace.
"""

from __future__ import annotations

from sqlalchemy import Connection

from station.archive import packing, queries
from station.archive.records import RunRecord
from station.errors import StationFault
from station.model.resistance import PULSE_S, REPEATABILITY, step_resistance_ohm
from station.results.result import Quantity
from station.traces.samples import Phase


def is_whole_cycle(run: RunRecord) -> bool:
    """Whether the station ran a test's steps and went on to measure the capacity."""
    return run.capacity is not None and run.source is None and run.protocol.has_checkpoints


def stepped_resistance(connection: Connection, run: RunRecord) -> Quantity | None:
    """As a test would give it. None unless the run is a whole cycle with a usable step."""
    if not is_whole_cycle(run):
        return None
    try:
        samples = queries.stored_samples(connection, run.id)
    except StationFault:  # the capacity stands without it
        return None
    steps = packing.only(samples, Phase.EXCITATION, Phase.CHARGE)
    trace = packing.unpack_trace(steps, None, f"run {run.id}")
    # The first step does not count: from empty, the voltage is steep there.
    ohm = step_resistance_ohm(trace.rows(trace.time_s > (run.excitation_start_s or 0) + PULSE_S))
    if ohm is None:
        return None
    reach = 1.96 * REPEATABILITY * abs(ohm)
    return Quantity(ohm, ohm - reach, ohm + reach)
