"""What the SPMe leaves out: the reaction is not uniform through a porous electrode.

Each electrode is split into zones that share the current according to their own potentials. The
SPMe on the same coarse time grid is subtracted, so the errors of that grid largely cancel.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dgesv

from station.model.cell_type import CellType
from station.model.diffusion import TIME_CONSTANTS_S, surface_weights
from station.model.drive import Drive, arrhenius, make_drive, thermal_voltage
from station.model.electrolyte import DEPLETED, ZONES, ElectrolyteMesh
from station.model.grid import coarse_grid, current_edges
from station.model.ocp import ocp_curve
from station.model.spme import (
    ElectrodeState,
    diffusion_time_s,
    exchange_current_a,
    matrix_resistance_ohm,
    site_factor,
    voltage,
)
from station.traces.trace import Array

# Zones run from the negative collector to the positive one. Charge fills the negative electrode.
_SIDE = np.repeat([0, 1], ZONES)
_FILLS = np.repeat([1.0, -1.0], ZONES)
_IN_MESH = np.r_[:ZONES, -ZONES:0]
_FROM_COLLECTOR = np.r_[:ZONES, ZONES - 1 : -1 : -1]
_SAME_SIDE = _SIDE[:, None] == _SIDE
_GRID = np.linspace(-0.05, 1.05, 4401)
MAX_ITERATIONS = 30
CONVERGED = 0.2  # a step, as a share of the current over which the kinetics are about linear


def _paths(position: Array) -> Array:
    """[k, l, m]: how much of zone m's resistance the currents of zones k and l have in common.

    A current passes the zones whose `position` is below its own.
    """
    own = np.eye(2 * ZONES)
    passes = _SAME_SIDE * (position[:, None] > position) + own / 2
    return np.asarray(passes[:, None] * passes + own[:, None] * own / 12)


_MATRIX_PATHS, _PORE_PATHS = _paths(_FROM_COLLECTOR), _paths(-_FROM_COLLECTOR)


class PorousCorrection:
    """The voltage to add to the SPMe's, for a trace that starts near equilibrium."""

    def __init__(self, cell: CellType, time_s: Array, current_a: Array, kelvin: Array) -> None:
        longest_s = max(8.0, (time_s[-1] - time_s[0]) / 150)
        times, currents = coarse_grid(time_s, current_a, first_s=2.0, longest_s=longest_s)
        self._cell, self._time_s = cell, time_s
        self._drive = make_drive(cell, times, currents, np.interp(times, time_s, kelvin) - 273.15)
        self._step_s = np.diff(self._drive.time_s, prepend=time_s[0])
        # Both potentials, signed as they add to the voltage, on one axis for a single look-up.
        curves = -ocp_curve(cell.negative.ocp_v)(_GRID), ocp_curve(cell.positive.ocp_v)(_GRID)
        self._axis = np.concatenate([_GRID, _GRID + 2])
        self._potential = np.concatenate(curves)
        self._slope = np.abs(np.concatenate([np.gradient(curve, _GRID) for curve in curves]))

    def __call__(
        self,
        negative: ElectrodeState,
        positive: ElectrodeState,
        transport: float = 1.0,
        porosity: float = 1.0,
    ) -> Array:
        """The correction at each of the trace's times."""
        mesh = ElectrolyteMesh(self._cell, transport, porosity)
        terms = mesh.terms(mesh.solve(self._step_s, self._drive.current_a))
        drive = replace(self._drive, electrolyte=terms)
        zoned_v = self._zoned_voltage(drive, mesh, (negative, positive))
        gap_v = zoned_v - voltage(self._cell, drive, negative, positive)
        gap_v = np.nan_to_num(gap_v, posinf=0, neginf=0)
        return np.asarray(np.interp(self._time_s, drive.time_s, gap_v))

    def _zoned_voltage(
        self, drive: Drive, mesh: ElectrolyteMesh, states: tuple[ElectrodeState, ElectrodeState]
    ) -> Array:
        cell, step_s = self._cell, self._step_s
        sides = list(zip((cell.negative, cell.positive), states, strict=True))

        def by_zone(values: list[Array] | list[float], axis: int = -1) -> Array:
            return np.repeat(np.stack(np.broadcast_arrays(*values), axis), ZONES, axis)

        zone_ah = by_zone([e.capacity_ah(cell.area_m2) * s.active / ZONES for e, s in sides])
        exchange_a = by_zone(
            [exchange_current_a(cell, e, drive.kelvin) * s.active * s.kinetics for e, s in sides]
        ) * (2 / ZONES)
        # The state of a zone is its lags, scaled to stoichiometry, and last its mean.
        decays, gains = [], []
        for electrode, state in sides:
            speed = arrhenius(electrode.diffusivity_activation_j_mol, drive.kelvin)[:, None]
            decay = np.exp(-step_s[:, None] * speed / TIME_CONSTANTS_S)
            weights = surface_weights(diffusion_time_s(electrode) / state.diffusivity)
            decays.append(np.column_stack([decay, np.ones_like(step_s)]))
            gains.append(np.column_stack([(1 - decay) * weights / speed, step_s / 3600]))
        decay = by_zone(decays, axis=1)
        gain = by_zone(gains, axis=1) * (_FILLS / zone_ah)[:, None]
        surface_gain = gain.sum(axis=2)
        held = np.zeros(decay.shape[1:])
        held[:, -1] = by_zone([s.start for _, s in sides])

        electrode_ohm = by_zone([matrix_resistance_ohm(cell, e) for e, _ in sides])
        matrix_ohm = _MATRIX_PATHS @ electrode_ohm / ZONES
        system = np.zeros((2 * ZONES + 2, 2 * ZONES + 2))
        system[np.arange(2 * ZONES), 2 * ZONES + _SIDE] = -1
        system[2 * ZONES + _SIDE, np.arange(2 * ZONES)] = 1
        diagonal = np.einsum("ii->i", system)[:-2]
        residual = np.zeros(2 * ZONES + 2)

        thermal_v = thermal_voltage(drive.kelvin)
        least_iterations = np.ones(len(step_s), dtype=int)
        least_iterations[current_edges(drive.current_a)] = 3
        salt = before = np.ones(len(mesh.length_per_area))
        reaction_a, zone_a = np.zeros_like(salt), np.zeros(2 * ZONES)
        change_a = np.diff(drive.current_a, prepend=0) / ZONES
        volts = np.empty(len(step_s))
        for row, seconds in enumerate(step_s):
            zone_a += change_a[row]
            reaction_a[_IN_MESH] = -_FILLS * zone_a
            before, salt = salt, mesh.step(salt, 1.5 * salt - 0.5 * before, reaction_a, seconds)
            local = np.maximum(salt[_IN_MESH], DEPLETED)
            pore_ohm = mesh.length_per_area / mesh.conductivity(salt)
            ohm = matrix_ohm + _PORE_PATHS @ pore_ohm[_IN_MESH]
            salt_v = np.log(local) * (-mesh.potential_factor * thermal_v[row] * _FILLS)
            held *= decay[row]
            unfed = held.sum(axis=1)
            for done in range(1, MAX_ITERATIONS):
                surface = unfed + surface_gain[row] * zone_a
                at = surface + 2 * _SIDE
                scale_a = exchange_a[row] * site_factor(surface) * np.sqrt(local)
                kinetic_v = np.arcsinh(zone_a / scale_a) * (2 * thermal_v[row])
                potential_v = np.interp(at, self._axis, self._potential)
                residual[:-2] = potential_v + kinetic_v + salt_v + ohm @ zone_a
                system[:-2, :-2] = ohm
                linear_a = np.hypot(zone_a, scale_a)
                diagonal += (2 * thermal_v[row]) / linear_a
                diagonal += np.interp(at, self._axis, self._slope) * surface_gain[row] * _FILLS
                solution = dgesv(system, residual)[2]
                # Slow kinetics saturate, and an undamped Newton step would overshoot ever more.
                reach = np.abs(solution[:-2] / linear_a).max()
                zone_a -= solution[:-2] / max(reach, 1.0)
                if done >= least_iterations[row] and not reach > CONVERGED:
                    break
            held += gain[row] * zone_a[:, None]
            lumped_ohm = cell.resistance_ohm + pore_ohm[ZONES:-ZONES].sum()
            volts[row] = lumped_ohm * drive.current_a[row] - solution[-2] - solution[-1]
        return volts
