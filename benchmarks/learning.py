"""Learning on simulated cells that aged one way, tested on cells that aged in others.

    python benchmarks/learning.py paths [--seed 7] [--count 8]
    python benchmarks/learning.py speed

`paths` teaches on mismatched LG M50 cells of cohort.py that lose lithium and their negative, and
tests other cells on that path and on others. "wrong" counts results that are reliable and miss
the truth, and "told" those with a warning that the test is unlike the checks. `speed` times
calibrating, and learning from 100 checks, against one estimate in the same run.
"""

import argparse
import resource
import time
from dataclasses import replace

import numpy as np
from cohort import CHEN, Bench, Cell, bench_test, new_cell

from protocols import load_protocol
from station import Trace, estimation
from station.calibration import Datasheet, calibrate_charge
from station.learning import Check, learn
from station.model import load_cell_type

CELL = load_cell_type()
STEPS = load_protocol("default").excitation(5.0)
# At full age: lost lithium, negative and positive, and added ohms.
TAUGHT = (0.17, 0.15, 0.05, 0.005)
PATHS = {
    "as taught": TAUGHT,
    "lithium alone": (0.16, 0.0, 0.0, 0.0),
    "mostly positive": (0.17, 0.08, 0.2, 0.003),
    "resistance grows": (0.1, 0.08, 0.03, 0.02),
}
UNLIKE = ("checked cells", "the checks")


def along(new: Cell, path: tuple[float, ...], age: float, rng: np.random.Generator) -> Cell:
    """The cell at this age, with each of the path's figures a tenth or so off."""
    lithium, negative, positive, ohm = age * np.multiply(path, rng.normal(1, 0.1, 4))
    values = dict(new.values)
    for name, lost in (("lithium", lithium), ("active n", negative), ("active p", positive)):
        values[name] *= 1 - lost
    values["silicon"] += negative
    values["ohm"] += ohm
    return replace(new, values=values)


def pairs(path, count: int, rng: np.random.Generator) -> list[tuple[Trace, Trace, float, float]]:
    """For cells of one make: a reference, a test, and the capacities at both."""
    make, found = new_cell(np.random.default_rng(0), matched=False), []
    for age in rng.permutation(np.linspace(0.15, 1, count)):
        own = new_cell(rng, matched=True).values
        spread = {key: make.values[key] * own[key] for key in ("lithium", "active n", "active p")}
        new = replace(make, values=make.values | spread | {"ohm": rng.uniform(0.002, 0.003)})
        aged = along(new, path, age, rng)
        logs = (bench_test(cell, STEPS, rng) for cell in (new, aged))
        found.append((*logs, new.capacity_ah, aged.capacity_ah))
    return found


def checks_of(cases, own: bool) -> list[Check]:
    return [
        Check(f"C{number}", test, aged_ah, *((new, new_ah) if own else ()))
        for number, (new, test, new_ah, aged_ah) in enumerate(cases)
    ]


def row(cases, learned) -> str:
    own, scored = learned is None or learned.has_references, []
    for new, test, new_ah, aged_ah in cases:
        result = estimation.estimate(new if own else [], test, cell=CELL, learned=learned)
        soh, truth = result.soh_percent, 100 * aged_ah / (new_ah if own else 5.0)
        wrong = result.reliable and not soh.low <= truth <= soh.high
        told = any(words in each for words in UNLIKE for each in result.warnings)
        scored.append(
            [soh.value - truth, (soh.high - soh.low) / 2, not result.reliable, wrong, told]
        )
    error, reach, *counts = np.transpose(scored)
    return "RMS {:4.1f} +-{:4.1f}  unreliable {:.0f}  wrong {:.0f}  told {:.0f}".format(
        np.sqrt(np.mean(error**2)), np.median(reach), *np.sum(counts, axis=1)
    )


def paths(seed: int, count: int) -> None:
    rng = np.random.default_rng(seed)
    taught = pairs(TAUGHT, 12, rng)
    lessons = {"no checks": None}
    lessons |= {f"{n} checks": learn(checks_of(taught[:n], True), CELL).learned for n in (3, 8)}
    lessons["12 checks, no reference"] = learn(checks_of(taught, False), CELL).learned
    tested = {name: pairs(path, count, rng) for name, path in PATHS.items()}
    tested["dirty contact"] = [
        (new, replace(test, voltage_v=test.voltage_v + 0.006 * test.current_a), *rest)
        for new, test, *rest in tested["as taught"]
    ]
    for name, cases in tested.items():
        for label, learned in lessons.items():
            print(f"{name:<18}{label:<25}{row(cases, learned)}", flush=True)


def speed() -> None:
    rng = np.random.default_rng(0)
    cases, bench = pairs(TAUGHT, 10, rng), Bench(new_cell(rng, matched=False), 0.0, rng)
    bench.drive(0, 60)
    bench.drive(2.5, 9000, high=CHEN.max_voltage_v)
    many = [
        (new, replace(test, voltage_v=test.voltage_v + rng.normal(0, 2e-4, len(test))), *rest)
        for new, test, *rest in cases * 10
    ]
    jobs = {
        "one estimate": lambda: estimation.estimate(*cases[0][:2], cell=CELL),
        "calibrating": lambda: calibrate_charge(bench.trace(), Datasheet("M50", 5, 2.5, 4.2)),
        "learning from 100 checks": lambda: learn(checks_of(many, True), CELL),
    }
    jobs["one estimate"]()
    seconds = []
    for name, job in jobs.items():
        started = time.process_time()
        job()
        seconds.append(time.process_time() - started)
        print(f"{name:<26}{seconds[-1]:6.1f} s {seconds[-1] / seconds[0]:6.0f} estimates")
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"peak memory, the simulator included: {peak_mb:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("what", choices=["paths", "speed"])
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--count", type=int, default=8)
    options = parser.parse_args()
    if options.what == "paths":
        paths(options.seed, options.count)
    else:
        speed()


if __name__ == "__main__":
    main()
