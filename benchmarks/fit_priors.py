"""Fit the ageing priors to measured cells.

    python benchmarks/fit_priors.py SETS_FOLDER [--write]

The lost material is that which the estimator finds in each whole record, under priors so wide that
they decide little. The rise of voltage is read after a sixth and a third of each charge. Each is
regressed on the measured loss of capacity, with each set weighing the same. --write replaces the
shipped file. `measured.py` gives the accuracy with each set left out of this fit.
"""

import argparse
from functools import cache
from pathlib import Path

import numpy as np
from measured_sets import SHARES, MeasuredSet, load_sets

from station.estimation import estimate
from station.estimation.robust.ageing_priors import SHIPPED, AgeingPriors
from station.estimation.robust.estimator import TEST_BINS, reference_of
from station.estimation.robust.rise import relative_rise
from station.estimation.robust.stretch import Stretch
from station.model.catalogue import readable_yaml

WIDE = AgeingPriors(
    name="wide",
    negative=0.7,
    negative_spread=0.8,
    positive=0.7,
    positive_spread=0.8,
    rise=1,
    rise_spread=9,
)
TESTS = 10  # of each set, spread over its cells and ages


@cache
def pairs(data: MeasuredSet) -> dict[str, np.ndarray]:
    """For each figure, rows of a cell's lost capacity and what came with it."""
    found = {"negative": [], "positive": [], "rise": []}
    for record in data.tests[:: -(-len(data.tests) // TESTS)]:
        new, left = data.references[record.serial].trace, data.soh(record) / 100
        result = estimate(new, data.test(record, np.inf), cell=data.cell, priors=WIDE)
        for name, lost in (("negative", result.lam_n_percent), ("positive", result.lam_p_percent)):
            found[name].append([-np.log(left), -np.log1p(-lost.value / 100)])
        reference = reference_of(data.cell, new)
        for share in (SHARES["sixth"], SHARES["third"]):
            test = Stretch(reference.model.cell, data.test(record, share), TEST_BINS)
            emptiest_ah = (one.rows.charge_ah.min() for one in (test, reference.stretch))
            if (rise := relative_rise(reference, test, *emptiest_ah)) is not None:
                found["rise"].append([1 - left, rise])
    return {name: np.array(rows) for name, rows in found.items()}


def fit_priors(sets: list[MeasuredSet]) -> AgeingPriors:
    """From the graded sets: those whose capacities and logs can be trusted."""
    figures = {}
    for name in ("negative", "positive", "rise"):
        rows = [pairs(data)[name] for data in sets if data.graded]
        lost, came = np.concatenate([each / np.linalg.norm(each[:, 0]) for each in rows]).T
        usual = lost @ came / (lost @ lost)
        spread = np.linalg.norm(came - usual * lost) / np.linalg.norm(lost)
        figures |= {name: round(float(usual), 3), f"{name}_spread": round(float(spread), 3)}
    return AgeingPriors(name="measured", **figures)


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
