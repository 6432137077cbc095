"""A test's result by a learned file, and whether the test is like the checks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace

import numpy as np

from station.estimation.health import Z95, blended, normal_quantity, scaled_quantity, widened, width
from station.learning.checks import CAPACITY_SHARES
from station.learning.from_empty import FromEmpty
from station.learning.learned import Learned
from station.learning.points import arrived_empty, strays, voltages
from station.learning.regression import Regression, chance_of
from station.model import CellType
from station.results.findings import Effect, Finding, doubt, note
from station.results.result import Quantity, Result
from station.traces.trace import Array, Trace

LEAST_SPANS = 3
UNLIKE = 3.0  # the strangeness at which the checks no longer speak for a test
# The share of tests that are taken to have a poor contact, and what that typically adds.
POOR_CONTACTS, POOR_CONTACT_MV = 0.05, 30.0
DOUBT = 0.25  # a case that is this likely is wholly within the interval
MAX_WARMER_K, MAX_HALF_WIDTH = 5.0, 15.0
# With no reference, a finer measure of strangeness widens the interval from here, by these points.
FINE, STRANGE, STRANGE_POINTS = 0.1, 0.5, 7.0
POINTS_PER_K = 0.4  # of SOH, for each kelvin outside the checks' temperatures
COUNT_ERROR = 0.02  # of a charge to full, against the capacity that a lab measures

_OTHER_PATH = "The cell seems to have aged in another way than the checked cells."
_ARRIVED_EMPTY = (
    "The cell arrived almost empty, for this test or its reference, so its charge began lower "
    "than the checks' did. Cells should arrive with 10 % of their charge or more."
)
_WIDER = "The interval is wider for that."
MEASURE_IT = "Measure this cell's capacity (`station capacity`)."


@dataclass(frozen=True)
class ByChecks:
    """SOH by the regression. `doubts` make it unreliable, and `cautions` have widened it."""

    soh: Quantity
    doubts: tuple[str, ...]
    cautions: tuple[str, ...] = ()
    residual_rms_v: float = 0.0
    comparable: bool = True  # whether the test was run as the checks were


def applied(
    learned: Learned, cell: CellType, test: Trace, reference: Trace | None, physics: Result | None
) -> Result:
    """The regression's SOH and the physics', weighted by their intervals."""
    aged = FromEmpty.of(test, cell)
    finding = _find(learned, cell, aged, FromEmpty.of(reference, cell) if reference else None)
    if physics is None:
        return _without_reference(learned, cell, aged, finding)
    warnings = physics.findings
    if finding.doubts:
        soh = widened(physics.soh_percent, Z95 * learned.physics_error)
        soh = either(finding.soh, soh, DOUBT) if finding.comparable else soh
        warnings += tuple(
            note("checks_unused", f"{each} So the interval rests on the physics.")
            for each in finding.doubts
        )
    else:
        soh = with_physics(learned, finding, physics)
        warnings = tuple(f for f in warnings if not f.answerable and f.effect is not Effect.BOUND)
        warnings += (*_too_wide(soh), *(note("unlike_checks", c) for c in finding.cautions))
    ratio, error = learned.capacity_ratio or (1.0, COUNT_ERROR)
    settled = () if finding.doubts else ("soh_percent", "capacity_ah")
    return replace(
        physics,
        soh_percent=soh,
        capacity_ah=scaled_quantity(soh, ratio * reference_ah(physics), error),
        reliable=True,
        warnings=warnings,
        undetermined=tuple(name for name in physics.undetermined if name not in settled),
        learned=learned.name,
    )


def reference_ah(physics: Result) -> float:
    """The capacity that a result's SOH is relative to."""
    return 100 * physics.capacity_ah.value / physics.soh_percent.value


def with_physics(learned: Learned, finding: ByChecks, physics: Result) -> Quantity:
    """The checks' SOH with what the physics adds to it."""
    own = widened(physics.soh_percent, Z95 * learned.physics_error)
    return combined(finding.soh, own) if physics.reliable else finding.soh


def _too_wide(soh: Quantity) -> list[Finding]:
    text = f"These data leave the state of health anywhere from {soh.low:.0f} to {soh.high:.0f} %."
    return [doubt("too_wide", f"{text} {MEASURE_IT}")] * (width(soh) > 2 * MAX_HALF_WIDTH)


def combined(by_checks: Quantity, by_physics: Quantity) -> Quantity:
    """Mostly the narrower of the two. Where they disagree, the checks define capacity."""
    if by_physics.low > by_checks.high or by_physics.high < by_checks.low:
        return by_checks
    both = blended(by_checks, by_physics, 1 / (1 + (width(by_physics) / width(by_checks)) ** 4))
    # A second estimate cannot leave less known than the better one did alone.
    share = min(width(by_checks), width(by_physics)) / width(both)
    return blended(Quantity(both.value, both.value, both.value), both, share)


def _without_reference(
    learned: Learned, cell: CellType, test: FromEmpty, finding: ByChecks
) -> Result:
    soh, doubts = finding.soh, finding.doubts
    soh = Quantity(*np.clip(astuple(soh), 0, 100 * CAPACITY_SHARES[1]).tolist())
    if full_ah := test.full_ah:
        ratio, error = learned.capacity_ratio or (1.0, COUNT_ERROR)
        error += COUNT_ERROR * (_ARRIVED_EMPTY in doubts)
        percent = 100 * ratio * full_ah / cell.nominal_capacity_ah
        counted = normal_quantity(percent, error * percent)
        soh, doubts = (
            (widened(counted, width(counted) / 2) if doubts else combined(soh, counted)),
            (),
        )
    reasons = [doubt("unlike_checks", f"{each} {MEASURE_IT}") for each in doubts] or _too_wide(soh)
    return Result(
        soh,
        scaled_quantity(soh, cell.nominal_capacity_ah, 0.0),
        lli_percent=None,
        lam_n_percent=None,
        lam_p_percent=None,
        eps_s_n=None,
        eps_s_p=None,
        beta_n_0=None,
        beta_p_0=None,
        resistance_growth_ohm=None,
        reliable=not reasons,
        warnings=(*reasons, *(note("unlike_checks", c) for c in finding.cautions)),
        undetermined=(),
        method="robust",
        residual_rms_v=finding.residual_rms_v,
        learned=learned.name,
    )


def _find(
    learned: Learned,
    cell: CellType,
    test: FromEmpty,
    reference: FromEmpty | None,
) -> ByChecks:
    own_v = voltages(learned.points, test, cell)
    found_v = own_v - (voltages(learned.points, reference, cell) if reference else 0)
    seen = np.isfinite(found_v)
    spans = sum(bool(point.span_s and ok) for point, ok in zip(learned.points, seen, strict=True))
    if spans < LEAST_SPANS or strays(learned.points, own_v, test.duration_s):
        known = [check.soh_percent for check in learned.checks]
        why = "The test's current differs from that of the checks: it had another protocol."
        return ByChecks(
            Quantity(float(np.mean(known)), 0.0, max(100.0, *known)), (why,), comparable=False
        )
    finding = by_regression(learned.regression(seen), 1e3 * found_v[seen])
    if learned.fast_discharge and any(
        one and arrived_empty(one, cell) for one in (test, reference)
    ):
        return replace(finding, doubts=(_ARRIVED_EMPTY,), comparable=False)
    for outside_k, words in _outside_k(learned, test):
        finding = replace(finding, soh=widened(finding.soh, Z95 * POINTS_PER_K * outside_k))
        if outside_k > MAX_WARMER_K:
            finding = replace(finding, doubts=(words,), comparable=False)
        elif outside_k > MAX_WARMER_K / 2:
            finding = replace(finding, cautions=(*finding.cautions, f"{words} {_WIDER}"))
    return finding


def by_regression(regression: Regression, found_mv: Array) -> ByChecks:
    """SOH from a test's voltages, allowing for a poor contact."""
    free = replace(regression, free_contact=True)
    plain, found = regression.predict(found_mv[None]), free.predict(found_mv[None])
    usual, unless = regression.soh(plain)[0], free.soh(found)[0]
    contact_mv = float(plain.contact_mv[0])
    share = POOR_CONTACTS if contact_mv > 0 else POOR_CONTACTS / 5
    # Far from the checks, as at an age beyond theirs, the resistance is less well foretold.
    strangeness = free.strangeness(found_mv)
    usual_mv = regression.usual_contact_mv * max(2 * strangeness, 1) ** 0.5
    chance = chance_of(
        plain.contact_mv, np.diag([usual_mv**2]), np.diag([POOR_CONTACT_MV**2]), share
    )
    soh = either(usual, unless, chance)
    doubts, cautions = [], []
    if chance > 0.5:
        cautions.append(
            f"The cell's resistance adds {abs(contact_mv):.0f} mV "
            f"{'more' if contact_mv > 0 else 'less'} than in checked cells of its age"
            f"{', as a poor contact would' * (contact_mv > 0)}. {_WIDER}"
        )
    if not regression.relative:  # with a reference, the physics is the better witness
        strangeness = replace(free, physics_weight=FINE * free.physics_weight).strangeness(found_mv)
        soh = widened(soh, STRANGE_POINTS * np.sqrt(max(strangeness - STRANGE, 0)))
        cautions += [f"{_OTHER_PATH} {_WIDER}"] * (2 * STRANGE < strangeness <= UNLIKE)
    if strangeness > UNLIKE:
        doubts.append(
            "The test is unlike the checked cells': this cell has aged in another way or much "
            "further, or is of another kind."
        )
    residual_v = float(np.sqrt(np.mean(found.missed_mv**2))) / 1e3
    return ByChecks(soh, tuple(doubts), tuple(cautions), residual_v)


def either(usual: Quantity, unless: Quantity, chance: float) -> Quantity:
    """One estimate from two cases. The interval reaches to a case long before it is likely."""
    value = blended(usual, unless, chance).value
    ends = [
        blended(usual, unless, w) for w in np.clip([chance / DOUBT, 1 - (1 - chance) / DOUBT], 0, 1)
    ]
    return Quantity(value, min(value, *(q.low for q in ends)), max(value, *(q.high for q in ends)))


def _outside_k(learned: Learned, test: FromEmpty) -> Iterator[tuple[float, str]]:
    """How far the test's temperature is outside the checks', if both are known."""
    known = [check.temperature_c for check in learned.checks if check.temperature_c is not None]
    if known and (celsius := test.start_c) is not None:
        yield (
            max(min(known) - celsius, celsius - max(known), 0.0),
            f"The test began at a temperature of {celsius:.0f} degC, and the checks at "
            f"{min(known):.0f} to {max(known):.0f} degC.",
        )
