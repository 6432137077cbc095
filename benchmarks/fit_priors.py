"""Fit the ageing priors to measured cells.

    python benchmarks/fit_priors.py SETS_FOLDER [--write]

The priors are those under which the curve fit gives the measured SOH the highest probability, from
a sixth, a third and all of each charge, with each set weighing the same. A few sets are a few ways
of ageing, so each figure is also held towards a round starting value. --write replaces the shipped
file. `measured.py alone` gives the accuracy with each set left out of this fit.
"""

import argparse
from functools import cache
from pathlib import Path

import numpy as np
from measured_sets import SHARES, MeasuredSet, load_sets
from scipy.optimize import least_squares

from station.estimation import why_ungradable
from station.estimation.excitation import find_excitation
from station.estimation.robust.ageing_priors import SHIPPED, AgeingPriors
from station.estimation.robust.curve import ReferenceCurve, Rows
from station.estimation.robust.curve_fit import fit_curve
from station.model.catalogue import readable_yaml

# Each usual amount, with how far it may be from that. Then the sizes, which may be off by 40 %.
USUAL = {"negative": (1, 0.4), "positive": (0.5, 0.3), "drop_v": (0.2, 0.1), "start": (0, 0.05)}
SIZES = {
    "negative_spread": 0.5,
    "positive_spread": 0.3,
    "drop_spread_v": 0.15,
    "start_spread": 0.05,
    "bend_v": 0.1,
    "warp": 0.1,
}
SIZE_SPREAD = 0.4
TESTS = 12  # of each set, spread over its cells and ages
WORTH = 3.0  # how many independent observations a set is
# Cells of a make that no set holds will fit less well, so intervals are fitted as if this much
# narrower than they are given.
MARGIN = 1.3


def priors_at(point: np.ndarray) -> AgeingPriors:
    """The priors this many standard deviations from the starting values."""
    usual = {
        name: mean + z * sd for (name, (mean, sd)), z in zip(USUAL.items(), point[:4], strict=True)
    }
    sizes = dict(zip(SIZES, [*SIZES.values()] * np.exp(SIZE_SPREAD * point[4:]), strict=True))
    return AgeingPriors(name="measured", **{k: round(v, 4) for k, v in (usual | sizes).items()})


@cache
def cases(data: MeasuredSet) -> list[tuple[ReferenceCurve, Rows, float]]:
    """Each test's reference curve, its rows, and the log of its lost capacity."""
    cell, tests = data.cell, data.tests[:: -(-len(data.tests) // TESTS)]
    curves = {
        serial: ReferenceCurve(cell, find_excitation(record.trace, cell))
        for serial, record in data.references.items()
    }
    return [
        (
            curves[record.serial],
            Rows.of(find_excitation(data.test(record, share), cell), cell),
            -np.log(data.soh(record) / 100),
        )
        for record in tests
        for share in SHARES.values()
    ]


def surprises(data: MeasuredSet, priors: AgeingPriors) -> np.ndarray:
    """Terms whose squares sum to twice the set's negative log probability, plus a constant."""
    fits = [(fit_curve(curve, rows, priors), truth) for curve, rows, truth in cases(data)]
    error, deviation = np.array([[f.changes[0] - t, f.covariance[0, 0] ** 0.5] for f, t in fits]).T
    student = np.sign(error) * np.sqrt(5 * np.log1p((MARGIN * error / deviation) ** 2 / 4))
    return np.append(student, np.sqrt(2 * np.log(deviation / 1e-4))) * np.sqrt(WORTH / len(fits))


def fit_priors(sets: list[MeasuredSet]) -> AgeingPriors:
    """From the sets whose lost lithium a short test can see."""
    sets = [data for data in sets if not why_ungradable(data.cell)]

    def terms(point: np.ndarray) -> np.ndarray:
        return np.concatenate([point, *(surprises(data, priors_at(point)) for data in sets)])

    def slopes(point: np.ndarray) -> np.ndarray:
        here = terms(point)
        return np.column_stack([(terms(point + 0.2 * e) - here) / 0.2 for e in np.eye(len(point))])

    return priors_at(least_squares(terms, np.zeros(len(USUAL | SIZES)), slopes, max_nfev=5).x)


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    text = readable_yaml(fit_priors(load_sets(options.folder)).model_dump())
    print(text)
    if options.write:
        SHIPPED.write_text(f"# Written by benchmarks/fit_priors.py.\n{text}", encoding="utf-8")


if __name__ == "__main__":
    main()
