"""Salt diffusion across the cell, by finite volumes."""

from __future__ import annotations

from copy import copy

import numpy as np
from scipy.linalg.lapack import dptsv

from station.model.cell_type import FARADAY, CellType, Table
from station.traces.trace import Array

ZONES = 8  # in each electrode
SEPARATOR_ZONES = 2
NEGATIVE, POSITIVE = slice(0, ZONES), slice(-ZONES, None)
BRUGGEMAN = 1.5
DEPLETED = 0.02  # concentration, relative to the initial one, below which the model saturates
MOST_LACK = 0.6  # the share of its salt that a real cell may lack anywhere, at 1C


class ElectrolyteMesh:
    """The electrolyte from the negative collector to the positive one.

    Concentrations are relative to the initial one. `transport` scales diffusivity and
    conductivity everywhere; `porosity` scales the negative electrode's pores.
    """

    def __init__(self, cell: CellType, transport: float = 1.0, porosity: float = 1.0) -> None:
        layers = (cell.negative, cell.separator, cell.positive)
        counts = np.array([ZONES, SEPARATOR_ZONES, ZONES])
        width_m = np.repeat([layer.thickness_m for layer in layers] / counts, counts)
        pores = np.repeat([layer.porosity for layer in layers], counts)
        efficiency = transport * np.repeat([layer.transport_efficiency for layer in layers], counts)
        pores[NEGATIVE] *= porosity
        efficiency[NEGATIVE] *= porosity**BRUGGEMAN
        electrolyte = cell.electrolyte
        initial = electrolyte.concentration_mol_m3
        self._share = width_m / width_m.sum()
        self.length_per_area = width_m / (efficiency * cell.area_m2)
        self.volume_m3 = width_m * pores * cell.area_m2
        anion_share = 1 - electrolyte.transference_number
        self._source = anion_share / (FARADAY * initial)
        self.potential_factor = 2 * anion_share * electrolyte.thermodynamic_factor
        self._diffusivity, self._conductivity = (
            (np.array(table.x) / initial, np.array(table.y))
            for table in (electrolyte.diffusivity_m2_s, electrolyte.conductivity_s_m)
        )
        self.uniform_reaction = np.repeat([-1 / ZONES, 0, 1 / ZONES], counts)

    def conductivity(self, concentration: Array | float) -> Array:
        """Bulk conductivity in S/m."""
        return np.asarray(np.interp(concentration, *self._conductivity))

    def step(self, now: Array, halfway: Array, reaction_a: Array, step_s: float) -> Array:
        """The concentration one step on, given a guess of it halfway and each zone's current.

        Two implicit stages (SDIRK2): second order, and stable for a step of any length.
        """
        half = self.length_per_area / np.interp(halfway, *self._diffusivity)
        stage = 1 - 0.5**0.5
        links = (-2 * stage * step_s) / (half[:-1] + half[1:])
        diagonal = self.volume_m3.copy()
        diagonal[:-1] -= links
        diagonal[1:] -= links
        added = reaction_a * (self._source * stage * step_s)
        first = dptsv(diagonal, links, self.volume_m3 * now + added)[2]
        start = now + (first - now) * (1 / stage - 1)
        return np.asarray(dptsv(diagonal, links, self.volume_m3 * start + added)[2])

    def solve(self, step_s: Array, current_a: Array) -> Array:
        """The concentration after each step, from rest, with a uniform reaction: (steps, zones)."""
        out = np.ones((len(step_s), len(self.volume_m3)))
        now = before = out[0].copy()
        for row, (seconds, amperes) in enumerate(zip(step_s, current_a, strict=True)):
            halfway = 1.5 * now - 0.5 * before
            before, now = now, self.step(now, halfway, self.uniform_reaction * amperes, seconds)
            out[row] = now
        return np.maximum(out, DEPLETED)

    def solve_many(self, step_s: Array, currents_a: Array) -> Array:
        """`solve` for each row of currents at once: (rows, steps, zones).

        The cells are laid end to end, each followed by a zone that nothing can cross.
        """
        count, zones, row = len(currents_a), len(self.volume_m3) + 1, copy(self)
        row.length_per_area = np.tile(np.append(self.length_per_area, np.inf), count)
        row.volume_m3 = np.tile(np.append(self.volume_m3, 1), count)
        row.uniform_reaction = np.tile(np.append(self.uniform_reaction, 0), count)
        solved = row.solve(step_s, np.repeat(currents_a.T, zones, axis=1))
        return solved.reshape(len(step_s), count, zones)[..., :-1].swapaxes(0, 1)

    def terms(self, concentration: Array) -> Array:
        """What the SPMe needs of each row of concentrations, in four columns.

        They are the concentration overpotential per unit of RT/F, the resistance, and the log of
        the factor on the exchange current in the negative and in the positive electrode.
        """
        path = self.length_per_area
        mean_path = (path[NEGATIVE].sum() + path[POSITIVE].sum()) / 3 + path[ZONES:-ZONES].sum()
        root = np.sqrt(concentration)
        return np.column_stack(
            [
                self.potential_factor * (np.log(concentration) @ self.uniform_reaction),
                mean_path / self.conductivity(concentration @ self._share),
                np.log(root[:, NEGATIVE].mean(axis=1)),
                np.log(root[:, POSITIVE].mean(axis=1)),
            ]
        )


def never_starved(cell: CellType) -> CellType:
    """The cell type, with an electrolyte good enough to carry a steady discharge at 1C.

    A type that was fitted to a charge alone may run out of salt on the way down. Its cells do not.
    """
    trickle_a = np.full(3, -cell.nominal_capacity_ah / 100)
    lack = 100 * (1 - ElectrolyteMesh(cell).solve(np.full(3, 3000.0), trickle_a)[-1].min())
    if lack <= MOST_LACK:
        return cell
    better = {
        name: Table(x=table.x, y=tuple(np.multiply(table.y, lack / MOST_LACK)))
        for name, table in cell.electrolyte
        if isinstance(table, Table)
    }
    return cell.model_copy(update={"electrolyte": cell.electrolyte.model_copy(update=better)})
