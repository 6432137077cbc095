"""SOH through each cycler's emulator and a DMM, against the in-process simulated bench.

    python benchmarks/emulated_benches.py [SPEED]

Each bench takes the same cell through `station reference` and `station test`, as a user would,
with a thermometer and with none. Then runs in real time are ended by each signal, and the time
until the output is off is taken. POSIX only.
Exits with 1 if an SOH is more than a point from the simulated bench's, or that takes over 5 s.
"""

import json
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

STATION = [sys.executable, "-m", "station"]
SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGKILL)
AGE = "lli=0.1,lam_n=0.08,lam_p=0.05,resistance_ohm=0.005"
RIGS = {
    "keithley2460": "keysight-34461a",
    "keysight-rp7900": "dmm6500",
    "ngu201": "hp34401a",
}


def wait_for(condition):
    started = time.monotonic()
    while not condition():
        if time.monotonic() - started > 120:
            sys.exit("Gave up waiting.")
        time.sleep(0.005)
    return time.monotonic() - started


@contextmanager
def running(*arguments):
    with subprocess.Popen([*STATION, *arguments], stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def soh_percent(folder):
    where = ["--bench", folder / "bench.yaml", "--archive", folder / "archive", "--json"]
    for command in (["reference", "A-001"], ["test", "A-001", "--sim-age", AGE]):
        done = subprocess.run([*STATION, *command, *where], capture_output=True, text=True)
        if done.returncode not in (0, 3):
            sys.exit(done.stderr)
    return json.loads(done.stdout)["soh_percent"]["value"]


def seconds_until_off(folder, number):
    def seen(key):
        return json.loads((folder / "state.json").read_text(encoding="utf-8"))[key]

    where = ["--bench", folder / "bench.yaml", "--archive", folder / "archive"]
    with running("reference", number.name, *where) as station:
        wait_for(lambda: abs(seen("current_a")) > 1)
        station.send_signal(number)
        return wait_for(lambda: not (seen("output") or seen("current_a")))


@contextmanager
def emulated(cycler, speed, *meters):
    """A folder that holds this emulator's bench and state files."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        files = ["--write-bench", folder / "bench.yaml", "--state", folder / "state.json"]
        with running("emulate", cycler, *meters, "--speed", speed, *files):
            wait_for((folder / "bench.yaml").exists)
            yield folder


def main(speed="200"):
    with tempfile.TemporaryDirectory() as scratch:
        (Path(scratch) / "bench.yaml").write_text("cycler: {driver: simulated}", encoding="utf-8")
        baseline = soh_percent(Path(scratch))
    print(f"The simulated bench, which has a thermometer, gives an SOH of {baseline:.2f} %.")
    headings = ["thermometer", "none", *(f"{number.name} / s" for number in SIGNALS)]
    print(f"{'SOH difference, time to off':32}{''.join(f'{text:>13}' for text in headings)}")
    missed = False
    for cycler, meter in RIGS.items():
        voltmeter = ["--voltage-meter", meter]
        with emulated(cycler, speed, *voltmeter, "--temperature-meter", "dmm6500") as folder:
            points = [soh_percent(folder) - baseline]
        with emulated(cycler, speed, *voltmeter) as folder:
            points.append(soh_percent(folder) - baseline)
        with emulated(cycler, "1", *voltmeter) as folder:
            off_s = [seconds_until_off(folder, number) for number in SIGNALS]
        figures = [*(f"{each:+13.2f}" for each in points), *(f"{each:13.2f}" for each in off_s)]
        print(f"{f'{cycler} + {meter}':32}{''.join(figures)}", flush=True)
        missed |= max(map(abs, points)) > 1 or max(off_s) > 5
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
