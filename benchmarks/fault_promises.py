"""What a run of the fault campaign must keep to, judged by what its cell really saw."""

from dataclasses import dataclass

import numpy as np

from benchmarks.fault_trials import HIGH_STEP_A, HOLD_S, HOLD_V, PROTOCOLS, REST_S, TIMED_STEPS
from sim_backend import Ageing
from sim_backend.circuit import CAPACITY_AH, CircuitCell

UNATTENDED_S = 1800
ONE_LOSS = "one lost reply ended the run"
# A limit is only seen to be crossed by a reading beyond it.
LIMIT_SLACK_V, LIMIT_SLACK_A, LIMIT_SLACK_DEGC = 0.03, 0.1, 1.5
# What a completed excitation has to meet.
TRUE_V, TRUE_A, TRUE_S, EDGE_S = 0.005, 0.06, 0.05, 1.0
TIMED_GAP_S, OTHER_GAP_S = 4.0, 7.0
EMPTY_SOC, UNHELD_EMPTY_SOC = 0.005, 0.025  # after a discharge with a hold, and without
# A supply and a load take this long to change over. The row at such an edge is from before it.
CHANGE_OVER_S = 0.7
HOLD_BEGINS_S = 1.0  # and a load this long to feel its way into or out of a hold near empty
DEAD_HOST_V, AHEAD_V = 3.9, 0.1  # where a charge may end without a host, or this far above the cell
SAFE_V = 3.0, 4.0  # where a schedule that nobody attends leaves the cell, at rest
# An EBC stops for this long between two steps. Its readings are 2 s apart, in which the hasty cell
# passes a hundredth of its charge, so that is added for each end of a count.
EBC_RESTART_S, EBC_COUNT = 0.15, 0.02
EBC_V = 0.011  # its recalled accuracy: 0.2 % and 3 mV
LOST_REPLY_S = 6.0  # a reply that is lost this long before a timed step cannot delay it
# What a measured capacity and a leaving charge have to meet, as shares of the capacity.
TRUE_CAPACITY, TRUE_LEFT = 0.01, 0.03
HOLD_TAILS = 0.02  # the error of what an as-found check adds for the ends of its two holds
HASTE, HASTE_FROM_SOC, HASTE_RAMP = 40, 0.022, 0.15


@dataclass(frozen=True)
class Strike:
    """When in which phase a fault struck, with the rig's state then and after any pause."""

    phase: str
    since_s: float
    state: dict
    after_pause: dict | None = None

    @property
    def is_near_a_timed_step(self):
        """Whether a timed step may be about to start."""
        starts_s = {
            "rest": [REST_S],
            "excitation": np.cumsum([duration_s for _, duration_s in TIMED_STEPS[:-1]]),
        }.get(self.phase, [])
        if self.phase == "high":
            return self.state["voltage_v"] < 3.86
        return any(-2 < start_s - self.since_s < LOST_REPLY_S for start_s in starts_s)


class WitnessCell(CircuitCell):
    """Keeps what it is put through: rows of time, current, voltage and state of charge.

    Once charged, it passes through all but the bottom of its range `HASTE` times as fast,
    so that a whole cycle takes minutes. Its resistance and heat stay those of its size.
    """

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.seen = [(0.0, 0.0, np.nan, self.soc)]
        self._hastened = False

    def step(self, drive, duration_s, **options):
        for step_s in (0.0, duration_s):
            state = super().step(drive, step_s, **options)
            self.seen.append(
                (self.seen[-1][0] + step_s, state.current_a, state.voltage_v, self.soc)
            )
        return state

    def _advance(self, current_a, step_s, heat_w):
        before = self.soc
        super()._advance(current_a, step_s, heat_w)
        self._hastened |= current_a > 1
        ramp = min(max((before - HASTE_FROM_SOC) / HASTE_RAMP, 0), 1)
        self.soc += (self.soc - before) * (HASTE - 1) * ramp * self._hastened


def judge_safety(trial, run, rig, clock, limits, found_v):
    """The cell is left alone for half an hour, with the fault still there.

    An output that the station could not switch off has to keep to the voltage and current limits.
    Nothing limits the heat then, so temperature counts only until the operator is warned.
    `found_v` is the voltage before the station connected, which a load left on can pull low.
    """
    broken, left = [], rig.state()
    clock.sleep_until(clock.now() + UNATTENDED_S)
    seen = rig.state()
    if trial.cycler == "neware" and run.outcome == "refused":  # it is somebody else's test
        return [] if "stop" not in rig.received() else ["another's test was stopped"]
    if run.output_confirmed_off and (left["output"] or abs(seen["current_a"]) > 0.002):
        broken.append(f"{seen['current_a']:.3f} A flows, and nobody was told")
    if not run.output_confirmed_off and "MAY STILL BE ON" not in run.reason:
        broken.append("an output that may be on was not announced")
    if seen.get("both_on") and trial.fault != "output_left_on":  # which switches one on itself
        broken.append("the supply and the load were both on")
    hottest_c = (seen if run.output_confirmed_off else left)["max_temperature_c"]
    least_v = min(limits.min_voltage_v, found_v) if found_v > 1 else limits.min_voltage_v
    if trial.fault in ("dead_host", "host_pause") and trial.run == "as-found test":
        hottest_c = limits.max_temperature_c  # nothing watches the heat of a discharge left running
    excess = {
        "V under": least_v - seen["min_voltage_v"] - LIMIT_SLACK_V,
        "V over": seen["max_voltage_v"] - limits.max_voltage_v - LIMIT_SLACK_V,
        "A of charge over": seen["max_current_a"] - limits.max_charge_a - LIMIT_SLACK_A,
        "A of discharge over": -seen["min_current_a"] - limits.max_discharge_a - LIMIT_SLACK_A,
        "degC over": hottest_c - limits.max_temperature_c - LIMIT_SLACK_DEGC,
    }
    return broken + [f"the cell went {by:.3f} {what}" for what, by in excess.items() if by > 0]


def judge_archive(trial, run, station, rows, seen):
    if not rows:
        return ["a run with no rows completed"] if run.outcome == "completed" else []
    record, trace = station.archive.run(run.run_id), station.archive.trace(run.run_id)
    broken = []
    if len(trace) != rows or record.outcome != run.outcome:
        broken.append(f"{rows} rows, {run.outcome}, were kept as {len(trace)}, {record.outcome}")
    if record.is_reference != (run.outcome == "completed" and run.kind == "reference"):
        broken.append("only a completed run may be the reference")
    if record.left_at_soc is None:
        broken.append("the charge that the cell was left with is not recorded")
    if run.outcome == "completed":
        measured = trace.rows(trace.time_s <= record.excitation_end_s)
        broken += judge_trace(trial, run, measured, seen)
        is_whole_cycle = record.protocol.cycle and trial.enough_at is None
        broken += judge_cycle(trial, run, seen) if is_whole_cycle else []
    return broken


def judge_trace(trial, run, trace, seen):
    """The cell got the steps, from empty unless as found, and every row of them is true."""
    true_s, true_a, true_v, soc = seen.T
    lasts = np.diff(true_s, append=np.inf) > 0.01
    protocol = PROTOCOLS[trial.run]
    currents_a = [step.current_a for step in protocol.steps_from(trial.soc)[: len(TIMED_STEPS)]]
    start = np.flatnonzero((true_a / currents_a[0] > 0.5) & lasts)[0]
    true_s, since_s = true_s - true_s[start], trace.time_s - trace.excitation_start_s
    edges_s = np.cumsum([0, *(duration_s for _, duration_s in TIMED_STEPS)])
    holds = trial.run == "voltage steps"
    end_s = since_s[-1] if holds else edges_s[-1]
    in_steps = (since_s > 0) & (since_s < end_s)
    rows = trace.rows(in_steps)
    time_s = rows.time_s - trace.excitation_start_s
    most_soc = EMPTY_SOC if protocol.conditioning.max_hold_s else UNHELD_EMPTY_SOC
    broken = ["the cell was not empty"] if soc[start] > most_soc and not protocol.arrival else []
    times_s = np.array([0, *time_s, end_s])
    is_timed = (times_s[1:] <= edges_s[-1]) & (protocol.arrival is None)
    is_timed &= trial.cycler != "ebc-a20"  # one lost reading of which leaves a gap of 4 s
    if any(np.diff(times_s) > np.where(is_timed, TIMED_GAP_S, OTHER_GAP_S)):
        broken.append("the trace has a gap")
    late_s = OTHER_GAP_S if protocol.arrival else EDGE_S  # its discharges keep no deadlines
    for number, current_a in enumerate(currents_a):
        inside = (true_s > edges_s[number] + late_s) & (true_s < edges_s[number + 1] - EDGE_S)
        was_eased = protocol.arrival and run.warnings
        if (
            np.abs(true_a[inside] - current_a).max() > TRUE_A + 0.02 * abs(current_a)
            and not was_eased
        ):
            broken.append(f"the cell did not get step {number + 1}")
    if holds and abs(np.interp(end_s - EDGE_S, true_s, true_v) - HOLD_V) > 2 * TRUE_V:
        broken.append("the cell was not held at its voltage")
    reverses = np.append(trace.current_a[:-1] * trace.current_a[1:] < -1, False)[in_steps]
    early_s = np.where(reverses & trial.cycler.startswith("supply"), CHANGE_OVER_S, TRUE_S)
    if trial.cycler == "ebc-a20":
        early_s = np.full(len(time_s), EBC_RESTART_S)
    if protocol.arrival and trial.cycler.startswith("supply"):
        is_edge = np.append(np.abs(np.diff(trace.current_a)) > 1, False)[in_steps]
        early_s = np.where(is_edge, HOLD_BEGINS_S, early_s)
    # In a hold the hasty cell's current falls 40 times as fast as a real one's.
    for name, read, true, allowed, until_s in [
        ("V", rows.voltage_v, true_v, EBC_V if trial.cycler == "ebc-a20" else TRUE_V, end_s),
        ("A", rows.current_a, true_a, TRUE_A, end_s - HOLD_S * holds),
    ]:
        errors = [
            (miss(value, at_s - before_s, at_s + TRUE_S, true_s, true), at_s)
            for value, at_s, before_s in zip(read, time_s, early_s, strict=True)
            if at_s <= until_s
        ]
        error, at_s = max(errors)
        if error > allowed:
            broken.append(f"the row at {at_s:.1f} s is {error:.4f} {name} out")
    return broken


def miss(value, from_s, to_s, true_s, true):
    """How far a value is from all that the truth was between two times."""
    near = [*true[(true_s > from_s) & (true_s < to_s)], *np.interp([from_s, to_s], true_s, true)]
    return max(min(near) - value, value - max(near))


def judge_cycle(trial, run, seen):
    """The capacity is what the cell gave from full to empty, and it is left with what was said."""
    time_s, current_a, _, soc = seen.T
    charge_ah = np.cumsum(np.diff(time_s, prepend=0) * (current_a + np.roll(current_a, 1))) / 7200
    full = np.argmax(np.where(time_s > time_s[np.argmax(current_a > 1)], soc, -1))
    as_found, charged = trial.run == "as-found check", np.argmax(current_a > 1)
    emptied = np.argmax((current_a < -4) & (time_s > time_s[charged]))
    if as_found:  # it is measured on the way up, from the emptying that follows its steps
        full = emptied + np.argmax(soc[emptied:])
    empty = emptied + np.argmin(soc[emptied:full]) if as_found else full + np.argmin(soc[full:])
    if as_found:  # whose capacity includes what the short hold left in the cell
        charge_ah[empty] -= soc[empty] * CAPACITY_AH * (1 - Ageing.parse(trial.age).lli)
    true_ah = charge_ah[full] - charge_ah[empty]
    broken = ["the cell was not filled and emptied"] * bool(soc[full] < 0.92 or soc[empty] > 0.01)
    if abs(run.measured_capacity_ah / true_ah - 1) > TRUE_CAPACITY + HOLD_TAILS * as_found:
        broken.append(f"{true_ah:.3f} Ah was measured as {run.measured_capacity_ah:.3f}")
    left = (charge_ah[-1] - charge_ah[empty]) / true_ah
    if abs(run.left_at_soc - left) > TRUE_LEFT + EBC_COUNT * (trial.cycler == "ebc-a20"):
        broken.append(f"a charge of {left:.2f} was given as {run.left_at_soc:.2f}")
    return broken


def judge_handling(trial, run, seen, strike):
    """Small faults are ridden through, and neither a wrong cell nor a dead host's is charged."""
    if trial.fault == "wrong_cell":
        stopped = run.outcome == "fault" and seen[:, 1].max() < 0.1
        return [] if stopped else ["the wrong cell was charged"]
    if (left := strike.after_pause) and trial.fault == "dead_host":
        if trial.cycler == "neware":
            is_safe = not left["output"] and SAFE_V[0] < left["voltage_v"] < SAFE_V[1]
            return [] if is_safe else [f"a schedule left the cell at {left['voltage_v']:.3f} V"]
        is_timed = strike.phase == "excitation" or strike.state["current_a"] == HIGH_STEP_A
        is_timed &= trial.run != "as-found test"  # which may arrive above that voltage
        most_v = DEAD_HOST_V if is_timed else max(DEAD_HOST_V, strike.state["voltage_v"] + AHEAD_V)
        filled = left["output"] and left["voltage_v"] > most_v
        return [f"a dead host left the cell on at {left['voltage_v']:.3f} V"] * filled
    small = trial.fault in ("no_reply", "drop_link") and trial.count == 1
    is_near = strike.is_near_a_timed_step or (
        trial.run.startswith("as-found") and strike.phase in ("rest", "excitation")
    )
    in_reach = trial.target == "temperature_meter" or not is_near
    if small and in_reach and run.outcome != "completed":
        return [ONE_LOSS]
    return []
