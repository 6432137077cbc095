"""Learning on simulated cells that aged one way, tested on cells that aged in others.

    python benchmarks/learning.py paths [--seed 7] [--count 8]
    python benchmarks/learning.py speed

`paths` teaches on mismatched LG M50 cells of cohort.py that lose lithium and their negative, and
tests other cells on that path and on others. "wrong" counts results that are reliable and miss
the truth, and "told" those with a warning that the test is unlike the checks. `speed` times the
commands that calibrate and that learn from 100 checks, against one estimate, on Linux.
"""

import argparse
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from cohort import CHEN, Bench, Cell, bench_test, new_cell

from protocols import load_protocol
from station import Trace, estimation
from station.files import write_bdf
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
# Run from a small process, since a child's peak memory starts at its parent's.
PEAK = """
import resource, subprocess, sys
status = subprocess.run([sys.executable, "-m", "station", *sys.argv[1:]]).returncode
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1e3)
sys.exit(status not in (0, 3))
"""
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


def timed(*arguments: object) -> tuple[float, float]:
    """The CPU seconds and the peak megabytes of a command, start-up included."""
    command = [sys.executable, "-c", PEAK, *map(str, arguments)]
    last = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()[-2:]
    return float(last[0]), float(last[1])


def speed(folder: Path) -> None:
    rng = np.random.default_rng(0)
    cases, bench = pairs(TAUGHT, 10, rng), Bench(new_cell(rng, matched=False), 0.0, rng)
    bench.drive(0, 60)
    bench.drive(2.5, 9000, high=CHEN.max_voltage_v)
    write_bdf(bench.trace(), folder / "charge.csv")
    rows = ["serial,test,capacity_ah,reference,reference_capacity_ah"]
    for n, (new, test, new_ah, aged_ah) in enumerate(cases * 10):
        noisy = replace(test, voltage_v=test.voltage_v + rng.normal(0, 2e-4, len(test)))
        write_bdf(new, folder / f"new{n}.csv")
        write_bdf(noisy, folder / f"test{n}.csv")
        rows.append(f"C{n},test{n}.csv,{aged_ah},new{n}.csv,{new_ah}")
    (folder / "checks.csv").write_text("\n".join(rows), encoding="utf-8")
    sheet = "--name", "M50", "--capacity", 5, "--min-voltage", 2.5, "--max-voltage", 4.2
    found = {
        "one estimate": timed("estimate", "--reference", folder / "new0.csv", folder / "test0.csv"),
        "calibrating": timed(
            "calibrate", folder / "charge.csv", *sheet, "--out", folder / "c.yaml"
        ),
        "100 checks": timed("learn", folder / "checks.csv", "--out", folder / "learned.yaml"),
    }
    for name, (seconds, peak_mb) in found.items():
        ratio = seconds / found["one estimate"][0]
        print(f"{name:<14}{seconds:6.1f} s {ratio:6.1f} times one estimate {peak_mb:6.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("what", choices=["paths", "speed"])
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--count", type=int, default=8)
    options = parser.parse_args()
    if options.what == "paths":
        paths(options.seed, options.count)
    else:
        with tempfile.TemporaryDirectory() as folder:
            speed(Path(folder))


if __name__ == "__main__":
    main()
