"""Which leaks two voltage readings find, on simulated LG M50 cells.

Each cell is tested and left at some charge, read a day later, and then read after 3, 7 and 14 more.

    python -m benchmarks.self_discharge
"""

from __future__ import annotations

from itertools import product
from tempfile import TemporaryDirectory

from station import Station
from station.bench import simulated_bench

LEAKS_MA, CHARGES = (0, 0.2, 0.5, 1, 3), (0.3, 0.6)
LIMITS = {"self_discharge_mv_per_day": {"max": 2}}

if __name__ == "__main__":
    with TemporaryDirectory() as folder, Station(simulated_bench(), folder) as station:
        found: dict[str, list[str]] = {}
        for soc, leak_ma in product(CHARGES, LEAKS_MA):
            found[serial := f"{leak_ma} mA at {soc:.0%}"] = []
            station.reference(serial, sim_age=f"leak_ma={leak_ma}", leave_at=soc)
        for days in (1, 3, 4, 7):
            station.bench.pass_days(days)
            for serial, told in found.items():
                run = station.voltage(serial, limits=LIMITS)
                rate = run.self_discharge_mv_per_day
                verdict = run.grade.verdict if run.grade else ""
                told.append("too early" if rate is None else f"{rate:.1f} mV a day, {verdict}")
    for serial, told in found.items():
        print(f"{serial}: {' | '.join(told)}")
