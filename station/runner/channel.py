"""The instruments around one cell."""

from __future__ import annotations

from dataclasses import dataclass

from drivers import Clock, Cycler, Identity, Meter


@dataclass(frozen=True)
class Channel:
    """An open cycler, its meters and the clock that they run on."""

    name: str
    cycler: Cycler
    clock: Clock
    voltage_meter: Meter | None = None
    temperature_meter: Meter | None = None

    def __post_init__(self) -> None:
        self.cycler.keep_time(self.clock)

    @property
    def identities(self) -> dict[str, Identity]:
        """Each instrument by its role."""
        roles: dict[str, Cycler | Meter | None] = {
            "cycler": self.cycler,
            "voltage_meter": self.voltage_meter,
            "temperature_meter": self.temperature_meter,
        }
        found = {role: unit.identity for role, unit in roles.items() if unit is not None}
        return found | dict(self.cycler.units)

    @property
    def fallbacks(self) -> tuple[str, ...]:
        """What the drivers had to do without, in sentences."""
        units = (self.cycler, self.voltage_meter, self.temperature_meter)
        return tuple(text for unit in units if unit is not None for text in unit.fallbacks)

    @property
    def simulated(self) -> bool:
        """Whether any reading comes from a simulator or an emulator."""
        return any(identity.simulated for identity in self.identities.values())
