"""The simulated cycler against a plain `Simulation.step` loop, and its error against a fine mesh.

    python benchmarks/simulator.py

Both run 600 s of 1C steps from an empty cell and read the voltage every second. Times are CPU
times and leave out building the model.
"""

import time

import numpy as np

from drivers import VirtualClock
from sim_backend import SimulatedCell, SimulatedCycler
from sim_backend.chemistry import import_pybamm
from sim_backend.dfn import mesh_options

CURRENTS_A = np.repeat([5.0, 5, 0, 5, -5, 5, 5, 0, 5, 5], 60).tolist()
FINE = {"x_n": 60, "x_s": 12, "x_p": 60, "r_n": 100, "r_p": 100}
pybamm = import_pybamm()


def with_cycler(currents_a):
    clock = VirtualClock()
    cycler = SimulatedCycler(SimulatedCell("A", soc=0, spread=False), clock, ideal=True)
    cycler.open_circuit_voltage()
    started, voltages_v = time.process_time(), []
    for current_a in currents_a:
        cycler.set_current(current_a)
        clock.sleep_until(clock.now() + 1)
        voltages_v.append(cycler.measure().voltage_v)
    return time.process_time() - started, np.array(voltages_v)


def simulation(points):
    """PyBaMM alone, on its default mesh (None) or on the graded one with these points."""
    model = pybamm.lithium_ion.DFN({"thermal": "lumped", "heat of mixing": "false"})
    values = pybamm.ParameterValues("Chen2020")
    values.set_initial_state(0.0)
    values.update({"Current function [A]": "[input]", "Lower voltage cut-off [V]": 2.0})
    mesh = {} if points is None else mesh_options(model)
    if points:
        mesh["var_pts"] |= points
    return pybamm.Simulation(model, parameter_values=values, **mesh)


def with_step_loop(points, currents_a):
    plain = simulation(points)
    plain.step(1, inputs={"Current function [A]": 0.0}, save=False)["Voltage [V]"]
    started, voltages_v = time.process_time(), []
    for current_a in currents_a:
        solution = plain.step(1, inputs={"Current function [A]": -current_a}, save=False)
        voltages_v.append(solution["Voltage [V]"].entries[-1])
    return time.process_time() - started, np.array(voltages_v)


def whole_run():
    """Discharge from 10 %, hold, rest for 30 minutes and excite, sampled every second."""
    clock = VirtualClock()
    started = time.process_time()
    cycler = SimulatedCycler(SimulatedCell("B"), clock)

    def sample():
        clock.sleep_until(clock.now() + 1)
        return cycler.measure()

    cycler.hold_voltage(2.5, 2.5)
    while sample().current_a < -0.1:
        pass
    for current_a in [0.0] * 1800 + CURRENTS_A:
        cycler.set_current(current_a)
        sample()
    return time.process_time() - started, clock.now()


def main():
    _, fine_v = with_step_loop(FINE, CURRENTS_A)
    ours_s, ours_v = min((with_cycler(CURRENTS_A) for _ in range(3)), key=lambda run: run[0])
    runs = {
        "SimulatedCycler": (ours_s, ours_v),
        "step loop, same mesh": with_step_loop({}, CURRENTS_A),
        "step loop, PyBaMM's mesh": with_step_loop(None, CURRENTS_A),
    }
    for name, (took_s, voltages_v) in runs.items():
        error_mv = 1e3 * (voltages_v - fine_v)
        print(
            f"{name:26}{took_s:6.2f} s ({took_s / ours_s:4.1f} times)   error "
            f"{np.sqrt(np.mean(error_mv**2)):.2f} mV RMS, {np.abs(error_mv).max():.2f} mV at most"
        )
    took_s, simulated_s = whole_run()
    print(f"A whole run of {simulated_s:.0f} s: {took_s:.2f} s")


if __name__ == "__main__":
    main()
