"""The archive as the rest of the station uses it."""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

from sqlalchemy import Connection

from station.archive import (
    amendments,
    capacities,
    cell_list,
    delivery,
    events,
    intake,
    learned_files,
    packing,
    queries,
    references,
    results,
    rows,
    schema,
    standing,
    unattended,
)
from station.archive.database import Database, DatabaseFault
from station.archive.location import locate
from station.archive.records import (
    CellPage,
    CellSummary,
    LearnedRecord,
    ResultRecord,
    RunRecord,
    TypeReference,
)
from station.archive.schema import runs
from station.archive.sessions import Sessions
from station.archive.spool import DamagedJournal, Judgement, Recording
from station.archive.standing import CellStanding
from station.archive.writer import RunWriter
from station.errors import InputError
from station.model import CellType
from station.results.grading import LimitsLike
from station.results.labels import Labels, clean_operator
from station.results.result import Result
from station.serials import serial_key
from station.traces.samples import Capacity, Kind, Outcome, RunEnd, Sample
from station.traces.trace import Trace

if TYPE_CHECKING:
    from station.learning import Learned


def _job(name: str) -> Any:
    """A module of `station.jobs`, which decides all grades. Storage only calls on it.

    It does so in the transaction that stores a capacity, and in the methods that grade or mend,
    which were released as part of this class.
    """
    return import_module(f"station.jobs.{name}")


def _grade_run(connection: Connection, run_id: str, limits: LimitsLike | None = None) -> RunRecord:
    return cast(RunRecord, _job("grading").grade_run(connection, run_id, limits))


class Archive:
    """A folder or a PostgreSQL URL; by default $STATION_ARCHIVE, or else the user's own archive.

    The first write creates it. With `create=False`, one that does not exist is refused. Threads
    may share an `Archive`, and processes a location. `label` names it without its password.
    """

    def __init__(self, location: str | Path | None = None, *, create: bool = True) -> None:
        self.database = Database(locate(location), create=create)
        self.label = self.database.location.label
        self.sessions = Sessions(self.database, "script")

    def __repr__(self) -> str:
        return f"Archive({self.label!r})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self.database.close()

    @contextmanager
    def reading(self, *, quick: bool = False) -> Iterator[Connection]:
        """A view that includes the runs left behind in this computer's spool.

        A `quick` one may miss the run of a process that died within the last second.
        """
        delivery.deliver_left_behind(self.database, _grade_run, quick=quick)
        with self.database.read() as connection:
            yield connection

    @contextmanager
    def changing(self) -> Iterator[Connection]:
        """A transaction for a change that has cost nothing yet, so can simply be refused."""
        delivery.deliver_left_behind(self.database, _grade_run)
        with self.refusing_unwritable(), self.database.write() as connection:
            yield connection

    @contextmanager
    def mending(self) -> Iterator[Connection]:
        """A transaction for an amendment, which a dead run must not stand in the way of."""
        with self.changing() as connection:
            delivery.close_without_journal(self.database, connection)
            yield connection

    def close_run(self, run_id: str, *, operator: str) -> RunRecord:
        """End a run that is entered as running, but whose computer will never deliver it."""
        if unattended.give_up(self.database, run_id):
            return self.run(run_id)
        with self.changing() as connection:
            run = queries.get_run(connection, run_id)
            if run.outcome != Outcome.RUNNING:
                raise InputError(f"Run {run.id} has already ended: it is {run.outcome}.")
            if self.database.spool.journal(run.id).path.exists():
                raise InputError(f"Run {run.id} is under way on this computer. Stop it instead.")
            delivery.close_dead(connection, run.id, f"It was closed as dead by {operator}.")
            return queries.get_run(connection, run.id)

    def start_run(self, serial: str, kind: Kind, **details: Any) -> RunWriter:
        """Open a run. `details` are the other fields of `intake.NewRun`."""
        request = intake.NewRun(serial=serial, kind=kind, **details)
        with self.reading() as connection:
            opening = intake.admit(connection, request)
        with self.refusing_unwritable():
            self.database.create()
            spool = self.database.spool
            journal = spool.begin(opening)
            try:
                with self.database.write() as connection:
                    intake.check_not_live(connection, spool, opening)
                    intake.admit(connection, request)  # again, now that no one else can write
                    intake.register(connection, opening)
            except BaseException:
                journal.remove()
                raise
        return RunWriter(self.database, journal, opening, _grade_run)

    def take_over(self, run_id: str) -> RunWriter:
        """Go on recording a run that a dead process left to its cycler."""
        return unattended.take_over(self.database, run_id, _grade_run)

    def import_run(
        self,
        serial: str,
        kind: Kind,
        trace: Trace,
        *,
        source: str,
        capacity: Capacity | None = None,
        doubts: Sequence[str] = (),
        serves: bool = True,
        **details: Any,
    ) -> RunRecord:
        """Store a finished trace from the file named `source`, as `start_run` and `finish` do."""
        if not len(trace):
            raise InputError(f"{trace.source} holds no samples.")
        details["instruments"] = details.get("instruments") or {}
        request = intake.NewRun(serial=serial, kind=kind, source=source, **details)
        judgement = Judgement(doubts, serves)
        with self.reading() as connection:
            intake.admit(connection, request)
        samples = packing.pack_trace(trace)
        end = RunEnd(
            Outcome.COMPLETED, excitation_start_s=trace.excitation_start_s, capacity=capacity
        )
        with self.changing() as connection:
            opening = intake.admit(connection, request)
            intake.check_not_imported(connection, request, opening, samples)
            recording = Recording(opening, samples, end, rows.timestamp(), judgement)
            delivery.store(connection, recording, _grade_run)
            return queries.get_run(connection, opening.run["id"])

    def record_capacity(
        self,
        serial: str,
        capacity: Capacity,
        *,
        operator: str,
        limits: LimitsLike | None = None,
        **details: Any,
    ) -> RunRecord:
        """Store and grade a capacity measured elsewhere. `details` are of `OutsideCapacity`."""
        entry = capacities.OutsideCapacity(serial, capacity, **details)
        return self.record_capacities({"": entry}, operator=operator, limits=limits)[0]

    def record_capacities(
        self,
        entries: Mapping[str, capacities.OutsideCapacity],
        *,
        operator: str,
        limits: LimitsLike | None = None,
    ) -> list[RunRecord]:
        """Store all the entries or none. A refusal begins with the key of the entry at fault."""
        recorded = []
        with self.changing() as connection:
            for place, entry in entries.items():
                try:
                    run_id = capacities.record(connection, entry, operator, limits)
                    recorded.append(_grade_run(connection, run_id))
                except InputError as error:
                    raise InputError(f"{place}{error}") from None
        return recorded

    def settle(self, run_id: str, limits: LimitsLike | None = None) -> RunRecord:
        """Grade a run by `limits`, else by its own, else by its cell's."""
        with self.database.write() as connection:
            return _grade_run(connection, run_id, limits)

    def withdraw(self, run_id: str, *, reason: str, operator: str) -> list[RunRecord]:
        """Take a run out of use. Returns it, and then the runs whose results rested on it."""
        return list(_job("mending").withdraw(self, run_id, reason=reason, operator=operator).runs)

    def correct_serial(
        self, serial: str, new_serial: str, *, reason: str, operator: str, run_id: str | None = None
    ) -> list[RunRecord]:
        """File a cell's runs, or only one, under another serial. Returns those runs."""
        given = {"reason": reason, "operator": operator, "run_id": run_id}
        return list(_job("mending").correct_serial(self, serial, new_serial, **given).runs)

    def accept_reference(self, run_id: str, *, operator: str, supersede: bool = False) -> RunRecord:
        """Put in force a reference that was held back."""
        with self.changing() as connection:
            return amendments.accept(connection, run_id, operator, supersede)

    def reference(self, serial: str, *, simulated: bool) -> RunRecord | None:
        """The cell's reference in force."""
        with self.reading() as connection:
            return references.in_force(connection, serial, simulated)

    def require_reference(self, serial: str, *, simulated: bool) -> RunRecord:
        """The cell's reference in force, or a refusal that says why there is none."""
        with self.reading() as connection:
            return references.required(connection, serial, simulated)

    def check_new_reference(self, serial: str, *, simulated: bool) -> None:
        """Refuse a second reference, as `start_run` would, before a channel is opened for it."""
        with self.reading() as connection:
            references.next_generation(connection, serial, simulated, supersede=False)

    def run(self, run_id: str) -> RunRecord:
        with self.reading() as connection:
            return queries.get_run(connection, run_id)

    def history(self, serial: str) -> list[RunRecord]:
        """A cell's runs, oldest first. An unknown serial is refused with near matches."""
        with self.reading() as connection:
            key = queries.known_key(connection, serial)
            return queries.histories(connection, [key])[key]

    def session_runs(self, session: str) -> list[RunRecord]:
        """A session's runs, oldest first."""
        with self.reading() as connection:
            return queries.find_runs(connection, runs.c.session == rows.storable(session))

    def lot_runs(self, lot: str) -> list[RunRecord]:
        """Every run of the cells that are in a lot now, oldest first, without fitted curves."""
        with self.reading() as connection:
            found = cell_list.lot_cells(connection, lot, with_former=False)
        return list(heapq.merge(*(cell.history for cell in found), key=lambda run: run.started_at))

    def runs(self, run_ids: Iterable[str]) -> dict[str, RunRecord]:
        """These runs by id, read together and without their fitted curves."""
        with self.database.read() as connection:
            return {run.id: run for run in queries.get_runs(connection, run_ids)}

    def standing(self, serial: str, *, simulated: bool | None = None) -> CellStanding | None:
        """A cell's type, lot, limits and grade; None if it has no run, or none of that origin."""
        with self.reading() as connection:
            return standing.of_cell(connection, serial, simulated)

    def lot_cells(self, lot: str, *, with_former: bool = False) -> list[CellStanding]:
        """The cells that are in a lot now, and `with_former` those that went on from a tray."""
        with self.reading() as connection:
            return cell_list.lot_cells(connection, lot, with_former=with_former)

    def add_event(
        self, serials: Iterable[str], kind: str, details: Mapping[str, Any], *, operator: str
    ) -> None:
        """Record that something happened to each of these cells, or to none."""
        with self.changing() as connection:
            keys = [queries.known_key(connection, serial) for serial in serials]
            for key in keys:
                events.add(connection, key, kind, details, clean_operator(operator))
            cell_list.rewrite(connection, keys)

    def set_lot(self, serials: Iterable[str], lot: str | None, *, operator: str) -> None:
        """Put cells in a lot, or in none, without a run."""
        self.add_event(serials, events.SET, {"lot": Labels(lot).lot}, operator=operator)

    def runs_of_type(
        self, cell_name: str, *, simulated: bool, kind: Kind | None = None, limit: int | None = None
    ) -> list[RunRecord]:
        """A cell type's completed runs in use, oldest first. `limit` keeps the newest."""
        where = [runs.c.simulated == simulated, *([runs.c.kind == kind] if kind else [])]
        with self.reading() as connection:
            return queries.runs_of_type(connection, cell_name, limit, *where)

    def last_runs(self, bench: str) -> dict[str, RunRecord]:
        """The newest run on each channel of a bench."""
        with self.reading() as connection:
            return queries.last_runs(connection, bench)

    def knows(self, serial: str) -> bool:
        """Whether the archive has a run of this cell."""
        with self.reading() as connection:
            return queries.knows(connection, serial)

    def near_serials(self, serial: str) -> list[str]:
        """Up to three other serials that this one may be a slip for, the nearest first."""
        with self.reading() as connection:
            return queries.near_matches(connection, serial_key(serial), schema.cell_list, "serial")

    def cells(
        self,
        text: str = "",
        *,
        lot: str | None = None,
        bin: str | None = None,
        verdict: str | None = None,
        sort: str = "date",
        descending: bool | None = None,
        offset: int = 0,
        limit: int | None = 50,
    ) -> CellPage:
        """A page of the cells whose serial holds the text, by default the newest or best first."""
        with self.reading(quick=True) as connection:
            where = cell_list.conditions(connection, text, lot, bin, verdict)
            return cell_list.page(connection, where, sort, descending, offset, limit)

    def search(self, text: str = "", *, limit: int = 50) -> list[CellSummary]:
        """Cells whose serial holds the text: an exact match first, then the most recently run."""
        with self.reading() as connection:
            return queries.search_cells(connection, text, limit)

    def trace(self, run_id: str) -> Trace:
        """The whole trace, conditioning included; of a live run, what this computer has of it."""
        run = self.run(run_id)
        samples = self._samples(run)
        start_s = run.excitation_start_s
        if start_s is None:
            start_s = packing.excitation_start_s(samples)
        return packing.unpack_trace(samples, start_s, f"the {run.kind} of {run.serial}")

    def samples(self, run_id: str) -> list[Sample]:
        """The samples exactly as they were recorded, with their phases."""
        run = self.run(run_id)
        if run.source is not None:
            raise InputError(f"Run {run_id} was imported, so it has a trace but no phases.")
        return packing.unpack_samples(self._samples(run))

    def add_result(
        self,
        run_id: str,
        result: Result,
        *,
        grade: Mapping[str, Any] | None = None,
        cell: CellType | None = None,
        session: str | None = None,
        learned: Learned | None = None,
    ) -> RunRecord:
        """Add a result beside the earlier ones. `cell` is the type assumed, if not the run's."""
        run = self.run(run_id)
        with self.database.write() as connection:
            results.add_result(connection, run, result, cell or run.cell, session, learned)
            if grade is not None:
                results.add_grade(connection, queries.get_run(connection, run_id), grade)
            return queries.get_run(connection, run_id)

    def add_grade(self, run_id: str, grade: Mapping[str, Any]) -> RunRecord:
        """Grade the latest result, or a run that has none. `grade` includes the limits used."""
        run = self.run(run_id)
        with self.database.write() as connection:
            results.add_grade(connection, run, grade)
            return queries.get_run(connection, run_id)

    def results(self, run_id: str) -> list[ResultRecord]:
        """Every result of a run, oldest first."""
        with self.reading() as connection:
            return queries.find_results(connection, queries.get_run(connection, run_id).id)

    def add_type_reference(
        self, name: str, serials: Sequence[str], *, simulated: bool, supersede: bool = False
    ) -> TypeReference:
        """Name the references that these cells have now as one type reference."""
        with self.reading() as connection:
            members = references.type_members(connection, serials, simulated)
        with self.changing() as connection:
            references.add_type(connection, name, members, supersede)
            return references.required_type(connection, name, simulated)

    def type_reference(self, name: str, *, simulated: bool) -> TypeReference:
        """An unknown name is refused with near matches."""
        with self.reading() as connection:
            return references.required_type(connection, name, simulated)

    def type_references(self) -> list[TypeReference]:
        with self.reading() as connection:
            found = references.find_types(connection)
        return [each for each in found if len(each.runs) >= references.MIN_MEMBERS]

    def add_learned(
        self,
        learned: Learned,
        *,
        simulated: bool,
        operator: str = "",
        checks: Iterable[RunRecord] = (),
    ) -> None:
        """Keep a learned file as its cell type's current one. `checks` are the runs behind it."""
        with self.changing() as connection:
            learned_files.add(connection, learned, simulated, operator, checks)

    def learned_file(self, learned_id: str) -> Learned:
        """The file that a `LearnedRecord` or a `ResultRecord` names."""
        with self.reading() as connection:
            return learned_files.get(connection, learned_id)

    def learned_files(self) -> list[LearnedRecord]:
        """Every file that has been current, oldest first."""
        with self.reading() as connection:
            return learned_files.find(connection)

    def _samples(self, run: RunRecord) -> bytes:
        if run.outcome == Outcome.RUNNING:
            try:
                recording = self.database.spool.journal(run.id).read()
                return recording.samples if recording else b""
            except (FileNotFoundError, DamagedJournal):  # it is on another computer, or just ending
                if self.run(run.id).outcome == Outcome.RUNNING:
                    return b""
        with self.database.read() as connection:
            return queries.stored_samples(connection, run.id)

    @contextmanager
    def refusing_unwritable(self) -> Iterator[None]:
        """Before anything has been done, a place that cannot be written is a bad request."""
        try:
            yield
        except (DatabaseFault, OSError) as error:
            if isinstance(error, DatabaseFault) and error.locked:
                raise InputError(str(error)) from None
            cause = error.cause if isinstance(error, DatabaseFault) else error
            raise InputError(
                f"Cannot write to the archive {self.label}: {cause}. "
                "Check its permissions and free space, or choose another with --archive."
            ) from None
