"""Random faults through the real drivers, the emulators and the archive.

    python -m benchmarks.fault_campaign [--runs 200] [--seed 1]

Each run takes a reference or measures a capacity on a random bench, meets one fault at a random
moment, and is judged by what the emulated cell really saw.
The exit status is 1 if any run breaks a promise.
"""

import argparse
import errno
import random
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass
from unittest import mock

import numpy as np

from benchmarks.fault_promises import WitnessCell, judge_archive, judge_handling, judge_safety
from drivers import VirtualClock
from protocols import Cycle, Protocol
from sim_backend.emulators import Fault, Rig
from sim_backend.emulators.faults import KINDS, TARGETS
from sim_backend.emulators.rig import CELLS
from station import Station
from station.archive.spool import Journal
from station.archive.writer import FLUSH_PERIOD_S, RunWriter
from station.bench import Bench
from station.bench.file import BenchFile

CYCLERS = ("keithley2460", "keysight-rp7900", "ngu201", "supply-load", "supply-load-rigol")
FLAGS_OPEN_SENSE = ("keithley2460",)
VOLTMETERS = ("keysight-34461a", "dmm6500", *(["hp34401a"] if sys.platform != "win32" else []))
OTHER_FAULTS = ("operator_stop", "host_pause", "disk_full", "wrong_cell")
# The rows of each phase that a fault may follow. "start" is before the station connects.
MOMENTS = {"start": 1, "discharge": 20, "hold": 30, "rest": 30, "excitation": 95}
CYCLE_MOMENTS = {
    "charge": 110,
    "full_hold": 40,
    "full_rest": 10,
    "measuring_discharge": 150,
    "measuring_hold": 20,
    "leave": 40,
}
PROTOCOL = Protocol(
    conditioning={"hold_until": {"c_rate": 0.1}, "rest_s": 30},
    steps=[
        {"current_a": current_a, "duration_s": duration_s}
        for current_a, duration_s in [(5, 40), (0, 20), (-2, 10), (3, 30)]
    ],
)
CYCLE = Cycle(
    charge={"c_rate": 0.7},
    discharge={"c_rate": 0.7},
    hold_until={"c_rate": 0.1},
    rest_s=10,
    leave_at=0.15,
)
SIZES = {
    "wrong_cell": (0.3, 1.2),
    "late_reply": (0.05, 1.5),
    "spike": (0.002, 2),
    "reading_offset": (0.025, 1),
    "weak_source": (0.1, 0.95),
    "overheat": (10, 40),
    "host_pause": (0.1, 600),
    "idle_drop": (0.01, 1),
    "needs_pacing": (0.001, 0.1),
    "output_left_on": (0.1, 2),
}
TIMEOUT_S = 1.0
TURNING_S = 2.0
FALSE_ALARM = "the run ended before its fault"


@dataclass(frozen=True)
class Trial:
    cycler: str
    voltage_meter: str | None
    temperature_meter: str | None
    soc: float
    age: str
    fault: str
    target: str
    size: float | None
    count: int | None
    lasts_s: float | None
    phase: str
    row: int
    delay_s: float


def draw(seed, number):
    """The faults take turns, and all else is random."""
    rng = random.Random(f"{seed} {number}")
    kinds = sorted([*KINDS, *OTHER_FAULTS])
    random.Random(seed).shuffle(kinds)
    fault = kinds[number % len(kinds)]
    cycler = rng.choice(CYCLERS)
    # What docs/safety.md says that only a meter can show is tried only with that meter.
    needs_voltmeter = fault in ("open_lead", "reading_offset")
    needs_voltmeter |= fault == "open_sense" and cycler not in FLAGS_OPEN_SENSE
    voltmeter = needs_voltmeter or rng.random() < 0.5
    thermometer = fault in ("overheat", "loose_sensor") or rng.random() < 0.5
    roles = ["cycler", *["voltage_meter"] * voltmeter, *["temperature_meter"] * thermometer]
    roles += ["supply", "load"] * cycler.startswith("supply")
    targets = [role for role in roles if role in TARGETS.get(fault, ["cycler"])]
    size = float(np.exp(rng.uniform(*np.log(SIZES[fault])))) if fault in SIZES else None
    if fault in ("spike", "reading_offset", "output_left_on"):
        size *= rng.choice([-1, 1])
    phase = rng.choice(
        [*MOMENTS, "excitation", "excitation", *CYCLE_MOMENTS, "charge", "full_hold"]
    )
    soc = rng.uniform(0.01, 0.02) if phase in ("start", "discharge", "hold") else 0.0
    if phase == "start":
        soc = rng.choices([0.0, 1.0, soc], [10, 5, 85])[0]
    if fault == "wrong_cell":
        phase, soc = "start", rng.uniform(0.1, 0.6)
    if fault in ("output_left_on", "wrong_language", "other_unit"):
        phase = rng.choice(["start", phase])
    return Trial(
        cycler=cycler,
        voltage_meter=rng.choice(VOLTMETERS) if voltmeter else None,
        temperature_meter=rng.choice(VOLTMETERS[:2]) if thermometer else None,
        soc=soc,
        age=f"lli={rng.uniform(0, 0.25):.2f},resistance_ohm={rng.uniform(0, 0.04):.3f}",
        fault=fault,
        target=rng.choice(targets),
        size=size,
        count=rng.choice([1, 1, 2, 5]),
        lasts_s=rng.choice([None, None, round(rng.uniform(1, 30), 1)]),
        phase=phase,
        row=rng.randrange((MOMENTS | CYCLE_MOMENTS)[phase]),
        delay_s=rng.random() * (phase != "start"),
    )


class SkippingClock(VirtualClock):
    """Skips every wait. Once `count_host_time` is called, time spent on replies counts too."""

    def __init__(self):
        super().__init__()
        self._since = None

    def count_host_time(self):
        self._since = time.perf_counter()

    def now(self):
        return super().now() + self._host_s()

    def sleep_until(self, deadline_s):
        super().sleep_until(deadline_s - self._host_s() + 1e-9)

    def _host_s(self):
        return 0.0 if self._since is None else time.perf_counter() - self._since


class Saboteur:
    """Counts the rows on their way to the archive, and strikes after the trial's."""

    def __init__(self, trial, rig, clock, patches):
        self.trial, self.rig, self.clock, self.patches = trial, rig, clock, patches
        self.rows, self.struck, self.job = Counter(), trial.fault == "wrong_cell", None
        add = RunWriter.add

        def counting(writer, sample):
            self.rows[sample.phase] += 1
            self.strike_if_due()
            add(writer, sample)

        patches.enter_context(mock.patch.object(RunWriter, "add", counting))

    def strike_if_due(self):
        """A phase that ends early passes the fault on to the next."""
        trial, order = self.trial, list(MOMENTS | CYCLE_MOMENTS)
        later = any(self.rows[phase] for phase in order[order.index(trial.phase) + 1 :])
        if self.struck or not (later or self.rows[trial.phase] > trial.row):
            return
        self.struck = True
        if trial.fault == "operator_stop":
            self.job().stop()
        elif trial.fault == "host_pause":
            self.clock.sleep_until(self.clock.now() + trial.size)
        elif trial.fault == "disk_full":
            full = OSError(errno.ENOSPC, "No space left on device")
            self.patches.enter_context(mock.patch.object(Journal, "append", side_effect=full))
            time.sleep(3 * FLUSH_PERIOD_S)
        else:
            self.inject()

    def inject(self):
        trial, self.struck = self.trial, True
        if trial.fault == "late_reply":
            self.clock.count_host_time()
        options = {"count": trial.count, "delay_s": trial.delay_s, "duration_s": trial.lasts_s}
        if trial.fault == "reversed_cell" and trial.phase != "start":
            # A cell has to come out of its holder before it can go in the wrong way round.
            self.rig.inject(Fault("missing_cell", delay_s=trial.delay_s, duration_s=TURNING_S))
            options["delay_s"] += TURNING_S
        self.rig.inject(Fault(trial.fault, trial.target, trial.size, **options))


def run_trial(trial, number, archive):
    """The outcome, its reason, and each promise that was broken."""
    clock, cells = SkippingClock(), []

    def make_cell(*args, **kwargs):
        cells.append(WitnessCell(*args, **kwargs))
        return cells[-1]

    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(CELLS, circuit=make_cell))
        parts = {key: getattr(trial, key) for key in ("voltage_meter", "temperature_meter", "soc")}
        parts["capacity_ah"] = trial.size if trial.fault == "wrong_cell" else None
        # A circuit cell is no LG M50, and judging it as one is not the point here.
        stack.enter_context(mock.patch("station.jobs.lifecycle.judge_reference", return_value=()))
        rig = Rig(trial.cycler, **parts, age=trial.age, cell="circuit", clock=clock, number=number)
        stack.enter_context(rig)
        serial = f"CELL-{number}"
        rig.insert_cell(serial)
        station = stack.enter_context(Station(bench_for(rig, clock), archive, operator="campaign"))
        with ExitStack() as patches:
            saboteur = Saboteur(trial, rig, clock, patches)
            saboteur.job = lambda: station.jobs["1"]
            if trial.phase == "start" and trial.fault in KINDS:
                saboteur.inject()
            found_v = rig.state()["voltage_v"]
            with station.dispatcher.submitting:  # so that the job is listed before its first row
                job = start(station, serial, trial)
            run = job.wait()
        seen = np.array(cells[-1].seen)
        broken = judge_safety(trial, run, rig, clock, station.cell.limits, found_v)
        broken += judge_archive(trial, run, station, saboteur.rows.total(), seen)
        broken += judge_handling(trial, run, seen)
        if not saboteur.struck:
            broken.append(FALSE_ALARM)
        release(rig, run)
    return run.outcome, run.reason, broken


def start(station, serial, trial):
    """A whole cycle is run only for a fault that is to strike in it."""
    if trial.phase in CYCLE_MOMENTS:
        return station.start_capacity(serial, protocol=PROTOCOL.model_copy(update={"cycle": CYCLE}))
    return station.start_reference(serial, protocol=PROTOCOL)


def bench_for(rig, clock):
    channel = rig.bench_channel()
    for entry in channel.values():
        if isinstance(entry, dict):
            entry["timeout_s"] = TIMEOUT_S
    # The pauses that a supply and a load need between messages are not waited for.
    bench = Bench(BenchFile(**channel, clock_rate=1000 if "supply" in channel else None))
    bench.clock_rate, bench.new_clock = 1.0, lambda: clock
    return bench


def release(rig, run):
    """Mend the bench, so that the guardian can finish with an output that was left on."""
    rig.clear_faults()
    deadline = time.monotonic() + 30
    while not run.output_confirmed_off and rig.state()["output"] and time.monotonic() < deadline:
        time.sleep(0.05)


def campaign(seed, numbers):
    """Yields each trial with its outcome, reason and broken promises."""
    with tempfile.TemporaryDirectory() as archive:
        for number in numbers:
            trial = draw(seed, number)
            # The number goes into the instruments' serials, which are locked computer-wide.
            yield number, trial, *run_trial(trial, random.randrange(10**9), archive)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--first", type=int, default=0, help="the number of the first run")
    options = parser.parse_args()
    outcomes, failures = Counter(), 0
    numbers = range(options.first, options.first + options.runs)
    for number, trial, outcome, reason, broken in campaign(options.seed, numbers):
        outcomes[outcome + ", off not confirmed" * ("MAY STILL BE ON" in reason)] += 1
        failures += bool(broken)
        where = f"{trial.cycler:18}{trial.fault:16}{trial.phase:20}"
        print(f"{number:3} {where}{outcome:10}{reason[:100]}", flush=True)
        if broken:
            print(f"    BROKEN: {'; '.join(broken)}\n    {trial}", flush=True)
    print(f"{dict(outcomes)}\n{failures} of {options.runs} runs broke a promise.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
