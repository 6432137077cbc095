"""Least squares on the dynamic model, for a cell type whose balance is nearly right."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from station.calibration.electrodes import MODEL_ERROR_V, KnownCapacity, unusual_balance
from station.estimation.robust.stretch import Stretch
from station.model import CellType
from station.model.balance import Balance, Values
from station.model.drive import Drive
from station.model.electrolyte import never_starved
from station.model.spme import Algebra, ElectrodeState, surface_stoichiometries, voltage
from station.traces.trace import Array, Trace

END_ERROR_V = 0.05  # of the first and last voltage, which say how empty and full the cell was
BINS = 100
SHIFT = 0.01  # the lowest stoichiometry is fitted as the log of this more, so it can reach zero
# What is fitted, with prior deviations. Unless in volts, each is the log of a ratio. The offset
# stands for the polarisation that half-cell curves already hold, and the resistance is at 1C.
BALANCE = {"negative": 0.3, "positive": 0.3, "lithium": 0.3, "offset_v": 0.01, "hysteresis_v": 0.02}
DYNAMICS = {
    "resistance_v": 0.1,
    "negative kinetics": 1.5,
    "positive kinetics": 1.5,
    "negative diffusivity": 0.7,
    "positive diffusivity": 1.5,
    "loading": 0.5,  # the electrodes' thickness at a given capacity: a power cell's is a third
}
SIDES = ("negative", "positive")
Sides = tuple[ElectrodeState, ElectrodeState]


@dataclass(frozen=True, eq=False)
class TraceFit:
    """How the calibrated model follows one measurement."""

    source: str
    charge_ah: Array
    measured_v: Array
    fitted_v: Array

    @property
    def rms_v(self) -> float:
        return float(np.sqrt(np.mean(self._missed_v**2)))

    @property
    def median_miss_v(self) -> float:
        return float(np.median(np.abs(self._missed_v)))

    @property
    def _missed_v(self) -> Array:
        """At even steps of charge, however the log was sampled."""
        passed_ah = np.cumsum(np.abs(np.diff(self.charge_ah, prepend=0)))
        at_ah = np.linspace(0, passed_ah[-1], 200)[1:]
        return np.asarray(np.interp(at_ah, passed_ah, self.measured_v - self.fitted_v))


@dataclass(frozen=True)
class Refined:
    """A fitted cell type, each measurement's lowest stoichiometry in it, and the fit's cost."""

    cell: CellType
    traces: Sequence[Trace]
    lowest: Sequence[float]
    cost: float

    def followed(self, number: int) -> tuple[TraceFit, tuple[Array, Array]]:
        """The model of one measurement's charge, and each electrode's surface along it."""
        cell, seen = self.cell, Stretch(self.cell, self.traces[number], BINS)
        sides = _electrodes(cell, seen, {}, self.lowest[number])
        fitted_v = voltage(cell, seen.rows, *sides) + seen.porous_v(*sides)
        rows, charge_ah = seen.usable, seen.rows.charge_ah
        rise_ah = charge_ah[rows] - np.minimum.accumulate(charge_ah[rows])
        top = int(np.argmax(rise_ah))
        rows = rows[np.flatnonzero(rise_ah[: top + 1] == 0)[-1] : top + 1]
        passed_ah = charge_ah[rows] - charge_ah[rows[0]]
        x, y = surface_stoichiometries(cell, seen.rows, *sides)
        fit = TraceFit(seen.source, passed_ah, seen.trace.voltage_v[rows], fitted_v[rows])
        return fit, (x[rows], y[rows])

    def fits(self) -> tuple[TraceFit, ...]:
        """How the cell type follows each measurement."""
        return tuple(self.followed(number)[0] for number in range(len(self.traces)))


def refined(
    cell: CellType, traces: Sequence[Trace], capacity: KnownCapacity, dynamic: bool
) -> Refined:
    """Fit the balance, each trace's place on it, and the dynamics if asked.

    A discharge or a hold in a trace is fitted too, as it tells overpotential from potential.
    """
    free, algebra = BALANCE | (DYNAMICS if dynamic else {}), Algebra.numeric(cell)
    count, deviations = len(free), np.array(list(free.values()))
    ends_v = np.array([cell.limits.min_voltage_v, cell.limits.max_voltage_v])
    porous_v: list[Array | float] = [0.0] * len(traces)

    @lru_cache(maxsize=2)
    def observed(loading: float) -> list[Stretch]:
        loaded = never_starved(_with_loading(cell, float(np.exp(loading))))
        return [Stretch(loaded, trace, BINS) for trace in traces]

    def modelled(values: Array) -> tuple[dict[str, float], list[tuple[Stretch, Sides]]]:
        named = dict(zip(free, values, strict=False))
        placed = zip(observed(named.get("loading", 0)), np.exp(values[count:]) - SHIFT, strict=True)
        return named, [(one, _electrodes(cell, one, named, lowest)) for one, lowest in placed]

    def missed(values: Array) -> Array:
        (named, placed), weighted = modelled(values), []
        added_ohm = named.get("resistance_v", 0) / cell.nominal_capacity_ah
        for (one, sides), added_v in zip(placed, porous_v, strict=True):
            volts = voltage(one.cell, one.bins.drive, *sides, added_ohm, algebra) + added_v
            volts += named["offset_v"] + named["hysteresis_v"] * (one.bins.branches[:, 0] - 1)
            weighted.append(_weighted(one.bins.drive, volts - one.voltage_v))
        balance = Balance.new(cell, np.exp(values[:3]))
        (empty, full), (emptied, _) = balance.stoichiometries(ends_v - named["offset_v"])
        excess = ((full - empty) * balance.negative_ah - capacity.ah) / capacity.deviation_ah
        usual = unusual_balance(empty, full, emptied)
        return np.concatenate([*weighted, values[:count] / deviations, [excess], usual])

    values = np.append(np.full(count, 1e-3), [_first_guess(one) for one in observed(0)])
    # With no bounds, a fit that starts far off can run along a curve's straight continuation.
    bounds = np.outer([-1, 1], np.append(4 * deviations, np.zeros(len(traces))))
    bounds[:, count:] = np.log([[SHIFT / 2], [1.1]])
    if dynamic:
        bounds[0, list(free).index("resistance_v")] = 0
    for _ in range(3):
        fit = least_squares(
            missed, values, bounds=tuple(bounds), x_scale="jac", ftol=1e-3, max_nfev=30
        )
        values = fit.x
        named, placed = modelled(values)
        porous_v = [one.mean(one.porous_v(*sides)) for one, sides in placed]
    lowest = (np.exp(values[count:]) - SHIFT).tolist()
    return Refined(_with_values(placed[0][0].cell, named), traces, lowest, fit.cost)


def _electrodes(cell: CellType, seen: Stretch, named: dict[str, float], lowest: Values) -> Sides:
    """Both electrodes, given the negative's stoichiometry where the trace is emptiest."""
    ratio = {name: np.exp(named.get(name, 0)) for name in BALANCE | DYNAMICS}
    negative_ah, positive_ah = (
        ah * ratio[side] for side, ah in zip(SIDES, cell.electrode_capacities_ah, strict=True)
    )
    x = lowest - seen.rows.charge_ah.min() / negative_ah
    y = (cell.lithium_ah * ratio["lithium"] - x * negative_ah) / positive_ah
    n, p = (
        ElectrodeState(at, ratio[side], ratio[f"{side} kinetics"], ratio[f"{side} diffusivity"])
        for side, at in zip(SIDES, (x, y), strict=True)
    )
    return n, p


def _first_guess(seen: Stretch) -> float:
    """The fitted form of the lowest stoichiometry that gives the voltage there."""
    lowest = np.geomspace(3e-4, 1, 300)
    volts = voltage(seen.cell, seen.bins.drive, *_electrodes(seen.cell, seen, {}, lowest[:, None]))
    charge_ah = seen.bins.drive.charge_ah
    last = np.flatnonzero(charge_ah <= charge_ah.min() + 1e-3 * np.ptp(charge_ah))[-1]
    found = np.interp(seen.voltage_v[last], np.maximum.accumulate(volts[:, last]), lowest)
    return float(np.log(found + SHIFT))


def _weighted(bins: Drive, missed_v: Array) -> Array:
    """Errors, weighted by charge. Neighbours err together, so a trace counts as ten of them."""
    size_a = np.abs(bins.current_a)
    share = np.gradient(bins.time_s) * np.maximum(size_a, size_a.max() / 5)
    weighted = np.sqrt(10 * share / share.sum()) * 2 * np.arcsinh(missed_v / MODEL_ERROR_V / 2)
    ends = [np.argmin(bins.charge_ah), np.argmax(bins.charge_ah)]
    return np.append(weighted, missed_v[ends] / END_ERROR_V)


def _with_loading(cell: CellType, ratio: float) -> CellType:
    """The same material in electrodes this many times as thick."""
    data = cell.model_dump()
    data["area_m2"] /= ratio
    for side in ("negative", "positive"):
        data[side]["thickness_m"] *= ratio
    return CellType.model_validate(data)


def _with_values(cell: CellType, named: dict[str, float]) -> CellType:
    """The cell type whose own values are the fitted ones."""
    ratio, data = (
        {name: np.exp(named.get(name, 0)) for name in BALANCE | DYNAMICS},
        cell.model_dump(),
    )
    for side in SIDES:
        data[side]["max_concentration_mol_m3"] *= ratio[side]
        data[side]["rate_constant"] *= ratio[f"{side} kinetics"]
        data[side]["diffusivity_m2_s"] *= ratio[f"{side} diffusivity"]
    data["positive"]["ocp_v"]["y"] = [y + named["offset_v"] for y in cell.positive.ocp_v.y]
    data["lithium_ah"] *= ratio["lithium"]
    data["resistance_ohm"] += named.get("resistance_v", 0) / cell.nominal_capacity_ah
    return CellType.model_validate(data)
