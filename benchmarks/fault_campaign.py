"""Random faults through the real drivers, the emulators and the archive.

    python -m benchmarks.fault_campaign [--runs 200] [--seed 1] [--cycler MODEL]...

Each run is a reference, a test or a capacity measurement on a random bench. It meets one
fault at a random moment, and is judged by what the emulated cell really saw.
The exit status is 1 if any run breaks a promise.
"""

import argparse
import errno
import math
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import count
from unittest import mock

import numpy as np

from benchmarks.fault_promises import (
    ONE_LOSS,
    Strike,
    WitnessCell,
    judge_archive,
    judge_handling,
    judge_safety,
)
from benchmarks.fault_trials import CYCLE_MOMENTS, CYCLERS, HIGH_V, MOMENTS, PROTOCOLS, draw
from drivers import Connection, VirtualClock
from drivers.link_thread import LinkThread
from sim_backend.emulators import Fault, Rig
from sim_backend.emulators.faults import KINDS
from sim_backend.emulators.rig import CELLS
from station import Station
from station.archive.spool import Journal
from station.archive.writer import FLUSH_PERIOD_S, RunWriter
from station.bench import Bench
from station.bench.file import BenchFile
from station.jobs.adaptive import Checkpoints
from station.runner import Decision

TIMEOUT_S = 1.0
TURNING_S = 2.0
DEAD_S = 7200
HASTY_CAPACITY_AH = 0.3  # about what a witness cell takes from empty to full
FALSE_ALARM = "the run ended before its fault"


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

    def __init__(self, trial, rig, clock, station, patches):
        self.trial, self.rig, self.clock, self.station = trial, rig, clock, station
        self.patches, self.rows, self.began_s = patches, Counter(), {}
        self.strike = Strike("start", 0.0, rig.state()) if trial.fault == "wrong_cell" else None
        add = RunWriter.add

        def counting(writer, sample):
            self.see(sample)
            add(writer, sample)

        patches.enter_context(mock.patch.object(RunWriter, "add", counting))
        if trial.phase == "start" and trial.fault in KINDS:
            self.strike = Strike("start", 0.0, rig.state())
            self.inject()

    def see(self, sample):
        """A phase that ends early passes the fault on to the next."""
        trial, order = self.trial, list(MOMENTS | CYCLE_MOMENTS)
        is_high = sample.phase == "excitation" and trial.phase == "high"
        phase = "high" if is_high and sample.voltage_v > HIGH_V else str(sample.phase)
        self.rows[phase] += 1
        since_s = sample.time_s - self.began_s.setdefault(phase, sample.time_s)
        later = order.index(phase) > order.index(trial.phase)
        if trial.run.startswith("as-found") and trial.phase != "start":
            later = trial.phase in self.began_s and phase != trial.phase
        if self.strike or not (later or self.rows[trial.phase] > trial.row):
            return
        self.strike = Strike(phase, since_s, self.rig.state())
        if trial.fault == "operator_stop":
            self.station.jobs[self.station.channels[0]].stop()
        elif trial.fault in ("host_pause", "dead_host"):
            self.clock.sleep_until(self.clock.now() + (trial.size or DEAD_S))
            self.strike = replace(self.strike, after_pause=self.rig.state())
        elif trial.fault == "disk_full":
            full = OSError(errno.ENOSPC, "No space left on device")
            self.patches.enter_context(mock.patch.object(Journal, "append", side_effect=full))
            time.sleep(3 * FLUSH_PERIOD_S)
        else:
            self.inject()

    def inject(self):
        trial = self.trial
        if trial.fault == "late_reply":
            self.clock.count_host_time()
        elif trial.target != "temperature_meter":  # which in real time has a thread of its own
            self.count_timeouts()
        options = {"count": trial.count, "delay_s": trial.delay_s, "duration_s": trial.lasts_s}
        if trial.fault == "reversed_cell" and trial.phase != "start":
            # A cell has to come out of its holder before it can go in the wrong way round.
            self.rig.inject(Fault("missing_cell", delay_s=trial.delay_s, duration_s=TURNING_S))
            options["delay_s"] += TURNING_S
        self.rig.inject(Fault(trial.fault, trial.target, trial.size, **options))

    def count_timeouts(self):
        """A lost reply costs the cell as long as a bench with the usual timeout waits for it."""
        exchange, usual_s = LinkThread.exchange, Connection("").timeout_s

        def timed(thread, messages, *, read, within_s=math.inf):
            try:
                return exchange(thread, messages, read=read, within_s=within_s)
            except TimeoutError:
                waited_s = usual_s if math.isinf(within_s) else usual_s / 2
                self.clock.sleep_until(self.clock.now() + waited_s)
                raise

        self.patches.enter_context(mock.patch.object(LinkThread, "exchange", timed))


@contextmanager
def emulated_station(trial, archive, serial):
    """A station on the trial's bench with that cell in, and its rig, clock and cell.

    A circuit cell is no LG M50, so nothing is estimated of it, and checkpoints get set answers.
    """
    clock, cells, asked = SkippingClock(), [], count(1)

    def make_cell(*args, **kwargs):
        cells.append(WitnessCell(*args, **kwargs))
        return cells[-1]

    def decide(*_):
        return Decision(next(asked) == trial.enough_at, HASTY_CAPACITY_AH)

    keys = ("voltage_meter", "temperature_meter", "soc", "age", "number")
    parts = {key: getattr(trial, key) for key in keys}
    parts["capacity_ah"] = trial.size if trial.fault == "wrong_cell" else None
    with (
        mock.patch.dict(CELLS, circuit=make_cell),
        mock.patch("station.jobs.lifecycle.judge_reference", return_value=()),
        mock.patch("station.jobs.lifecycle.conclude", lambda run, *_: run),
        mock.patch.object(Checkpoints, "__call__", decide),
        Rig(trial.cycler, **parts, cell="circuit", clock=clock, seed=trial.number) as rig,
    ):
        rig.insert_cell(serial)
        with Station(bench_for(rig, clock), archive, operator="campaign") as station:
            yield station, rig, clock, cells[-1]


def run_trial(trial, archive):
    """The outcome, its reason, and each promise that was broken."""
    serial = tested_serial(archive) if trial.run.endswith("test") else f"CELL-{trial.number}"
    with emulated_station(trial, archive, serial) as (station, rig, clock, cell):
        with ExitStack() as patches:
            saboteur = Saboteur(trial, rig, clock, station, patches)
            found_v = rig.state()["voltage_v"]
            with station.dispatcher.submitting:  # so that the job is listed before its first row
                job = start(station, serial, trial)
            run = job.wait()
        seen = np.array(cell.seen)
        broken = judge_safety(trial, run, rig, clock, station.cell.limits, found_v)
        broken += judge_archive(trial, run, station, saboteur.rows.total(), seen)
        strike = saboteur.strike
        if strike:
            broken += judge_handling(trial, run, seen, strike)
        elif run.outcome != "completed":  # one that completed had too few rows for its fault
            broken.append(FALSE_ALARM)
        release(rig, run)
    return run.outcome, run.reason, broken


def tested_serial(archive):
    """The serial of all tests. Its reference is taken once, with no fault."""
    bare = {"voltage_meter": None, "temperature_meter": None, "fault": "", "soc": 0.0}
    trial, serial = replace(draw(0, 0), run="reference", cycler="ngu201", **bare), "TESTED"
    with emulated_station(trial, archive, serial) as (station, *_):
        if station.archive.reference(serial, simulated=True) is None:
            station.reference(serial, protocol=PROTOCOLS["adaptive reference"])
    return serial


def start(station, serial, trial):
    if trial.run == "adaptive test":
        return station.start_test(serial, leave_at=PROTOCOLS[trial.run].cycle.leave_at)
    if trial.run == "as-found test":
        return station.start_test(serial, protocol=PROTOCOLS[trial.run])
    is_reference = trial.run not in ("capacity", "as-found check")
    begin = station.start_reference if is_reference else station.start_capacity
    return begin(serial, protocol=PROTOCOLS[trial.run])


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


def campaign(seed, numbers, cyclers=CYCLERS):
    """Yields each number with its trial, outcome, reason and broken promises."""
    with tempfile.TemporaryDirectory() as archive:
        for number in numbers:
            trial = draw(seed, number, cyclers)
            yield number, trial, *run_trial(trial, archive)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--first", type=int, default=0, help="the number of the first run")
    parser.add_argument("--cycler", action="append", choices=CYCLERS, help="default: all")
    options = parser.parse_args()
    outcomes, kinds, failures, false_stops = Counter(), Counter(), 0, 0
    numbers = range(options.first, options.first + options.runs)
    runs = campaign(options.seed, numbers, options.cycler or CYCLERS)
    for number, trial, outcome, reason, broken in runs:
        outcomes[outcome + ", off not confirmed" * ("MAY STILL BE ON" in reason)] += 1
        kinds[trial.run] += 1
        failures += bool(broken)
        false_stops += FALSE_ALARM in broken or ONE_LOSS in broken
        where = f"{trial.run:19}{trial.cycler:18}{trial.fault:16}{trial.phase:20}"
        print(f"{number:3} {where}{outcome:10}{reason[:100]}", flush=True)
        if broken:
            print(f"    BROKEN: {'; '.join(broken)}\n    {trial}", flush=True)
    print(f"{dict(kinds)}\n{dict(outcomes)}\n{failures} of {options.runs} runs broke a promise.")
    print(f"{false_stops} of those were false stops: before the fault, or for one lost reply.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
