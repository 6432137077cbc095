"""Lowering the current before a cell overheats."""

from __future__ import annotations

from protocols.stages import Stage
from station.model import CellType
from station.runner.cell_match import CellMatch

WARM_MARGIN_K = 5.0  # below the cell's limit
FURTHER_K = 2.0  # a cell that warms this much more, though eased, is eased again
HALF_CURRENT, HALF_HEAT = 0.5, 0.7


class Easing:
    """Says when one stage should go on more gently.

    A warm cell gets `share` of its current, if one is given. With no
    thermometer, the cell's resistance tells how much heat it makes.
    """

    def __init__(
        self,
        stage: Stage,
        cell: CellType,
        match: CellMatch,
        share: float | None,
        *,
        has_thermometer: bool,
    ) -> None:
        self.current_a = self._planned_a = abs(stage.current_a)
        self.reason = ""
        self._match, self._share, self._has_thermometer = match, share, has_thermometer
        self._warm_c = cell.limits.max_temperature_c - WARM_MARGIN_K

    def lowers(self, temperature_c: float | None) -> bool:
        """Whether this reading lowers `current_a`."""
        if temperature_c is not None:
            if self._share is None or temperature_c < self._warm_c:
                return False
            self.reason = f"The cell reached {self._warm_c:g} degC"
            self.current_a *= self._share
            self._warm_c += FURTHER_K
            return True
        safe_a = self._match.safe_current_a(self._planned_a)
        if self._has_thermometer or safe_a >= self.current_a:
            return False
        self.reason = "The cell's resistance is high and no thermometer guards it"
        self.current_a = safe_a
        return True
