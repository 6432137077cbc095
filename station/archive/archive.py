"""The archive as the rest of the station uses it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, Self

from sqlalchemy import Connection

from drivers import Identity
from protocols import Protocol
from station.archive import intake, packing, queries, references, results, rows
from station.archive.database import Database, DatabaseFault
from station.archive.location import locate
from station.archive.records import CellSummary, ResultRecord, RunRecord, TypeReference
from station.archive.schema import runs
from station.archive.sessions import Sessions
from station.archive.spool import Recording, Spool
from station.archive.writer import RunWriter
from station.errors import InputError
from station.model import CellType
from station.results.result import Result
from station.traces.samples import Kind, Outcome, RunEnd, Sample
from station.traces.trace import Trace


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
    def reading(self) -> Iterator[Connection]:
        """A view that includes the runs left behind in this computer's spool."""
        intake.deliver_left_behind(self.database)
        with self.database.read() as connection:
            yield connection

    def start_run(
        self,
        serial: str,
        kind: Kind,
        *,
        protocol: Protocol,
        cell: CellType,
        instruments: Mapping[str, Identity],
        simulated: bool,
        operator: str,
        bench: str,
        channel: str,
        session: str | None = None,
        step: str | None = None,
        reference_ids: Sequence[str] = (),
        type_reference: str | None = None,
        supersede: bool = False,
    ) -> RunWriter:
        """Open a run. A test is of `reference_ids`, else `type_reference`, else the cell's own."""
        request = intake.NewRun(
            serial=serial,
            kind=kind,
            protocol=protocol,
            cell=cell,
            instruments=instruments,
            simulated=simulated,
            operator=operator,
            bench=bench,
            channel=channel,
            session=session,
            step=step,
            reference_ids=reference_ids,
            type_reference=type_reference,
            supersede=supersede,
        )
        with self.reading() as connection:
            opening = intake.admit(connection, request)
        with self.refusing_unwritable():
            self.database.create()
            spool = Spool(self.database.spool_folder)
            journal = spool.begin(opening)
            try:
                with self.database.write() as connection:
                    intake.check_not_live(connection, spool, opening)
                    intake.admit(connection, request)  # again, now that no one else can write
                    intake.register(connection, opening)
            except BaseException:
                journal.remove()
                raise
        return RunWriter(self.database, journal, opening)

    def import_run(
        self,
        serial: str,
        kind: Kind,
        trace: Trace,
        *,
        protocol: Protocol,
        cell: CellType,
        source: str,
        operator: str,
        instruments: Mapping[str, Identity] | None = None,
        simulated: bool = False,
        bench: str = "",
        started_at: datetime | None = None,
        reference_ids: Sequence[str] = (),
        type_reference: str | None = None,
        supersede: bool = False,
    ) -> RunRecord:
        """Store a finished trace from the file named `source`, under the rules of `start_run`."""
        if not len(trace):
            raise InputError(f"{trace.source} holds no samples.")
        request = intake.NewRun(
            serial=serial,
            kind=kind,
            protocol=protocol,
            cell=cell,
            instruments=instruments or {},
            simulated=simulated,
            operator=operator,
            bench=bench,
            source=source,
            started_at=started_at,
            reference_ids=reference_ids,
            type_reference=type_reference,
            supersede=supersede,
        )
        with self.reading() as connection:
            intake.admit(connection, request)
        samples = packing.pack_trace(trace)
        end = RunEnd(Outcome.COMPLETED, excitation_start_s=trace.excitation_start_s)
        with self.refusing_unwritable(), self.database.write() as connection:
            opening = intake.admit(connection, request)
            intake.check_not_imported(connection, opening, samples)
            intake.store(connection, Recording(opening, samples, end, rows.timestamp()))
            return queries.get_run(connection, opening.run["id"])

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
            return queries.find_runs(connection, runs.c.cell_key == key)

    def session_runs(self, session: str) -> list[RunRecord]:
        """A session's runs, oldest first."""
        with self.reading() as connection:
            return queries.find_runs(connection, runs.c.session == rows.storable(session))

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
    ) -> RunRecord:
        """Add a result beside the earlier ones. `cell` is the type assumed, if not the run's."""
        run = self.run(run_id)
        with self.database.write() as connection:
            results.add_result(connection, run, result, cell or run.cell, session)
            if grade is not None:
                results.add_grade(connection, run, grade)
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
        with self.refusing_unwritable(), self.database.write() as connection:
            references.add_type(connection, name, members, supersede)
            return references.required_type(connection, name, simulated)

    def type_reference(self, name: str, *, simulated: bool) -> TypeReference:
        """An unknown name is refused with near matches."""
        with self.reading() as connection:
            return references.required_type(connection, name, simulated)

    def type_references(self) -> list[TypeReference]:
        with self.reading() as connection:
            return references.find_types(connection)

    def _samples(self, run: RunRecord) -> bytes:
        if run.outcome == Outcome.RUNNING:
            try:
                recording = Spool(self.database.spool_folder).journal(run.id).read()
                return recording.samples if recording else b""
            except FileNotFoundError:  # it is on another computer, or has just ended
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
            cause = error.cause if isinstance(error, DatabaseFault) else error
            raise InputError(
                f"Cannot write to the archive {self.label}: {cause}. "
                "Check its permissions and free space, or choose another with --archive."
            ) from None
