"""Write the sample archive of the current format, and a record of what it holds.

Run it once for each new format, as `python -m tests.station.archive.make_sample`.
A released format's sample is never made again.
"""

import json
import shutil
import tempfile
import time
from dataclasses import asdict
from pathlib import Path

from protocols import load_protocol
from station import Station
from station.archive import Archive, estimate_run, schema
from station.results.grading import load_limits, ungraded
from station.results.labels import Labels
from station.traces.samples import Capacity, Outcome, RunEnd
from tests.station.archive import lab


def describe(archive):
    """All that an archive holds, as plain data."""
    runs = [run for cell in archive.search() for run in archive.history(cell.serial)]
    described = {
        "runs": {run.id: describe_run(archive, run) for run in runs},
        "types": {t.name: [run.id for run in t.runs] for t in archive.type_references()},
        "sessions": {each.id: asdict(each) for each in archive.sessions.recent()},
        "cells": {cell.serial: cell.to_dict() for cell in archive.cells().cells},
        "learned": {
            each.id: archive.learned_file(each.id).name for each in archive.learned_files()
        },
    }
    return json.loads(json.dumps(described, default=str))


def describe_run(archive, run):
    trace = archive.trace(run.id)
    results = {
        each.id: {
            "soh": each.result.soh_percent.value,
            "grade": each.grade,
            "learned": each.learned_id,
        }
        for each in archive.results(run.id)
    }
    columns = trace.time_s, trace.current_a, trace.voltage_v, trace.temperature_c
    last = [column[-1] for column in columns] if len(trace) else None
    # When a run left in the spool ended is read from its file's time, which git does not keep.
    unknown = {"ended_at": None} if run.outcome == Outcome.INTERRUPTED else {}
    fitted_v = run.result and run.result.curves and run.result.curves.fitted_v[-1]
    extra = {"results": results, "rows": len(trace), "last_row": last, "last_fitted_v": fitted_v}
    amended = {"amendments": [(a.kind, a.operator, a.reason, a.old_serial) for a in run.amendments]}
    return run.to_dict() | unknown | extra | amended


def stock_capacities(station):
    """Whole cycles, bins, amendments and a learned file."""
    archive, who = station.archive, {"operator": "operator"}
    adaptive = load_protocol("adaptive").model_copy(update={"sample_period_s": 10.0})
    station.reference("B-0O1", protocol=adaptive, lot="March", cycles=0)
    archive.correct_serial("B-0O1", "B-001", reason="A slip", **who)
    for k in (1, 2, 3):
        station.test("B-001", sim_age=f"lli={0.04 * k}", cycles=200 * k)
        measured = Capacity(5.1 - 0.26 * k, 18.5 - k, discharge_a=1.0)
        archive.record_capacity("B-001", measured, labels=Labels(cycles=200 * k), **who)
    worn = station.start_reference("W-1", protocol=adaptive, sim_age="lli=0.25").wait()
    archive.accept_reference(worn.run_id, **who)
    archive.withdraw(worn.run_id, reason="It was not new", **who)
    station.learn()
    archive.set_lot(["B-001"], "April", **who)
    station.test("B-001", sim_age="lli=0.1", limits=lab.BINS, cycles=500, note="Stored")


def stock(folder):
    protocol = load_protocol().model_copy(update={"sample_period_s": 10.0})
    with Station(archive=folder, operator="operator") as station:
        archive = station.archive
        for serial in ("0012", "Zelle ä"):
            station.reference(serial, protocol=protocol)
        station.add_type_reference("lot 1", ["0012", "Zelle ä"])
        limits = {"soh_percent": {"min": 70}}
        test = archive.run(station.test("0012", sim_age="lli=0.1", limits=limits).run_id)
        estimate_run(archive, test.id, "reference")
        station.test("used", against="lot 1", sim_age="lam_n=0.1")
        setup = {"protocol": protocol, "cell": test.cell, "operator": "operator", "simulated": True}
        trace = archive.trace(archive.reference("Zelle ä", simulated=True).id)
        excitation = trace.rows(trace.time_s >= trace.excitation_start_s)
        archive.import_run(
            "Zelle ä", "reference", excitation, source="log.csv", supersede=True, **setup
        )
        stock_capacities(station)
        no_grade = ungraded(load_limits(limits), "The test did not complete.").to_dict()
        session = archive.sessions.start("tray", operator="operator", bench="bench").id
        setup |= {"instruments": test.instruments, "bench": "bench", "channel": "1"}
        for step, end in enumerate(
            [RunEnd(Outcome.FAULT, "Too hot."), RunEnd(Outcome.STOPPED), None]
        ):
            writer = archive.start_run("0012", "test", session=session, step=str(step), **setup)
            for sample in archive.samples(test.id)[:20]:
                writer.add(sample)
            if end:
                archive.add_grade(writer.finish(end).id, no_grade)
                archive.sessions.record_step(session, str(step), {"outcome": end.outcome})
        while len(archive.samples(writer.id)) < 20:
            time.sleep(0.1)
        return writer


if __name__ == "__main__":
    target = Path(__file__).parent / f"format-{schema.FORMATS[-1]}"
    with tempfile.TemporaryDirectory() as scratch:
        live = stock(Path(scratch) / "live")
        # Copied with its last run open, as a killed process would leave it.
        shutil.copytree(
            Path(scratch) / "live", target, ignore=shutil.ignore_patterns("*.lock", "turn", "look")
        )
        live.finish(RunEnd(Outcome.STOPPED))
        with Archive(shutil.copytree(target, Path(scratch) / "copy")) as opened:
            text = json.dumps(describe(opened), indent=1, sort_keys=True)
    (target / "contents.json").write_text(text + "\n", encoding="utf-8")
