"""Whether the cell in the holder can be of the type that it is run as."""

from __future__ import annotations

from protocols.stages import Phase
from station.model import CellType
from station.runner.readings import Reading


class CellMatch:
    def __init__(self, cell: CellType) -> None:
        self.warnings: list[str] = []

    def add(self, reading: Reading, counted_ah: float, phase: Phase) -> None: ...

    def check_before_charge(self) -> None: ...
