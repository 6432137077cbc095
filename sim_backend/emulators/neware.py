"""A channel of a Neware cycler, which runs a step file by itself and records rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar, NamedTuple
from xml.etree.ElementTree import Element, ParseError, parse

from sim_backend.emulators.parameters import BOOLEAN, Setting
from sim_backend.emulators.source import LEADS_OHM, Source
from sim_backend.sensors import Accuracy
from sim_backend.terminals import OPEN_CIRCUIT, Drive

RATING_A = 12.0
TICK_S = 0.1  # how finely it times the end of a step
OVERSHOOT_V = 0.02  # how far past its end voltage a current can take the cell in a tick
ROW_FOR_V = 0.02  # a change of voltage that earns a row of its own
LATE_ROWS_S, SLOW_START_S = 6.0, 3.0
# Each type of step: its name in replies, its direction, and whether it holds its voltage.
TYPES = {
    "1": ("cc", 1, False),
    "2": ("dc", -1, False),
    "3": ("cv", 1, True),
    "19": ("cv", -1, True),
    "7": ("cccv", 1, True),
    "20": ("cccv", -1, True),
    "4": ("rest", 0, False),
}


class Step(NamedTuple):
    """In amperes, volts, seconds and ampere-hours. A limit of zero is none."""

    name: str
    holds: bool
    current_a: float
    voltage_v: float
    duration_s: float
    until_a: float
    until_ah: float


class Row(NamedTuple):
    step: int
    step_s: float
    current_a: float
    voltage_v: float
    charge_ah: float
    at_s: float


@dataclass
class Test:
    """A step file that was started: its steps, its protections and what it has recorded."""

    barcode: str
    steps: list[Step]
    row_s: float = 1.0
    window_v: tuple[float, float] = (-math.inf, math.inf)
    window_a: tuple[float, float] = (-math.inf, math.inf)
    delay_s: float = 0.0
    started_s: float = 0.0
    state: str = "working"
    rows: list[Row] = field(default_factory=list)


def read_test(path: Path, barcode: str) -> Test:
    """Read a step file. Raises `ValueError` for one that BTS would not start."""

    def value(parent: Element, name: str, scale: float, usual: float = 0.0) -> float:
        found = parent.find(name)
        return usual if found is None else float(found.attrib["Value"]) / scale

    try:
        config = parse(path).getroot()[0]
        *listed, end = config.findall("Step_Info/*")
        if end.get("Step_Type") != "6" or value(config, "Head_Info/RateType", 1) != 103:
            raise ValueError("it has no end step, or is not in milliamperes")
        steps = []
        for element in listed:
            name, sign, holds = TYPES[element.attrib["Step_Type"]]
            scales = {"Curr": 1e3, "Volt" if holds else "Stop_Volt": 1e4, "Time": 1e3}
            scales |= {"Stop_Curr": 1e3, "Cap": 3.6e6}
            current_a, *ends = (value(element, f"Limit/Main/{k}", by) for k, by in scales.items())
            steps.append(Step(name, holds, sign * current_a, *ends))
    except (OSError, ParseError, LookupError) as error:
        raise ValueError(error) from None
    guard = "Whole_Prt/Protect/Main"
    window_v, window_a = (
        (value(config, f"{at}/Lower", by, -math.inf), value(config, f"{at}/Upper", by, math.inf))
        for at, by in ((f"{guard}/Volt", 1e4), (f"{guard}/Curr", 1e3))
    )
    row_s = max(value(config, "Whole_Prt/Record/Main/Time", 1e3, 1.0), TICK_S)
    return Test(
        barcode, steps, row_s, window_v, window_a, value(config, f"{guard}/Delay_Time", 1e3)
    )


class NewareChannel(Source):
    """Of a 5 V, 12 A unit. `tests` holds every test that it has run, by number."""

    idn = "Neware {serial}"
    variants: ClassVar[tuple[str, ...]] = (
        "late_rows",
        "slow_start",
        "no_first_row",
        "no_discharge_hold",
        "lower_rating",
    )

    def install(self) -> None:
        self.output = Setting(BOOLEAN, False, False, None)
        self._settings.append(self.output)
        # A third of the 0.05 % of full scale that such units are sold with.
        self._voltmeter = self.sensor(Accuracy(1e-4, 5e-4, 2e-4), "voltage")
        self._ammeter = self.sensor(Accuracy(3e-4, 1e-3, 3e-4), "current")
        self.tests: dict[int, Test] = {}
        self.test = Test("", [], state="finish")
        self._waiting: Test | None = None
        self.step, self.began_s, self._due_s = 0, 0.0, math.inf
        self._charge_ah = self._looked_s = self._looked_v = 0.0
        self._outside_since_s = math.inf

    def begin(self, test: Test) -> bool:
        """Start a test, and say whether it was taken."""
        rating_a = 2.0 if self.has("lower_rating") else RATING_A
        lacks = self.has("no_discharge_hold") and any(
            e.holds and e.current_a < 0 for e in test.steps
        )
        is_beyond = not test.steps or max(abs(each.current_a) for each in test.steps) > rating_a
        if lacks or is_beyond or self._waiting or self.output.value:
            return False
        self._waiting, self._due_s = test, self.holder.now_s + SLOW_START_S * self.has("slow_start")
        self.holder.catch_up()
        return True

    def end(self, state: str) -> None:
        if self.output.value:
            self._record()
            self.test.state, self.output.value, self._due_s = state, False, math.inf

    def visible_rows(self, test: Test) -> list[Row]:
        """Those that have reached BTS."""
        if not self.has("late_rows"):
            return test.rows
        return [row for row in test.rows if row.at_s <= self.holder.now_s - LATE_ROWS_S]

    def reading(self) -> tuple[float, float]:
        """The current and the voltage, as it measures them."""
        seen = self.holder.terminals()
        current_a = self.convert(self._ammeter, seen.current_a, 1) if seen.current_a else 0.0
        voltage_v = self.convert(self._voltmeter, self._sensed_v(), 1)
        return current_a, self.spoil(voltage_v)

    def drive(self) -> Drive:
        if not self.output.value or not (step := self.test.steps[self.step]).current_a:
            return OPEN_CIRCUIT
        end_v = step.voltage_v or 5.0 * (step.current_a > 0)
        target_v = end_v + math.copysign(OVERSHOOT_V * (not step.holds), step.current_a)
        return Drive(target_v, min(step.current_a, 0.0), max(step.current_a, 0.0), self._leads_ohm)

    def leave_on(self, current_a: float) -> None:
        """Somebody else starts a test, unless the channel is busy."""
        end_v = 4.2 if current_a > 0 else 2.5
        self.begin(Test("not ours", [Step("cc", False, current_a, end_v, 0.0, 0.0, 0.0)]))

    def trip(self, bits: int) -> None:
        self.end("protect")

    def power_cycle(self) -> None:
        self.end("stop")

    def next_event_s(self) -> float:
        return self._due_s

    def run_events(self) -> None:
        if self.faults.take("output_drops", self.role):
            self.end("stop")
        super().run_events()
        if self.holder.now_s < self._due_s:
            return
        if self._waiting is None:
            self._look()
            return
        self.holder.cell_state()
        self.test, self._waiting = self._waiting, None
        self.test.started_s, self.output.value = self.holder.now_s, True
        self.tests[len(self.tests) + 1] = self.test
        self._enter(0)

    @property
    def _leads_ohm(self) -> float:
        return LEADS_OHM if self.faults.standing("open_sense", self.role) else 0.0

    def _sensed_v(self) -> float:
        seen = self.holder.terminals()
        return seen.voltage_v + seen.current_a * self._leads_ohm

    def _enter(self, step: int) -> None:
        self.step, self.began_s, self._charge_ah = step, self.holder.now_s, 0.0
        self._looked_s, self._looked_v, self._due_s = 0.0, self._sensed_v(), self.began_s + TICK_S
        if not self.has("no_first_row"):
            self._record()

    def _look(self) -> None:
        """Record what is due, and end the step or the test if it has met a limit."""
        test, now_s = self.test, self.holder.now_s
        step, step_s = test.steps[self.step], round(now_s - self.began_s, 3)
        current_a, voltage_v = self.holder.terminals().current_a, self._sensed_v()
        self._charge_ah += abs(current_a) * (step_s - self._looked_s) / 3600
        speed = abs(voltage_v - self._looked_v) / (step_s - self._looked_s)
        self._looked_s, self._looked_v = step_s, voltage_v
        (low_v, high_v), (low_a, high_a) = test.window_v, test.window_a
        is_inside = low_v <= voltage_v <= high_v and low_a <= current_a <= high_a
        self._outside_since_s = math.inf if is_inside else min(self._outside_since_s, now_s)
        room_v = math.inf
        if step.voltage_v and not step.holds:
            room_v = (step.voltage_v - voltage_v) * math.copysign(1, step.current_a)
        if now_s - self._outside_since_s >= test.delay_s:
            self.end("protect")
        elif (
            room_v <= 0
            or 0 < step.duration_s <= step_s
            or 0 < step.until_ah <= self._charge_ah
            or abs(current_a) < step.until_a
        ):
            self._leave_step()
        else:
            on_grid_s = round(test.row_s * math.floor(step_s / test.row_s + 1e-6), 3)
            if step_s == on_grid_s or (test.rows and abs(voltage_v - test.rows[-1][3]) > ROW_FOR_V):
                self._record()
            ends_s = on_grid_s + test.row_s, math.floor(step_s) + 1, step.duration_s or math.inf
            self._due_s = self.began_s + (step_s + TICK_S if room_v < 2 * speed else min(ends_s))

    def _leave_step(self) -> None:
        if self.step + 1 == len(self.test.steps):
            self.end("finish")
        else:
            self._record()
            self._enter(self.step + 1)

    def _record(self) -> None:
        now_s = self.holder.now_s
        step_s = round(now_s - self.began_s, 1)
        self.test.rows.append(Row(self.step, step_s, *self.reading(), self._charge_ah, now_s))
