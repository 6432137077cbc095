"""The estimator on measured cells that aged: alone, and after learning from capacity checks.

    python benchmarks/measured.py alone|learned|tray SETS_FOLDER [--checks N] [--splits N] [--young]

alone    Each cell against its own reference.
learned  The same after 8 checks of other cells of the set.
tray     12 checks of other cells, and no reference. Errors are in percent of the nominal capacity.

The priors are always fitted to the other sets only. The cells of a set are split at random into
halves, and each half is tested with checks from the other. With --young, no check is among the most
worn third of the set. "contact" is the first sixth with a dirty contact that adds 30 mV.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
from fit_priors import fit_priors
from measured_sets import SHARES, MeasuredSet, Record, load_sets

from station import Result, estimation
from station.estimation.excitation import find_excitation
from station.estimation.robust.ageing_priors import AgeingPriors
from station.learning import MIN_CHECKS, Check, learn, teaching

Scored = Iterator[tuple[str, Result, float]]
CONTACT_V = 0.03


def alone(data: MeasuredSet, priors: AgeingPriors) -> Scored:
    for case, share in SHARES.items():
        for record in data.tests:
            pair = data.references[record.serial].trace, data.test(record, share)
            yield case, estimation.estimate(*pair, cell=data.cell, priors=priors), data.soh(record)


def halves(data: MeasuredSet, splits: int) -> Iterator[tuple[list[Record], list[Record]]]:
    """Checks in a random order, and tests of the other cells. A lone cell's ages are split."""
    rng, serials = np.random.default_rng(1), list(data.references)
    for _ in range(splits):
        side = dict(zip(rng.permutation(serials), np.arange(len(serials)) % 2, strict=True))
        sides = [side[r.serial] if len(side) > 1 else n % 2 for n, r in enumerate(data.tests)]
        parts = [[r for r, s in zip(data.tests, sides, strict=True) if s == k] for k in (0, 1)]
        for checks, tests in (parts, parts[::-1]):
            yield [checks[n] for n in rng.permutation(len(checks))], tests


def learned(
    data: MeasuredSet, priors: AgeingPriors, count: int, splits: int, own: bool, young: bool
) -> Scored:
    cell = data.cell
    least = np.quantile([data.soh(record) for record in data.tests], young / 3)

    @cache
    def logs(record: Record, share: float, contact_v: float) -> tuple:
        """A test, its reference and their result, which no split changes."""
        test, new = data.test(record, share, contact_v), data.references[record.serial].trace
        if not own:
            return find_excitation(test, cell), None, None
        physics = estimation.estimate(new, test, cell=cell, priors=priors)
        return find_excitation(test, cell), find_excitation(new, cell), physics

    for checked, tests in halves(data, splits):
        chosen = [record for record in checked if data.soh(record) >= least][:count]
        for case in ("sixth", "third"):
            share, checks = SHARES[case], []
            for record in chosen:
                new = data.references[record.serial]
                reference = (new.trace, new.capacity_ah) if own else ()
                checks.append(
                    Check(record.serial, data.test(record, share), record.capacity_ah, *reference)
                )
            known = [logs(record, share, 0.0)[2] for record in chosen]
            with mock.patch.multiple(
                teaching,
                estimate_robust=mock.Mock(side_effect=known),
                shipped_priors=lambda: priors,
            ):
                lesson = learn(checks, cell).learned
            for record in tests:
                truth = (
                    data.soh(record) if own else 100 * record.capacity_ah / cell.nominal_capacity_ah
                )
                yield case, lesson.applied(cell, *logs(record, share, 0.0)), truth
                if case == "sixth":
                    yield "contact", lesson.applied(cell, *logs(record, share, CONTACT_V)), truth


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
    parser.add_argument("check", choices=["alone", "learned", "tray"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--checks", type=int)
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--young", action="store_true")
    options = parser.parse_args()
    sets, own = load_sets(options.folder), options.check == "learned"

    def priors(data: MeasuredSet) -> AgeingPriors:
        return fit_priors([other for other in sets if other is not data])

    if options.check == "alone":
        report(sets, lambda data: alone(data, priors(data)))
    else:
        how = options.checks or (8 if own else 12), options.splits, own, options.young
        enough = [data for data in sets if len(data.tests) >= 2 * MIN_CHECKS]
        report(enough, lambda data: learned(data, priors(data), *how))


if __name__ == "__main__":
    main()
