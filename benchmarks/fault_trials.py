"""What each run of the fault campaign is: its bench, cell, protocol and fault."""

import math
import random
import sys
from dataclasses import dataclass, replace

import numpy as np

from protocols import Protocol
from sim_backend.emulators.faults import KINDS, TARGETS

CYCLERS = ("keithley2460", "keysight-rp7900", "ngu201", "supply-load", "supply-load-rigol")
CYCLERS += ("ebc-a20", "neware")
# Only a meter can show these, and a Neware takes none.
NEED_A_METER = ("open_lead", "reading_offset", "open_sense", "overheat", "loose_sensor")
FLAGS_OPEN_SENSE = ("keithley2460",)
VOLTMETERS = ("keysight-34461a", "dmm6500", *(["hp34401a"] if sys.platform != "win32" else []))
OTHER_FAULTS = ("operator_stop", "host_pause", "dead_host", "disk_full", "wrong_cell")
SIZES = {
    "wrong_cell": (0.3, 1.5),
    "late_reply": (0.05, 1.5),
    "spike": (0.002, 2),
    "reading_offset": (0.025, 1),
    "weak_source": (0.1, 0.95),
    "overheat": (10, 40),
    "host_pause": (0.1, 600),
    "idle_drop": (0.01, 1),
    "needs_pacing": (0.001, 0.1),
    "output_left_on": (0.1, 2),
}

# The rows of each phase that a fault may follow. "start" is before the station connects, and
# "high" is the part of the steps in which the cell is above `HIGH_V`.
MOMENTS = {"start": 1, "discharge": 20, "hold": 30, "rest": 30, "excitation": 95, "high": 35}
CYCLE_MOMENTS = {
    "charge": 110,
    "full_hold": 40,
    "full_rest": 10,
    "measuring_discharge": 150,
    "measuring_hold": 20,
    "leave": 40,
}
TIMED_STEPS = [(5, 40), (0, 20), (-2, 10), (3, 30)]
HIGH_V, HIGH_STEP_A, HOLD_V, HOLD_S, REST_S = 3.78, 4.0, 4.05, 25, 30
ARRIVAL_S, AS_FOUND_SHARE = 20, 0.4

_TIMED = {
    "conditioning": {"hold_until": {"c_rate": 0.1}, "rest_s": REST_S},
    "steps": [{"current_a": amperes, "duration_s": seconds} for amperes, seconds in TIMED_STEPS],
}
_HIGH_STEPS = [
    {"current_a": 3.5, "until_voltage_v": 3.85},
    {"current_a": HIGH_STEP_A, "duration_s": 12},
    {"current_a": 3.5, "hold_voltage_v": HOLD_V, "duration_s": HOLD_S},
]
_CYCLE = {
    "charge": {"c_rate": 0.7},
    "discharge": {"c_rate": 0.7},
    "hold_until": {"c_rate": 0.1},
    "rest_s": 10,
    "leave_at": 0.15,
}
_ADAPTIVE = _TIMED | {
    "conditioning": {"discharge": {"c_rate": 1}, "max_hold_s": 0, "rest_s": REST_S},
    "cycle": _CYCLE | {"checkpoint_every": 0.01},
}
_AS_FOUND = {
    "arrival": {
        "rest_s": ARRIVAL_S,
        "ranges": [{"low": 0, "high": 0.03, "steps": _TIMED["steps"]}],
    },
    "steps": [{"current_a": -abs(a), "duration_s": seconds} for a, seconds in TIMED_STEPS],
    "conditioning": {"discharge": {"c_rate": 1}, "hold_until": {"c_rate": 0.15}, "rest_s": REST_S},
    "cycle": _ADAPTIVE["cycle"],
}
PROTOCOLS = {
    "reference": Protocol(**_TIMED),
    "voltage steps": Protocol(**_TIMED | {"steps": _TIMED["steps"] + _HIGH_STEPS}),
    "capacity": Protocol(**_TIMED, cycle=_CYCLE),
    "adaptive reference": Protocol(**_ADAPTIVE),
    "adaptive test": Protocol(**_ADAPTIVE),
    "as-found test": Protocol(**_AS_FOUND),
    "as-found check": Protocol(**_AS_FOUND),
}


@dataclass(frozen=True)
class Trial:
    """`run` is a key of `PROTOCOLS`. A test ends at its checkpoint `enough_at`, if any.

    `number` sets the instruments' serials, their errors of calibration and their noise.
    """

    number: int
    run: str
    enough_at: int | None
    cycler: str
    voltage_meter: str | None
    temperature_meter: str | None
    soc: float
    age: str
    fault: str
    target: str
    size: float | None
    count: int | None
    lasts_s: float | None
    phase: str
    row: int
    delay_s: float


def draw(seed, number, cyclers=CYCLERS):
    """The faults take turns, and all else is random."""
    rng = random.Random(f"{seed} {number}")
    kinds = sorted([*KINDS, *OTHER_FAULTS])
    random.Random(seed).shuffle(kinds)
    fault = kinds[number % len(kinds)]
    if (cycler := rng.choice(cyclers)) == "neware" and fault in NEED_A_METER:
        cycler = "ebc-a20"
    # What docs/safety.md says that only a meter can show is tried only with that meter.
    needs_voltmeter = fault in ("open_lead", "reading_offset")
    needs_voltmeter |= fault == "open_sense" and cycler not in FLAGS_OPEN_SENSE
    voltmeter = needs_voltmeter or rng.random() < 0.5
    thermometer = fault in ("overheat", "loose_sensor") or rng.random() < 0.5
    if cycler == "neware":
        voltmeter = thermometer = False
    roles = ["cycler", *["voltage_meter"] * voltmeter, *["temperature_meter"] * thermometer]
    roles += ["supply", "load"] * cycler.startswith("supply")
    targets = [role for role in roles if role in TARGETS.get(fault, ["cycler"])]
    size = float(np.exp(rng.uniform(*np.log(SIZES[fault])))) if fault in SIZES else None
    if fault in ("spike", "reading_offset", "output_left_on"):
        size *= rng.choice([-1, 1])
    phase, soc = _draw_moment(rng, fault)
    run = _draw_run(rng, phase)
    rows = math.ceil((MOMENTS | CYCLE_MOMENTS)[phase] / (2 if cycler == "ebc-a20" else 1))
    may_end_early = run == "adaptive test" and (phase in MOMENTS or phase in ("charge", "leave"))
    enough_at = rng.choice([1, 2, 3]) if may_end_early else None
    trial = Trial(
        number=rng.randrange(10**6),
        run=run,
        enough_at=enough_at,
        cycler=cycler,
        voltage_meter=rng.choice(VOLTMETERS) if voltmeter else None,
        temperature_meter=rng.choice(VOLTMETERS[:2]) if thermometer else None,
        soc=soc,
        age=f"lli={rng.uniform(0, 0.25):.2f},resistance_ohm={rng.uniform(0, 0.04):.3f}",
        fault=fault,
        target=rng.choice(targets),
        size=size,
        count=rng.choice([1, 1, 2, 5]),
        lasts_s=rng.choice([None, None, round(rng.uniform(1, 30), 1)]),
        phase=phase,
        row=rng.randrange(10 if enough_at and phase == "leave" else rows),
        delay_s=rng.random() * (phase != "start"),
    )
    return _as_found(trial, rng) if rng.random() < AS_FOUND_SHARE else trial


def _as_found(trial, rng):
    """The same fault in a run that begins as the cell arrives, if that has such a moment.

    A test arrives with any charge. A whole cycle begins near empty, where it takes minutes.
    """
    if trial.phase in ("high", "measuring_hold"):
        return trial
    if trial.fault == "wrong_cell":
        return replace(trial, run="as-found check", enough_at=None, soc=rng.uniform(0.05, 1))
    if trial.phase in ("start", "rest", "excitation", "discharge"):
        soc = rng.choices([1.0, rng.uniform(0.2, 1)], [1, 5])[0]
        row = trial.row % (ARRIVAL_S // 2) if trial.phase == "rest" else trial.row
        return replace(trial, run="as-found test", enough_at=3, soc=soc, row=row)
    return replace(trial, run="as-found check", enough_at=None, row=trial.row % 20)


def _draw_moment(rng, fault):
    """The phase in which the fault strikes, and the charge that the cell needs on arrival."""
    if fault == "wrong_cell":
        return "start", rng.uniform(0.1, 0.6)
    phases = [*MOMENTS, *CYCLE_MOMENTS, "excitation", "excitation", "high", "charge", "full_hold"]
    phase = rng.choice(phases + ["high"] * len(phases) * (fault == "dead_host"))
    if fault in ("output_left_on", "wrong_language", "other_unit"):
        phase = rng.choice(["start", phase])
    soc = rng.uniform(0.01, 0.02) if phase in ("start", "discharge", "hold") else 0.0
    return phase, rng.choices([0.0, 1.0, soc], [10, 5, 85])[0] if phase == "start" else soc


def _draw_run(rng, phase):
    """A whole cycle is run only for a fault that is to strike in it."""
    if phase == "high":
        return "voltage steps"
    if phase in CYCLE_MOMENTS:
        return rng.choice(["capacity", "adaptive reference", "adaptive test"])
    return rng.choice(["reference", "reference", "adaptive test"])
