"""How long each phase of a run lasts for a new simulated LG M50, by its charge on arrival.

python benchmarks/run_duration.py [PROTOCOL]
"""

import sys
import threading
from itertools import pairwise

from drivers import VirtualClock
from protocols import load_protocol
from sim_backend import SimulatedCell, SimulatedCycler
from station.model import load_cell_type
from station.runner import run_protocol
from station.runner.channel import Channel

ARRIVALS = (0.1, 0.3, 0.5, 1.0)


def times_s(protocol, soc):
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
    ends_s = {row.phase.value: row.elapsed_s for row in rows}
    phases_s = (end_s - start_s for start_s, end_s in pairwise([0, *ends_s.values()]))
    return dict(zip(ends_s, phases_s, strict=True)) | {
        "to the steps' end": ends_s["excitation"],
        "in all": end.duration_s,
        "forecast": rows[0].left_s,
    }


def main():
    protocol = load_protocol(*sys.argv[1:2])
    columns = [times_s(protocol, soc) for soc in ARRIVALS]
    print(f"{'Minutes':20}{''.join(f'{soc:8.0%}' for soc in ARRIVALS)}")
    for name in columns[0]:
        print(f"{name:20}{''.join(f'{column[name] / 60:8.0f}' for column in columns)}")


if __name__ == "__main__":
    main()
