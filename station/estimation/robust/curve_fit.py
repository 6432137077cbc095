"""The curve fit: a test as its reference's curve, with electrodes that shrank and slipped.

It needs no dynamic model, so it works on any cell. What the test cannot tell apart is settled by
how measured cells age. Nothing pulls the capacity itself towards that of a new cell.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from station.estimation.excitation import Excitation
from station.estimation.health import health_values, samples, summarised
from station.estimation.robust.ageing_priors import AgeingPriors
from station.estimation.robust.curve import POSITION, ReferenceCurve, Rows
from station.estimation.robust.kernels import matern, scaled
from station.estimation.robust.observation import P
from station.estimation.robust.priors import NO_THERMOMETER_K, Circumstances, retest_covariance
from station.estimation.start import head_start_ah, start_soc
from station.model.balance import new_capacity_ah
from station.results.result import FitCurves, Quantity
from station.traces.trace import Array

BINS = 24
SPAN = 0.1  # of the capacity: how far along the curve its unexplained changes stay alike
ROUGHNESS = 0.5  # of those changes, the part that differs from bin to bin
RISE_V = 0.5  # roughly, the voltage that a unit of lost capacity adds
LEAST_AGE = 0.04  # two tests of a cell differ as if it had aged this much
MOST_AGE = 0.35  # a greater rise excuses no greater errors
LITHIUM_ALONE = 0.03  # of the capacity, as lost in storage: it may show in nothing else
LITHIUM_ALONE_PER_AGE = 0.4
AGE_SPREAD = 1.0  # so wide that it decides nothing
DROP_SHARES = np.array([0.4, 0.2, 0.2, 0.2])  # of the added overpotential, for each load
FIRST_AGES = np.linspace(-0.1, 0.7, 17)
FIRST_ALONE = np.linspace(0, 3, 7)  # in standard deviations
COUNT_ERROR, COUNT_ERROR_PER_AGE = 0.005, 0.04  # of a capacity that is counted to full
DROP_V_PER_K = 0.002  # at 1C
STEPS, SETTLED = 15, 0.01


@dataclass(frozen=True, eq=False)
class CurveFit:
    """`changes` has the losses of `ReferenceCurve.aged_v`, and then each load's added volts.

    `surprise` is chi squared for each bin: about 1, or less, for a cell that aged as others do.
    """

    curve: ReferenceCurve
    rows: Rows
    counted: bool
    changes: Array
    covariance: Array
    surprise: float

    def quantities(self) -> dict[str, Quantity]:
        """Everything that a result gives, with its interval."""
        curve, cell = self.curve, self.curve.cell
        new_ah, error = curve.known_ah
        size = np.log(new_ah / new_capacity_ah(cell))
        spread = block_diag(self.covariance[:5, :5], error**2)
        drawn = samples(np.append(self.changes[:5], size), spread)
        new, left = np.tile(drawn[:, 5:], 3), np.exp(-drawn[:, 0])
        return summarised(
            health_values(cell, np.hstack([new, new + curve.log_ratios(drawn)]))
            | {
                "soh_percent": 100 * left,
                "capacity_ah": new_ah * np.exp(drawn[:, 5] - size) * left,
                "resistance_growth_ohm": drawn[:, 4] / cell.nominal_capacity_ah,
            }
        )

    def curves(self) -> FitCurves:
        """The test, the reference and the fit, at the test's times."""
        rows, new = self.rows, self.curve.rows
        fitted_v = rows.voltage_v - _missed_v(self.curve, rows, self.changes[None])[0]
        current_a = rows.loads[:, 0] * self.curve.cell.nominal_capacity_ah
        reference_v = np.interp(rows.time_s, new.time_s, new.voltage_v)
        return FitCurves(rows.time_s, current_a, reference_v, rows.voltage_v, fitted_v)

    def slip_v(self, share: float) -> float:
        """The RMS change late in the test, had the cell lost this much more, of lithium alone."""
        late_ah = self.rows.charge_ah[self.rows.time_s >= self.rows.time_s[-1] / 3]
        losses = self.changes + np.outer([0, share], np.eye(len(self.changes))[0])
        volts = self.curve.aged_v(late_ah / self.curve.capacity_ah, losses)
        return float(np.sqrt(np.mean(np.diff(volts, axis=0) ** 2)))


def fit_test(
    curve: ReferenceCurve,
    reference: Excitation,
    test: Excitation,
    priors: AgeingPriors,
    circumstances: Circumstances,
) -> CurveFit:
    """`fit_curve` with what else is known: the charges to full, the temperatures, the bench."""
    cell, counted = curve.cell, None
    ahead_ah = head_start_ah(cell, reference, test)
    if reference.hold and test.hold:
        until_a = max(reference.hold.current_a, test.hold.current_a)
        new_ah, aged_ah = (one.full_ah(cell, until_a) for one in (reference, test))
        counted = (aged_ah + ahead_ah) / new_ah if new_ah and aged_ah else None
    warmer_k = NO_THERMOMETER_K
    if reference.start_c is not None and test.start_c is not None:
        warmer_k = test.start_c - reference.start_c
    retest_v = np.sqrt(retest_covariance(0.0, circumstances)[P.RESISTANCE, P.RESISTANCE])
    rows = Rows.of(test.until(reference.duration_s * (1 + LEAST_AGE)), cell)
    unsure_v = float(np.hypot(retest_v, DROP_V_PER_K * warmer_k))
    fit = fit_curve(
        curve, replace(rows, charge_ah=rows.charge_ah + ahead_ah), priors, counted, unsure_v
    )
    # A fuller start passes for lost capacity, but may be only a shallower discharge.
    fuller = ahead_ah / curve.capacity_ah or start_soc(cell, test) - start_soc(cell, reference)
    fit.covariance[0, 0] += (fuller * (0.25 if ahead_ah else 0.5)) ** 2
    return fit


def fit_curve(
    curve: ReferenceCurve,
    test: Rows,
    priors: AgeingPriors,
    counted: float | None = None,
    unsure_v: float = 0.0,
) -> CurveFit:
    """The changes that turn the reference's curve into the test's.

    `counted` is the ratio of the two charges to full, where both got there. The overpotential at
    1C may differ by `unsure_v` for reasons other than age.
    """
    bins = test.binned(BINS)
    position, measured_v = bins.charge_ah / curve.capacity_ah, curve.steady_v(bins)
    late = bins.time_s >= bins.time_s[-1] / 3
    rise_v = (measured_v - np.interp(position, POSITION, curve.voltage_v))[late]
    # Errors grow with age. Judging it by the rise, and not by the fit, keeps the fit unbiased.
    age = np.sqrt(np.mean(np.maximum(rise_v, 0) ** 2)) / RISE_V
    age = min(float(np.hypot(-np.log(counted) if counted else age, LEAST_AGE)), MOST_AGE)
    root = prior_root(priors, age, unsure_v)

    errors = age**2 * unexplained(curve, position, priors)
    whiten = solve_triangular(np.linalg.cholesky(errors), np.eye(len(errors)), lower=True)

    def residuals(points: Array) -> Array:
        changes = points @ root
        parts = [_missed_v(curve, bins, changes) @ whiten.T, points]
        if counted is not None:
            parts.append((changes[:, :1] + np.log(counted)) / COUNT_ERROR)
        return np.hstack(parts)

    # The fit starts from the best mix of usual ageing and lithium alone, as both have a minimum.
    options = np.zeros((len(FIRST_AGES) * len(FIRST_ALONE), len(root)))
    options[:, [0, -1]] = list(product(FIRST_AGES / AGE_SPREAD, FIRST_ALONE))
    probe = np.diag(np.r_[0.005 / AGE_SPREAD, np.full(len(root) - 1, 0.1)])
    cost = np.inf
    for _ in range(STEPS):
        costs = np.sum(residuals(options) ** 2, axis=1)
        point, fall, cost = options[np.argmin(costs)], cost - costs.min(), costs.min()
        found = residuals(point + np.vstack([0 * point, probe, -probe]))
        slopes = np.subtract(*np.split(found[1:], 2)) / (2 * np.diag(probe)[:, None])
        posterior = np.linalg.inv(slopes @ slopes.T)
        if fall < SETTLED:
            break
        options = point - np.outer([0, 0.05, 0.2, 0.5, 1], posterior @ slopes @ found[0])
    covariance, surprise = root.T @ posterior @ root, float(cost / len(position))
    if counted is not None:  # the count decides, though a worn cell may not return all it took
        covariance[0, 0] += (COUNT_ERROR_PER_AGE * age) ** 2
    return CurveFit(curve, test, counted is not None, point @ root, covariance, surprise)


def unexplained(curve: ReferenceCurve, position: Array, priors: AgeingPriors) -> Array:
    """The covariance of the changes in voltage that no loss explains, for a unit of age."""
    alike = matern(position / SPAN)
    smooth = priors.bend_v**2 * alike + scaled(alike, priors.warp * curve.slope_v(position))
    return np.asarray(smooth + np.diag(np.diag(smooth)) * ROUGHNESS**2 * len(position) / BINS)


def _missed_v(curve: ReferenceCurve, rows: Rows, changes: Array) -> Array:
    """Measured minus predicted, for each row of changes."""
    aged_v = curve.aged_v(rows.charge_ah / curve.capacity_ah, changes)
    return np.asarray(curve.steady_v(rows) - aged_v - changes[:, 4:] @ rows.loads.T)


def prior_root(priors: AgeingPriors, age: float, unsure_v: float) -> Array:
    """Each row is the change that one independent, standard normal cause makes."""
    usual = np.r_[1, priors.negative, priors.positive, priors.start, priors.drop_v * DROP_SHARES]
    spreads = np.r_[
        0, priors.negative_spread, priors.positive_spread, priors.start_spread,
        priors.drop_spread_v * DROP_SHARES / np.linalg.norm(DROP_SHARES),
    ]  # fmt: skip
    root = np.diag(age * spreads)
    root[4, 4] = np.hypot(root[4, 4], unsure_v)
    root[0] = AGE_SPREAD * usual
    alone = np.hypot(LITHIUM_ALONE, LITHIUM_ALONE_PER_AGE * age)
    return np.vstack([root, alone * np.eye(len(usual))[0]])
