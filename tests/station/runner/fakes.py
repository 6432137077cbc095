"""A bench on a virtual clock. Its instruments take time, keep the truth and can be spoilt."""

import threading
from dataclasses import replace

import numpy as np

from drivers import Identity, Meter, VirtualClock
from protocols import Protocol
from sim_backend import SimulatedCycler
from sim_backend.circuit import CircuitCell
from station.model import load_cell_type
from station.runner import run_protocol
from station.runner.channel import Channel
from station.traces.samples import Phase
from station.traces.trace import Trace

CELL = load_cell_type()


def make_protocol(*steps, period_s=1.0, **conditioning):
    return Protocol(
        steps=[{"current_a": a, "duration_s": s} for a, s in steps or [(5, 60), (0, 30), (3, 60)]],
        sample_period_s=period_s,
        conditioning={"rest_s": 60, "hold_until": {"c_rate": 0.05}} | conditioning,
    )


class FreeClock:
    """Jumps like a virtual clock, but the runner has to treat it as real time."""

    def __init__(self):
        clock = VirtualClock()
        self.now, self.sleep_until = clock.now, clock.sleep_until


class TimedCycler(SimulatedCycler):
    """Acts in the middle of each exchange. `tamper` may change a measurement, or raise."""

    def __init__(self, cell, clock, reading_s, command_s, ideal):
        super().__init__(cell, clock, seed=1, ideal=ideal)
        self._capabilities = replace(self._capabilities, reading_time_s=reading_s)
        self.reading_s, self.command_s = reading_s, command_s
        self.tamper = lambda measurement: measurement
        self.edges, self.spans, self.voltages = [], [], {}

    def spend(self, duration_s):
        self._clock.sleep_until(self._clock.now() + duration_s)

    def true_voltage(self):
        self.voltages[self._clock.now()] = voltage_v = self._catch_up().voltage_v
        return voltage_v

    def set_current(self, current_a):
        self.spend(self.command_s / 2)
        super().set_current(current_a)
        self.edges.append((self._clock.now(), current_a))
        self.spend(self.command_s / 2)

    def measure(self):
        start_s = self._clock.now()
        self.spend(self.reading_s / 2)
        self.true_voltage()
        measurement = super().measure()
        self.spend(self.reading_s / 2)
        self.spans.append((start_s, self._clock.now()))
        return self.tamper(measurement)


class FakeMeter(Meter):
    identity = Identity("Test", "Meter", "1", simulated=True)
    quantity = "voltage"
    reading_time_s = 0.1

    def __init__(self, cycler, source):
        self._cycler, self._source = cycler, source
        self.tamper = lambda value: value

    def read(self):
        start_s = self._cycler._clock.now()
        self._cycler.spend(self.reading_time_s / 2)
        value = self._source()
        self._cycler.spend(self.reading_time_s / 2)
        self._cycler.spans.append((start_s, self._cycler._clock.now()))
        return self.tamper(value)


class FakeBench:
    def __init__(
        self,
        cell=None,
        *,
        clock=None,
        reading_s=0.04,
        command_s=0.01,
        ideal=False,
        meter=False,
        thermometer=False,
    ):
        self.clock = clock or VirtualClock()
        self.cell = cell or CircuitCell(soc=0.03)
        self.cycler = TimedCycler(self.cell, self.clock, reading_s, command_s, ideal)
        self.meter = FakeMeter(self.cycler, self.cycler.true_voltage) if meter else None
        self.thermometer = FakeMeter(self.cycler, lambda: 24.0) if thermometer else None
        self.channel = Channel("1", self.cycler, self.clock, self.meter, self.thermometer)
        self.stop = threading.Event()
        self.samples, self.progress = [], []

    def run(self, protocol=None, *, record=None, on_progress=None, cell=CELL, **options):
        self.end = run_protocol(
            self.channel,
            protocol or make_protocol(),
            cell,
            record or self.samples.append,
            stop=self.stop,
            on_progress=on_progress or self.progress.append,
            **options,
        )
        return self.end

    @property
    def excitation_s(self):
        """Time since the third constant current was set: arrival, rest, then the first step."""
        edges = self.cycler.edges
        return self.clock.now() - edges[2][0] if len(edges) > 2 else -1.0

    def from_excitation(self, time_s, change, *, times=float("inf"), on=None):
        """Tamper with this many readings, from this far into the excitation."""
        self.tampered = 0

        def tamper(value):
            if self.excitation_s < time_s or self.tampered >= times:
                return value
            self.tampered += 1
            return change(value)

        (on or self.cycler).tamper = tamper

    def rows(self, phase=Phase.EXCITATION):
        return [sample for sample in self.samples if sample.phase is phase]

    def trace(self):
        rows = [(s.time_s, s.current_a, s.voltage_v) for s in self.samples]
        return Trace(*np.array(rows).T, excitation_start_s=self.end.excitation_start_s)


def shifted(**by):
    """A change to a measurement that adds these amounts."""
    return lambda m: replace(m, **{name: getattr(m, name) + add for name, add in by.items()})


def raising(error):
    def fail(*_):
        raise error

    return fail
