"""What a run has started on a cycler that goes on by itself: enough to collect it after a crash."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

from protocols.stages import Phase, Stage


@dataclass
class Started:
    """A schedule, and when in the run it began. Its `test` is the channel's next one `after`."""

    stages: list[Stage]
    start_s: float
    after: int
    test: int | None = None


@dataclass
class Ledger:
    """`keep` puts its plain data on the disk. `measured_s` is when the measurement was whole."""

    run_id: str
    keep: Callable[[dict[str, Any]], None] = lambda _: None
    arrival_v: float | None = None
    schedules: list[Started] = field(default_factory=list)
    measured_s: float | None = None
    is_resumed: bool = False

    def save(self) -> None:
        schedules = [asdict(each) for each in self.schedules]
        self.keep(
            {"arrival_v": self.arrival_v, "schedules": schedules, "measured_s": self.measured_s}
        )

    def resume(self, kept: dict[str, Any]) -> None:
        """Take up what `save` kept."""

        def stage(kept: dict[str, Any]) -> Stage:
            fields = dict(kept)
            phases = {key: fields[key] and Phase(fields[key]) for key in ("phase", "hold_phase")}
            fields.update(phases)
            return Stage(**fields)

        self.arrival_v, self.measured_s = kept["arrival_v"], kept["measured_s"]
        self.schedules = [
            Started(**each | {"stages": list(map(stage, each["stages"]))})
            for each in kept["schedules"]
        ]
        self.is_resumed = True
