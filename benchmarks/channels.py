"""Many emulated channels in real time: missed samples, timing and memory.

    python benchmarks/channels.py [--channels 16] [--minutes 15]
    python benchmarks/channels.py --adaptive --channels 32 --minutes 42
    python benchmarks/channels.py --neware --channels 64 --minutes 30

Each channel is an emulated Keithley 2460 over TCP. It takes a reference and then tests the same
cell again and again, so that every estimate falls inside other channels' excitations. Once a
minute one more channel loses its link. One channel alone is the baseline.

With --adaptive, every channel runs one `adaptive` test of a worn cell, to a precision that it
cannot reach, until the time is up. All start together, so all ask for their estimates together.
The first comes after about 16 minutes. The references are taken beforehand on the fast simulator,
and the baseline is a process that only sleeps. The emulated cells are circuits, since solving DFN
cells would take the cores that are being measured.

With --neware, the same is done with `as-found` tests on the channels of one emulated Neware, whose
first results come after 11 minutes. A result's wait includes the 2 s between polls.

Run it on an idle machine, on Linux or macOS.
"""

from __future__ import annotations

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from subprocess import PIPE

import numpy as np
import yaml

from protocols import Protocol
from sim_backend.emulators import Fault, clear_faults, inject
from station import CellRun, Job, Station
from station.bench import simulated_bench

STEP_S = 10
PROTOCOL = Protocol.model_validate(
    {
        "name": "benchmark",
        "conditioning": {"discharge": {"c_rate": 1}, "hold_until": {"c_rate": 0.8}, "rest_s": 3},
        "steps": [{"c_rate": rate, "duration_s": STEP_S} for rate in (0.4, 0, 0.2, 0)],
    }
)
WORN = "lli=0.12,lam_n=0.08,lam_p=0.05,resistance_ohm=0.005"
FIRST_RESULT_MINUTES = 20
STAGGER_S = 2.3
FAULT_PERIOD_S = 60
# A process that only sleeps. Where it too wakes late, the computer stalled and not the station.
SLEEPER = """
import select, sys, time
worst_s, woke_s = 0.0, time.monotonic()
while not select.select([sys.stdin], [], [], 0.05)[0]:
    worst_s, woke_s = max(worst_s, time.monotonic() - woke_s - 0.05), time.monotonic()
print(1000 * worst_s)
"""


@dataclass
class Record:
    runs: list[CellRun] = field(default_factory=list)
    estimates: int = 0
    faults: int = 0
    memory_mb: list[tuple[float, float]] = field(default_factory=list)
    cpu_share: float = 0.0


@contextmanager
def emulated_bench(folder: Path, channels: int, model: str = "keithley2460") -> Iterator[Path]:
    bench = folder / "bench.yaml"
    command = [sys.executable, "-m", "station", "emulate", model, "--write-bench", bench]
    command += ["--channels", str(channels), "--cell-model", "circuit", "--soc", "0.012"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            while not bench.exists():
                if process.poll() is not None:
                    raise SystemExit("The emulator did not start.")
                time.sleep(0.1)
            yield bench
        finally:
            process.terminate()


def resident_mb(station: Station) -> tuple[float, float]:
    """The memory of this process, and of the one that estimates."""

    def of(pid: int) -> float:
        return int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(pid)])) / 1024

    worker = station.dispatcher.worker.process
    return of(os.getpid()), of(worker.pid) if worker else 0.0


def keep_busy(station: Station, seconds: float, spare: str, control: str | None) -> Record:
    """Keep every channel but the spare one running. With `control`, break the spare's runs."""
    record, jobs = Record(), dict[str, Job]()
    channels = [name for name in station.channels if name != spare]
    start, cpu_start, serials = time.monotonic(), time.process_time(), itertools.count()
    while (now := time.monotonic() - start) < seconds or jobs:
        for name, job in list(jobs.items()):
            if job.done:
                run = jobs.pop(name).wait()
                if name == spare:
                    record.faults += run.outcome == "fault"
                else:
                    record.estimates += run.result is not None
                    record.runs.append(replace(run, result=None))  # or this list would be a leak
        if now < seconds:
            for name in [n for n in channels[: int(now / STAGGER_S) + 1] if n not in jobs]:
                jobs[name] = next_run(station, name)
            if control and spare not in jobs and now > FAULT_PERIOD_S * (record.faults + 0.5):
                clear_faults(control)
                inject(control, Fault("offline", delay_s=10, duration_s=6))
                serial = f"F{next(serials)}"
                jobs[spare] = station.start_reference(serial, channel=spare, protocol=PROTOCOL)
            if now > 10 * len(record.memory_mb):
                record.memory_mb.append(resident_mb(station))
        time.sleep(0.1)
    record.cpu_share = (time.process_time() - cpu_start) / now
    return record


def next_run(station: Station, channel: str) -> Job:
    serial = f"B{channel}"
    if station.has_reference(serial):
        return station.start_test(serial, channel=channel)
    return station.start_reference(serial, channel=channel, protocol=PROTOCOL)


def timing(station: Station, runs: list[CellRun]) -> tuple[int, int, np.ndarray]:
    """Excitation samples due and missed, and how far each second's is from its due time, in ms."""
    due_s = np.arange(1, PROTOCOL.duration_s + 1)
    missed, errors_ms = 0, []
    for run in runs:
        if run.outcome != "completed":
            missed += len(due_s)
            continue
        trace = station.archive.trace(run.run_id)
        times_s = trace.time_s - trace.excitation_start_s
        # A step's end also has a row worked out at the edge, which must not count as a reading.
        edges = [np.abs(times_s - edge).argmin() for edge in due_s[STEP_S - 1 : -1 : STEP_S]]
        distance_s = np.abs(np.delete(times_s, edges)[:, None] - due_s).min(axis=0)
        missed += int((distance_s > 0.5).sum())
        errors_ms.extend(1000 * distance_s)
    return len(runs) * len(due_s), missed, np.array(errors_ms)


def measure(channels: int, seconds: float) -> float:
    with (
        tempfile.TemporaryDirectory() as folder,
        emulated_bench(Path(folder), channels + 1) as bench,
        Station(bench, Path(folder) / "archive") as station,
        subprocess.Popen([sys.executable, "-c", SLEEPER], stdin=PIPE, stdout=PIPE) as sleeper,
    ):
        spare = station.channels[-1]
        control = yaml.safe_load(bench.read_bytes())["channels"][spare]["emulator_control"]
        record = keep_busy(station, seconds, spare, control if channels > 1 else None)
        stall_ms = float(sleeper.communicate()[0])
        due, missed, errors_ms = timing(station, record.runs)
    outcomes = dict(Counter(run.outcome for run in record.runs))
    median, p99, worst = np.percentile(errors_ms, [50, 99, 100])
    print(f"{channels} channel(s) for {seconds:g} s, load average {os.getloadavg()[0]:.1f}")
    print(f"  runs {outcomes}, {record.estimates} estimates, {record.faults} faults on the spare")
    print(f"  samples: {missed} missed of {due}")
    print(f"  from due time: median {median:.0f} ms, 99 % {p99:.0f} ms, worst {worst:.0f} ms")
    print(f"  a process that only sleeps woke up to {stall_ms:.0f} ms late")
    print(f"  CPU of the station's process: {100 * record.cpu_share:.0f} % of a core")
    show_memory(record.memory_mb)
    for reason in {run.reason for run in record.runs if run.reason}:
        print(f"  {reason}")
    return float(p99)


def show_memory(memory_mb: list[tuple[float, float]]) -> None:
    quarters = np.array([part.max(axis=0) for part in np.array_split(np.array(memory_mb), 4)])
    for name, peaks in zip(("station", "estimator"), quarters.T, strict=True):
        if peaks[3]:
            listed = ", ".join(f"{peak:.0f}" for peak in peaks)
            growth = f" (last / third: {peaks[3] / peaks[2]:.3f})" if peaks[2] else ""
            print(f"  {name}'s memory by quarter: {listed} MB{growth}")


def watch_adaptive(station: Station, jobs: list[Job], seconds: float) -> tuple[Record, list[float]]:
    """Let the tests run. Also gives how long after its checkpoint each result came."""
    record, waits_s, seen = Record(), [], Counter[str]()
    start, cpu_start = time.monotonic(), time.process_time()
    while (now := time.monotonic() - start) < seconds:
        for job in jobs:
            for interim in job.interim[seen[job.channel] :]:
                waits_s.append(
                    job.progress.elapsed_s - interim.time_s + 2 * station.bench.scheduled
                )
                seen[job.channel] += 1
        if now > 10 * len(record.memory_mb):
            record.memory_mb.append(resident_mb(station))
        time.sleep(0.25)
    record.cpu_share = (time.process_time() - cpu_start) / now
    for job in jobs:
        job.stop()
    record.runs = [job.wait() for job in jobs]
    return record, waits_s


def measure_adaptive(channels: int, seconds: float, model: str) -> None:
    asked = {"protocol": "as-found", "sim_soc": 0.6} if model == "neware" else {}
    with tempfile.TemporaryDirectory() as folder:
        archive, serials = Path(folder) / "archive", [f"B{n}" for n in range(channels)]
        subprocess.run([sys.executable, __file__, "--references", archive, *serials], check=True)
        with (
            emulated_bench(Path(folder), channels, model) as bench,
            Station(bench, archive) as station,
            subprocess.Popen([sys.executable, "-c", SLEEPER], stdin=PIPE, stdout=PIPE) as sleeper,
        ):
            jobs = [
                station.start_test(each, precision=0.01, sim_age=WORN, **asked) for each in serials
            ]
            record, waits_s = watch_adaptive(station, jobs, seconds)
            stall_ms = float(sleeper.communicate()[0])
            traces = [station.archive.trace(run.run_id) for run in record.runs if run.run_id]
    # A sample is due every second in every phase, so a longer gap stands for the missed ones.
    gaps_s = np.concatenate([np.diff(trace.time_s) for trace in traces])
    starts_s = np.concatenate([trace.time_s[:-1] for trace in traces])
    missed = int(np.maximum(np.round(gaps_s) - 1, 0).sum())
    print(f"{channels} adaptive test(s) for {seconds:g} s, load average {os.getloadavg()[0]:.1f}")
    print(f"  still running at the end: {sum(run.outcome == 'stopped' for run in record.runs)}")
    print(f"  samples: {missed} missed of {gaps_s.sum():.0f}; longest gap {gaps_s.max():.2f} s")
    for row in np.argsort(-gaps_s)[: max(3, min(missed, 10))]:
        print(f"    a gap of {gaps_s[row]:.2f} s, {starts_s[row]:.1f} s into a run")
    print(f"  a process that only sleeps woke up to {stall_ms:.0f} ms late")
    if waits_s:
        median, worst = np.percentile(waits_s, [50, 100])
        print(
            f"  {len(waits_s)} results, after {median:.0f} s at the median, {worst:.0f} s at worst"
        )
    print(f"  CPU of the station's process: {100 * record.cpu_share:.0f} % of a core")
    show_memory(record.memory_mb)
    for reason in {run.reason for run in record.runs if run.outcome != "stopped"}:
        print(f"  {reason}")


def take_references(archive: str, *serials: str) -> None:
    """In a process of its own, so that the simulator is no part of the station's memory."""
    with Station(simulated_bench(), archive) as station:
        for serial in serials:
            station.reference(serial, protocol="adaptive", leave_at=0, accept=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--channels", type=int, default=16)
    parser.add_argument("--minutes", type=float, default=15)
    parser.add_argument("--adaptive", action="store_true")
    parser.add_argument("--neware", action="store_true")
    parser.add_argument("--references", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.references:
        take_references(*options.references)
        return
    if options.minutes < 1:
        parser.error("--minutes must be 1 or more")
    if options.adaptive or options.neware:
        if options.minutes < FIRST_RESULT_MINUTES:
            print(f"Under {FIRST_RESULT_MINUTES} minutes, no test may reach its first result.")
        model = "neware" if options.neware else "keithley2460"
        measure_adaptive(options.channels, 60 * options.minutes, model)
        return
    alone = measure(1, min(120, 60 * options.minutes))
    together = measure(options.channels, 60 * options.minutes)
    print(f"99th percentile of timing error: {together / alone:.2f} x that of one channel")


if __name__ == "__main__":
    main()
