"""Transactions on SQLite and PostgreSQL, and creating and upgrading the tables."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Engine, NullPool, create_engine, event, inspect, select
from sqlalchemy.exc import ArgumentError, DBAPIError

from station.archive import cell_list, schema
from station.archive.location import DATABASE_FILE, Location, data_folder
from station.archive.spool import Spool
from station.errors import InputError, StationFault

MIGRATIONS = Path(__file__).parent / "migrations"
WAIT_S = 60  # for another writer
_WRITER_LOCK = 0x534F48  # "SOH"
_SERVER_OPTIONS = {
    "client_encoding": "utf8",
    "connect_timeout": "10",
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "tcp_user_timeout": "30000",
}
# The rollback journal is kept: unlike WAL it works on a network share, and reading writes nothing.
_PRAGMAS = "PRAGMA foreign_keys = ON; PRAGMA synchronous = EXTRA"
_LOCKED = (
    "Another program is keeping it locked, as a database browser does during a query. Close that "
    "program, and query a backup instead."
)
_MARKER = "archive.created"  # beside the database, to tell an emptied file from a new one
_migrating = threading.Lock()  # Alembic keeps its context in globals


class DatabaseFault(StationFault):
    """The database refused or failed. `cause` is its account, and `code` SQLite's for that."""

    def __init__(self, label: str, cause: str, code: str = "") -> None:
        self.cause = cause
        self.locked = code.startswith("SQLITE_BUSY")
        self.corrupt = code.startswith("SQLITE_CORRUPT")
        advice = f" {_LOCKED}" if self.locked else ""
        super().__init__(f"Cannot use the archive {label}: {cause}.{advice}")


class Database:
    """Nothing is created before the first write; until then the archive reads as empty."""

    def __init__(self, location: Location, *, create: bool) -> None:
        self.location = location
        self._engine = _engine(location)
        self._ready = False
        try:
            self._open(create)
        except BaseException:
            self.close()
            raise

    def _open(self, create: bool) -> None:
        label, folder = self.location.label, self.location.folder
        try:
            if self.exists():
                return
        except DatabaseFault as fault:
            if fault.locked:
                raise InputError(str(fault)) from None
            if fault.corrupt:
                raise StationFault(f"{fault} It is damaged: restore it from a backup.") from None
            fix = "Check the folder" if folder else "Check the URL, and that the server is running"
            raise InputError(f"{fault} {fix}.") from None
        if folder and os.path.isfile(folder):  # noqa: PTH113 - Path raises on odd names
            raise InputError(f"{label} is a file. Give the archive's folder.")
        if not create:
            raise InputError(f"There is no archive at {label}. Check --archive.")
        if folder:
            parent = next(filter(os.path.exists, (folder, *folder.parents)), folder)
            if not (parent.is_dir() and os.access(parent, os.W_OK)):
                raise InputError(
                    f"Cannot create the archive {label}: {parent} is not a folder that you can "
                    "write to. Choose another with --archive."
                )

    def close(self) -> None:
        self._engine.dispose()

    def exists(self) -> bool:
        """Whether there is an archive yet. One in an earlier format is upgraded."""
        if self._ready:
            return True
        folder = self.location.folder
        with self._faults():
            if folder and not (folder / DATABASE_FILE).exists():
                return False
            marked = folder is not None and (folder / _MARKER).exists()
            with self._transaction(write=False) as connection:
                found = self._format(connection)
        if found is None and marked:
            raise StationFault(
                f"The archive {self.location.label} is damaged: {DATABASE_FILE} has been emptied. "
                "Restore it from a backup, or choose a new folder."
            )
        if found not in (None, schema.FORMATS[-1]):
            self._upgrade(found)
        self._ready = found is not None
        return self._ready

    def create(self) -> None:
        """Make the archive, if there is none."""
        if not self.exists():
            self._migrate()

    @cached_property
    def spool_folder(self) -> Path:
        """Where this computer keeps the samples of runs that the database does not hold yet."""
        if self.location.folder:
            return self.location.folder / "spool"
        with self.read() as connection:
            name: str = connection.execute(select(schema.identity.c.id)).scalar_one()
        return data_folder() / "spool" / name

    @cached_property
    def spool(self) -> Spool:
        return Spool(self.spool_folder)

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """One consistent view."""
        if self.exists():
            with self._transaction(write=False) as connection:
                yield connection
        else:
            with create_engine("sqlite://", poolclass=NullPool).connect() as empty:
                schema.metadata.create_all(empty)
                yield empty

    @contextmanager
    def write(self, *, alone: bool = True) -> Iterator[Connection]:
        """All or nothing. Writers take turns, so what one has checked holds until it commits."""
        self.create()
        with self._transaction(write=True, alone=alone) as connection:
            self._format(connection)  # another bench may have upgraded it meanwhile
            yield connection

    def take_turn(self, connection: Connection) -> None:
        """Keep other writers out until this transaction ends. In a folder they already are."""
        if not self.location.folder:
            run = connection.exec_driver_sql
            # A bench unplugged in mid-write must not keep the others out.
            run(f"SET LOCAL idle_in_transaction_session_timeout = '{WAIT_S // 2}s'")
            run(f"SET LOCAL lock_timeout = '{WAIT_S}s'")
            link: Any = connection.connection.driver_connection
            link.patience_s = WAIT_S
            try:
                run(f"SELECT pg_advisory_xact_lock({_WRITER_LOCK})")
            finally:
                link.patience_s = 0

    @contextmanager
    def _transaction(self, *, write: bool, alone: bool = True) -> Iterator[Connection]:
        with self._faults(), self._engine.begin() as connection:
            run = connection.exec_driver_sql
            if self.location.folder:
                run("BEGIN IMMEDIATE" if write else "BEGIN")
            elif not write:
                run("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY")
            elif alone:
                self.take_turn(connection)
            yield connection

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except DBAPIError as error:
            cause = " ".join(str(error.orig).partition("\n")[0].split()).rstrip(".")
            code = getattr(error.orig, "sqlite_errorname", "")
            raise DatabaseFault(self.location.label, cause, code) from None
        except OSError as error:
            raise DatabaseFault(self.location.label, error.strerror or str(error)) from None

    def _format(self, connection: Connection) -> str | None:
        """The format's version, or None where no tables have been made."""
        tables = set(inspect(connection).get_table_names())
        found = None
        if {"alembic_version", schema.identity.name} <= tables:
            found = connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()
        if found is None and tables:
            raise InputError(
                f"{self.location.label} holds another program's tables. "
                "Give an archive, a new folder or an empty database."
            )
        if found not in (None, *schema.FORMATS):
            raise InputError(
                f"The archive {self.location.label} is in format {found}, from a newer version of "
                f"soh-station; this one knows formats up to {schema.FORMATS[-1]}. "
                "Upgrade soh-station. The archive was not changed."
            )
        return found

    def _upgrade(self, found: str | None) -> None:
        try:
            self._migrate()
        except DatabaseFault as fault:
            raise InputError(
                f"The archive {self.location.label} is in format {found} and could not be "
                f"upgraded: {fault.cause}. It was not changed. Upgrading needs free space and the "
                "right to alter it, so copy a read-only archive to another folder first."
            ) from None

    def _migrate(self) -> None:
        from alembic import command
        from alembic.config import Config

        config = Config()
        config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
        if self.location.folder:
            with self._faults():
                self.location.folder.mkdir(parents=True, exist_ok=True)
        with _migrating, self._transaction(write=True) as connection:
            if self._format(connection) != schema.FORMATS[-1]:  # unless another was quicker
                config.attributes["connection"] = connection
                command.upgrade(config, "head")
                cell_list.rebuild(connection)
        if self.location.folder:
            with suppress(OSError):
                (self.location.folder / _MARKER).touch()
        self._ready = True


def _engine(location: Location) -> Engine:
    if location.folder:
        # The driver's own transaction handling is off: it would begin too late to lock.
        options = {"timeout": WAIT_S, "isolation_level": None}
        engine = create_engine(location.url, connect_args=options, max_overflow=-1)
        event.listen(engine, "connect", lambda link, _: link.executescript(_PRAGMAS))
        return engine
    url = location.url.set(query={**_SERVER_OPTIONS, **location.url.query})
    try:
        from station.archive.postgres import Impatient

        engine = create_engine(url, pool_pre_ping=True, pool_size=2, max_overflow=-1)
    except ArgumentError:
        raise InputError(f"The options after ? in the URL of {location.label} are wrong.") from None
    except ImportError:
        raise InputError(
            "A PostgreSQL archive needs the `postgres` extra. Install soh-station[postgres]."
        ) from None
    event.listen(engine, "do_connect", lambda _, __, args, named: Impatient.connect(*args, **named))
    return engine
