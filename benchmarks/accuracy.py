"""The estimators' errors on simulated cells of known health, and on measured cells.

    python benchmarks/accuracy.py simulated [--seed 7] [--count 60]
    python benchmarks/accuracy.py measured DATA_FOLDER

The folder holds the public data sets that docs/accuracy.md credits, as CSV with the columns time_s,
current_a, voltage_v and temperature_c, and time zero at the start of the charge.
"""

import argparse
import csv
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from protocols import load_protocol
from station import Trace, estimate
from station.calibration import Datasheet, calibrate, half_cell_table
from station.files import read_half_cell
from station.model import load_cell_type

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


def charge(path, until_s=np.inf, until_ah=np.inf):
    trace = Trace(*np.loadtxt(path, delimiter=",", skiprows=1).T)
    return trace.rows(
        (trace.time_s <= until_s) & (np.maximum.accumulate(trace.charge_ah) <= until_ah)
    )


def unaged(folder):
    paths = [folder / f"testcell0001_charge{number}.csv" for number in range(2, 8)]
    pairs = list(combinations([charge(path, until_s=600) for path in paths], 2))
    for method in ("robust", "reference"):
        results = [estimate(*pair, method=method) for pair in pairs]
        report(f"M50T, not aged, {method}", results, [100] * len(pairs))


def aged(folder):
    with (folder / "index.csv").open(encoding="utf-8") as index:
        rows = list(csv.DictReader(index))
    paths = [folder / row["file"] for row in rows]
    new_ah, *later_ah = (float(row["capacity_ah"]) for row in rows)
    files = {"negative": "Anode_Lithiation", "positive": "Cathode_Delithiation"}
    curves = [
        half_cell_table(*read_half_cell(folder / f"half_cells/P45B_{name}_0C03.csv"), side, name)
        for side, name in files.items()
    ]
    cell = calibrate(charge(paths[0]), *curves, [], load_cell_type(), Datasheet("P45B")).cell
    for share in ("1/6", "1/3", "1/2", "1/1"):
        new, *later = (charge(path, until_ah=4.5 / int(share[-1])) for path in paths)
        results = [estimate(new, test, cell=cell) for test in later]
        report(f"P45B, aged, {share} of capacity", results, 100 * np.divide(later_ah, new_ah))


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("cells", choices=["simulated", "measured"])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--count", type=int, default=60)
    options = parser.parse_args()
    if options.cells == "simulated":
        simulated(options.seed, options.count)
    elif options.folder and options.folder.is_dir():
        unaged(options.folder / "lgm50t_1c_repeats_neware")
        aged(options.folder / "p45b_aged_tum")
    else:
        parser.error("give the folder of the measured data")


if __name__ == "__main__":
    main()
