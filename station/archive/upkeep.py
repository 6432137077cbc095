"""Verifying, copying and reading out a whole archive, while benches go on using it.

Rows never change once their run has ended. So a list of keys taken in one transaction fixes a
consistent archive, whose rows can then be read a few at a time without keeping a writer waiting.
"""

from __future__ import annotations

import json
import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from filelock import FileLock
from sqlalchemy import Connection, Table, func, select

from station.archive import cell_list, filing, queries, schema
from station.archive.archive import Archive
from station.archive.database import DatabaseFault
from station.archive.location import locate
from station.archive.records import RunRecord
from station.archive.rows import Row, checksum
from station.archive.schema import cell_references, runs, traces
from station.errors import InputError
from station.traces.samples import Outcome

OnProgress = Callable[[int, int], None]  # rows done, rows in all
Inventory = dict[Table, dict[tuple[Any, ...], str]]  # each row's checksum, by table and key
_BATCH = 50
_ENDED = runs.c.outcome != Outcome.RUNNING.value


@dataclass(frozen=True)
class Verification:
    """`running` counts the runs that have not ended, or that a bench has yet to deliver."""

    runs: int
    running: int
    problems: tuple[str, ...]


@dataclass(frozen=True)
class Transfer:
    """`left_running` counts the runs that were left out.

    `check` is of the target, afterwards, or of a source that was too damaged to copy.
    """

    runs_added: int
    left_running: int
    check: Verification


def verify(archive: Archive, on_progress: OnProgress | None = None) -> Verification:
    """Check the rows, the list of cells and the spool."""
    check = _verify_rows(archive, on_progress)
    problems = list(check.problems)
    if not problems and archive.database.exists():
        problems += _list_problems(archive)
        problems += [
            f"Set aside: the damaged journal {path}. Run its cell again, and delete the file."
            for path in archive.database.spool.damaged()
        ]
    return replace(check, problems=tuple(problems))


def _verify_rows(archive: Archive, on_progress: OnProgress | None) -> Verification:
    """Check every row against its checksum, and that nothing that a row points to is missing."""
    problems: list[str] = []
    run_count = running = 0
    try:
        with archive.reading() as connection:
            inventory = _inventory(connection)
            run_count, running = len(inventory[runs]), _running(connection)
            problems += _lost_rows(connection)
        for table, batch in _batches(archive, inventory, on_progress):
            for row in batch:
                problems += _row_problems(table, row, inventory)
        if archive.database.location.folder:
            with archive.reading() as connection:
                found = connection.exec_driver_sql("PRAGMA integrity_check(10)").scalars()
                problems += [f"The database file is damaged: {f}" for f in found if f != "ok"]
    except DatabaseFault as fault:
        if not archive.database.location.folder:
            raise
        problems.append(f"The database file cannot be read to its end: {fault.cause}.")
    return Verification(run_count, running, tuple(problems))


def copy(source: Archive, target: Archive, on_progress: OnProgress | None = None) -> Transfer:
    """Add to `target` all that it lacks of `source`, or nothing if the two contradict.

    A damaged source is not copied, since the copy would pass for sound without its lost rows.
    """
    if (check := _verify_rows(source, on_progress)).problems:
        refusal = f"{source.label} is damaged, so nothing was copied."
        return Transfer(0, 0, replace(check, problems=(*check.problems, refusal)))
    with source.reading() as connection:
        wanted, left_running = _inventory(connection, ended_only=True), _running(connection)
    with target.reading() as connection:
        held = _inventory(connection)
    for table, listed in wanted.items():
        for key in listed.keys() & held[table].keys():
            # The target keeps its own spelling of a serial.
            if listed.pop(key) != held[table][key] and table is not schema.cells:
                raise InputError(
                    f"{source.label} and {target.label} disagree on {_name(table, key)}, and "
                    "nothing is ever overwritten. Copy to a new archive instead."
                )
    # On a server the benches need not wait: a row that one adds meanwhile fails the whole copy.
    with target.refusing_unwritable():
        target.database.create()
    with target.database.write(alone=False) as connection:
        changed: set[str] = set()
        keys: set[str] = set()
        for table, batch in _batches(source, wanted, on_progress):
            if batch:
                connection.execute(table.insert(), [dict(row) for row in batch])
            changed.update(row["run_id"] for row in batch if "run_id" in row)
            keys.update(row["cell_key"] for row in batch if table is schema.cell_events)
        target.database.take_turn(connection)
        cell_list.rewrite(connection, keys | cell_list.reached(connection, changed))
    return Transfer(len(wanted[runs]), left_running, verify(target, on_progress))


def backup(source: Archive, folder: str | Path, on_progress: OnProgress | None = None) -> Transfer:
    """Copy an archive to a new folder, which appears only when it is whole."""
    target = locate(folder).folder
    if target is None:
        raise InputError("A backup goes to a folder. For a server, use `station archive copy`.")
    partial = target.parent / f".{secrets.token_hex(8)}.partial"
    try:
        if os.path.lexists(target) and (not target.is_dir() or any(target.iterdir())):
            raise InputError(
                f"{target} already exists. Name a new folder, or bring an earlier backup up to "
                "date with `station archive copy`."
            )
        _remove_abandoned(target.parent)
        partial.mkdir(parents=True)
        with FileLock(partial / "lock"):
            with Archive(partial / "archive") as staged:
                transfer = copy(source, staged, on_progress)
            if transfer.check.problems:
                return transfer
            if target.is_dir():  # empty, and perhaps a drive of its own
                for file in (partial / "archive").iterdir():
                    shutil.move(file, target)
            else:
                (partial / "archive").rename(target)
    except OSError as error:
        raise InputError(
            f"Cannot write the backup {target}: {error.strerror or error}. Choose another place."
        ) from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    return transfer


def _remove_abandoned(folder: Path) -> None:
    """Remove what killed backups left. One that is under way holds its lock."""
    for partial in folder.glob(f".{'[0-9a-f]' * 16}.partial"):
        with suppress(OSError):
            with FileLock(partial / "lock", timeout=0):
                pass
            shutil.rmtree(partial)


def every_run(archive: Archive, *kinds: str) -> Iterator[RunRecord]:
    """The runs of these kinds, oldest first and a few at a time, without their fitted curves."""
    with archive.reading() as connection:
        ids = queries.find_ids(connection, runs.c.kind.in_(kinds))
    return runs_by_id(archive, ids)


def runs_by_id(archive: Archive, ids: Sequence[str]) -> Iterator[RunRecord]:
    """These runs in this order, read a few at a time and without their fitted curves."""
    for start in range(0, len(ids), _BATCH):
        some = ids[start : start + _BATCH]
        found = archive.runs(some)
        yield from map(found.__getitem__, some)


def _inventory(connection: Connection, *, ended_only: bool = False) -> Inventory:
    inventory: Inventory = {}
    for table in schema.CONTENT:
        query = select(table.c.checksum, *table.primary_key)
        if ended_only and table is runs:
            query = query.where(_ENDED)
        inventory[table] = {tuple(row[1:]): row[0] for row in connection.execute(query)}
    return inventory


def _batches(
    archive: Archive, inventory: Inventory, on_progress: OnProgress | None
) -> Iterator[tuple[Table, list[Row]]]:
    """The listed rows, parents first."""
    done, total = 0, sum(map(len, inventory.values()))
    for table, listed in inventory.items():
        columns, keys = list(table.primary_key), list(listed)
        for start in range(0, len(keys), _BATCH):
            some = set(keys[start : start + _BATCH])
            query = select(table).where(columns[0].in_([key[0] for key in some]))
            with archive.database.read() as connection:
                found = connection.execute(query).mappings().all()
            yield table, [row for row in found if _key(table, row) in some]
            done += len(some)
            if on_progress:
                on_progress(done, total)


def _row_problems(table: Table, row: Row, inventory: Inventory) -> Iterator[str]:
    name = _name(table, _key(table, row))
    if row["checksum"] != checksum(row):
        yield f"Changed: {name} does not match its checksum."
        return
    links = [(link.column.table, row[link.parent.name]) for link in table.foreign_keys]
    links += [(runs, run_id) for run_id in json.loads(row.get("reference_ids") or "[]")]
    for parent, key in links:
        if key is not None and (key,) not in inventory[parent]:
            yield f"Missing: {_name(parent, (key,))}, which {name} needs."


def _list_problems(archive: Archive) -> Iterator[str]:
    with archive.database.read() as connection:
        keys = connection.scalars(select(schema.cells.c.key)).all()
    for some in filing.batches(keys):
        with archive.database.read() as connection:
            wrong = cell_list.wrong_entries(connection, some)
        for key in wrong:
            yield f"Changed: the list of cells does not match the runs of cell {key}."


def _lost_rows(connection: Connection) -> Iterator[str]:
    """Rows that no other points to, but that must be there."""
    has_trace = select(traces.c.run_id).where(traces.c.run_id == runs.c.id).exists()
    for run_id in connection.scalars(select(runs.c.id).where(_ENDED, ~has_trace)):
        yield f"Missing: {_name(traces, (run_id,))}."
    place = (column == runs.c[column.name] for column in cell_references.primary_key)
    unplaced = select(runs.c.id).where(
        runs.c.generation.is_not(None),
        runs.c.outcome == Outcome.COMPLETED.value,
        ~select(cell_references).where(*place).exists(),
    )
    amended = schema.amendments.c
    accepted = select(amended.run_id).where(
        amended.kind == filing.ACCEPTED, amended.run_id.not_in(select(cell_references.c.run_id))
    )
    for run_id in connection.scalars(unplaced.union(accepted)):
        yield f"Missing: the entry that made run {run_id} a reference."
    results = schema.results.c
    gaps = func.count(results.number.distinct()) != func.max(results.number)
    for run_id in connection.scalars(select(results.run_id).group_by(results.run_id).having(gaps)):
        yield f"Missing: an earlier result of run {run_id}."


def _running(connection: Connection) -> int:
    return connection.execute(select(func.count()).select_from(runs).where(~_ENDED)).scalar_one()


def _key(table: Table, row: Row) -> tuple[Any, ...]:
    return tuple(row[column.name] for column in table.primary_key)


def _name(table: Table, key: tuple[Any, ...]) -> str:
    special = {traces: "the trace of run", cell_references: "the reference of cell"}
    return f"{special.get(table, table.name[:-1].replace('_', ' '))} {key[0]}"
