"""What an EBC's coarse readings and a Neware's schedules cost in SOH.

    python benchmarks/cyclers.py [--cells 6] [--protocol as-found] [--variant mean_frames]

Each simulated LG M50 gets a reference when new and one short test when aged: on the in-process
simulated bench, and through each driver on its emulator, with no meter. Every cell meets another
unit, with other errors of calibration, and arrives with another charge. Neither cycler has a
thermometer, so the simulated bench is also run without its own, to tell the two costs apart. Exits
with 1 if an SOH is more than 0.5 points from the simulated bench's on the Neware, or 1.5 on the
EBC.
"""

import argparse
import math
import random
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np

from drivers import VirtualClock
from protocols import load_protocol
from sim_backend import SimulatedCycler
from sim_backend.emulators.rig import Rig, variants_of
from station import Station
from station.bench import Bench, simulated_bench
from station.bench.file import BenchFile
from station.bench.simulated import simulated_truth

ALLOWED = {"simulated": 0.0, "no thermometer": math.inf, "neware": 0.5, "ebc-a20": 1.5}


@contextmanager
def bench_of(model, number, variants):
    if model == "simulated":
        yield simulated_bench()
        return
    if model == "no thermometer":
        measure = SimulatedCycler.measure

        def blind(cycler):
            return replace(measure(cycler), temperature_c=None)

        with mock.patch.object(SimulatedCycler, "measure", blind):
            yield simulated_bench()
        return
    clock, variants = VirtualClock(), set(variants) & set(variants_of(model))
    with Rig(model, clock=clock, number=number, seed=number, variants=variants) as rig:
        bench = Bench(BenchFile(**rig.bench_channel()))
        bench.new_clock = lambda: clock
        yield bench


def tested(bench, serial, protocol, age, soc):
    """The first result of a test."""
    with tempfile.TemporaryDirectory() as folder, Station(bench, folder) as station:
        station.reference(serial, protocol=protocol, accept=True, sim_soc=0.3)
        soonest = {"max_time": 1} if load_protocol(protocol).has_checkpoints else {}
        return station.test(serial, sim_age=age, sim_soc=soc, **soonest).result.soh_percent


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=6)
    parser.add_argument("--protocol", default="as-found")
    parser.add_argument("--variant", action="append", default=[])
    options, rng = parser.parse_args(), random.Random(1)
    found = {model: [] for model in ALLOWED}
    for number in range(1, options.cells + 1):
        lli, serial, soc = rng.uniform(0.02, 0.2), f"B{number}", rng.uniform(0.05, 0.95)
        lam_n, lam_p = rng.uniform(0, lli), rng.uniform(0, lli)
        age = f"lli={lli:.3f},lam_n={lam_n:.3f},lam_p={lam_p:.3f},resistance_ohm={lli / 20:.4f}"
        truth = simulated_truth(serial, age)["soh_percent"]
        line = f"{truth:5.1f} % true, arriving at {soc:.2f}:"
        for model, rows in found.items():
            with bench_of(model, number, options.variant) as bench:
                soh = tested(bench, serial, options.protocol, age, soc)
            rows.append((soh.value, soh.high - soh.low, soh.low <= truth <= soh.high))
            line += f"  {model} {soh.value:.2f} ({soh.low:.1f} to {soh.high:.1f})"
        print(line, flush=True)
    base, is_met = np.array(found["simulated"]), True
    for model, rows in found.items():
        values, widths, covered = np.array(rows).T
        apart = values - base[:, 0]
        print(
            f"{model:15} {np.sqrt(np.mean(apart**2)):.2f} points RMS from the simulated bench, "
            f"{np.abs(apart).max():.2f} at most; intervals {np.mean(widths / base[:, 1]):.2f} "
            f"times as wide, and {covered.sum():.0f} of {len(rows)} hold the truth"
        )
        is_met &= bool(np.abs(apart).max() <= ALLOWED[model])
    return int(not is_met)


if __name__ == "__main__":
    sys.exit(main())
