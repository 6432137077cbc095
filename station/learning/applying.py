"""A test's result by a learned file, and whether the test is like the checks."""

from __future__ import annotations

from dataclasses import astuple, dataclass, replace

import numpy as np
from scipy.special import expit, logit

from station.estimation.health import Z95, blended, normal_quantity, scaled_quantity, widened, width
from station.learning import format_1, replay
from station.learning.checks import CAPACITY_SHARES, mixed_rates
from station.learning.learned_file import LearnedFile
from station.learning.records import EMPTIED_V, FULL_C_RATE, Record
from station.learning.regression import FREE, Examples, likeness, regress
from station.model import CellType
from station.results.findings import Effect, Finding, doubt, note
from station.results.result import Quantity, Result
from station.traces.trace import Trace

UNLIKE = 25.0  # the strangeness at which the checks no longer speak for a test
# The share of tests that are taken to have a poor contact, and what that typically adds.
POOR_CONTACTS, POOR_CONTACT_MV, LEAST_CONTACT_MV = 0.15, 30.0, 2.0
DOUBT = 0.25  # a case that is this likely is wholly within the interval
HIDDEN = 1.5  # how far the low side reaches for each point of `excess_error`
FREEDOM = 12
MAX_HALF_WIDTH = 20.0  # points of SOH
MAX_WARMER_K, POINTS_PER_K = 5.0, 0.4  # outside the checks' temperatures
COUNT_ERROR = 0.02  # of a count between empty and full, against the capacity that a lab measures

_WIDER = "The interval is wider for that."
_MEASURE_IT = "Measure this cell's capacity (`station capacity`)."


@dataclass(frozen=True)
class ByChecks:
    """SOH by the regression. `doubts` make it unreliable, and `cautions` have widened it."""

    soh: Quantity
    doubts: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    residual_rms_v: float = 0.0
    comparable: bool = True  # whether the test was run as the checks were


def applied(
    learned: LearnedFile,
    cell: CellType,
    test: Trace,
    reference: Trace | None,
    physics: Result | None,
) -> Result:
    """The result by the checks and the physics. It lifts only doubts that checks can answer."""
    finding = by_checks(learned, cell, test, reference)
    notes = [note("unlike_checks", each) for each in finding.cautions]
    notes += [note("mixed_rates", each) for each in mixed_rates(c.c_rate for c in learned.checks)]
    if physics is None:
        return _without_reference(learned, cell, Record.of(test, cell), finding).adding(*notes)
    soh, findings = with_physics(learned, finding, physics), list(physics.findings)
    if finding.doubts:
        unused = (f"{each} So the interval rests on the physics." for each in finding.doubts)
        findings += [note("checks_unused", each) for each in unused]
    else:
        findings = [f for f in findings if not f.answerable and f.effect is not Effect.BOUND]
        findings += [*_too_wide(soh), *notes]
    ratio, error = learned.capacity_ratio or (1.0, COUNT_ERROR)
    settled = () if finding.doubts else ("soh_percent", "capacity_ah")
    return replace(
        physics,
        soh_percent=soh,
        capacity_ah=scaled_quantity(soh, ratio * reference_ah(physics), error),
        reliable=physics.reliable or bool(physics.having(Effect.DOUBT)),  # the doubts now decide
        warnings=tuple(findings),
        undetermined=tuple(name for name in physics.undetermined if name not in settled),
        learned=learned.name,
    )


def reference_ah(physics: Result) -> float:
    """The capacity that a result's SOH is relative to."""
    return 100 * physics.capacity_ah.value / physics.soh_percent.value


def with_physics(learned: LearnedFile, finding: ByChecks, physics: Result) -> Quantity:
    """The checks' SOH with what the physics adds to it, or the physics' if they are in doubt."""
    own = scaled_quantity(physics.soh_percent, learned.new_percent, 0.0)
    # Its error was found on short tests, and a long test's narrow interval shares little of it.
    own = widened(own, min(Z95 * learned.physics_error, width(own)))
    if finding.doubts:
        return either(finding.soh, own, 1 - DOUBT) if finding.comparable else own
    return combined(finding.soh, own) if physics.reliable else finding.soh


def combined(by_checks: Quantity, other: Quantity) -> Quantity:
    """Mostly the narrower of the two. Where they disagree, the interval holds both values."""
    both = blended(by_checks, other, 1 / (1 + (width(other) / width(by_checks)) ** 4))
    # A second estimate cannot leave less known than the better one did alone.
    share = min(width(by_checks), width(other)) / width(both)
    both = blended(Quantity(both.value, both.value, both.value), both, share)
    return Quantity(both.value, min(both.low, other.high), max(both.high, other.low))


def either(usual: Quantity, unless: Quantity, chance: float) -> Quantity:
    """One estimate from two cases. The interval reaches to a case long before it is likely."""
    value = blended(usual, unless, chance).value
    ends = [
        blended(usual, unless, w) for w in np.clip([chance / DOUBT, 1 - (1 - chance) / DOUBT], 0, 1)
    ]
    return Quantity(value, min(value, *(q.low for q in ends)), max(value, *(q.high for q in ends)))


def by_checks(
    learned: LearnedFile, cell: CellType, test: Trace, reference: Trace | None
) -> ByChecks:
    """What the checks alone make of a test."""
    aged, new = Record.of(test, cell), Record.of(reference, cell) if reference else None
    if learned.points:
        examples = format_1.examples_for(learned, cell, test, reference)
    else:
        examples = replay.examples_for(learned, aged, new)
    if examples is None:
        known = [check.soh_percent for check in learned.checks]
        why = (
            "The checks' records hold no stretch like this test: it had another protocol, began "
            "at another charge, or is too short."
        )
        soh = Quantity(float(np.mean(known)), 0.0, max(100.0, *known))
        return ByChecks(soh, (why,), comparable=False)
    finding = by_regression(examples)
    # Checks that scatter so much aged in several ways, and others may hide in the unseen charge.
    soh, unseen = finding.soh, max(1 - np.ptp(aged.charge) * 100 / max(finding.soh.value, 1), 0)
    low = max(soh.low - float(HIDDEN * learned.excess_error * unseen), 0.0)
    finding = replace(finding, soh=replace(soh, low=low))
    if learned.fast_discharge and any(one and arrived_empty(one) for one in (aged, new)):
        why = (
            "The cell arrived almost empty, for this test or its reference, so its charge began "
            "lower than the checks' did. Cells should arrive with 10 % of their charge or more."
        )
        return replace(finding, doubts=(why,), comparable=False)
    return _with_temperature(learned, finding, first_celsius(test))


def by_regression(examples: Examples) -> ByChecks:
    """SOH from the examples, allowing for a poor contact and for a test that is unlike them."""
    like, soh, cautions = likeness(examples), regress(examples), []
    # Far from the checks, as at an age beyond theirs, the resistance is less well foretold.
    usual = (like.usual_contact_mv**2 + LEAST_CONTACT_MV**2) * max(like.strangeness, 1)
    without, with_it = (
        (FREEDOM + 1) * np.log1p(like.contact_mv**2 / each / FREEDOM) + np.log(each)
        for each in (usual, usual + POOR_CONTACT_MV**2)
    )
    share = POOR_CONTACTS if like.contact_mv > 0 else POOR_CONTACTS / 5
    chance = float(expit(logit(share) + (without - with_it) / 2))
    free = examples.scatter + FREE**2 * np.outer(examples.contact, examples.contact)
    soh = either(soh, regress(replace(examples, scatter=free)), chance)
    if chance > 0.5:
        cautions.append(
            f"The cell's resistance adds {abs(like.contact_mv):.0f} mV "
            f"{'more' if like.contact_mv > 0 else 'less'} than in checked cells of its age"
            f"{', as a poor contact would' * (like.contact_mv > 0)}. {_WIDER}"
        )
    why = (
        "The test is unlike the checked cells': this cell has aged in another way or much "
        "further, or is of another kind."
    )
    soh = Quantity(*np.clip(astuple(soh), 0, 100 * CAPACITY_SHARES[1]).tolist())
    return ByChecks(soh, (why,) * (like.strangeness > UNLIKE), (*cautions,), like.residual_mv / 1e3)


def arrived_empty(record: Record) -> bool:
    """Whether the cell had too little to give before its charge for a discharge to settle."""
    if not record.empties:
        return bool(record.voltage_v[0] < record.window_v[0] + 3 * EMPTIED_V)
    gave = record.charge[: record.empties[0] + 1].max()
    return bool(not record.flowing[0] and gave < format_1.SETTLED / 2)


def emptied_fast(record: Record) -> bool:
    """Whether a long discharge emptied the cell, with no hold to take out what it left."""
    fast = record.empties and record.c_rate[record.empties[0]] < -FULL_C_RATE
    return bool(fast) and not arrived_empty(record)


def first_celsius(trace: Trace) -> float | None:
    """The temperature before the test warmed the cell, if a thermometer was plugged in."""
    if trace.temperature_c is None:
        return None
    celsius = float(np.median(trace.temperature_c[:5]))
    return round(celsius, 1) if abs(celsius) < 100 else None


def counted(learned: LearnedFile, record: Record) -> float | None:
    """The share of the nominal capacity between empty and full, if the record has both."""
    began_empty = (learned.from_empty or learned.points) and arrived_empty(record)
    return record.full if record.empties or began_empty else None


def _with_temperature(learned: LearnedFile, finding: ByChecks, celsius: float | None) -> ByChecks:
    known = [check.temperature_c for check in learned.checks if check.temperature_c is not None]
    if not known or celsius is None:
        return finding
    outside_k = max(min(known) - celsius, celsius - max(known), 0.0)
    words = (
        f"The test began at a temperature of {celsius:.0f} degC, and the checks at "
        f"{min(known):.0f} to {max(known):.0f} degC."
    )
    finding = replace(finding, soh=widened(finding.soh, Z95 * POINTS_PER_K * outside_k))
    if outside_k > MAX_WARMER_K:
        return replace(finding, doubts=(words,), comparable=False)
    cautions = (f"{words} {_WIDER}",) * (outside_k > MAX_WARMER_K / 2)
    return replace(finding, cautions=finding.cautions + cautions)


def _without_reference(
    learned: LearnedFile, cell: CellType, test: Record, finding: ByChecks
) -> Result:
    soh, doubts = finding.soh, finding.doubts
    if share := counted(learned, test):
        ratio, error = learned.capacity_ratio or (1.0, COUNT_ERROR)
        count = normal_quantity(
            100 * ratio * share, 100 * share * (error + COUNT_ERROR * bool(doubts))
        )
        soh, doubts = count if doubts else combined(soh, count), ()
    reasons = [doubt("unlike_checks", f"{each} {_MEASURE_IT}") for each in doubts]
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
        reliable=True,
        warnings=tuple(reasons or _too_wide(soh)),
        undetermined=(),
        method="robust",
        residual_rms_v=finding.residual_rms_v,
        learned=learned.name,
    )


def _too_wide(soh: Quantity) -> list[Finding]:
    text = f"These data leave the state of health anywhere from {soh.low:.0f} to {soh.high:.0f} %."
    return [doubt("too_wide", f"{text} {_MEASURE_IT}")] * (soh.high - soh.value > MAX_HALF_WIDTH)
