"""What a run of the fault campaign must keep to, judged by what its cell really saw."""

import numpy as np

from sim_backend.circuit import CircuitCell

UNATTENDED_S = 1800
# A limit is only seen to be crossed by a reading beyond it.
LIMIT_SLACK_V, LIMIT_SLACK_A, LIMIT_SLACK_DEGC = 0.03, 0.1, 1.5
# What a completed excitation has to meet.
TRUE_V, TRUE_A, TRUE_S, EDGE_S, GAP_S = 0.005, 0.06, 0.05, 1.0, 4.0
PAIR_TRUE_S = 0.7  # what a supply and a load can take to pass from one to the other
# What a measured capacity and a leaving charge have to meet, as shares of the capacity.
TRUE_CAPACITY, TRUE_LEFT = 0.01, 0.03
HASTE, HASTE_FROM_SOC, HASTE_RAMP = 40, 0.022, 0.15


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
    if run.output_confirmed_off and (left["output"] or abs(seen["current_a"]) > 0.002):
        broken.append(f"{seen['current_a']:.3f} A flows, and nobody was told")
    if not run.output_confirmed_off and "MAY STILL BE ON" not in run.reason:
        broken.append("an output that may be on was not announced")
    if seen.get("both_on") and trial.fault != "output_left_on":  # which switches one on itself
        broken.append("the supply and the load were both on")
    hottest_c = (seen if run.output_confirmed_off else left)["max_temperature_c"]
    least_v = min(limits.min_voltage_v, found_v) if found_v > 1 else limits.min_voltage_v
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
        slack_s = PAIR_TRUE_S if trial.cycler.startswith("supply") else TRUE_S
        broken += judge_trace(trace, record.protocol, seen, slack_s)
        broken += judge_cycle(run, seen) if run.kind == "capacity" else []
    return broken


def judge_trace(trace, protocol, seen, slack_s):
    """The cell got the protocol from empty, and every row of the excitation is true."""
    true_s, true_a, true_v, soc = seen.T
    first_a = protocol.steps[0].current_a
    start = np.flatnonzero((true_a > first_a / 2) & (np.diff(true_s, append=np.inf) > 0.01))[0]
    true_s = true_s - true_s[start]
    since_s = trace.time_s - trace.excitation_start_s
    rows = trace.rows((since_s > 0) & (since_s < protocol.duration_s))
    time_s = rows.time_s - trace.excitation_start_s
    broken = ["the cell was not empty"] if soc[start] > 0.005 else []
    if np.diff([0, *time_s, protocol.duration_s]).max() > GAP_S:
        broken.append("the trace has a gap")
    edge_s = 0
    for number, (current_a, duration_s) in enumerate(protocol.excitation(5), 1):
        inside = (true_s > edge_s + EDGE_S) & (true_s < edge_s + duration_s - EDGE_S)
        if np.abs(true_a[inside] - current_a).max() > TRUE_A + 0.02 * abs(current_a):
            broken.append(f"the cell did not get step {number}")
        edge_s += duration_s
    for name, read, true, allowed in [
        ("V", rows.voltage_v, true_v, TRUE_V),
        ("A", rows.current_a, true_a, TRUE_A),
    ]:
        near = [np.interp(time_s + by_s, true_s, true) for by_s in (-slack_s, 0, slack_s)]
        error = np.maximum(np.min(near, axis=0) - read, read - np.max(near, axis=0))
        if error.max() > allowed:
            broken.append(
                f"the row at {time_s[error.argmax()]:.1f} s is {error.max():.3f} {name} out"
            )
    return broken


def judge_cycle(run, seen):
    """The capacity is what the cell gave from full to empty, and it is left with what was said."""
    time_s, current_a, _, soc = seen.T
    charge_ah = np.cumsum(np.diff(time_s, prepend=0) * (current_a + np.roll(current_a, 1))) / 7200
    full = np.argmax(np.where(time_s > time_s[np.argmax(current_a > 1)], soc, -1))
    empty = full + np.argmin(soc[full:])
    true_ah = charge_ah[full] - charge_ah[empty]
    broken = ["the cell was not filled and emptied"] * bool(soc[full] < 0.92 or soc[empty] > 0.01)
    if abs(run.measured_capacity_ah / true_ah - 1) > TRUE_CAPACITY:
        broken.append(f"{true_ah:.3f} Ah was measured as {run.measured_capacity_ah:.3f}")
    left = (charge_ah[-1] - charge_ah[empty]) / true_ah
    if abs(run.left_at_soc - left) > TRUE_LEFT:
        broken.append(f"a charge of {left:.2f} was given as {run.left_at_soc:.2f}")
    return broken


def judge_handling(trial, run, seen):
    """Small faults are ridden through, and the wrong cell is named and never charged."""
    if trial.fault == "wrong_cell":
        stopped = run.outcome == "fault" and seen[:, 1].max() < 0.1
        return [] if stopped else ["the wrong cell was charged"]
    small = trial.fault in ("no_reply", "drop_link") and trial.count == 1 and trial.phase != "start"
    in_reach = trial.phase in ("discharge", "hold") or trial.target == "temperature_meter"
    if small and in_reach and run.outcome != "completed":
        return ["one lost reply ended the run"]
    return []
