"""How soon and how well `adaptive` grades cells against a limit of 80 % SOH.

    python benchmarks/adaptive.py simulated [--seed 7] [--count 90] [--even]
    python benchmarks/adaptive.py measured SETS_FOLDER

Each whole record is replayed through the station's own checkpoints and stopping rule. Simulated
cells are the mismatched ones of cohort.py, and arrive 30 % charged. Few of them are below the
limit; with --even, every SOH from 70 to 100 % is as likely as any other. A test that is still open
when the cell is full measures its capacity, which is taken to give the truth, and to last as long
as the discharge at its rate and an hour more. The measured sets have no steps of current, and their
priors were fitted to the other sets.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np

from protocols import load_protocol
from station import Result, Trace, estimation, grade
from station.jobs.adaptive import is_enough
from station.model import load_cell_type
from station.results.grading import load_limits

LIMIT, NEAR = 80.0, 1.5
LIMITS = load_limits({"soh_percent": {"min": LIMIT}})
PROTOCOL = load_protocol("adaptive")
FIRST = sum(a * s for a, s in PROTOCOL.excitation(1.0)) / 3600  # of the nominal capacity
SHARES = np.arange(FIRST, 1.2, PROTOCOL.cycle.checkpoint_every)


def replay(
    test: Trace, nominal_ah: float, estimate: Callable[[Trace], Result], truth: float
) -> dict:
    """One test's figures, from its checkpoints up to the one that ends it."""
    began = test.time_s > (test.excitation_start_s or 0)
    passed = np.cumsum(test.step_s * test.current_a * began) / 3600 / nominal_ah
    rows = [int(np.searchsorted(passed, share)) for share in SHARES if share < passed[-1]]
    first = None
    for row in [*rows, len(test) - 1]:
        result = estimate(test.rows(slice(row + 1)))
        first = first or {"first_s": test.time_s[row], "first": result.soh_percent.value - truth}
        if enough := is_enough(result, LIMITS, None):
            break
    soh, passes = result.soh_percent, grade(result, LIMITS).verdict == "pass"
    measuring_s = 3600 * (passed[-1] / PROTOCOL.cycle.discharge.amperes(1.0) + 1)
    return first | {
        "time_s": test.time_s[row] + (0 if enough else measuring_s),
        "charge": passed[row],
        "measured": not enough,
        "wrong": enough and passes != (truth >= LIMIT),
        "far": abs(truth - LIMIT) > NEAR,
        "covered": soh.low <= truth <= soh.high,
        "truth": truth,
    }


def show(name: str, tests: list[dict], timed: bool) -> None:
    each = {key: np.array([test[key] for test in tests]) for key in tests[0]}
    print(
        f"{name}: {len(tests)} tests, from {each['truth'].min():.0f} to {each['truth'].max():.0f} %"
    )
    print(f"  first SOH: error {np.sqrt(np.mean(each['first'] ** 2)):.1f} points RMS")
    if timed:
        first, mean = each["first_s"].mean() / 60, each["time_s"].mean() / 60
        median = np.median(each["time_s"]) / 60
        print(
            f"  first SOH after {first:.0f} min; grade after {mean:.0f} min (median {median:.0f})"
        )
    print(f"  mean charge {each['charge'].mean():.0%}; fully measured {each['measured'].sum()}")
    far = (each["wrong"] & each["far"]).sum()
    print(
        f"  wrong grades {each['wrong'].sum()}; beyond {NEAR} points {far} of {each['far'].sum()}"
    )
    print(f"  final intervals that hold the truth {each['covered'].mean():.0%}", flush=True)


def simulated(cases) -> None:
    cell, tests = load_cell_type(), []
    for new, aged, truth in cases:
        if truth["soh_percent"] >= 70:

            def estimate(test: Trace, new: Trace = new) -> Result:
                return estimation.estimate(new, test, cell=cell, same_protocol=True)

            tests.append(replay(aged, cell.nominal_capacity_ah, estimate, truth["soh_percent"]))
    show("simulated", tests, timed=True)


def measured(folder: Path) -> None:
    from fit_priors import fit_priors
    from measured_sets import load_sets

    sets = load_sets(folder)
    for data in sets:
        priors, tests = fit_priors([other for other in sets if other is not data]), []
        for record in data.tests:

            def estimate(test: Trace, record=record, data=data, priors=priors) -> Result:
                new = data.references[record.serial].trace
                return estimation.estimate(new, test, cell=data.cell, priors=priors)

            whole = data.test(record, np.inf)
            tests.append(replay(whole, data.cell.nominal_capacity_ah, estimate, data.soh(record)))
        show(data.name, tests, timed=False)


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("cells", choices=["simulated", "measured"])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--count", type=int, default=90)
    parser.add_argument("--even", action="store_true")
    options = parser.parse_args()
    if options.cells == "simulated":
        import cohort  # it imports PyBaMM

        aged = cohort.evenly_aged_cell if options.even else cohort.aged_cell
        draw = options.count, False, options.seed, cohort.adaptive_test, aged
        simulated(cohort.cohort(PROTOCOL.excitation(5.0), *draw))
    elif options.folder and options.folder.is_dir():
        measured(options.folder)
    else:
        parser.error("give the folder of the measured sets")


if __name__ == "__main__":
    main()
