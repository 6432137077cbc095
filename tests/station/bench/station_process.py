"""A station that drives 2 A on every channel of a bench until it is killed."""

import sys
import time
from contextlib import ExitStack

from drivers import Envelope
from station.bench import load_bench
from station.model import load_cell_type

bench = load_bench(sys.argv[1])
with ExitStack() as stack:
    cell = load_cell_type(None)
    cyclers = [
        stack.enter_context(bench.open_channel(name, serial=name, cell=cell)).cycler
        for name in bench.channel_names
    ]
    for cycler in cyclers:
        cycler.prepare(Envelope(2.5, 4.2, 2))
    for cycler in cyclers:
        cycler.set_current(2)
    print("driving", flush=True)
    while True:
        time.sleep(0.05)
        for cycler in cyclers:
            cycler.measure()
