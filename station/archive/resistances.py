"""The resistance that a run of a whole cycle shows in its opening steps.

Such a run need not be estimated, so no result holds the figure. It is read off the stored trace.
"""

from __future__ import annotations

from sqlalchemy import Connection

from station.archive import packing, queries
from station.archive.records import RunRecord
from station.errors import InputError, StationFault
from station.results.result import Quantity


def is_whole_cycle(run: RunRecord) -> bool:
    """Whether the station ran a test's steps and went on to measure the capacity."""
    return run.capacity is not None and run.source is None and run.protocol.has_checkpoints


def stepped_resistance(connection: Connection, run: RunRecord) -> Quantity | None:
    """As a test would give it. None unless the run is a whole cycle with a usable step."""
    if not is_whole_cycle(run):
        return None
    from station.estimation.excitation import find_excitation
    from station.estimation.resistance import pulse_resistance_ohm

    try:
        samples = queries.stored_samples(connection, run.id)
        trace = packing.unpack_trace(samples, run.excitation_start_s, f"run {run.id}")
        return pulse_resistance_ohm(find_excitation(trace, run.cell))
    except (InputError, StationFault):  # the capacity stands without it
        return None
