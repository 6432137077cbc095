"""Doctor's check of a cycler that takes schedules: a short, gentle one with each kind of step."""

from __future__ import annotations

import secrets
from dataclasses import replace
from itertools import pairwise
from statistics import median

from drivers import Clock
from drivers.scheduled import Row, ScheduledCycler
from protocols.stages import Phase, Stage
from station.bench.exercise import CLEARANCE_V, HOLD_STEP_V, check_resistance, pulse_current_a
from station.bench.findings import Findings
from station.errors import StationFault
from station.files.exports.schedule import schedule_of
from station.model import CellType

STEP_S, ROW_S, PATIENCE_S = 3.0, 1.0, 60.0


def try_schedule(cycler: ScheduledCycler, cell: CellType, clock: Clock, findings: Findings) -> None:
    """Run it, and see that the rows show the currents and times that the step file asked for."""
    with findings.checking("cycler", "schedule"):
        rest_v, pulse_a = cycler.open_circuit_voltage(), pulse_current_a(cycler, cell)
        stages = [Stage("rest", Phase.REST, 0.0, duration_s=STEP_S)]
        for sign, limit_v in ((-1, cell.limits.min_voltage_v), (1, cell.limits.max_voltage_v)):
            name, hold_v = "charge" if sign > 0 else "discharge", rest_v + sign * HOLD_STEP_V
            if sign * (limit_v - rest_v) < CLEARANCE_V:
                why = "The cell is too near its limit. Use one that is part charged."
                findings.note("cycler", name, why, "skipped")
                continue
            stages += [
                Stage(name, Phase.EXCITATION, sign * pulse_a, duration_s=STEP_S),
                Stage(f"{name} to a voltage", Phase.EXCITATION, sign * pulse_a, hold_v, STEP_S),
            ]
        schedule, _ = schedule_of(stages, cell, ROW_S, "station doctor")
        # A run's holds follow their currents, which makes them steps of another type.
        schedule = replace(schedule, steps=[replace(each, follows=True) for each in schedule.steps])
        cycler.start(schedule, f"doctor-{secrets.token_hex(4)}")
        rows = _rows(cycler, clock)
        lasts = {row.step: row for row in rows}
        for number, stage in enumerate(stages):
            with findings.checking("cycler", stage.name):
                findings.note("cycler", stage.name, _judged(stage, lasts.get(number), pulse_a))
        gap_s = median(b.time_s - a.time_s for a, b in pairwise(rows) if a.step == b.step)
        if gap_s > 2 * ROW_S:
            raise StationFault(f"Its rows are {gap_s:g} s apart, and a run needs one each second.")
        if {0, 1} <= lasts.keys() and (current_a := lasts[1].current_a):
            ohm = (lasts[1].voltage_v - lasts[0].voltage_v) / current_a
            findings.note("cycler", "wiring", f"{check_resistance(ohm, current_a, cell)}.")


def _rows(cycler: ScheduledCycler, clock: Clock) -> list[Row]:
    rows: list[Row] = []
    deadline_s = clock.now() + PATIENCE_S
    while (ending := cycler.ending()) is None and clock.now() < deadline_s:
        clock.sleep_until(clock.now() + ROW_S)
        rows += cycler.rows()
    if ending != "" or len(rows) < 3:
        raise StationFault(ending or "Its test did not end, or gave no rows. Look at the channel.")
    return rows


def _judged(stage: Stage, last: Row | None, pulse_a: float) -> str:
    """A hold's voltage may be within reach, so it need only take some of its current."""
    current_a, lasted_s = (last.current_a, last.step_s) if last else (0.0, 0.0)
    seen = (
        f"{current_a:.3f} A flowed for {stage.current_a:.3f} A, for {lasted_s:g} of {STEP_S:g} s."
    )
    is_held = stage.holds and 0.25 <= current_a / stage.current_a <= 1
    if abs(lasted_s - STEP_S) > ROW_S or (
        abs(current_a - stage.current_a) > pulse_a / 10 and not is_held
    ):
        raise StationFault(
            f"{seen} Check the leads and the holder. If they are sound, this cycler reads step "
            "files in other units: do not use it with the station."
        )
    return seen
