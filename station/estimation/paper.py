"""The paper's two estimators, and its formulas for their error.

Both fit the SPMe's eps_s_n, eps_s_p, beta_n_0 and beta_p_0 by least squares, taking the cell to be
at equilibrium at 0 % SOC when the excitation starts. `direct` fits the test's voltage. `reference`
first takes from it whatever the model of a new cell misses in the reference.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import casadi
import numpy as np

from station.estimation.excitation import Excitation
from station.estimation.health import health, normal_quantity
from station.model import CellType
from station.model.balance import Balance
from station.model.drive import Drive, make_drive
from station.model.spme import Algebra, ElectrodeState, Expression, voltage
from station.model.symbolic import symbolic_algebra
from station.results.result import FitCurves, Method, Quantity, Result
from station.traces.trace import Array

PARAMETERS = ("eps_s_n", "eps_s_p", "beta_n_0", "beta_p_0")
ACTIVE_BOUNDS = (0.4, 1.3)  # relative to the cell type's
BETA_BOUNDS = (1e-5, 1 - 1e-5)
POOR_FIT_V = 0.005  # RMS, beyond the noise
UNDETERMINED = 0.5  # width of an interval, relative to the new cell's value
NOISE_ONLY = (
    "These intervals allow for measurement noise only. Resistance growth, another starting state "
    "or an imperfect model can make the real error many times larger. Use the robust method to "
    "decide about a cell."
)
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 100,
    "tol": 1e-7,
    "mu_init": 1e-9,  # the bounds are far away, so there is no barrier to work down
    "bound_mult_init_method": "mu-based",
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
    "bound_relax_factor": 0.0,
}


def estimate_paper(
    cell: CellType, reference: Excitation | Sequence[Excitation], test: Excitation, method: Method
) -> Result:
    """The `reference` or `direct` estimate. Several references are averaged."""
    references = [reference] if isinstance(reference, Excitation) else list(reference)
    new = new_parameters(cell)
    known = [_rows(cell, one) for one in references]
    drive, measured_v = _rows(cell, test)
    missed_v = np.zeros_like(measured_v)
    if method == "reference":
        shared = np.all([_spans(one.time_s, drive.time_s) for one, _ in known], axis=0)
        drive, measured_v = drive.map(lambda column: column[shared]), measured_v[shared]
        misses = [(one.time_s, volts - model_voltage(cell, one, new)) for one, volts in known]
        missed_v = np.mean([np.interp(drive.time_s, *miss) for miss in misses], axis=0)
    fit = _fit(cell, drive, measured_v - missed_v)
    # The residual's variance is the paper's 2 sigma^2 with a reference, and sigma^2 without.
    variance = float(fit.residual_v @ fit.residual_v) / max(len(measured_v) - len(PARAMETERS), 1)
    _, covariance = error_moments(fit.sensitivities, 0.0, variance)
    quantities = _quantities(cell, fit.parameters, covariance)
    doubts = _doubts(cell, fit)
    reference_v = np.mean([np.interp(drive.time_s, one.time_s, v) for one, v in known], axis=0)
    return Result(
        priors=None,
        learned=None,
        **quantities,
        resistance_growth_ohm=None,
        reliable=not doubts,
        warnings=(*doubts, NOISE_ONLY),
        undetermined=_undetermined(cell, quantities),
        method=method,
        residual_rms_v=float(np.sqrt(np.mean(fit.residual_v**2))),
        curves=FitCurves(
            drive.time_s, drive.current_a, reference_v, measured_v, measured_v - fit.residual_v
        ),
    )


@lru_cache(maxsize=8)
def new_parameters(cell: CellType) -> Array:
    """The four parameters of a new cell."""
    empty = Balance.new(cell).stoichiometries(cell.limits.min_voltage_v)
    parameters = np.array([cell.negative.active_fraction, cell.positive.active_fraction, *empty])
    parameters.flags.writeable = False
    return parameters


def model_voltage(
    cell: CellType, drive: Drive, parameters: Expression, algebra: Algebra | None = None
) -> Expression:
    """The SPMe's voltage with these four parameters."""
    negative = ElectrodeState(parameters[2], parameters[0] / cell.negative.active_fraction)
    positive = ElectrodeState(parameters[3], parameters[1] / cell.positive.active_fraction)
    return voltage(cell, drive, negative, positive, algebra=algebra)


def voltage_function(cell: CellType, drive: Drive) -> casadi.Function:
    """From the four parameters to the voltage and its derivatives by them."""
    parameters = casadi.MX.sym("parameters", len(PARAMETERS))
    volts = model_voltage(cell, drive, parameters, symbolic_algebra(cell))
    slopes = casadi.jtimes(volts, parameters, casadi.DM(np.eye(len(PARAMETERS))))
    return casadi.Function("spme", [parameters], [volts, slopes])


def error_moments(sensitivities: Array, offset_v: float, variance_v2: float) -> tuple[Array, Array]:
    """Bias and covariance of a fit to data with a constant offset and white noise."""
    information = sensitivities.T @ sensitivities
    # A direction that the data say nothing of gets a huge variance, not an exception.
    inverse = np.linalg.inv(information + 1e-13 * np.trace(information) * np.eye(len(information)))
    return inverse @ sensitivities.sum(axis=0) * offset_v, inverse * variance_v2


@dataclass(frozen=True)
class _Fit:
    parameters: Array
    residual_v: Array
    sensitivities: Array
    converged: bool


def _rows(cell: CellType, excitation: Excitation) -> tuple[Drive, Array]:
    """The drive and the voltage at the usable rows, from the end of the rest on."""
    trace = excitation.trace.rows(slice(excitation.first, None))
    usable = excitation.usable[excitation.first :]
    celsius = 25.0 if trace.temperature_c is None else trace.temperature_c
    drive = make_drive(cell, trace.time_s, trace.current_a, celsius)
    return drive.map(lambda column: column[usable]), trace.voltage_v[usable]


def _spans(reference_s: Array, time_s: Array) -> Array:
    """Which times the reference covers, to within its sampling."""
    slack_s = np.median(np.diff(reference_s)) / 2
    return np.asarray((time_s >= reference_s[0] - slack_s) & (time_s <= reference_s[-1] + slack_s))


def _bounds(cell: CellType) -> Array:
    """Lower and upper, in two rows."""
    active = np.outer(ACTIVE_BOUNDS, new_parameters(cell)[:2])
    return np.column_stack([active, BETA_BOUNDS, BETA_BOUNDS])


def _fit(cell: CellType, drive: Drive, target_v: Array) -> _Fit:
    """Least squares by IPOPT, from the new cell's values, with the Gauss-Newton Hessian."""
    model = voltage_function(cell, drive)
    x, unused = casadi.MX.sym("x", len(PARAMETERS)), casadi.MX.sym("unused", 0)
    volts, slopes = model(x)
    residual = volts - target_v
    cost = casadi.sumsqr(residual) / 2
    weight = casadi.MX.sym("weight")
    gradient = casadi.Function("gradient", [x, unused], [cost, slopes.T @ residual])
    hessian = casadi.Function(
        "hessian",
        [x, unused, weight, casadi.MX.sym("none", 0)],
        [weight * casadi.triu(slopes.T @ slopes)],
    )
    options = {"grad_f": gradient, "hess_lag": hessian, "no_nlp_grad": True, "calc_lam_p": False}
    options |= {"ipopt": _IPOPT, "print_time": False, "show_eval_warnings": False}
    solver = casadi.nlpsol("paper", "ipopt", {"x": x, "f": cost}, options)
    low, high = _bounds(cell)
    found = solver(x0=np.clip(new_parameters(cell), low, high), lbx=low, ubx=high)["x"]
    fitted_v, sensitivities = (value.full() for value in model(found))
    converged = solver.stats()["success"]
    return _Fit(found.full().ravel(), target_v - fitted_v.ravel(), sensitivities, converged)


def _quantities(cell: CellType, parameters: Array, covariance: Array) -> dict[str, Quantity]:
    """The four as fitted, and what follows from them by the electrode balance."""
    active = parameters[:2] / new_parameters(cell)[:2]
    electrodes_ah = np.array(cell.electrode_capacities_ah) * active
    held_ah = electrodes_ah * parameters[2:]
    log_ratios = np.log([1, 1, 1, *active, held_ah.sum() / cell.lithium_ah])
    slopes = np.zeros((6, len(PARAMETERS)))
    slopes[[3, 4], [0, 1]] = 1 / parameters[:2]
    slopes[5] = np.r_[held_ah / parameters[:2], electrodes_ah] / held_ah.sum()
    fitted = map(normal_quantity, parameters, np.sqrt(np.diag(covariance)))
    derived = health(cell, log_ratios, slopes @ covariance @ slopes.T)
    return derived | dict(zip(PARAMETERS, fitted, strict=True))


def _undetermined(cell: CellType, quantities: dict[str, Quantity]) -> tuple[str, ...]:
    scales = dict(zip(PARAMETERS, new_parameters(cell), strict=True))
    scales["capacity_ah"] = cell.nominal_capacity_ah
    return tuple(
        name
        for name, quantity in quantities.items()
        if quantity.high - quantity.low > UNDETERMINED * scales.get(name, 100.0)
    )


def _doubts(cell: CellType, fit: _Fit) -> list[str]:
    """Each reason not to rely on the fit."""
    doubts = []
    if not fit.converged:
        doubts.append("The fit did not converge. Check the cell type and the two traces.")
    at_bound = np.isclose(fit.parameters, _bounds(cell), rtol=0, atol=5e-6).any(axis=0)
    if at_bound.any():
        doubts.append(
            f"The fit ran into the limit of {' and '.join(np.array(PARAMETERS)[at_bound])}. Check "
            "the cell type, and that the cell was empty when the excitation started."
        )
    noise_v = np.median(np.abs(np.diff(fit.residual_v))) / 0.954  # for white Gaussian noise
    if (mean_square := np.mean(fit.residual_v**2)) > noise_v**2 + POOR_FIT_V**2:
        doubts.append(
            f"The model misses the voltage by {1000 * np.sqrt(mean_square):.1f} mV RMS: the cell "
            "differs in a way that this method does not fit, such as resistance. "
            "Use the robust method."
        )
    return doubts
