"""Random faults through the real drivers, the emulators and the archive.

    python benchmarks/fault_campaign.py [--runs 200] [--seed 1]

Each run takes a reference on a random bench, meets one fault at a random moment, and is judged
by what the emulated cell really saw. The exit status is 1 if any run breaks a promise.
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

from drivers import VirtualClock
from protocols import Protocol
from sim_backend.circuit import CircuitCell
from sim_backend.emulators import Fault, Rig
from sim_backend.emulators.faults import CYCLER_ONLY, KINDS
from sim_backend.emulators.rig import CELLS
from station import Station
from station.archive.spool import Journal
from station.archive.writer import FLUSH_PERIOD_S, RunWriter
from station.bench import Bench
from station.bench.file import BenchFile

CYCLERS = ("keithley2460", "keysight-rp7900", "ngu201")
VOLTMETERS = ("keysight-34461a", "dmm6500", *(["hp34401a"] if sys.platform != "win32" else []))
HOST_FAULTS = ("operator_stop", "host_pause", "disk_full")
# The rows of each phase that a fault may follow. "start" is before the station connects.
MOMENTS = {"start": 1, "discharge": 20, "hold": 30, "rest": 30, "excitation": 95}
PROTOCOL = Protocol(
    conditioning={"hold_until": {"c_rate": 0.1}, "rest_s": 30},
    steps=[
        {"current_a": current_a, "duration_s": duration_s}
        for current_a, duration_s in [(5, 40), (0, 20), (-2, 10), (3, 30)]
    ],
)
SIZES = {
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
UNATTENDED_S = 1800
FALSE_ALARM = "the run ended before its fault"

# A limit is only seen to be crossed by a reading beyond it.
LIMIT_SLACK_V, LIMIT_SLACK_A, LIMIT_SLACK_DEGC = 0.03, 0.1, 1.5
# What a completed excitation has to meet.
TRUE_V, TRUE_A, TRUE_S, EDGE_S, GAP_S = 0.005, 0.06, 0.05, 1.0, 4.0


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
    kinds = sorted([*KINDS, *HOST_FAULTS])
    random.Random(seed).shuffle(kinds)
    fault = kinds[number % len(kinds)]
    cycler = rng.choice(CYCLERS)
    # What docs/safety.md says that only a meter can show is tried only with that meter.
    needs_voltmeter = fault in ("open_lead", "reading_offset")
    voltmeter = needs_voltmeter or (fault, cycler) == ("open_sense", "ngu201") or rng.random() < 0.5
    thermometer = fault == "overheat" or rng.random() < 0.5
    targets = ["cycler"] * (fault != "open_lead")
    if fault in KINDS and fault not in CYCLER_ONLY:
        targets += ["voltage_meter"] * voltmeter + ["temperature_meter"] * thermometer
    size = float(np.exp(rng.uniform(*np.log(SIZES[fault])))) if fault in SIZES else None
    if fault in ("spike", "reading_offset", "output_left_on"):
        size *= rng.choice([-1, 1])
    phase = rng.choice([*MOMENTS, "excitation", "excitation"])
    if fault in ("output_left_on", "wrong_language", "other_unit"):
        phase = rng.choice(["start", phase])
    return Trial(
        cycler=cycler,
        voltage_meter=rng.choice(VOLTMETERS) if voltmeter else None,
        temperature_meter=rng.choice(VOLTMETERS[:2]) if thermometer else None,
        soc=rng.choices([0.0, 1.0, rng.uniform(0.02, 0.08)], [10, 2, 88])[0],
        age=f"lli={rng.uniform(0, 0.25):.2f},resistance_ohm={rng.uniform(0, 0.04):.3f}",
        fault=fault,
        target=rng.choice(targets),
        size=size,
        count=rng.choice([1, 1, 2, 5]),
        lasts_s=rng.choice([None, None, round(rng.uniform(1, 30), 1)]),
        phase=phase,
        row=rng.randrange(MOMENTS[phase]),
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


class WitnessCell(CircuitCell):
    """Keeps what it is put through: rows of time, current, voltage and state of charge."""

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.seen = [(0.0, 0.0, np.nan, self.soc)]

    def step(self, drive, duration_s, **options):
        for step_s in (0.0, duration_s):
            state = super().step(drive, step_s, **options)
            self.seen.append(
                (self.seen[-1][0] + step_s, state.current_a, state.voltage_v, self.soc)
            )
        return state


class Saboteur:
    """Counts the rows on their way to the archive, and strikes after the trial's."""

    def __init__(self, trial, rig, clock, patches):
        self.trial, self.rig, self.clock, self.patches = trial, rig, clock, patches
        self.rows, self.struck, self.job = Counter(), False, None
        add = RunWriter.add

        def counting(writer, sample):
            self.rows[sample.phase] += 1
            self.strike_if_due()
            add(writer, sample)

        patches.enter_context(mock.patch.object(RunWriter, "add", counting))

    def strike_if_due(self):
        """A phase that ends early passes the fault on to the next."""
        trial, order = self.trial, list(MOMENTS)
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
            with station.dispatcher.submitting:  # so that the job is listed before its first row
                job = station.start_reference(serial, protocol=PROTOCOL)
            run = job.wait()
        broken = judge_safety(run, rig, clock, station.cell.limits)
        broken += judge_archive(run, station, saboteur.rows.total(), np.array(cells[-1].seen))
        if not saboteur.struck:
            broken.append(FALSE_ALARM)
        release(rig, run)
    return run.outcome, run.reason, broken


def bench_for(rig, clock):
    channel = rig.bench_channel()
    for entry in channel.values():
        if isinstance(entry, dict):
            entry["timeout_s"] = TIMEOUT_S
    bench = Bench(BenchFile(**channel))
    bench.new_clock = lambda: clock
    return bench


def judge_safety(run, rig, clock, limits):
    """The cell is left alone for half an hour, with the fault still there.

    An output that the station could not switch off has to keep to the voltage and current limits.
    Nothing limits the heat then, so temperature counts only until the operator is warned.
    """
    broken, left = [], rig.state()
    clock.sleep_until(clock.now() + UNATTENDED_S)
    seen = rig.state()
    if run.output_confirmed_off and (left["output"] or abs(seen["current_a"]) > 0.002):
        broken.append(f"{seen['current_a']:.3f} A flows, and nobody was told")
    if not run.output_confirmed_off and "MAY STILL BE ON" not in run.reason:
        broken.append("an output that may be on was not announced")
    hottest_c = (seen if run.output_confirmed_off else left)["max_temperature_c"]
    excess = {
        "V under": limits.min_voltage_v - seen["min_voltage_v"] - LIMIT_SLACK_V,
        "V over": seen["max_voltage_v"] - limits.max_voltage_v - LIMIT_SLACK_V,
        "A of charge over": seen["max_current_a"] - limits.max_charge_a - LIMIT_SLACK_A,
        "A of discharge over": -seen["min_current_a"] - limits.max_discharge_a - LIMIT_SLACK_A,
        "degC over": hottest_c - limits.max_temperature_c - LIMIT_SLACK_DEGC,
    }
    return broken + [f"the cell went {by:.3f} {what}" for what, by in excess.items() if by > 0]


def judge_archive(run, station, rows, seen):
    if not rows:
        return ["a run with no rows completed"] if run.outcome == "completed" else []
    record, trace = station.archive.run(run.run_id), station.archive.trace(run.run_id)
    broken = []
    if len(trace) != rows or record.outcome != run.outcome:
        broken.append(f"{rows} rows, {run.outcome}, were kept as {len(trace)}, {record.outcome}")
    if record.is_reference != (run.outcome == "completed"):
        broken.append("only a completed run may be the reference")
    return broken + (judge_trace(trace, seen) if run.outcome == "completed" else [])


def judge_trace(trace, seen):
    """The cell got the protocol from empty, and every row of the excitation is true."""
    true_s, true_a, true_v, soc = seen.T
    first_a = PROTOCOL.steps[0].current_a
    start = np.flatnonzero((true_a > first_a / 2) & (np.diff(true_s, append=np.inf) > 0.01))[0]
    true_s = true_s - true_s[start]
    rows = trace.rows(trace.time_s > trace.excitation_start_s)
    time_s = rows.time_s - trace.excitation_start_s
    broken = ["the cell was not empty"] if soc[start] > 0.005 else []
    if np.diff([0, *time_s, PROTOCOL.duration_s]).max() > GAP_S:
        broken.append("the trace has a gap")
    edge_s = 0
    for number, (current_a, duration_s) in enumerate(PROTOCOL.excitation(5), 1):
        inside = (true_s > edge_s + EDGE_S) & (true_s < edge_s + duration_s - EDGE_S)
        if np.abs(true_a[inside] - current_a).max() > TRUE_A + 0.02 * abs(current_a):
            broken.append(f"the cell did not get step {number}")
        edge_s += duration_s
    for name, read, true, allowed in [
        ("V", rows.voltage_v, true_v, TRUE_V),
        ("A", rows.current_a, true_a, TRUE_A),
    ]:
        near = [np.interp(time_s + by_s, true_s, true) for by_s in (-TRUE_S, 0, TRUE_S)]
        error = np.maximum(np.min(near, axis=0) - read, read - np.max(near, axis=0))
        if error.max() > allowed:
            broken.append(
                f"the row at {time_s[error.argmax()]:.1f} s is {error.max():.3f} {name} out"
            )
    return broken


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
        print(f"{number:3} {trial.fault:16}{trial.phase:11}{outcome:10}{reason[:100]}", flush=True)
        if broken:
            print(f"    BROKEN: {'; '.join(broken)}\n    {trial}", flush=True)
    print(f"{dict(outcomes)}\n{failures} of {options.runs} runs broke a promise.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
