"""How long a tray of used cells holds its channels, and how many of its grades are wrong.

    python benchmarks/tray.py [--count 100] [--seed 1] [--protocol as-found]

The cells are simulated LG M50s of 65 to 100 % of their nominal capacity, with no references. Each
has aged in its own way, has hysteresis, and arrives with any charge. They go through the whole
station against a limit of 80 %, as on the page: they are checks until the station has learned
enough, or a dozen are done, and it learns again after each cell that was measured in full.
Times leave out the move to a storage charge.
"""

import argparse
import tempfile
from collections import Counter

import numpy as np

from station import Station
from station.bench import simulated_bench, simulated_truth
from station.errors import InputError
from station.learning import MIN_CHECKS
from station.web.tray import ADVISED_CHECKS

LIMIT, NEAR, NOMINAL_AH = 80.0, 1.5, 5.0
LIMITS = {"soh_percent": {"min": LIMIT}}
MOST = {"lli": 0.36, "lam_n": 0.35, "lam_p": 0.25}
SIDE_EFFECTS = {"resistance_ohm": 0.012, "kinetics": 0.4, "diffusivity": 0.2, "film_nm": 60}


def used_cell(rng, serial):
    """An age whose SOH is evenly spread from 65 to 100 %, and that SOH. Any loss may lead."""
    wanted = rng.uniform(65, 100)
    while True:
        wear = rng.random()
        age = {name: most * wear * rng.random() for name, most in (MOST | SIDE_EFFECTS).items()}
        age["lli"] = max(age["lli"], 0.4 * (age["lam_n"] + age["lam_p"]))  # dead material's lithium
        age["hysteresis_v"] = 0.05
        text = ",".join(f"{name}={value:.4f}" for name, value in age.items())
        try:
            soh = 100 * simulated_truth(serial, text)["capacity_ah"] / NOMINAL_AH
        except (ValueError, InputError):  # no cell can have aged so
            continue
        if abs(soh - wanted) < 1 and 65 <= soh <= 100:
            return text, soh


def grade_tray(station, rng, count, protocol):
    """Yields each cell's run, its minutes on the channel and its true SOH."""
    checks, enough = 0, False
    for number in range(count):
        age, soh = used_cell(rng, serial := f"T-{number + 1:03}")
        options = {"limits": LIMITS, "sim_age": age, "sim_soc": rng.random()}
        if not enough and checks < ADVISED_CHECKS:
            run = station.capacity(serial, check=True, protocol=protocol, **options)
        else:
            run = station.test(serial, **options)
        if run.measured_capacity_ah and (checks := checks + 1) >= MIN_CHECKS:
            enough = station.learn(references=False).enough
        yield run, station.archive.run(run.run_id).excitation_end_s / 60, soh


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--protocol", default="as-found")
    options, minutes, wrong = parser.parse_args(), {True: [], False: []}, Counter()
    rng = np.random.default_rng(options.seed)
    with tempfile.TemporaryDirectory() as folder, Station(simulated_bench(), folder) as station:
        for run, took, soh in grade_tray(station, rng, options.count, options.protocol):
            measured, verdict = run.measured_capacity_ah is not None, run.grade.verdict
            minutes[measured].append(took)
            wrong[abs(soh - LIMIT) > NEAR] += verdict != ("pass" if soh >= LIMIT else "fail")
            shown = run.measured_soh_percent if measured else run.result.soh_percent.value
            how = "measured" if measured else "estimated"
            print(
                f"{run.serial} of {soh:5.1f} %: {how:9} as {shown:5.1f}, {verdict}, {took:.0f} min",
                flush=True,
            )
    every = minutes[True] + minutes[False]
    print(
        f"{np.mean(every):.0f} min a cell (median {np.median(every):.0f}), where a measurement "
        f"took {np.mean(minutes[True]):.0f}. {len(minutes[True])} of {len(every)} were measured. "
        f"Wrong grades: {wrong[True]} beyond {NEAR} points from the limit, {wrong[False]} within."
    )


if __name__ == "__main__":
    main()
