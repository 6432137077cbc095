"""One trace as the robust fit sees it: averaged into bins, with the model that predicts them."""

from __future__ import annotations

from dataclasses import replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from station.estimation.excitation import Excitation
from station.estimation.robust.denoise import quiet_current_a, quiet_temperature_c
from station.model import CellType
from station.model.diffusion import lagged
from station.model.drive import Drive, electrolyte_terms, make_drive
from station.model.grid import coarse_rows
from station.model.porous import PorousCorrection
from station.model.spme import Algebra, ElectrodeState, surface_stoichiometries, voltage
from station.traces.trace import Array

MAX_BINS = 160
START_SHIFT = 0.01  # the start is fitted as log(stoichiometry + this), so it can reach zero
_STARTS = np.log(np.geomspace(3e-4, 1, 300) + START_SHIFT)
# Self-heating at a steady 1C, in kelvin, and its time constant: all of it, with cooling between
# still air's and a fan's, and the core's lead over a thermometer on the can.
HEATING, CORE_HEATING = (10.0, 800.0), (0.3, 400.0)


class P(IntEnum):
    """The state of a cell in one test. Unless marked, the log of a ratio to the cell type."""

    ACTIVE_N = 0
    ACTIVE_P = 1
    LITHIUM = 2
    RESISTANCE = 3  # added, as volts at 1C
    KINETICS_N = 4
    KINETICS_P = 5
    DIFFUSIVITY_N = 6
    DIFFUSIVITY_P = 7
    TRANSPORT = 8
    POROSITY = 9
    OFFSET = 10  # of the voltmeter, in volts
    START = 11  # of the negative electrode; see START_SHIFT
    HEATING = 12  # to the usual self-heating that no thermometer shows


AMOUNTS = [P.ACTIVE_N, P.ACTIVE_P, P.LITHIUM]
# The porous correction is dear, and is kept until a parameter moves this far; the amounts, less.
SAME_STATE, NEAR_STATE = 0.03, 0.15
_POROUS_WEIGHTS = np.array([5.0 if p in AMOUNTS else float(p is not P.HEATING) for p in P])


def electrode_states(cell: CellType, state: Array) -> tuple[ElectrodeState, ElectrodeState]:
    """Both electrodes of a state vector, or of a stack of them."""
    ratio = np.exp(state.T[..., None] if state.ndim == 2 else state)
    negative_ah, positive_ah = cell.electrode_capacities_ah
    start_n = ratio[P.START] - START_SHIFT
    in_positive_ah = cell.lithium_ah * ratio[P.LITHIUM] - start_n * negative_ah * ratio[P.ACTIVE_N]
    start_p = in_positive_ah / (positive_ah * ratio[P.ACTIVE_P])
    return (
        ElectrodeState(start_n, ratio[P.ACTIVE_N], ratio[P.KINETICS_N], ratio[P.DIFFUSIVITY_N]),
        ElectrodeState(start_p, ratio[P.ACTIVE_P], ratio[P.KINETICS_P], ratio[P.DIFFUSIVITY_P]),
    )


class _Effects(NamedTuple):
    """What a unit of each of these parameters adds to a drive's electrolyte or temperature."""

    transport: Array
    porosity: Array
    heating_k: Array


class Observation:
    """Binned voltages, and a fast model of them that `refine` brings into line with the full one.

    The fast model is the SPMe at each bin's mean inputs, with the electrolyte linearised. The
    full one is the mean over the bin's rows of the SPMe and the porous-electrode correction.
    """

    def __init__(
        self, cell: CellType, excitation: Excitation, use_temperature: bool, bins: int = 50
    ) -> None:
        trace = replace(excitation.trace, current_a=quiet_current_a(excitation.trace))
        excitation, first = replace(excitation, trace=trace), excitation.first
        self.cell, self.excitation = cell, excitation
        measured_c = quiet_temperature_c(cell, excitation) if use_temperature else None
        self.has_thermometer = measured_c is not None
        temperature_c = 25.0 if measured_c is None else measured_c
        drive = make_drive(cell, trace.time_s, trace.current_a, temperature_c)
        self.rows = replace(drive, charge_ah=excitation.charge_ah).map(lambda a: a[first:])
        self.measured_v = trace.voltage_v[first:]
        self.usable = np.flatnonzero(excitation.usable[first:])
        self._bin_starts = self._choose_bins(bins)
        self.counts = np.diff(self._bin_starts, append=len(self.usable))
        self.bins = self.rows.map(self.mean)
        self.voltage_v = self.mean(self.measured_v)
        heating_k, cooling_s = CORE_HEATING if self.has_thermometer else HEATING
        heat = (trace.current_a / cell.nominal_capacity_ah) ** 2 * heating_k
        self._row_effects = _Effects(
            (self._electrolyte(transport=np.exp(-0.1)) - self.rows.electrolyte) / -0.1,
            (self._electrolyte(porosity=np.exp(-0.05)) - self.rows.electrolyte) / -0.05,
            lagged(trace.step_s, heat, np.array([cooling_s]))[first:, 0],
        )
        self._bin_effects = _Effects(*map(self.mean, self._row_effects))
        self.correction_v = np.zeros(len(self.counts))
        self.full_v = self.measured_v
        self._porous_state, self._porous_v = np.full(len(P), 1e9), np.zeros(0)
        self.noise_v = 0.0  # the scatter of single readings

    def __len__(self) -> int:
        return len(self.counts)

    def mean(self, values: Array) -> Array:
        """Values by row, averaged over each bin's usable rows."""
        sums = np.add.reduceat(values[self.usable], self._bin_starts)
        return np.asarray((sums.T / self.counts).T)

    def first_guess(self) -> Array:
        """The cell type's state, started where the trace starts."""
        return self.started(np.zeros(len(P)), Algebra.numeric(self.cell))

    def started(self, state: Array, algebra: Algebra) -> Array:
        """The state with the start that gives the first bin's voltage, at rest or under load."""
        drive = self.bins.map(lambda values: values[:1])
        effects = _Effects(*(values[:1] for values in self._bin_effects))
        options = np.tile(state, (len(_STARTS), 1))
        options[:, P.START] = _STARTS
        volts = np.maximum.accumulate(self._spme(drive, effects, options, algebra)[:, 0])
        options[0, P.START] = np.interp(self.voltage_v[0], volts, _STARTS)
        return np.asarray(options[0])

    def surfaces(self, state: Array) -> tuple[Array, Array]:
        """Each electrode's surface stoichiometry in each bin."""
        return surface_stoichiometries(self.cell, self.bins, *electrode_states(self.cell, state))

    def predict(self, state: Array, algebra: Algebra) -> Array:
        """The bins' voltages for a state vector, or for each of a stack of them."""
        return self._spme(self.bins, self._bin_effects, state, algebra) + self.correction_v

    def volts_per_kelvin(self, state: Array) -> Array:
        """What one more kelvin would add to each bin's voltage."""
        algebra = Algebra.numeric(self.cell)
        warmer = replace(self.bins, kelvin=self.bins.kelvin + 1)
        now_v, warmer_v = (
            self._spme(drive, self._bin_effects, state, algebra) for drive in (self.bins, warmer)
        )
        return np.asarray(warmer_v - now_v)

    def refine(self, state: Array, algebra: Algebra, rough: bool = False) -> None:
        """Make `predict` agree with the full model at this state, or if `rough` near it."""
        if np.abs((state - self._porous_state) * _POROUS_WEIGHTS).max() > (
            NEAR_STATE if rough else SAME_STATE
        ):
            transport, porosity = np.exp(np.clip(state[[P.TRANSPORT, P.POROSITY]], -1, 1))
            self._porous_v = self._porous(*electrode_states(self.cell, state), transport, porosity)
            self._porous_state = state.copy()
        self.full_v = self._spme(self.rows, self._row_effects, state, algebra) + self._porous_v
        fast_v = self._spme(self.bins, self._bin_effects, state, algebra)
        self.correction_v = self.mean(self.full_v) - fast_v
        wiggle_v = np.diff((self.measured_v - self.full_v)[self.usable], 2)
        self.noise_v = float(np.median(np.abs(wiggle_v)) / (0.6745 * np.sqrt(6)))

    @cached_property
    def _porous(self) -> PorousCorrection:
        return PorousCorrection(self.cell, self.rows.time_s, self.rows.current_a, self.rows.kelvin)

    def _spme(self, drive: Drive, effects: _Effects, state: Array, algebra: Algebra) -> Array:
        electrolyte = drive.electrolyte + state[..., P.TRANSPORT, None, None] * effects.transport
        electrolyte += state[..., P.POROSITY, None, None] * effects.porosity
        kelvin = drive.kelvin + np.exp(state[..., P.HEATING, None]) * effects.heating_k
        volts = voltage(
            self.cell,
            replace(drive, electrolyte=electrolyte, kelvin=kelvin),
            *electrode_states(self.cell, state),
            state[..., P.RESISTANCE, None] / self.cell.nominal_capacity_ah,
            algebra,
        )
        return np.asarray(volts + state[..., P.OFFSET, None])

    def _electrolyte(self, transport: float = 1.0, porosity: float = 1.0) -> Array:
        trace = self.excitation.trace
        terms = electrolyte_terms(self.cell, trace.time_s, trace.current_a, transport, porosity)
        return terms[self.excitation.first :]

    def _choose_bins(self, bins: int) -> np.ndarray:
        """Where each bin starts, as an index into the usable rows."""
        duration_s = self.excitation.duration_s
        ends = coarse_rows(
            self.rows.time_s, self.rows.current_a, duration_s / 300, duration_s / bins, growth=0.4
        )
        rest_ends = ends[self.rows.time_s[ends] <= 0]
        ends = np.concatenate([rest_ends[:0:-3][::-1], ends[len(rest_ends) :]])
        if len(ends) > MAX_BINS:
            ends = ends[np.linspace(0, len(ends) - 1, MAX_BINS).astype(int)]
        starts = np.unique(np.searchsorted(self.usable, np.append(0, ends + 1)))
        return starts[starts < len(self.usable)]
