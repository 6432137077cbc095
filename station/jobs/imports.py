"""Putting a cycler's log into the archive, as a reference, a test or a capacity measurement."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from drivers import Identity
from protocols import Protocol, load_protocol
from station.archive import Archive, RunRecord
from station.errors import InputError
from station.files.charges.discharges import chosen_discharge, equilibrium_capacity
from station.files.charges.replay import protocol_of
from station.files.logs.options import ReadOptions
from station.files.logs.traces import read_log
from station.jobs.baseline import find_baseline
from station.jobs.doubts import find_peers, judge_reference, may_serve
from station.jobs.evaluate import Evaluation
from station.jobs.options import Options
from station.jobs.request import baseline_for, check_gradable, limits_of
from station.model import load_cell_type
from station.results.labels import Labels
from station.results.reachable import check_reachable
from station.serials import clean_serial


@dataclass(frozen=True)
class Origin:
    """A log's file, how to read it, and who measured it when and on what."""

    path: Path
    read: ReadOptions
    operator: str
    instrument: str | None = None
    date: datetime | None = None


class Import:
    """A log that has been read and may be stored as one of the three kinds of run."""

    def __init__(self, serial: str, origin: Origin, options: Options) -> None:
        if origin.date and not datetime(1991, 1, 1) <= origin.date <= datetime.now():
            raise InputError(
                f"--date {origin.date:%Y-%m-%d} is not when a cell was measured. Check the year."
            )
        self._serial, self._read = serial, origin.read
        self._usual, self._limits = options.cell or load_cell_type(None), limits_of(options)
        self._options = replace(options, limits=self._limits)
        check_gradable(self._limits, options.method)
        self._log = log = read_log(origin.path, origin.read)
        name = origin.instrument and clean_serial(origin.instrument, "instrument")
        self._details: dict[str, Any] = {
            "source": Path(log.trace.source).name,
            "simulated": log.simulated,
            "instruments": {"cycler": Identity("", name, "", "", log.simulated)} if name else {},
            "started_at": origin.date and origin.date.astimezone(),
            "operator": origin.operator,
            "labels": Labels(options.lot, options.cycles, options.note),
            "limits": self._limits,
        }

    def as_reference(self, archive: Archive) -> RunRecord:
        """Judge it as the station's own references are, and store it."""
        log, cell, options, stated = self._log, self._usual, self._options, self._options.protocol
        if stated is not None and not isinstance(stated, Protocol):
            stated = load_protocol(stated)
        trace = log.excitation(self._read, cell)
        followed = protocol_of(trace, cell, stated)
        measured = equilibrium_capacity(log.trace, cell)
        peers = find_peers(archive, followed, cell, log.simulated)
        capacity_ah = measured.capacity_ah if measured else None
        doubts = judge_reference(peers, trace, followed, cell, capacity_ah)
        return archive.import_run(
            self._serial,
            "reference",
            trace,
            protocol=followed,
            cell=cell,
            supersede=options.supersede,
            capacity=measured,
            doubts=doubts,
            serves=may_serve(followed, doubts, options.accept),
            **self._details,
        )

    def as_test(self, archive: Archive) -> RunRecord:
        """Estimate it first, so that nothing is stored of a log that is refused."""
        log, options = self._log, self._options
        baseline = find_baseline(archive, self._serial, log.simulated, self._usual, options)
        check_gradable(self._limits, options.method, baseline)
        trace = log.excitation(self._read, baseline.cell)
        evaluation = Evaluation(archive, baseline, options)
        result = evaluation.of_trace(trace, self._details["instruments"])
        record = archive.import_run(
            self._serial,
            "test",
            trace,
            protocol=baseline.protocol or protocol_of(trace, baseline.cell),
            cell=baseline.cell,
            reference_ids=[each.id for each in baseline.references],
            type_reference=options.against,
            unreferenced=not baseline.references,
            **self._details,
        )
        return evaluation.store(record, result)

    def as_capacity(self, archive: Archive, discharge: int | None) -> RunRecord:
        """Store and grade what one of its discharges from full to empty measured."""
        log, serial = self._log, self._serial
        cell = baseline_for(
            archive, log.simulated, self._usual, "capacity", serial, self._options
        ).cell
        check_reachable(self._limits, cell.nominal_capacity_ah)
        return archive.import_run(
            serial,
            "capacity",
            log.trace,
            protocol=load_protocol("capacity"),
            cell=cell,
            capacity=chosen_discharge(log.trace, cell, discharge),
            **self._details,
        )
