"""Least squares on the dynamic model, for a cell type whose balance is nearly right."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from station.estimation.excitation import Excitation
from station.estimation.robust import priors
from station.estimation.robust.observation import Observation, P
from station.model import CellType
from station.model.spme import Algebra
from station.traces.trace import Array

MODEL_ERROR_V = 0.005
BINS = 120
# Prior deviations. The offset stands for the polarisation that half-cell curves already hold.
BALANCE = {P.ACTIVE_N: 0.3, P.ACTIVE_P: 0.3, P.LITHIUM: 0.3, P.OFFSET: 0.01}
DYNAMICS = {
    P.RESISTANCE: 0.1,
    P.KINETICS_N: 1.0,
    P.KINETICS_P: 1.0,
    P.DIFFUSIVITY_N: 1.0,
    P.DIFFUSIVITY_P: 1.0,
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
        return float(np.sqrt(np.mean((self.measured_v - self.fitted_v) ** 2)))


def refined(
    cell: CellType, excitations: Sequence[Excitation]
) -> tuple[CellType, tuple[TraceFit, ...]]:
    """Fit the balance and each trace's start; with more than the slow charge, the dynamics too."""
    dynamic = len(excitations) > 1
    free, algebra = BALANCE | (DYNAMICS if dynamic else {}), Algebra.numeric(cell)
    deviations = np.array([*free.values(), *[LOADING] * dynamic])
    count = len(deviations)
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
            error = (one.predict(state, algebra) - one.voltage_v) / MODEL_ERROR_V
            # Neighbouring bins err together, so a trace counts as about ten observations.
            weighted.append(np.sqrt(10 * one.counts / one.counts.sum()) * 2 * np.arcsinh(error / 2))
        return np.concatenate([*weighted, values[:count] / deviations])

    starts = [one.first_guess()[P.START] for one in observed(0.0)]
    values = np.append(np.full(count, 1e-3), starts)
    bounds = np.outer([-np.inf, np.inf], np.ones(len(values)))
    if dynamic:
        bounds[0, list(free).index(P.RESISTANCE)] = 0
        bounds[:, len(free)] = -MAX_LOADING, MAX_LOADING
    for _ in range(3):
        values = least_squares(missed, values, bounds=tuple(bounds), x_scale="jac", max_nfev=60).x
        found = modelled(values)
        for one, state in found:
            one.refine(state, algebra)
        corrections_v = [one.correction_v.copy() for one, _ in found]
    fits = tuple(
        TraceFit(one.excitation.trace.source, one.rows.charge_ah, one.measured_v, one.full_v)
        for one, _ in found
    )
    slow, state = found[0]
    return _with_state(slow.cell, state), fits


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
