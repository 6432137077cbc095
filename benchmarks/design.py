"""How long each shipped design takes, and the swarm beside SciPy's differential evolution.

    python benchmarks/design.py

Times are CPU time. A cost is the log of the criterion, so a difference of 0.01 is 1 %.
"""

import time

import numpy as np
from scipy.optimize import differential_evolution

from station.design.arrival import GOALS
from station.design.information import OcpInformation
from station.design.shipped import REQUESTS
from station.model import load_cell_type


def timed(job, *args):
    started = time.process_time()
    return job(*args), time.process_time() - started


def evolved(request, cell, information):
    """The least cost that differential evolution finds within the same limits."""
    constraints = request.constraints(cell)

    def penalised(columns):
        violation = constraints.violation(columns.T)
        return information.cost(request.criterion, columns.T) + 100 * violation

    bounds = [(constraints.low, constraints.high)] * request.steps
    options = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 0}
    return differential_evolution(penalised, bounds, seed=0, popsize=10, maxiter=400, **options).fun


def main():
    cell = load_cell_type()
    print(f"{'':<10}{'time':>8}{'cost':>10}{'evolution':>12}{'cost':>10}")
    for name, request in REQUESTS.items():
        c_rates, taken_s = timed(request.solve, cell)
        line = f"{name:<10}{taken_s:6.1f} s"
        if name.startswith("paper"):
            information = OcpInformation(cell, request.duration_s, request.steps)
            theirs, their_s = timed(evolved, request, cell, information)
            ours = information.cost(request.criterion, np.array(c_rates))
            line += f"{ours:10.4f}{their_s:10.1f} s{theirs:10.4f}"
        print(line, flush=True)
    print("\nas-found: the SOH error that is left, beside that of a steady 1C")
    for (low, high), goal in GOALS.items():
        c_rates, taken_s = timed(goal.solve, cell)
        ours, steady = (
            goal.error(cell, each) for each in (c_rates, (goal.direction,) * goal.steps)
        )
        print(f"{low:4.0%} to {high:4.0%}{taken_s:6.0f} s {ours:5.2f} {steady:5.2f}", *c_rates)


if __name__ == "__main__":
    main()
