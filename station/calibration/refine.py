"""Least squares on the dynamic model, for a cell type whose balance is nearly right."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from station.calibration.electrodes import MODEL_ERROR_V, KnownCapacity, unusual_balance
from station.estimation.excitation import Excitation
from station.estimation.robust import priors
from station.estimation.robust.observation import AMOUNTS, Observation, P
from station.model import CellType
from station.model.balance import Balance
from station.model.spme import Algebra
from station.traces.trace import Array

END_ERROR_V = 0.05  # of the first and last voltage, which say how empty and full the cell was
BINS = 120
# Prior deviations. The offset stands for the polarisation that half-cell curves already hold.
BALANCE = {P.ACTIVE_N: 0.3, P.ACTIVE_P: 0.3, P.LITHIUM: 0.3, P.OFFSET: 0.01}
DYNAMICS = {
    P.RESISTANCE: 0.1,
    P.KINETICS_N: 1.5,
    P.KINETICS_P: 1.5,
    P.DIFFUSIVITY_N: 0.7,
    P.DIFFUSIVITY_P: 1.5,
    P.TRANSPORT: 0.15,
}
# Of the log of the electrodes' thickness at a given capacity: a power cell's are a third as thick.
LOADING, MAX_LOADING = 0.5, 2.0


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
    """A fitted cell type, where each measurement starts in it, and the cost of the fit."""

    cell: CellType
    excitations: Sequence[Excitation]
    starts: Sequence[float]
    cost: float

    def observed(self, number: int) -> tuple[Observation, Array]:
        """The model of one measurement, and its state there."""
        one = Observation(self.cell, self.excitations[number], True, BINS)
        state = priors.vector({P.START: self.starts[number]})
        one.refine(state, Algebra.numeric(self.cell))
        return one, state

    def fits(self) -> tuple[TraceFit, ...]:
        """How the cell type follows each measurement."""
        return tuple(
            TraceFit(
                one.excitation.trace.source,
                *(each[one.usable] for each in (one.rows.charge_ah, one.measured_v, one.full_v)),
            )
            for one, _ in map(self.observed, range(len(self.starts)))
        )


def _weighted(one: Observation, predicted_v: Array) -> Array:
    """Errors, weighted by time. Neighbours err together, so a trace counts as ten observations."""
    error, step_s = (predicted_v - one.voltage_v) / MODEL_ERROR_V, np.gradient(one.bins.time_s)
    weighted = np.sqrt(10 * step_s / step_s.sum()) * 2 * np.arcsinh(error / 2)
    return np.append(weighted, error[[0, -1]] * MODEL_ERROR_V / END_ERROR_V)


def refined(
    cell: CellType, excitations: Sequence[Excitation], capacity: KnownCapacity, dynamic: bool
) -> Refined:
    """Fit the balance, each trace's start, and the dynamics if asked."""
    free, algebra = BALANCE | (DYNAMICS if dynamic else {}), Algebra.numeric(cell)
    deviations = np.array([*free.values(), *[LOADING] * dynamic])
    count = len(deviations)
    ends_v = np.array([cell.limits.min_voltage_v, cell.limits.max_voltage_v])
    corrections_v: list[Array | float] = [0.0] * len(excitations)

    @lru_cache(maxsize=2)
    def observed(loading: float) -> list[Observation]:
        loaded = _with_loading(cell, float(np.exp(loading)))
        return [Observation(loaded, one, True, BINS) for one in excitations]

    def modelled(values: Array) -> list[tuple[Observation, Array]]:
        shared = dict(zip(free, values, strict=False))
        states = [priors.vector(shared | {P.START: start}) for start in values[count:]]
        return list(zip(observed(values[len(free)] if dynamic else 0.0), states, strict=True))

    def missed(values: Array) -> Array:
        weighted = []
        for (one, state), correction_v in zip(modelled(values), corrections_v, strict=True):
            one.correction_v[:] = correction_v
            weighted.append(_weighted(one, one.predict(state, algebra)))
        balance = Balance.new(cell, np.exp(state[AMOUNTS]))
        (empty, full), (emptied, _) = balance.stoichiometries(ends_v - state[P.OFFSET])
        excess = ((full - empty) * balance.negative_ah - capacity.ah) / capacity.deviation_ah
        return np.concatenate(
            [
                *weighted,
                values[:count] / deviations,
                [excess],
                unusual_balance(empty, full, emptied),
            ]
        )

    starts = [one.first_guess()[P.START] for one in observed(0.0)]
    values = np.append(np.full(count, 1e-3), starts)
    bounds = np.outer([-np.inf, np.inf], np.ones(len(values)))
    if dynamic:
        bounds[0, list(free).index(P.RESISTANCE)] = 0
        bounds[:, len(free)] = -MAX_LOADING, MAX_LOADING
    for _ in range(3):
        fit = least_squares(
            missed, values, bounds=tuple(bounds), x_scale="jac", ftol=1e-3, max_nfev=30
        )
        values = fit.x
        found = modelled(values)
        for one, state in found:
            one.refine(state, algebra)
        corrections_v = [one.correction_v.copy() for one, _ in found]
    slow, state = found[0]
    return Refined(_with_state(slow.cell, state), excitations, values[count:].tolist(), fit.cost)


def _with_loading(cell: CellType, ratio: float) -> CellType:
    """The same material in electrodes this many times as thick."""
    data = cell.model_dump()
    data["area_m2"] /= ratio
    for side in ("negative", "positive"):
        data[side]["thickness_m"] *= ratio
    return CellType.model_validate(data)


def _with_state(cell: CellType, state: Array) -> CellType:
    """The cell type whose own values are those of this state."""
    ratio, data = np.exp(state), cell.model_dump()
    for side, active, kinetics, diffusivity in (
        ("negative", P.ACTIVE_N, P.KINETICS_N, P.DIFFUSIVITY_N),
        ("positive", P.ACTIVE_P, P.KINETICS_P, P.DIFFUSIVITY_P),
    ):
        data[side]["max_concentration_mol_m3"] *= ratio[active]
        data[side]["rate_constant"] *= ratio[kinetics]
        data[side]["diffusivity_m2_s"] *= ratio[diffusivity]
    for table in (data["electrolyte"][key] for key in ("diffusivity_m2_s", "conductivity_s_m")):
        table["y"] = [value * ratio[P.TRANSPORT] for value in table["y"]]
    data["positive"]["ocp_v"]["y"] = [y + state[P.OFFSET] for y in cell.positive.ocp_v.y]
    data["lithium_ah"] *= ratio[P.LITHIUM]
    data["resistance_ohm"] += state[P.RESISTANCE] / cell.nominal_capacity_ah
    return CellType.model_validate(data)
