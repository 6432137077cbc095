"""The estimator on measured cells that aged, each against its own reference.

    python benchmarks/measured.py SETS_FOLDER

The priors are always fitted to the other sets only. Beside the estimator stands a rule of one line.
`emptied` is the last half of the nominal capacity of a discharge.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from fit_priors import fit_priors
from measured_sets import SHARES, MeasuredSet, Record, load_sets

from station import Result, Trace, estimation
from station.estimation.robust.ageing_priors import AgeingPriors

Scored = Iterator[tuple[str, Result, float]]


def alone(data: MeasuredSet, priors: AgeingPriors) -> Scored:
    for record in data.tests:
        new = data.references[record.serial].trace
        tests = {case: data.test(record, share) for case, share in SHARES.items()}
        if (emptied := data.emptied(record)) is not None:
            tests["emptied"] = emptied
        for case, test in tests.items():
            yield (
                case,
                estimation.estimate(new, test, cell=data.cell, priors=priors),
                data.soh(record),
            )


def by_the_rule(data: MeasuredSet, record: Record, share: float) -> float:
    """SOH from a sixth by the rise over the reference's slope, or from more by the charge ahead."""

    def charge(trace: Trace) -> tuple[np.ndarray, np.ndarray]:
        since = trace.rows(trace.time_s >= trace.time_s[np.argmin(trace.charge_ah)])
        passed = np.maximum.accumulate(since.charge_ah) / data.sheet["capacity_ah"]
        return passed, np.maximum.accumulate(since.voltage_v)

    (*_, end), (*_, end_v) = charge(data.test(record, share))
    passed, new_v = charge(data.references[record.serial].trace)
    if share > 1 / 4:
        return 100 * (1 - 0.85 * (np.interp(end_v, new_v, passed) - end))
    slope_v = np.ptp(np.interp([0.12, 0.45], passed, new_v)) / 0.33
    return 100 * (1 - (end_v - np.interp(end, passed, new_v)) / slope_v)


def figures(scored: list[tuple[Result, float]]) -> np.ndarray:
    """RMS error, bias, median half-width, and the percent covered, reliable, and reliably wrong."""
    value, low, high, reliable, truth = np.array(
        [[*vars(result.soh_percent).values(), result.reliable, truth] for result, truth in scored]
    ).T
    error, covered = value - truth, (low <= truth) & (truth <= high)
    shares = 100 * np.mean([covered, reliable, reliable * ~covered], axis=1)
    return np.r_[np.sqrt(np.mean(error**2)), error.mean(), np.median(high - low) / 2, shares]


def show(name: str, case: str, row: np.ndarray) -> None:
    line = "RMS {:4.1f} bias {:+5.1f} +-{:4.1f} covered {:3.0f}%  reliable {:3.0f}%  wrong {:3.0f}%"
    print(f"{name:<20}{case:<9}{line.format(*row)}", flush=True)


def report(sets: list[MeasuredSet], score) -> None:
    graded = defaultdict(list)
    for data in sets:
        cases = defaultdict(list)
        for case, *scored in score(data):
            cases[case].append(scored)
        for case, scored in cases.items():
            show(data.name, case, figures(scored))
            graded[case] += [figures(scored)] * data.graded
    for case, rows in graded.items():
        show("mean of graded sets", case, np.mean(rows, axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("folder", type=Path)
    sets = load_sets(parser.parse_args().folder)
    report(sets, lambda data: alone(data, fit_priors([each for each in sets if each is not data])))
    for case in ("sixth", "third"):
        errors = {
            data.name: [by_the_rule(data, r, SHARES[case]) - data.soh(r) for r in data.tests]
            for data in sets
        }
        each = {name: np.sqrt(np.mean(np.square(error))) for name, error in errors.items()}
        mean = np.mean([each[data.name] for data in sets if data.graded])
        print(f"the rule, a {case}: mean {mean:.1f};", *(f"{n} {e:.1f}" for n, e in each.items()))


if __name__ == "__main__":
    main()
