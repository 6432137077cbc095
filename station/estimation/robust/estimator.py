"""The default estimator: any stretch of a log against the model of the same cell when new."""

from __future__ import annotations

from collections import OrderedDict
from dataclasses import dataclass
from hashlib import sha256

import numpy as np

from station.estimation.health import drawn, health_values, scaled_quantity, summarised, width
from station.estimation.robust.ageing_priors import AgeingPriors, Mixture
from station.estimation.robust.cell import amounts
from station.estimation.robust.change import Fit, fit_change
from station.estimation.robust.checks import findings
from station.estimation.robust.descent import gram, linearised
from station.estimation.robust.reference import Reference, fit_reference
from station.estimation.robust.rise import empty_ah, head_starts, relative_rise
from station.estimation.robust.stretch import Stretch, has_thermometer
from station.model import CellType
from station.model.electrolyte import never_starved
from station.results.findings import Effect
from station.results.result import FitCurves, Quantity, Result
from station.traces.trace import Array, Trace

REFERENCE_BINS, TEST_BINS = 80, 28
# Errors that no fit sees: of a count, from meters and Coulombic losses, and on other instruments.
COUNT_ERROR, OTHER_COUNT_ERROR = 0.004, 0.005
LOSS_ERRORS = 0.008, 0.006, 0.004  # of the negative, the positive and lithium, from uneven ageing
ERRORS_PER_AGE = np.array([0.04, 0.08, 0.05, 0.03, 0])  # more of each, and none of resistance
CAPACITY_ERROR = (0.02, 0.007)  # of the reference's capacity: inferred, and counted
LEAST_RISE_ERROR, LEAST_USUAL = 0.015, 0.65
# The share of an unexplained head start that is lost capacity, and its error.
LEFT_BEHIND = 0.6, 0.35
SEEN_LOSS = 10.0  # points: a loss of lithium whose interval is wider rests on the priors
SEEN_MATERIAL = (4.0, 0.6)  # the same for material: points, and more for each point of SOH lost
SEEN_DROP_V = 0.1
REAL = 0.25  # below this scale of unexplained change, a cell is more like the model than real ones
KEPT = 8

_references: OrderedDict[tuple[CellType, bool, bytes], Reference] = OrderedDict()


@dataclass(frozen=True)
class Circumstances:
    """What else differs between a test and its reference."""

    other_instruments: bool = False
    another_cell: bool = False


def reference_of(cell: CellType, trace: Trace, thermometer: bool = True) -> Reference:
    """The fitted reference. The last few are kept, as a test is estimated at every checkpoint."""
    columns = trace.time_s, trace.current_a, trace.voltage_v, trace.temperature_c
    key = (
        cell,
        thermometer,
        sha256(b"".join(c.tobytes() for c in columns if c is not None)).digest(),
    )
    found = _references.pop(key, None)
    found = found or fit_reference(Stretch(never_starved(cell), trace, REFERENCE_BINS, thermometer))
    _references[key] = found
    if len(_references) > KEPT:
        _references.popitem(last=False)
    return found


def estimate_robust(
    cell: CellType, new: Trace, test: Trace, circumstances: Circumstances, priors: AgeingPriors
) -> Result:
    """A test against one reference."""
    reference = reference_of(cell, new, has_thermometer(test))
    stretch = Stretch(reference.model.cell, test, TEST_BINS, has_thermometer(new))
    fits = list(fit_change(reference, stretch, Mixture.of(priors, circumstances.another_cell)))
    quantities = quantities_of(fits, priors, circumstances.other_instruments)
    fit = max(fits, key=lambda each: each[0])[1]
    curves, found = _curves(fit), findings(fit, quantities, circumstances.other_instruments)
    blind = any(each.effect is Effect.DOUBT and each.answerable for each in found)
    return Result(
        **quantities,
        reliable=True,
        warnings=tuple(found),
        undetermined=_undetermined(quantities, cell, blind),
        method="robust",
        residual_rms_v=float(np.sqrt(np.mean((curves.measured_v - curves.fitted_v) ** 2))),
        curves=curves,
        resistance_ohm=None,
        priors=priors.id,
        learned=None,
    )


def quantities_of(
    fits: list[tuple[float, Fit]], priors: AgeingPriors, other_instruments: bool = False
) -> dict[str, Quantity]:
    """Everything that a result gives, with its interval."""
    parts = [_posterior(fit, priors, share) for share, fit in fits]
    weights, means, covariances = map(np.concatenate, zip(*parts, strict=True))
    error = np.hypot(COUNT_ERROR, other_instruments * OTHER_COUNT_ERROR)
    errors = np.hypot([error, *LOSS_ERRORS, 0], ERRORS_PER_AGE * means[:, :1])
    covariances += errors[:, None] ** 2 * np.eye(errors.shape[1])
    reference = fits[0][1].reference
    cell, state = reference.model.cell, reference.state[None]
    (size,), (slopes,) = linearised(lambda each: np.log(amounts(cell, each)), state)
    whole = np.pad(covariances, ((0, 0), (0, 3), (0, 3)))
    whole[:, 5:, 5:] = gram(slopes @ reference.root[: state.size])
    draws = drawn(weights, np.hstack([means, np.tile(size, (len(means), 1))]), whole)
    values = health_values(cell, np.hstack([draws[:, 5:], draws[:, 5:] - draws[:, 1:4]]))
    values["soh_percent"] = 100 * np.exp(-draws[:, 0])
    values["resistance_growth_ohm"] = draws[:, 4] / cell.nominal_capacity_ah
    found, known = summarised(values), CAPACITY_ERROR[int(reference.seen.reached.all())]
    return found | {
        "capacity_ah": scaled_quantity(found["soh_percent"], reference.capacity_ah, known)
    }


def _posterior(fit: Fit, priors: AgeingPriors, share: float) -> tuple[Array, Array, Array]:
    """The weight, means and covariance of each part, with what is known of real cells besides."""
    weights, (means, covariances) = fit.likelihoods, fit.losses()
    weights *= share / weights.sum()
    if (emptiest_ah := empty_ah(fit)) is None:
        return weights, means, covariances
    reference, (aged_ah, new_ah), real = fit.reference, emptiest_ah, min(fit.level.scale / REAL, 1)
    ahead = real * head_starts(fit) * np.exp(means[:, 0])
    means[:, 0] += LEFT_BEHIND[0] * ahead
    covariances[:, 0, 0] += (LEFT_BEHIND[1] * ahead) ** 2
    usual = fit.prior.usual
    if usual.any() and (rise := relative_rise(reference, fit.stretch, aged_ah, new_ah)) is not None:
        lost = float(np.clip(rise / priors.rise, -0.3, 0.6))
        error = np.hypot(LEAST_RISE_ERROR, priors.rise_spread * lost) / (1 - lost) / real
        spread, missed = covariances[usual, 0, 0] + error**2, -np.log1p(-lost) - means[usual, 0]
        gain = covariances[usual, 0] / spread[:, None]
        means[usual] += gain * missed[:, None]
        covariances[usual] -= gram(gain[..., None]) * spread[:, None, None]
        # It sharpens the usual way. A real cell's fit is too loose to rule that way out.
        logs = -(fit.cost[usual] + missed**2 / spread + np.log(spread)) / 2
        sharper = np.exp(logs - logs.max())
        rare = weights[~usual].sum()
        kept = min(rare, share * (1 - real * LEAST_USUAL))
        weights[~usual] *= kept / max(rare, 1e-300)
        weights[usual] = sharper * (share - kept) / sharper.sum()
    return weights, means, covariances


def _undetermined(quantities: dict[str, Quantity], cell: CellType, blind: bool) -> tuple[str, ...]:
    """The quantities that rest on the priors. A `blind` test leaves the capacity to them."""
    material = np.hypot(
        SEEN_MATERIAL[0], SEEN_MATERIAL[1] * (100 - quantities["soh_percent"].value)
    )
    widest = {
        ("soh_percent", "capacity_ah"): 0 if blind else np.inf,
        ("lli_percent", "beta_p_0"): 0 if blind else SEEN_LOSS,
        ("lam_n_percent", "eps_s_n"): material,
        ("lam_p_percent", "eps_s_p"): material,
        ("resistance_growth_ohm",): SEEN_DROP_V / cell.nominal_capacity_ah,
    }
    return tuple(
        n for names, most in widest.items() if width(quantities[names[0]]) > most for n in names
    )


def _curves(fit: Fit) -> FitCurves:
    """The test, its fit, and the new cell under the same current from as far above empty."""
    reference, stretch = fit.reference, fit.stretch
    drive, shift_ah = stretch.bins.drive, fit.ends_ah[fit.best, 0] - reference.ends_ah[0]
    new_v = reference.model.voltage_v(
        stretch.bins.moved(drive.charge_ah - shift_ah), reference.state[None]
    )[0]
    new_v += reference.added_v(stretch, shift_ah)
    fitted_v = stretch.voltage_v - fit.found.missed[fit.best]
    return FitCurves(
        drive.time_s - stretch.start_s, drive.current_a, new_v, stretch.voltage_v, fitted_v
    )
