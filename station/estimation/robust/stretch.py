"""Any stretch of a log as the estimator sees it: averaged into bins, with what drives the cell."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from station.errors import InputError
from station.estimation.excitation import (
    MIN_ROWS,
    REST_SHARES,
    check_plausible,
    usable_rows,
    with_sane_temperature,
)
from station.model import CellType
from station.model.diffusion import lagged
from station.model.drive import Drive, electrolyte_terms, make_drive
from station.model.grid import coarse_rows, current_edges, mean_currents
from station.model.porous import PorousCorrection
from station.model.spme import ElectrodeState
from station.traces.sensors import rest_current_a, typical_size
from station.traces.trace import Array, Trace

MOST_ROWS = 3000  # a denser log is averaged down to about this many rows
REST_S = 60.0  # how much of the rest before the first current, and after the last, is kept
EARLIER_S = 1200.0  # how long a current is taken to have flowed before a log that begins under it
BEGUN = 0.01  # of the capacity: steps of current before this much has moved are the beginning
MOST_POROUS_V = 0.1  # more means that the porous model has run off an electrode's curve
BIN_V = 0.1  # a bin spans at most about this much voltage
LAGS_S = np.array([8.0, 60.0, 400.0])  # of the parts of the overpotential that build up
# A cell passes from one branch of its hysteresis to the other over these shares of its capacity.
TURNS = np.array([0.02, 0.1])
SMOOTH_S = 40.0  # a thermometer's noise would else pass for changes of resistance
HEATING_K, COOLING_S = 5.0, 800.0  # the self-heating at 1C that is assumed with no thermometer


@dataclass(frozen=True, eq=False)
class Bins:
    """All that the model needs to know of each bin.

    `loads` has the C-rate as it is and through each lag. `branches` is 1 after a long charge and
    -1 after a long discharge, for each of `TURNS`, and `unturned` is what remains of the branch on
    which the log began. `per_transport` is what a better electrolyte adds to the drive's.
    """

    drive: Drive
    per_transport: Array
    loads: Array
    branches: Array
    unturned: Array

    def map(self, function: Callable[[Array], Array]) -> Bins:
        """The same with a function of the bins' axis applied."""
        drive, *others = vars(self).values()
        return Bins(drive.map(function), *map(function, others))

    def moved(self, charge_ah: Array) -> Bins:
        """The same at other charges, which may differ from state to state."""
        return replace(self, drive=replace(self.drive, charge_ah=charge_ah))


class Stretch:
    """A log's rows, and their means over about `bins` bins. Charge is counted from their mean."""

    def __init__(self, cell: CellType, trace: Trace, bins: int, thermometer: bool = True) -> None:
        check_plausible(trace, cell)
        self.cell, self.source, start_s = cell, trace.source, trace.excitation_start_s
        trace, usable = _with_past(_thinned(with_sane_temperature(trace)))
        if usable.sum() <= MIN_ROWS or np.ptp(trace.time_s[usable]) <= 0:
            raise InputError(
                f"{trace.source} has fewer than {MIN_ROWS} usable samples at different times."
            )
        self.trace, self.usable = trace, np.flatnonzero(usable)
        self.start_s = float(trace.time_s[0] if start_s is None else start_s)
        self.began_loaded = not usable[0]
        self._starts = self._bin_starts(bins)
        self.counts = np.diff(self._starts, append=len(self.usable))

        c_rate = trace.current_a / cell.nominal_capacity_ah
        celsius = 25 + HEATING_K * lagged(trace.step_s, c_rate**2, np.array([COOLING_S]))[:, 0]
        self.has_thermometer = thermometer and trace.temperature_c is not None
        if thermometer and trace.temperature_c is not None:
            celsius = _smoothed(trace.time_s, trace.temperature_c)
        drive = make_drive(cell, trace.time_s, trace.current_a, celsius)
        self.rows = replace(drive, charge_ah=drive.charge_ah - self.mean(drive.charge_ah).mean())
        self.voltage_v = self.mean(trace.voltage_v)
        poorer = electrolyte_terms(cell, trace.time_s, trace.current_a, transport=np.exp(-0.1))
        passed = np.abs(c_rate) * trace.step_s / 3600
        self.bins = Bins(
            self.rows,
            (drive.electrolyte - poorer) / 0.1,
            np.column_stack([c_rate, lagged(trace.step_s, c_rate, LAGS_S)]),
            lagged(passed, np.sign(c_rate), TURNS),
            np.exp(-np.cumsum(passed)[:, None] / TURNS),
        ).map(self.mean)

    def __len__(self) -> int:
        return len(self.counts)

    def mean(self, values: Array) -> Array:
        """Values by row, averaged over each bin."""
        sums = np.add.reduceat(values[self.usable], self._starts)
        return np.asarray((sums.T / self.counts).T)

    @property
    def is_bare(self) -> bool:
        """Whether it is short and has no step of current, so that many wrong models follow it."""
        charge_ah, current_a = self.rows.charge_ah[self.usable], self.rows.current_a[self.usable]
        moved = np.abs(charge_ah - charge_ah[0]) / self.cell.nominal_capacity_ah
        steps_a = np.abs(np.diff(current_a[np.argmax(moved > BEGUN) :]))
        return bool(moved.max() < 0.5 and steps_a.max(initial=0) < 0.2 * np.abs(current_a).max())

    @cached_property
    def noise_v(self) -> Array:
        """The meter's noise in each bin's mean."""
        wiggle_v = typical_size(np.diff(self.trace.voltage_v[self.usable], 3))
        return np.asarray(wiggle_v / (0.6745 * np.sqrt(20 * self.counts)))

    @cached_property
    def haste_v(self) -> Array:
        """How far the voltage moves in a second, apart from its jumps at steps of current."""
        trace = self.trace
        rate_v = np.diff(trace.voltage_v, append=trace.voltage_v[-1])
        rate_v /= np.maximum(np.diff(trace.time_s, append=np.inf), 0.1)
        rate_v[current_edges(trace.current_a) - 1] = 0
        return np.abs(self.mean(rate_v))

    def porous_v(self, n: ElectrodeState, p: ElectrodeState, transport: float = 1.0) -> Array:
        """What porous electrodes add to the SPMe's voltage in each row."""
        began_ah, sizes_ah = self.rows.charge_ah[0], self.cell.electrode_capacities_ah
        n, p = (
            replace(side, start=side.start + sign * began_ah / (ah * side.active))
            for side, sign, ah in zip((n, p), (1, -1), sizes_ah, strict=True)
        )
        return np.clip(np.nan_to_num(self._porous(n, p, transport)), -MOST_POROUS_V, MOST_POROUS_V)

    @cached_property
    def _porous(self) -> PorousCorrection:
        return PorousCorrection(self.cell, self.rows.time_s, self.rows.current_a, self.rows.kelvin)

    def _bin_starts(self, bins: int) -> np.ndarray:
        """Bins are short after each step of current, and where the voltage is steep."""
        trace, rows = self.trace, self.usable
        span_s = np.ptp(trace.time_s[rows])
        ends = coarse_rows(trace.time_s, trace.current_a, span_s / bins / 5, span_s / bins, 0.7)
        starts = np.searchsorted(rows, np.append(0, ends + 1))
        crossed = np.flatnonzero(np.diff(trace.voltage_v[rows] // BIN_V)) + 1
        steep = crossed[np.abs(np.diff(trace.voltage_v[rows]))[crossed - 1] > 0.002]
        starts = np.unique(np.append(starts[starts < len(rows)], steep))
        starts = starts[np.linspace(0, len(starts) - 1, min(len(starts), 3 * bins)).astype(int)]
        # The emptiest and the fullest row under load are bins of their own.
        flow = trace.current_a[rows] / max(rest_current_a(trace.current_a), 1e-9)
        charge_ah = trace.charge_ah[rows]
        last = [np.argmax(np.where(sign * flow > 1, sign * charge_ah, -np.inf)) for sign in (-1, 1)]
        starts = np.unique([*starts, *last, *np.add(last, 1)])
        return np.asarray(starts[starts < len(rows)])


def has_thermometer(trace: Trace) -> bool:
    """Whether the log has temperatures that can be true."""
    return with_sane_temperature(trace).temperature_c is not None


def _smoothed(time_s: Array, values: Array) -> Array:
    """The mean over `SMOOTH_S` either side of each row, as far as the log goes on both."""
    reach_s = np.minimum(
        SMOOTH_S, np.minimum(time_s - time_s[0], time_s[-1] - time_s) + SMOOTH_S / 4
    )
    first, last = np.searchsorted(time_s, [time_s - reach_s, time_s + reach_s])
    sums = np.append(0, np.cumsum(values))
    return np.asarray((sums[last] - sums[first]) / (last - first))


def _thinned(trace: Trace) -> Trace:
    """The log without its long rests at the ends, and with fewer rows if it is dense."""
    time_s, current_a = trace.time_s, trace.current_a
    flowing = np.flatnonzero(np.abs(current_a) > rest_current_a(current_a, REST_SHARES))
    flowing = flowing if flowing.size else np.arange(len(trace))
    first = int(np.searchsorted(time_s, time_s[max(flowing[0] - 1, 0)] - REST_S))
    last = int(np.searchsorted(time_s, time_s[flowing[-1]] + 10 * REST_S, "right"))
    trace = trace.rows(slice(first, last))
    if len(trace) <= MOST_ROWS:
        return trace
    period_s = np.ptp(trace.time_s) / MOST_ROWS
    rows = coarse_rows(trace.time_s, trace.current_a, period_s / 4, period_s)
    if len(rows) > 3 * MOST_ROWS:
        rows = np.unique(np.linspace(0, len(trace) - 1, 3 * MOST_ROWS).astype(int))
    current_a = mean_currents(trace.time_s, trace.current_a, rows)
    return replace(trace.rows(rows), current_a=current_a)


def _with_past(trace: Trace) -> tuple[Trace, np.ndarray]:
    """The log, from rest, and which of its rows have a voltage that can be trusted.

    A log that begins under load gets a row at rest before it. If its voltage does not settle as
    after a step, the current must have flowed for long, and that row is long before.
    """
    usable, time_s = usable_rows(trace), trace.time_s
    if abs(trace.current_a[0]) <= rest_current_a(trace.current_a, REST_SHARES):
        return trace, usable
    gap_s = time_s[1] - time_s[0]
    at_s = time_s[0] + max(30, gap_s) * np.array([0, 1, 3, 6])
    early_v, _, late_v = np.diff(np.interp(at_s, time_s, trace.voltage_v))
    stepped = abs(early_v) > abs(late_v) * 2 / 3 + 3 * typical_size(np.diff(trace.voltage_v, 2))
    longer = trace.rows(np.append(0, np.arange(len(trace))))
    longer.time_s[0] -= min(gap_s, abs(time_s[0])) if stepped else EARLIER_S
    longer.current_a[0] = 0
    return longer, np.append(False, usable)
