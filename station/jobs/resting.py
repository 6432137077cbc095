"""Reading a cell that carries no current: after a run, or as a run of its own."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from statistics import fmean

from drivers import InstrumentError
from station.archive import Archive
from station.archive.self_discharge import self_discharge
from station.errors import StationFault
from station.model import CellType
from station.results.findings import note
from station.runner.channel import Channel
from station.runner.preflight_checks import preflight, resting_voltage
from station.traces.samples import Outcome, Phase, RunEnd, Sample

READINGS, READING_S = 5, 2.0
STEADY_V = 0.01


def leaving_voltage(channel: Channel, end: RunEnd) -> float | None:
    """The voltage once the output is off. A bench that has had a fault is left alone."""
    if end.outcome is Outcome.COMPLETED and end.output_confirmed_off:
        with suppress(InstrumentError):
            return resting_voltage(channel)
    return None


def read_voltage(channel: Channel, cell: CellType) -> list[Sample]:
    """A few readings of a cell that passes the checks on arrival."""
    volts = [preflight(channel, None, cell)]
    for _ in range(READINGS):
        channel.clock.sleep_until(channel.clock.now() + READING_S / READINGS)
        volts.append(resting_voltage(channel))
    if not all(abs(each - volts[0]) <= STEADY_V for each in volts):
        raise StationFault(
            f"The voltage is not steady: it read from {min(volts):.3f} to {max(volts):.3f} V. "
            "Check the contacts, let the cell rest, and read it again."
        )
    return [Sample(n * READING_S / READINGS, 0.0, v, None, Phase.REST) for n, v in enumerate(volts)]


def ending(archive: Archive, run_id: str, samples: list[Sample], days_passed: float) -> RunEnd:
    """The end of a voltage reading, with what it tells of the cell's self-discharge."""
    volts, run = fmean(each.voltage_v for each in samples), archive.run(run_id)
    cell = archive.standing(run.serial, simulated=run.simulated)
    read = replace(run, outcome=Outcome.COMPLETED, leaving_v=volts, days_passed=days_passed)
    found = self_discharge([*(r for r in (cell.alike if cell else ()) if r.id != run_id), read])
    return RunEnd(
        Outcome.COMPLETED,
        duration_s=READING_S,
        warnings=(note("self_discharge", str(found), routine=True),),
        arrival_v=volts,
        leaving_v=volts,
        self_discharge_mv_per_day=found.rate.value if found.rate else None,
    )
