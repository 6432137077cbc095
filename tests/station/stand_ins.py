"""A station with a cheap cell and a canned estimator, for tests of the order of events."""

import threading
import time
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import replace

from drivers import InstrumentError, OutputNotOffError, VirtualClock
from protocols import Protocol
from sim_backend import Ageing, CircuitCell, SimulatedCycler
from station.api import Station
from station.bench import Bench
from station.bench.file import BenchFile
from station.jobs.doubts import doubts_by_model
from station.jobs.evaluate import estimate_traces
from station.results.result import Quantity, Result
from station.runner.channel import Channel

QUICK_YAML = """\
name: quick
conditioning: {hold_until: {c_rate: 0.4}, rest_s: 10}
sample_period_s: 5
steps: [{c_rate: 0.5, duration_s: 30}]
"""
QUICK = Protocol(
    name="quick",
    conditioning={"hold_until": {"c_rate": 0.4}, "rest_s": 10},
    sample_period_s=5,
    steps=[{"c_rate": 0.5, "duration_s": 30}],
)
CYCLE = {"charge": {"c_rate": 0.7}, "rest_s": 10, "leave_at": 0.1, "checkpoint_every": 0.3}
QUICK_ADAPTIVE = Protocol.model_validate(QUICK.model_dump() | {"name": "onward", "cycle": CYCLE})


def result(soh=90.0, half_width=2.0, **changes):
    def around(value, half=1.0):
        return Quantity(value, value - half, value + half)

    made = Result(
        soh_percent=around(soh, half_width),
        capacity_ah=around(soh / 20, 0.1),
        lli_percent=around(8),
        lam_n_percent=around(5),
        lam_p_percent=around(3),
        eps_s_n=around(0.7, 0.01),
        eps_s_p=around(0.6, 0.01),
        beta_n_0=around(0.03, 0.001),
        beta_p_0=around(0.8, 0.01),
        resistance_growth_ohm=around(0.005, 0.001),
        reliable=True,
        warnings=(),
        undetermined=(),
        method="robust",
        residual_rms_v=0.001,
    )
    return replace(made, **changes)


def until(condition, deadline_s=60):
    end = time.monotonic() + deadline_s
    while not condition():
        assert time.monotonic() < end, "the condition never came true"
        time.sleep(0.005)


class FakeCycler(SimulatedCycler):
    def __init__(self, bench, channel, serial, clock, sim_age=None, sim_soc=None):
        ageing, soc = sim_age and Ageing.parse(sim_age), 0.015 if sim_soc is None else sim_soc
        self.circuit = CircuitCell(ageing=ageing, soc=soc)
        super().__init__(self.circuit, clock)
        self._identity = replace(self._identity, simulated=bench.simulated)
        self.bench, self.channel, self.serial = bench, channel, serial
        self.readings = 0
        self.driven = False

    def set_current(self, current_a):
        if not self.driven:
            self.driven = True
            self.bench.driven.append((self.channel, self.serial))
        super().set_current(current_a)

    def measure(self):
        self.readings += 1
        if self.readings == 8:
            if gate := self.bench.gates.get(self.serial):
                self.bench.waiting.add(self.serial)
                assert gate.wait(60)
            for who in (self.serial, self.channel):
                if self.bench.faults[who] > 0:
                    self.bench.faults[who] -= 1
                    raise InstrumentError("The link dropped.")
        return super().measure()

    def output_off(self):
        if self.driven and self.channel in self.bench.stuck:
            raise OutputNotOffError("No reply to OUTP?")
        super().output_off()


class FakeBench(Bench):
    """`faults` counts the runs to spoil, by serial or channel. `hold` pauses a run midway."""

    def __init__(self, channels=1, *, real=False, **keys):
        entries = {str(n + 1): {"cycler": {"driver": "simulated"}} for n in range(channels)}
        super().__init__(BenchFile.model_validate({"name": "fake", "channels": entries} | keys))
        self.simulated = not real
        self.faults, self.stuck = defaultdict(int), set()
        self.gates, self.waiting = {}, set()
        self.driven, self.cyclers, self.cell_types = [], [], []

    def hold(self, serial):
        self.gates[serial] = threading.Event()
        return self.gates[serial]

    @contextmanager
    def open_channel(self, name, *, serial, cell, sim_age=None, sim_soc=None, **_):
        clock = VirtualClock()
        self.cell_types.append(cell)
        with FakeCycler(self, name, serial, clock, sim_age, sim_soc) as cycler:
            self.cyclers.append(cycler)
            yield Channel(name, cycler, clock)

    @property
    def all_off(self):
        return not any(cycler.output_is_on() for cycler in self.cyclers)


class FakeStation(Station):
    """`answers` holds, by serial, an estimate's result or error, or a list to give in turn.

    `doubts` are what the estimator says of every reference.
    """

    def __init__(self, bench, archive, cell=None, operator=None, answers=None):
        super().__init__(bench, archive, cell=cell, operator=operator)
        self.answers = {} if answers is None else answers
        self.estimated, self.doubts = [], []
        self.dispatcher.compute = self.compute

    def compute(self, function, *args, **kwargs):
        if function is doubts_by_model:
            return self.doubts
        if function is not estimate_traces:
            return function(*args, **kwargs)
        self.estimated.append(args)
        answer = self.answers.get(args[1].source.removeprefix("the test of "), result())
        if isinstance(answer, list):
            answer = answer.pop(0) if len(answer) > 1 else answer[0]
        if isinstance(answer, Exception):
            raise answer
        return answer


class Operator:
    """Gives these answers in order, then none. An answer may be a function of the question."""

    def __init__(self, *answers):
        self.answers, self.asked, self.told = list(answers), [], []

    def ask(self, question, cancelled):
        self.asked.append(question)
        answer = self.answers.pop(0) if self.answers else None
        return answer(question) if callable(answer) else answer

    def tell(self, message):
        self.told.append(message)
