"""The estimators' errors on simulated cells of known health, and on one that did not age.

    python benchmarks/accuracy.py simulated [--seed 7] [--count 30]
    python benchmarks/accuracy.py measured DATA_FOLDER

measured.py is for measured cells that aged. The folder here holds the LG M50T data that
docs/accuracy.md credits, as CSV with the columns time_s, current_a, voltage_v and temperature_c,
and time zero at the start of the charge.
"""

import argparse
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from protocols import load_protocol
from station import Trace, estimate

LOSSES = ("lli_percent", "lam_n_percent", "lam_p_percent")
RUNS = {
    "default": ("robust", "reference", "direct"),
    "extended": ("robust",),
    "cc": ("robust",),
}


def summary(results, truths, name="soh_percent"):
    """RMS and worst error, median half-width, and how many intervals hold the truth."""
    value, low, high = np.array(
        [[q.value, q.low, q.high] for q in (getattr(r, name) for r in results)]
    ).T
    error, covered = value - truths, (low <= truths) & (truths <= high)
    return (
        f"RMS {np.sqrt(np.mean(error**2)):4.1f} worst {np.abs(error).max():4.1f} "
        f"+-{np.median(high - low) / 2:4.1f} covered {covered.sum():2}/{len(results)}"
    )


def report(label, results, truths):
    reliable = sum(result.reliable for result in results)
    print(f"{label:<42}{summary(results, np.array(truths))} reliable {reliable}", flush=True)


def simulated(seed, count):
    from cohort import cohort  # it imports PyBaMM

    for matched in (True, False):
        for protocol, methods in RUNS.items():
            cases = list(cohort(load_protocol(protocol).excitation(5.0), count, matched, seed))
            truths = {name: np.array([case[2][name] for case in cases]) for name in cases[0][2]}
            for method in methods:
                results = [estimate(new, aged, method=method) for new, aged, _ in cases]
                label = f"{'matched' if matched else 'mismatched'}, {protocol}, {method}"
                report(label, results, truths["soh_percent"])
                for name in LOSSES if method == "robust" else ():
                    print(f"{name:>40}  {summary(results, truths[name], name)}")
            if protocol == "default":
                blind = [[replace(one, temperature_c=None) for one in case[:2]] for case in cases]
                results = [estimate(*pair) for pair in blind]
                report("  robust, with no thermometer", results, truths["soh_percent"])
        print("range of the true SOH:", np.quantile(truths["soh_percent"], [0, 1]).round())


def charge(path, until_s):
    trace = Trace(*np.loadtxt(path, delimiter=",", skiprows=1).T)
    return trace.rows(trace.time_s <= until_s)


def unaged(folder):
    paths = [folder / f"testcell0001_charge{number}.csv" for number in range(2, 8)]
    pairs = list(combinations([charge(path, until_s=600) for path in paths], 2))
    for method in ("robust", "reference"):
        results = [estimate(*pair, method=method) for pair in pairs]
        report(f"M50T, not aged, {method}", results, [100] * len(pairs))


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("cells", choices=["simulated", "measured"])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--count", type=int, default=30)
    options = parser.parse_args()
    if options.cells == "simulated":
        simulated(options.seed, options.count)
    elif options.folder and options.folder.is_dir():
        unaged(options.folder / "lgm50t_1c_repeats_neware")
    else:
        parser.error("give the folder of the measured data")


if __name__ == "__main__":
    main()
