"""Whole runs through the drivers, on every emulator.

    python benchmarks/emulated_benches.py [runs] [variants] [endings]

runs      A reference, a test and a capacity run of one simulated LG M50 on each emulator, against
          the same on the in-process simulated bench.
variants  The same three on every variant of every emulator. To save time the cell is a circuit,
          and only the lowest twelfth of its charge is used.
endings   The time from each signal until the output is off, and how a new and a worn cell are
          left when the station freezes in the 600 s. POSIX only.

Exits with 1 if a run does not complete, an SOH is more than a point from the simulated bench's, a
capacity more than 1 %, switching off takes over 5 s, or a frozen station leaves a cell at 3.9 V.
"""

import json
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from drivers import VirtualClock
from protocols import Protocol
from sim_backend.emulators.rig import CYCLERS, Rig, variants_of
from station import Station
from station.bench import Bench
from station.bench.file import BenchFile
from station.model import load_cell_type
from station.model.datasheet import Datasheet, scaled_cell_type

STATION = [sys.executable, "-m", "station"]
SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGKILL)
AGE = "lli=0.1,lam_n=0.08,lam_p=0.05,resistance_ohm=0.005"
# Each cell's age, and the voltage at which the station is frozen. The worn one has an SOH of 61 %.
FROZEN_CELLS = {
    "new": ("", 3.4),
    "worn": ("lli=0.35,lam_n=0.3,lam_p=0.25,resistance_ohm=0.03,kinetics=0.3", 3.92),
}
SPEED = "1000"
METERS = ["--voltage-meter", "keysight-34461a", "--temperature-meter", "dmm6500"]
# A 2450 cannot give an LG M50 its 5 A, and is run among the variants.
# A load reads only to 1 mV, so the pairs have the voltage meter that their page advises.
BENCHES = {
    **{
        model: [model] for model in ("keithley2460", "keysight-rp7900", "keysight-n6974a", "ngu201")
    },
    **{f"{pair}, meter": [pair, *METERS[:2]] for pair in ("supply-load", "supply-load-rigol")},
    "keithley2461, meters": ["keithley2461", *METERS],
}
SIZES_AH = {"keithley2450": 1.0, "keysight-rp7900": 25.0}  # to suit a 1 A and a 400 A unit


def wait_for(condition):
    started = time.monotonic()
    while not condition():
        if time.monotonic() - started > 600:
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


@contextmanager
def emulated(*arguments):
    """A folder that holds this emulator's bench and state files."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        files = ["--write-bench", folder / "bench.yaml", "--state", folder / "state.json"]
        with running("emulate", *arguments, *files):
            wait_for((folder / "bench.yaml").exists)
            yield folder


def where(folder):
    return ["--bench", folder / "bench.yaml", "--archive", folder / "archive"]


def completed(folder, *command):
    """The run as JSON. Status 3 is a completed run whose result is marked unreliable."""
    arguments = [*STATION, *command, *where(folder), "--json"]
    done = subprocess.run(arguments, capture_output=True, text=True)
    if done.returncode not in (0, 3):
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def soh_and_capacity(folder):
    completed(folder, "reference", "A-001")
    test = completed(folder, "test", "A-001", "--sim-age", AGE)
    counted = completed(folder, "capacity", "A-001", "--sim-age", AGE)
    return test["soh_percent"]["value"], counted["measured_capacity_ah"]


def runs():
    with tempfile.TemporaryDirectory() as scratch:
        (Path(scratch) / "bench.yaml").write_text("cycler: {driver: simulated}", encoding="utf-8")
        soh, capacity_ah = soh_and_capacity(Path(scratch))
    print(f"The simulated bench gives an SOH of {soh:.2f} % and {capacity_ah:.4f} Ah.")
    for name, arguments in BENCHES.items():
        with emulated(*arguments, "--speed", SPEED) as folder:
            found, found_ah = soh_and_capacity(folder)
        points, percent = found - soh, 100 * (found_ah / capacity_ah - 1)
        print(f"{name:26} SOH {points:+.2f} points, capacity {percent:+.2f} %", flush=True)
        yield max(abs(points), abs(percent)) <= 1


def three_short_runs(model, variant, folder):
    """The cell type is the part under 3.25 V of the cell in the holder, at that cell's currents."""
    size = SIZES_AH.get(model, 5.0)
    whole = scaled_cell_type(load_cell_type(None), Datasheet("Part", size, 2.5, 4.2, size, size))
    limits = whole.limits.model_copy(update={"max_voltage_v": 3.25})
    cell = whole.model_copy(update={"limits": limits, "nominal_capacity_ah": 0.085 * size})
    half, ending = {"current_a": size / 2}, {"hold_until": {"current_a": size / 10}, "rest_s": 30}
    steps = {
        "conditioning": {"discharge": half, **ending},
        "steps": [{"current_a": size * share, "duration_s": 15} for share in (1, 0.5, 0, 1)],
    }
    cycle = steps | {"cycle": {"charge": half, "discharge": half, **ending}}
    options = {"cell": "circuit", "capacity_ah": size, "soc": 0.01, "clock": VirtualClock()}
    with Rig(model, variants=[variant] if variant else [], **options) as rig:
        # The rate shortens the units' pauses. The station then takes the rig's clock as its own.
        bench = Bench(BenchFile(**rig.bench_channel(), clock_rate=float(SPEED)))
        bench.clock_rate, bench.new_clock = 1.0, lambda: options["clock"]
        with Station(bench, folder, cell=cell) as station:
            jobs = (
                partial(station.start_reference, protocol=Protocol.model_validate(steps)),
                station.start_test,
                partial(station.start_capacity, protocol=Protocol.model_validate(cycle)),
            )
            for start in jobs:
                if (run := start("A-001").wait()).outcome != "completed":
                    return f"FAILED in the {run.kind}: {run.reason}"
    return f"completed, {run.measured_capacity_ah:.4f} Ah"


def variants():
    for model in CYCLERS:
        for variant in (None, *variants_of(model)):
            with tempfile.TemporaryDirectory() as scratch:
                outcome = three_short_runs(model, variant, Path(scratch))
            print(f"{model:18} {variant or 'as it is':20} {outcome}", flush=True)
            yield outcome.startswith("completed")


def seen(folder, key):
    return json.loads((folder / "state.json").read_text(encoding="utf-8"))[key]


def seconds_until_off(folder, number):
    with running("reference", number.name, *where(folder)) as station:
        wait_for(lambda: abs(seen(folder, "current_a")) > 1)
        station.send_signal(number)
        return wait_for(lambda: not (seen(folder, "output") or seen(folder, "current_a")))


def left_by_a_frozen_station(model, age, above_v):
    """The station stops dead in a 1C step above that voltage, for two hours of the cell's time."""
    with (
        emulated(model, "--speed", "200", "--soc", "0.01", "--age", age) as folder,
        running("reference", "FROZEN", "--protocol", "adaptive", *where(folder)) as station,
    ):
        wait_for(lambda: seen(folder, "current_a") > 4.9 and seen(folder, "voltage_v") > above_v)
        station.send_signal(signal.SIGSTOP)
        until_s = seen(folder, "time_s") + 7200
        wait_for(lambda: seen(folder, "time_s") > until_s)
        return [seen(folder, key) for key in ("output", "voltage_v", "max_voltage_v")]


def endings():
    for model in ("keithley2460", "keysight-rp7900", "ngu201", "supply-load", "supply-load-rigol"):
        with emulated(model, "--cell-model", "circuit") as folder:
            off_s = {number.name: seconds_until_off(folder, number) for number in SIGNALS}
        times = ", ".join(f"{name} {seconds:.2f} s" for name, seconds in off_s.items())
        print(f"{model:18} off after {times}", flush=True)
        yield max(off_s.values()) <= 5
        for name, (age, above_v) in FROZEN_CELLS.items():
            is_on, voltage_v, highest_v = left_by_a_frozen_station(model, age, above_v)
            left = f"{'on' if is_on else 'off'} at {voltage_v:.3f} V, after {highest_v:.3f} V"
            print(f"{'':18} frozen with a {name} cell: {left}", flush=True)
            yield voltage_v < 3.9


def main(*names):
    parts = {part.__name__: part for part in (runs, variants, endings)}
    if not set(names) <= set(parts):
        sys.exit(__doc__)
    outcomes = [passed for name in names or parts for passed in parts[name]()]
    return int(not all(outcomes))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
