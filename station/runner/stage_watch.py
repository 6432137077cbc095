"""Deciding when a stage is over."""

from __future__ import annotations

from dataclasses import replace

from protocols.stages import Phase, Stage
from station.errors import StationFault
from station.runner.readings import Reading
from station.runner.sample_checks import SampleChecks

HOLD_ENDS_AFTER = 3  # readings in a row below the threshold, so that noise does not end it
END_MARGIN = 1.2  # times the threshold: what a cycler may record as it ends a hold by itself


class StageWatch:
    """Follows one stage by its readings. `start_s` counts from the start of the run."""

    def __init__(self, stage: Stage, start_s: float, guard: SampleChecks) -> None:
        self.stage, self.start_s = stage, start_s
        self.held_since_s: float | None = None
        self._guard, self._start_ah = guard, guard.charge_ah
        self._low = 0

    @property
    def phase(self) -> Phase:
        held = self.held_since_s is not None
        return self.stage.hold_phase if held and self.stage.hold_phase else self.stage.phase

    @property
    def passed_ah(self) -> float:
        """The charge passed in the stage's own direction."""
        return self.stage.direction * (self._guard.charge_ah - self._start_ah)

    @property
    def tapered(self) -> bool:
        """Whether the current of the hold has fallen far enough to end it."""
        return self._low >= HOLD_ENDS_AFTER

    def remainder(self, current_a: float, now_s: float) -> Stage:
        """What is left of the stage, at a current of this magnitude."""
        stage = self.stage
        return replace(
            stage,
            current_a=stage.direction * current_a,
            duration_s=stage.duration_s and max(stage.duration_s - (now_s - self.start_s), 0.0),
            until_charge_ah=stage.until_charge_ah and stage.until_charge_ah - self.passed_ah,
        )

    def see(self, reading: Reading) -> None:
        """Take a reading before it is checked and recorded, since it may begin the hold."""
        holding, until_a = self._guard.holding(reading), self.stage.until_current_a
        current_a = abs(reading.current_a) if reading.stepped_a is None else reading.stepped_a
        low = holding and until_a is not None and current_a <= until_a
        self._low = self._low + 1 if low else 0
        if holding and self.held_since_s is None and not self._guard.at_full_current(reading):
            self.held_since_s = reading.time_s

    def is_over(self, reading: Reading) -> bool:
        """Whether this checked reading ends the stage. Raises if its hold has lasted too long."""
        stage, since_s = self.stage, self.held_since_s
        if stage.until_voltage_v is not None and (
            since_s is not None
            or stage.direction * (reading.voltage_v - stage.until_voltage_v) >= 0
        ):
            return True
        if stage.until_charge_ah is not None and self.passed_ah >= stage.until_charge_ah:
            return True
        held_s = 0.0 if since_s is None else reading.time_s - since_s
        if stage.max_hold_s is not None and held_s > stage.max_hold_s and not self._low:
            raise self._endless_hold(reading)
        return self.tapered

    def ended_by_cycler(self, last: Reading) -> None:
        """Take the last reading of a stage that a schedule ended. Raises if a hold ran out."""
        stage = self.stage
        if not stage.holds or stage.until_current_a is None:
            return
        if self._guard.holding(last) and abs(last.current_a) <= END_MARGIN * stage.until_current_a:
            self._low = HOLD_ENDS_AFTER
        elif stage.max_hold_s is not None and not (stage.duration_s or stage.until_charge_ah):
            raise self._endless_hold(last)

    def _endless_hold(self, reading: Reading) -> StationFault:
        stage = self.stage
        setting = "give the step a duration_s" if self.phase is Phase.EXCITATION else None
        return StationFault(
            f"After {stage.max_hold_s:g} s at {stage.voltage_v:g} V in {stage.name}, the "
            f"current is still {abs(reading.current_a):.3f} A. A cell that goes on taking "
            "charge may be leaking inside. Check the cell, its type and the contacts, or "
            f"{setting or 'raise max_hold_s'}."
        )
