"""The errors of an instrument's readings."""

from __future__ import annotations

import random
from dataclasses import dataclass


@dataclass(frozen=True)
class Accuracy:
    """Standard deviations: `noise` between readings, `offset` and `gain` between instruments."""

    noise: float = 0.0
    offset: float = 0.0
    gain: float = 0.0


# A good laboratory cycler, on its 5 V and 10 A ranges, and a sensor taped to the can.
CYCLER_VOLTAGE = Accuracy(noise=2e-5, offset=2e-4, gain=1e-4)
CYCLER_CURRENT = Accuracy(noise=1e-4, offset=3e-4, gain=3e-4)
SURFACE_TEMPERATURE = Accuracy(noise=0.02, offset=0.15)


class Sensor:
    """One input. `name` fixes its offset and gain error; `seed`, if given, fixes its noise."""

    def __init__(self, accuracy: Accuracy, name: str, seed: int | None = None) -> None:
        calibration = random.Random(name)
        self._offset = calibration.gauss(0, accuracy.offset)
        self._gain = calibration.gauss(1, accuracy.gain)
        self._noise = accuracy.noise
        self._draws = random.Random(None if seed is None else f"{name} {seed}")

    def read(self, true_value: float, noise_ratio: float = 1.0) -> float:
        noise = self._draws.gauss(0, self._noise * noise_ratio)
        return true_value * self._gain + self._offset + noise
