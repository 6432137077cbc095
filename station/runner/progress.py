"""How far a run has got, and how long it has left."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import accumulate

from protocols import Protocol
from protocols.stages import Stage, compile_stages, leave_stage
from station.model import CellType
from station.model.resting_curve import RestingCurve
from station.traces.samples import Phase, Sample

# Roughly how long the current of a hold takes to fall by a factor of e, by its direction.
HOLD_DECAY_S = {-1: 160.0, 1: 750.0}


@dataclass(frozen=True)
class Progress:
    """`left_s` is a forecast unless `exact`. In a test with checkpoints it runs to the next one.

    `soc` is the charge that the cell holds, from 0 to 1, and `warnings` are those so far.
    """

    phase: Phase
    sample: Sample
    elapsed_s: float
    left_s: float
    excitation_time_s: float | None
    exact: bool = False
    soc: float | None = None
    warnings: tuple[str, ...] = ()


def expected_duration_s(
    protocol: Protocol,
    cell: CellType,
    soc: float = 0.3,
    *,
    first_result: bool = False,
    leave_at: float | None = None,
) -> float:
    """About how long a run takes, for a cell that arrives at this state of charge (0-1).

    With `first_result`, only until the end of the steps of a protocol that has checkpoints.
    """
    stages, held_ah = compile_stages(protocol, cell, soc), max(soc, 0.0) * cell.nominal_capacity_ah
    forecast = Forecast(stages, cell, leaving_soc(protocol, leave_at), held_ah)
    if first_result and protocol.has_checkpoints and protocol.arrival:
        return forecast.steps_end_s
    first_s = forecast.stage_s(stages[0], held_ah)
    return first_s + forecast.after_s(0, to_checkpoint=first_result and protocol.has_checkpoints)


def leaving_soc(protocol: Protocol, leave_at: float | None) -> float | None:
    """The charge that a run of the whole protocol is brought to at its end, if any."""
    return protocol.cycle.leave_at if leave_at is None and protocol.cycle else leave_at


class Forecast:
    """How long stages take on a new cell of the type, which arrives holding `held_ah`.

    `steps_end_s` is when the steps' time is up, if they begin as the cell arrives, and else zero.
    """

    def __init__(
        self, stages: list[Stage], cell: CellType, leave_at: float | None, held_ah: float
    ) -> None:
        self._curve = RestingCurve(cell)
        times_s = []
        for stage in stages:
            times_s.append(self.stage_s(stage, held_ah))
            held_ah += stage.direction * self._charge_ah(stage, held_ah, 0.0, 0.0)
        if leave_at is not None:
            move = leave_stage(stages, cell, leave_at * cell.nominal_capacity_ah - held_ah)
            times_s.append(self.stage_s(move, held_ah) if move.current_a else 0.0)
        self._ends_s = list(accumulate(times_s))
        self._last_step = max(n for n, each in enumerate(stages) if each.phase is Phase.EXCITATION)
        opening = stages[: self._last_step + 1] if stages[0].phase is Phase.REST else []
        self.steps_end_s = sum(each.duration_s or 0.0 for each in opening)
        untimed = [n for n, each in enumerate(stages) if not each.is_timed]
        self._last_untimed = untimed[-1] if leave_at is None else len(stages)

    def after_s(self, number: int, *, to_checkpoint: bool = False) -> float:
        """The time from the end of this stage to the end of the run, or of the steps."""
        end_s = self._ends_s[self._last_step if to_checkpoint else -1]
        return max(end_s - self._ends_s[number], 0.0)

    def is_exact(self, number: int) -> bool:
        """Whether only the clock decides the time from this stage to the end of the run."""
        return number > self._last_untimed

    def stage_s(
        self,
        stage: Stage,
        held_ah: float,
        spent_s: float = 0.0,
        passed_ah: float = 0.0,
        holding_a: float | None = None,
    ) -> float:
        """What is left of a stage. `holding_a` is the present current, once its hold has begun."""
        most_s = math.inf if stage.duration_s is None else max(stage.duration_s - spent_s, 0.0)
        if stage.is_timed:
            return most_s
        current_a, decay_s = abs(stage.current_a), HOLD_DECAY_S[stage.direction]
        charge_ah = self._charge_ah(stage, held_ah, spent_s, passed_ah)
        charging_s = charge_ah * 3600 / current_a
        if not stage.holds or charge_ah < self._room_ah(stage, held_ah):
            return min(charging_s, most_s)
        if stage.until_current_a is None:
            return most_s if stage.duration_s else charging_s
        ratio = (current_a if holding_a is None else abs(holding_a)) / stage.until_current_a
        hold_s = min(decay_s * math.log(max(ratio, 1.0)), stage.max_hold_s or math.inf)
        # The hold passes the last of the charge, so the constant current is that much shorter.
        return min(hold_s + (max(charging_s - decay_s, 0.0) if holding_a is None else 0.0), most_s)

    def _room_ah(self, stage: Stage, held_ah: float) -> float:
        """The charge that can pass before the cell rests at the stage's voltage."""
        if (end_v := stage.until_voltage_v or stage.voltage_v) is None:
            return math.inf
        return max(stage.direction * (self._curve.held_ah(end_v) - held_ah), 0.0)

    def _charge_ah(self, stage: Stage, held_ah: float, spent_s: float, passed_ah: float) -> float:
        """The magnitude of the charge that a stage has yet to pass."""
        bounds_ah = [self._room_ah(stage, held_ah)]
        if stage.duration_s is not None:
            bounds_ah.append(abs(stage.current_a) * (stage.duration_s - spent_s) / 3600)
        if stage.until_charge_ah is not None:
            bounds_ah.append(stage.until_charge_ah - passed_ah)
        return max(min(bounds_ah), 0.0)
