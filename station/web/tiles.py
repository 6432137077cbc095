"""What a channel's tile shows. Nothing here waits for an instrument or the archive."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from station.durations import spell_duration
from station.jobs.cell_run import CellRun
from station.jobs.job import Job
from station.jobs.rack import Held
from station.reports.charts import extremes
from station.reports.quantities import MODES
from station.reports.standing import standing
from station.results.findings import Effect
from station.results.old_sentences import as_findings
from station.results.result import Result
from station.results.shown import shown
from station.runner import Progress
from station.traces.kinds import KINDS
from station.traces.samples import Phase
from station.traces.trace import Array, Trace
from station.web.settings import describe_cell

MAX_POINTS = 600
OPENING_S = 1200  # the steps that open a whole cycle get as many points as all the rest
_PHASES = {
    Phase.DISCHARGE: "Emptying the cell",
    Phase.HOLD: "Holding it empty",
    Phase.REST: "Resting",
    Phase.EXCITATION: "Measuring",
    Phase.CHARGE: "Charging",
    Phase.FULL_HOLD: "Holding it full",
    Phase.FULL_REST: "Resting",
    Phase.MEASURING_DISCHARGE: "Measuring capacity",
    Phase.MEASURING_HOLD: "Measuring capacity",
    Phase.LEAVE: "Setting its final charge",
}
_AFTER_ESTIMATES = (Phase.FULL_REST, Phase.MEASURING_DISCHARGE, Phase.MEASURING_HOLD, Phase.LEAVE)
_STATES = {"connecting": "Checking the cell", "running": "Starting", "estimating": "Estimating"}


def tile(channel: str, held: Held, seen_s: Mapping[str, float], rate: float) -> dict[str, Any]:
    """`seen_s` is, by run, the time of the last sample that the page already has.

    `rate` is how many times faster than real time the bench's clock runs.
    """
    names = {"channel": channel, "serial": held.serial}
    if (until := held.wait_until) is not None:
        left_s = (until - time.monotonic()) * rate
        left = f"{spell_duration(left_s)} left" if left_s > 0 else ""
        return names | {"state": "waiting", "phase": "Waiting", "left": left}
    if run := held.outcome:
        done = _names(run) | names | {"state": "done", "unsafe": held.unsafe}
        if held.run and not held.job:
            done["earlier"] = f"{held.run.started_at.astimezone():%Y-%m-%d %H:%M}"
        return done | {"outcome": outcome(run)}
    if held.job:
        return _running(channel, held.job, seen_s)
    return names | {"state": "held"} if held.serial else {"channel": channel, "state": "free"}


def _running(channel: str, job: Job, seen_s: Mapping[str, float]) -> dict[str, Any]:
    state, progress = job.state, job.progress
    if state == "done":  # only just
        state = "estimating"
    data: dict[str, Any] = {
        "channel": channel,
        "state": state,
        "serial": job.serial,
        "kind": job.kind,
        "run_id": job.run_id,
        "about": describe_cell(job.request.cell),
        "phase": _STATES[state],
        "interim": _interim(job),
    }
    if state == "running" and progress is not None:
        data |= _live(job, progress, seen_s.get(job.run_id or "", -1))
    if job.stopping.is_set() and state != "estimating":
        data |= {"stopping": True, "phase": "Stopping", "left": ""}
    return data


def outcome(run: CellRun) -> dict[str, Any]:
    """A finished run. Numbers that may not be acted on are left to its report.

    `figure` is what the tile shows large, and `brief` the line under it on a compact tile.
    """
    how = standing(run)
    data: dict[str, Any] = asdict(how) | _names(run) | {"brief": "", "facts": []}
    data |= {"simulated": run.simulated, "remedy": _remedy(run), "findings": _coded(how.warnings)}
    if run.grade and run.grade.bin and how.tone == "pass":
        data["rank"] = list(run.grade.limits["bins"]).index(run.grade.bin)
    if run.is_reference:
        when = "to age it and test it" if run.simulated else "whenever it is to be tested"
        data["next"] = f"Scan this cell again {when}."
    if run.result is not None and how.trusted:
        data |= _estimated(run, run.result)
    if run.measured_capacity_ah is not None and not run.withdrawn:
        data |= _measured(run.measured_capacity_ah, run.measured_soh_text)
    if run.kind == "voltage" and run.succeeded:
        data["figure"] = {"value": f"{run.voltage_v:.4f} V", "captions": ["at rest"]}
        data |= {"facts": list(map(str, run.warnings)), "warnings": [], "findings": []}
    if run.left_at_soc is not None:
        data["facts"].append(f"Left {run.left_at_soc * 100:.0f} % charged.")
    return data


def _coded(warnings: Sequence[str]) -> list[dict[str, Any]]:
    return [each.to_dict() for each in as_findings(warnings)]


def lacks_result(run: CellRun) -> bool:
    """Whether it is a whole test that has not been estimated."""
    whole = run.outcome == "completed" and not run.withdrawn
    return whole and KINDS[run.kind].estimated and run.result is None


def _remedy(run: CellRun) -> str | None:
    """What the tile offers to do about a run that settled nothing."""
    if run.held_back:
        return "accept"
    if lacks_result(run):
        return "estimate"
    undecided = run.grade and (run.grade.verdict == "marginal" or run.grade.could_be)
    return "measure" if undecided and run.result and run.measured_capacity_ah is None else None


def _names(run: CellRun) -> dict[str, Any]:
    return {"serial": run.serial, "kind": run.kind, "channel": run.channel, "run_id": run.run_id}


def _estimated(run: CellRun, result: Result) -> dict[str, Any]:
    rows, baseline = shown(result), _baseline(run, result)
    soh, capacity = rows["soh_percent"], rows["capacity_ah"]
    captions = ["state of health", f"95 % interval {soh.interval} %", f"relative to {baseline}"]
    if any(each.effect is Effect.BOUND for each in result.findings):
        captions[1] += ", or lower"
    facts = (rows.get(name) for name in ("capacity_ah", "resistance_ohm"))
    return {
        "soh": asdict(soh),
        "baseline": baseline,
        "modes": list(_modes(result)),
        "figure": {"value": f"{soh.value} %", "captions": captions},
        "brief": f"{capacity.value} Ah" if capacity.determined else "",
        "facts": [
            f"{row.label} {row.value} {row.unit}." for row in facts if row and row.determined
        ],
    }


def _measured(capacity_ah: float, soh: str) -> dict[str, Any]:
    capacity = f"{capacity_ah:.3f} Ah"
    if not soh:
        figure = {"value": capacity, "captions": ["measured capacity"]}
    else:
        captions = ["state of health", f"measured: {capacity}"]
        figure = {"value": f"{soh} %", "captions": captions}
    return {"figure": figure, "brief": f"{capacity} measured", "facts": [], "measured": True}


def _interim(job: Job) -> dict[str, Any] | None:
    """An adaptive test's estimates so far, and the limits on state of health that they face."""
    estimates = [
        asdict(soh) | asdict(each.result.soh_percent) | {"when": f"{each.time_s / 60:.0f} min"}
        for each in job.interim
        if each.result.reliable and (soh := shown(each.result)["soh_percent"]).determined
    ]
    if not estimates or not job.interim[-1].result.reliable:
        return None
    limits = job.request.limits
    ranges = (
        [each.soh_percent for each in (limits, *(limits.bins or {}).values())] if limits else []
    )
    ends = {end for each in ranges if each for end in (each.min, each.max) if end is not None}
    return {"estimates": estimates, "limits": sorted(ends)}


def excitation_points(trace: Trace) -> list[list[float]]:
    """A stored run's voltage, timed from the start of its excitation."""
    time_s = trace.time_s - (trace.excitation_start_s or 0)
    parts = (time_s >= 0) & (time_s <= OPENING_S), time_s > OPENING_S
    return [point for rows in parts for point in _points(time_s[rows], trace.voltage_v[rows])]


def _baseline(run: CellRun, result: Result) -> str:
    if result.method == "direct":
        return "a nominal new cell"
    if result.lli_percent is None:
        return "the nominal capacity"
    return f"the type {run.type_reference}" if run.type_reference else "its own reference"


def _modes(result: Result) -> Iterator[dict[str, Any]]:
    """The degradation modes. A loss that may be nil, or is not determined, has only its bounds."""
    for name, row in shown(result).items():
        if name not in MODES:
            continue
        quantity = getattr(result, name)
        low = round(quantity.low, 4 if name.endswith("_ohm") else 1)  # as it is shown
        found = row.determined and not low <= 0 <= quantity.high
        if found:
            finding, span = f"{row.value} {row.unit}", row.interval
        elif row.determined:
            finding, span = "not detected", f"at most {row.high} {row.unit}"
        else:
            finding, span = (
                "not determined",
                f"{row.interval} {row.unit}" * math.isfinite(low + quantity.high),
            )
        yield {"label": MODES[name], "finding": finding, "range": span, "found": found}


def _live(job: Job, progress: Progress, seen_s: float) -> dict[str, Any]:
    sample, into_s = progress.sample, progress.excitation_time_s
    start_s = 0.0 if into_s is None else sample.time_s - into_s
    fresh = job.samples(seen_s if into_s is None else max(seen_s, start_s))
    readings = [f"{sample.voltage_v:.3f} V", f"{sample.current_a:+z.2f} A"]
    if sample.temperature_c is not None:
        readings.append(f"{sample.temperature_c:.1f} \N{DEGREE SIGN}C")
    alike = () if job.request.protocol.arrival else job.reference_ids  # it began at another charge
    return {
        "phase": _PHASES[progress.phase],
        "left": _left(job, progress),
        "warnings": progress.warnings,
        "share": progress.elapsed_s / max(progress.elapsed_s + progress.left_s, 1e-9),
        "readings": readings,
        "curve": {
            "measuring": into_s is not None,
            "start_s": start_s,
            "span_s": sample.time_s - start_s + progress.left_s,
            "reference_id": next(iter(alike), None),
            "points": _points(*np.array([(s.time_s, s.voltage_v) for s in fresh]).reshape(-1, 2).T),
        },
    }


def _left(job: Job, progress: Progress) -> str:
    span = spell_duration(progress.left_s)
    if job.request.adaptive and progress.phase not in _AFTER_ESTIMATES:
        return f"estimate in {span}" if progress.left_s >= 1 else "estimating"
    return f"{span} left" if progress.exact else f"about {span} left"


def _points(time_s: Array, voltage_v: Array) -> list[list[float]]:
    keep = extremes(voltage_v, MAX_POINTS)
    pairs = zip(time_s[keep].tolist(), voltage_v[keep].tolist(), strict=True)
    return [[time, round(voltage, 4)] for time, voltage in pairs if math.isfinite(voltage)]
