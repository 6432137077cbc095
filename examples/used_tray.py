"""Grading used cells that have no references: check some, learn, and test the rest.

It runs on the simulator, where each cell is given an age. With real cells, check a dozen.
"""

import tempfile

from station import Station

BINS = {"bins": {"A": {"soh_percent": {"min": 85}}, "B": {"soh_percent": {"min": 75}}}}
CHECKED = {"C-1": 0.04, "C-2": 0.1, "C-3": 0.16, "C-4": 0.22, "C-5": 0.28}
THE_REST = {"U-1": 0.06, "U-2": 0.26}


def aged(loss: float) -> str:
    return f"lli={loss},lam_n={0.7 * loss:.3f},resistance_ohm={0.04 * loss:.4f}"


with tempfile.TemporaryDirectory() as archive, Station(archive=archive) as station:
    if not station.simulated:
        raise SystemExit("This example ages its cells, so it needs a simulated bench.")
    for serial, loss in CHECKED.items():
        station.capacity(serial, check=True, protocol="as-found", limits=BINS, sim_age=aged(loss))
    print(*station.learn().summary, sep="\n")
    for serial, loss in THE_REST.items():
        run = station.test(serial, limits=BINS, sim_age=aged(loss))
        if run.result and run.grade:
            soh, verdict = run.result.soh_percent, run.grade.bin or run.grade.verdict
            print(f"{serial} (simulated): {soh.low:.0f} to {soh.high:.0f} %, {verdict}")
