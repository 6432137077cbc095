"""The bench file's format."""

from __future__ import annotations

from typing import Self

from pydantic import Field, model_validator

from protocols.userfile import UserModel

SIMULATED = "simulated"
MAX_CHANNELS = 256


class InstrumentEntry(UserModel):
    """One instrument: its driver and where to reach it."""

    driver: str
    resource: str = ""
    sensor: str | None = None


class ChannelEntry(UserModel):
    """The instruments around one cell."""

    cycler: InstrumentEntry
    voltage_meter: InstrumentEntry | None = None
    temperature_meter: InstrumentEntry | None = None
    emulator_control: str | None = None

    @property
    def in_process(self) -> bool:
        """Whether the cycler is the built-in simulator."""
        return self.cycler.driver == SIMULATED

    @property
    def simulated(self) -> bool:
        return self.in_process or self.emulator_control is not None


class BenchFile(UserModel):
    """Either `channels`, or the keys of a single channel at the top level."""

    name: str | None = Field(default=None, min_length=1, max_length=100)
    cell: str | None = None
    clock_rate: float | None = Field(default=None, gt=0, le=1e6)
    channels: dict[str, ChannelEntry] | None = Field(
        default=None, min_length=1, max_length=MAX_CHANNELS
    )
    cycler: InstrumentEntry | None = None
    voltage_meter: InstrumentEntry | None = None
    temperature_meter: InstrumentEntry | None = None
    emulator_control: str | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.channels is None) == (self.cycler is None):
            raise ValueError("give either `cycler` for one channel, or `channels` for several")
        return self

    @property
    def entries(self) -> dict[str, ChannelEntry]:
        """Each channel by name. A lone channel is called 1."""
        if self.channels is not None:
            return self.channels
        keys = ChannelEntry.model_fields
        return {"1": ChannelEntry(**{key: getattr(self, key) for key in keys})}
