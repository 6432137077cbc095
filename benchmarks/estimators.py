"""The estimators against PyBaMM's SPMe, built once and fitted with SciPy's least_squares.

    python benchmarks/estimators.py

The cell is simulated: the DFN at the paper's 10 % level under the default protocol, with 0.2 mV of
noise. Times are the median CPU time of a whole estimate, intervals included, in a process that
has made one before. The baseline's leave out building its model, and the robust method's leave out
fitting the reference, except in the row `afresh`.
"""

import multiprocessing
import statistics
import sys
import time
import tracemalloc
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from protocols import load_protocol
from station import Trace, estimate
from station.model.from_pybamm import import_pybamm
from station.reproduce.published import LEVELS
from station.reproduce.truth import INPUTS, PaperCell, with_inputs

METHODS = ("reference", "direct", "robust")
NOISE_V = 2e-4
ROUNDS = 7


def pair(dfn, steps, period_s=1.0):
    """A reference and a test."""
    rng, traces = np.random.default_rng(0), []
    for parameters in (dfn.new, dfn.new * np.repeat(LEVELS[10], 2)):
        clean = dfn.trace(steps, parameters, period_s)
        noisy_v = clean.voltage_v + rng.normal(0, NOISE_V, len(clean))
        traces.append(Trace(clean.time_s, clean.current_a, noisy_v))
    return traces


def baseline(new, reference, test):
    """A function that solves the reference method's problem with PyBaMM and SciPy."""
    pybamm = import_pybamm()
    time_s, current_a = test.time_s + 1, test.current_a  # after a second of rest
    edges = np.flatnonzero(np.diff(current_a))
    values = with_inputs(pybamm.ParameterValues("Chen2020"))
    values["Current function [A]"] = sum(
        (current_a[row] - current_a[row + 1]) * (pybamm.t > time_s[row] + 1e-6) for row in edges
    )
    solver = pybamm.IDAKLUSolver(output_variables=["Voltage [V]"])
    spme = pybamm.Simulation(pybamm.lithium_ion.SPMe(), parameter_values=values, solver=solver)

    def volts(ratios):
        inputs = dict(zip(INPUTS, new * ratios, strict=True))
        solution = spme.solve([0, time_s[-1]], t_interp=time_s, inputs=inputs)
        return np.interp(time_s, solution.t, solution["Voltage [V]"].entries)

    def fit():
        target_v = test.voltage_v - reference.voltage_v + volts(1)
        found = least_squares(
            lambda ratios: volts(ratios) - target_v, np.ones(4), bounds=(0.5, 1.15), diff_step=1e-3
        )
        return new * found.x

    return fit


def cpu_times_s(jobs, rounds=ROUNDS):
    """The jobs take turns, so that a change in the machine's load falls on all alike."""
    times = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            started = time.process_time()
            job()
            times[name].append(time.process_time() - started)
    return {name: statistics.median(each[1:]) for name, each in times.items()}


def afresh(reference, test):
    """A robust estimate that must fit its reference too, as at a test's first checkpoint."""
    noise_v = np.random.default_rng().normal(0, 1e-9, len(reference))
    return estimate(replace(reference, voltage_v=reference.voltage_v + noise_v), test)


def memory_mb(method, traces):
    """In a fresh process: the most that one estimate allocates in Python, and the peak in all."""
    estimate(*traces, method=method)
    tracemalloc.start()
    estimate(*traces, method=method)
    allocated_mb = tracemalloc.get_traced_memory()[1] / 1e6
    if sys.platform != "linux":
        return allocated_mb, float("nan")
    with open("/proc/self/status", encoding="ascii") as status:  # noqa: PTH123
        peak_kb = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return allocated_mb, peak_kb / 1e3


def main():
    dfn, steps = PaperCell(), load_protocol("default").excitation(5.0)
    usual = pair(dfn, steps)
    fit = baseline(dfn.new, *usual)
    jobs = {method: lambda m=method: estimate(*usual, method=m) for method in METHODS}
    seconds = cpu_times_s({"baseline": fit} | jobs | {"afresh": lambda: afresh(*usual)})
    ours = np.array([getattr(jobs["reference"](), name).value for name in INPUTS])
    print(f"baseline and reference agree to {100 * np.abs(ours / fit() - 1).max():.2f} %")
    for name, taken_s in seconds.items():
        print(f"{name:<10}{1000 * taken_s:7.1f} ms {seconds['baseline'] / taken_s:6.1f}x as fast")

    whole = dfn.trace([*steps, (2.5, 4800.0)], dfn.new, 1.0)
    jobs = {"own": jobs["robust"], "whole": lambda: estimate(whole, usual[1])}
    seconds = cpu_times_s(jobs, rounds=3)
    print(f"robust against a reference of a whole charge: {seconds['whole'] / seconds['own']:.1f}x")

    sizes = {
        "usual": usual,
        "10x as dense": pair(dfn, steps, period_s=0.1),
        "10x as long": pair(dfn, [(amperes / 5, duration_s) for amperes, duration_s in steps * 10]),
    }
    print(f"\n{'':<24}{'time':>6}{'allocated':>11}{'process':>10}")
    for method in ("reference", "robust"):
        jobs = {k: lambda t=t, m=method: estimate(*t, method=m) for k, t in sizes.items()}
        seconds, memory = cpu_times_s(jobs, rounds=3), {}
        for size, traces in sizes.items():
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                memory[size] = pool.apply(memory_mb, (method, traces))
            print(
                f"{method:<10}{size:<14}{seconds[size] / seconds['usual']:5.1f}x"
                f"{memory[size][0] / memory['usual'][0]:10.1f}x{memory[size][1]:7.0f} MB"
            )


if __name__ == "__main__":
    main()
