"""When the cell sees each edge of a 600 s excitation, in real time.

    python benchmarks/step_timing.py [--cycler keithley2460 ...] [--steps 200] [--step-s 3]

`station reference` runs in a process of its own for each cycler, with a voltage meter and a
thermometer, and the emulator notes when its current changes. The baseline, taken at the same
time, is a bare loop that only sleeps to such deadlines: the best that this computer can do.
The exit status is 1 unless 99 % of the edges are within 20 ms and the drift is under 5 ms.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from sim_backend.emulators import Rig
from station.archive import Archive

CURRENTS_A = (5.0, 0.0, 3.0, 1.0)
WITHIN_MS, SHARE, DRIFT_MS = 20, 0.99, 5


def measure(cycler, number, steps, step_s):
    """Each edge's true time, and the time that the trace gives it, both from the first edge."""
    currents_a = np.resize(CURRENTS_A, steps)
    protocol = {
        "conditioning": {"rest_s": 5},
        "steps": [{"current_a": float(a), "duration_s": step_s} for a in currents_a],
    }
    meters = {"voltage_meter": "keysight-34461a", "temperature_meter": "dmm6500"}
    with (
        tempfile.TemporaryDirectory() as folder,
        Rig(cycler, **meters, cell="circuit", soc=0, number=number) as rig,
    ):
        for name, content in (("bench", rig.bench_channel()), ("protocol", protocol)):
            Path(folder, f"{name}.yaml").write_text(json.dumps(content), encoding="utf-8")
        command = "reference TIMING --bench bench.yaml --protocol protocol.yaml --archive runs"
        arguments = [sys.executable, "-m", "station", *command.split()]
        done = subprocess.run(arguments, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stderr)
        with Archive(Path(folder, "runs")) as archive:
            trace = archive.trace(archive.history("TIMING")[0].id)
        true_s = arrivals(rig.changes(), currents_a)
    before = np.abs(np.diff(trace.current_a)) > 0.5
    stamped_s = trace.time_s[:-1][before] - trace.excitation_start_s
    return true_s - true_s[0], stamped_s[stamped_s >= 0]


def arrivals(changes, currents_a):
    """When the true current first reached each step's, in turn."""
    left = iter(changes)
    return np.array(
        [next(time_s for time_s, true_a, _ in left if abs(true_a - a) < 0.1) for a in currents_a]
    )


def bare_loop(steps, step_s):
    start_s, woken_s = time.perf_counter(), []
    for number in range(steps):
        time.sleep(max(0, start_s + number * step_s - time.perf_counter()))
        woken_s.append(time.perf_counter() - start_s)
    return np.array(woken_s)


def report(name, times_s, step_s, stamped_s=None):
    """Print a row, and return whether it meets the targets."""
    error_ms = 1000 * (times_s - step_s * np.arange(len(times_s)))
    share, quarter = np.mean(np.abs(error_ms) <= WITHIN_MS), max(len(times_s) // 4, 1)
    drift_ms = np.median(error_ms[-quarter:]) - np.median(error_ms[:quarter])
    sizes = "".join(f"{ms:9.1f}" for ms in np.percentile(np.abs(error_ms), [50, 99, 100]))
    stamps = (
        "" if stamped_s is None else f"{np.percentile(abs(stamped_s - times_s), 99) * 1e3:12.1f}"
    )
    print(f"{name:18}{share:9.1%}{sizes}{drift_ms:9.1f}{stamps}")
    return share >= SHARE and abs(drift_ms) < DRIFT_MS


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--cycler", nargs="+", default=["keithley2460", "keysight-rp7900", "ngu201"]
    )
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--step-s", type=float, default=3.0)
    options = parser.parse_args()
    shape = options.steps, options.step_s
    with ThreadPoolExecutor(len(options.cycler)) as pool:
        runs = [
            pool.submit(measure, name, 900 + n, *shape) for n, name in enumerate(options.cycler)
        ]
        baseline_s = bare_loop(*shape)
        results = [run.result() for run in runs]
    headings = (f"<={WITHIN_MS} ms", "median", "99 %", "worst", "drift")
    print(f"{'Edge error / ms':18}{''.join(f'{text:>9}' for text in headings)}  stamp, 99 %")
    report("bare loop", baseline_s, options.step_s)
    met = [
        report(name, true_s, options.step_s, stamped_s)
        for name, (true_s, stamped_s) in zip(options.cycler, results, strict=True)
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
