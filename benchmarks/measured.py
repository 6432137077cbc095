"""The estimator on measured cells that aged, each against its own reference.

    python benchmarks/measured.py SETS_FOLDER

The priors are always fitted to the other sets only.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from fit_priors import fit_priors
from measured_sets import SHARES, MeasuredSet, load_sets

from station import Result, estimation
from station.estimation.robust.ageing_priors import AgeingPriors

Scored = Iterator[tuple[str, Result, float]]


def alone(data: MeasuredSet, priors: AgeingPriors) -> Scored:
    for case, share in SHARES.items():
        for record in data.tests:
            pair = data.references[record.serial].trace, data.test(record, share)
            yield case, estimation.estimate(*pair, cell=data.cell, priors=priors), data.soh(record)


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


if __name__ == "__main__":
    main()
