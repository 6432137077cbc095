"""How long each phase of a run lasts for a new simulated LG M50, by its charge on arrival.

python benchmarks/run_duration.py [PROTOCOL]
"""

import sys
import threading

from drivers import VirtualClock
from protocols import load_protocol
from sim_backend import SimulatedCell, SimulatedCycler
from station.model import load_cell_type
from station.runner import run_protocol
from station.runner.channel import Channel
from station.traces.samples import Phase


def main():
    protocol = load_protocol(*sys.argv[1:2])
    print(f"{'Minutes':8}{''.join(f'{name:>12}' for name in [*Phase, 'in all', 'forecast'])}")
    for soc in (0.1, 0.3, 0.5, 1.0):
        clock, rows = VirtualClock(), []
        cycler = SimulatedCycler(SimulatedCell("", soc=soc, spread=False), clock, seed=1)
        end = run_protocol(
            Channel("1", cycler, clock),
            protocol,
            load_cell_type(),
            lambda _: None,
            stop=threading.Event(),
            on_progress=rows.append,
        )
        if end.reason:
            sys.exit(end.reason)
        ends_s = list({row.phase: row.elapsed_s for row in rows}.values())
        phases_s = [end_s - start_s for start_s, end_s in zip([0, *ends_s], ends_s, strict=False)]
        times_s = [*phases_s, ends_s[-1], rows[0].left_s]
        print(f"{soc:<8.0%}{''.join(f'{time_s / 60:12.0f}' for time_s in times_s)}")


if __name__ == "__main__":
    main()
