"""How an individual cell's open-circuit potentials differ from its cell type's."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from station.estimation.robust.kernels import matern, scaled
from station.model.cell_type import Electrode
from station.model.ocp import ocp_curve
from station.traces.trace import Array

FEATURE_WIDTH = 0.025  # the finest feature, in stoichiometry ...
FEATURE_HEIGHT_V = 0.07  # ... or in potential, where the curve is steep
BROAD = 4.0  # broad features are this many times as wide
STEEP_V = 3.0  # the slope, per unit stoichiometry, above which errors grow with it
STEEP_SCALE_V = 30.0  # the slope at which the size of a steep part's error is quoted
NEARLY = 0.01
MAX_FEATURES = 40


class OcpError:
    """A sum of fine and of broad bumps, whose heights are fitted, over a range of stoichiometry.

    Position is measured along the curve, so steep parts get more bumps. They get taller ones too,
    because an error in stoichiometry there is a large error in potential.
    """

    def __init__(self, electrode: Electrode, low: float, high: float) -> None:
        self.curve = ocp_curve(electrode.ocp_v)
        low, high = max(low, electrode.ocp_v.x[0]), min(high, electrode.ocp_v.x[-1])
        dense = np.linspace(min(low, high - 0.05), high, 4000)
        along = np.hypot(
            np.diff(dense) / FEATURE_WIDTH, np.diff(self.curve(dense)) / FEATURE_HEIGHT_V
        )
        along = np.append(0, np.cumsum(along))
        along *= min(1.0, MAX_FEATURES / along[-1])
        self._along = np.linspace(0, along[-1], 600)
        self._x = np.interp(self._along, along, dense)
        fall_v = np.interp(self._along + 1, along, self.curve(dense))
        fall_v -= np.interp(self._along - 1, along, self.curve(dense))
        run = np.interp(self._along + 1, along, dense) - np.interp(self._along - 1, along, dense)
        self._height = (1 + (fall_v / run / STEEP_V) ** 2) ** 0.25
        fine, broad = self._bumps(1.0), self._bumps(BROAD)
        self._table = np.hstack([fine, broad]) * self._height[:, None]
        self.is_broad = np.repeat([False, True], [fine.shape[1], broad.shape[1]])

    def __len__(self) -> int:
        return len(self.is_broad)

    def along(self, x: Array) -> Array:
        """Position along the curve, in widths of a fine bump."""
        return np.interp(x, self._x, self._along)

    def height(self, x: Array) -> Array:
        """How much larger errors are here than on a flat part."""
        return np.asarray(np.interp(x, self._x, self._height))

    def bumps(self, x: Array) -> Array:
        """Each bump's value at each stoichiometry: (len(x), bumps)."""
        position = np.interp(x, self._x, np.arange(len(self._x)))
        below = np.minimum(position.astype(int), len(self._x) - 2)
        share = (position - below)[:, None]
        return np.asarray(self._table[below] * (1 - share) + self._table[below + 1] * share)

    def steep_covariance(self, x: Array) -> Array:
        """Of errors where the curve is steep, which depend on history that no model follows."""
        return scaled(
            matern(self.along(x) / 3), np.maximum(-self.curve(x, 1) - 1, 0) / STEEP_SCALE_V
        )

    def ending(self, x: Array) -> Array:
        """The size of such errors just before the electrode is empty, where its curve shoots up."""
        return np.asarray(np.maximum(-self.curve(x - NEARLY, 1) - STEEP_V, 0) / STEEP_SCALE_V)

    def steep_bumps(self) -> Array:
        """The covariance of the bumps' heights that gives such errors."""
        x = np.interp(self._centres(1.0), self._along, self._x)
        per_v = 1 / (self.height(x) * np.sqrt(2) * np.pi**0.25)
        return np.pad(scaled(self.steep_covariance(x), per_v), (0, self.is_broad.sum()))

    def potential(self, heights_v: Array) -> Callable[[Array], Array]:
        """The cell type's potential with these bumps added."""
        error_v = self._table @ heights_v
        return lambda x: self.curve(x) + np.interp(x, self._x, error_v)

    def _bumps(self, width: float) -> Array:
        """Overlapping Gaussians; with unit random heights their sum has unit variance."""
        away = (self._along[:, None] - self._centres(width)) / width
        return np.asarray(np.exp(-0.5 * away**2) / np.pi**0.25)

    def _centres(self, width: float) -> Array:
        return np.arange(-width, self._along[-1] + 2 * width, width, dtype=float)
