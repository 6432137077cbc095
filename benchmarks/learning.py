"""Learning from capacity checks: on measured cells, on other ways of ageing, and its speed.

    python benchmarks/learning.py measured SETS_FOLDER [--splits 2]
    python benchmarks/learning.py paths [--seed 7] [--count 8]
    python benchmarks/learning.py speed

`measured` halves each set's cells at random, and tests every second record of each half with
checks from the other. A rule of one line stands beside it.
`paths` teaches on mismatched LG M50 cells of cohort.py that lose lithium and their negative, and
tests other cells on that path and on others. "wrong" counts results that are reliable and miss
the truth, and "told" those with a warning that the test is unlike the checks. `speed` times the
commands that calibrate and that learn from 100 checks, against one estimate, on Linux.
"""

import argparse
import subprocess
import sys
import tempfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from cohort import CHEN, Bench, Cell, bench_test, new_cell
from measured_sets import MeasuredSet, Record, load_sets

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
UNLIKE = ("unlike_checks", "checks_unused")
# How many checks, whether with references, the share charged from empty, or else a window's way.
CASES = {
    "sixth, references": (8, True, 1 / 6, 0),
    "third, references": (8, True, 1 / 3, 0),
    "sixth": (12, False, 1 / 6, 0),
    "third": (12, False, 1 / 3, 0),
    "charge window": (12, False, None, 1),
    "discharge window": (12, False, None, -1),
}
FIGURES = "RMS {:4.1f}  one line {:4.1f}  +-{:4.1f}  reliable {:3.0f}%  wrong {:3.0f}%"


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
        told = any(each.code in UNLIKE for each in result.findings)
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


def windows(data: MeasuredSet, record: Record, way: int, rng: np.random.Generator) -> Trace | None:
    """A sixth of the nominal capacity from the middle of a steady charge (1) or discharge (-1)."""
    trace = record.trace
    held = (trace.charge_ah - np.interp(0, trace.time_s, trace.charge_ah)) / data.sheet[
        "capacity_ah"
    ]
    low, flow = rng.uniform(0.15, 0.4), way * trace.current_a
    steady = (way * trace.time_s > 0) & (flow > max(0.9 * np.quantile(flow, 0.9), 0))
    rows = steady & (low < held) & (held < low + 1 / 6)
    if rows.sum() < 4 or np.ptp(held[rows]) < 0.14:
        return None
    time_s = np.arange(*trace.time_s[rows][[0, -1]], 10)
    columns = (
        np.interp(time_s, trace.time_s[rows], each[rows])
        for each in (trace.current_a, trace.voltage_v)
    )
    return Trace(time_s - time_s[0], *columns)


def by_one_line(checks: list[Check], test: Trace, way: int) -> float:
    """The simplest rule: a straight line of capacity against one figure of the test, in Ah.

    From empty that is the last voltage. For a window it is the charge between its two voltages.
    """

    def figure(trace: Trace) -> float:
        if not way:
            return trace.voltage_v[-1]
        rows = way * trace.current_a > 0.9 * abs(np.median(test.current_a))
        volts = np.maximum.accumulate(way * trace.voltage_v[rows])
        return np.ptp(np.interp(way * test.voltage_v[[0, -1]], volts, trace.charge_ah[rows]))

    line = np.polyfit([figure(c.test) for c in checks], [c.capacity_ah for c in checks], 1)
    return np.polyval(line, figure(test))


def measured(folder: Path, splits: int) -> None:
    graded = defaultdict(list)
    for data in load_sets(folder):
        if not data.graded:
            continue
        rng, scores, serials = np.random.default_rng(1), defaultdict(list), list(data.references)
        for half in (h for _ in range(splits) for h in np.array_split(rng.permutation(serials), 2)):
            pool = [record for record in data.tests if record.serial in half]
            pool = [pool[n] for n in rng.permutation(len(pool))]
            for case, (count, own, share, way) in CASES.items():
                given = []
                for r in pool[:count]:
                    new = data.references[r.serial]
                    reference = (new.trace, new.capacity_ah) if own else ()
                    log = r.trace if way else data.test(r, share)
                    given.append(Check(r.serial, log, r.capacity_ah, *reference))
                tests = [
                    (r, windows(data, r, way, rng) if way else data.test(r, share))
                    for r in data.tests
                    if r.serial not in half
                ]
                tests = [(record, test) for record, test in tests if test][::2]
                learned = learn(given, data.cell).learned if tests else None
                for record, test in tests:
                    new = data.references[record.serial]
                    whole_ah = new.capacity_ah if own else data.sheet["capacity_ah"]
                    found = estimation.estimate(
                        new.trace if own else [], test, cell=data.cell, learned=learned
                    )
                    soh, truth = found.soh_percent, 100 * record.capacity_ah / whole_ah
                    rule = 100 * by_one_line(given, test, way) / whole_ah
                    wrong = found.reliable and not soh.low <= truth <= soh.high
                    reach = (soh.high - soh.low) / 2
                    scores[case].append(
                        [soh.value - truth, rule - truth, reach, found.reliable, wrong]
                    )
        for case, rows in scores.items():
            rows = np.array(rows)
            errors = np.sqrt(np.mean(rows[:, :2] ** 2, axis=0))
            graded[case].append([*errors, np.median(rows[:, 2]), *100 * rows[:, 3:].mean(axis=0)])
            print(f"{data.name:<16}{case:<20}{FIGURES.format(*graded[case][-1])}", flush=True)
    for case, rows in graded.items():
        print(f"{'mean':<16}{case:<20}{FIGURES.format(*np.mean(rows, axis=0))}")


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
    parser.add_argument("what", choices=["measured", "paths", "speed"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--splits", type=int, default=2)
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--count", type=int, default=8)
    options = parser.parse_args()
    if options.what == "measured":
        measured(options.folder, options.splits)
    elif options.what == "paths":
        paths(options.seed, options.count)
    else:
        with tempfile.TemporaryDirectory() as folder:
            speed(Path(folder))


if __name__ == "__main__":
    main()
