"""A serial's look-up among 100,000 runs against the same among 1,000, and the cost of a sample.

    python benchmarks/archive.py                 # SQLite
    .ci/postgres python benchmarks/archive.py    # PostgreSQL too

Each cell has a reference and four tests with results. Traces are ten samples long, to keep the
archive small: a look-up does not read them.
"""

import os
import random
import secrets
import sqlite3
import statistics
import tempfile
import time
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from sqlalchemy import make_url

from protocols import load_protocol
from station.archive import Archive, rows, schema
from station.model import load_cell_type
from station.results.result import Quantity, Result
from station.traces.samples import Outcome, Phase, RunEnd, Sample

SIZES = (1_000, 100_000)
RUNS_PER_CELL = 5
RESULT = Result(*[Quantity(90, 88, 92)] * 10, True, (), (), "robust", 1e-3)
SAMPLES = [Sample(k, 5.0, 3 + k / 1e5, 25.0, Phase.EXCITATION) for k in range(20_000)]
SETUP = {"protocol": load_protocol(), "cell": load_cell_type(None), "instruments": {}}
WHO = {"simulated": True, "operator": "operator", "bench": "bench", "channel": "1"}


def stock(archive, run_count):
    """Record one cell, and repeat its rows under other serials and ids."""
    for kind in ["reference"] + ["test"] * (RUNS_PER_CELL - 1):
        writer = archive.start_run("c0", kind, **SETUP, **WHO)
        for sample in SAMPLES[:10]:
            writer.add(sample)
        writer.finish(RunEnd(Outcome.COMPLETED))
        if kind == "test":
            archive.add_result(writer.id, RESULT)
    tables = (schema.cells, schema.runs, schema.traces, schema.cell_references, schema.results)
    for table in tables:
        with archive.database.write(alone=False) as connection:
            pattern = connection.execute(table.select()).mappings().all()
            cells = range(1, run_count // RUNS_PER_CELL)
            connection.execute(table.insert(), [twin(row, k) for k in cells for row in pattern])
    with archive.database.write(alone=False) as connection:
        if not archive.database.location.folder:
            connection.exec_driver_sql("ANALYZE")  # as the server soon would


def twin(row, k):
    names = {name: f"c{k}" for name in ("key", "serial", "cell_key") if name in row}
    ids = {name: f"{row[name]}-{k}" for name in ("id", "run_id") if name in row}
    return rows.sealed({**row, **names, **ids})


def seconds(function, *args, **options):
    start = time.perf_counter()
    function(*args, **options)
    return time.perf_counter() - start


def look_up(archive, serial):
    assert len(archive.history(serial)) == RUNS_PER_CELL
    assert archive.reference(serial, simulated=True)


def compare_look_ups(name, place):
    with ExitStack() as stack:
        archives = {n: stack.enter_context(Archive(stack.enter_context(place()))) for n in SIZES}
        times = {size: [] for size in SIZES}
        for size, archive in archives.items():
            stock(archive, size)
        choose = random.Random(0).randrange
        for _ in range(300):  # in turn, so that other load falls on both
            for size, archive in archives.items():
                times[size].append(seconds(look_up, archive, f"c{choose(size // RUNS_PER_CELL)}"))
        search = min(seconds(archives[SIZES[1]].search, "c12") for _ in range(3))
    small, large = (statistics.median(times[size]) for size in SIZES)
    print(
        f"{name}: look-up {small * 1e3:.1f} ms among {SIZES[0]:,} runs, {large * 1e3:.1f} ms among "
        f"{SIZES[1]:,}: ratio {large / small:.2f} (target 2). Search {search * 1e3:.0f} ms."
    )


def compare_recording(folder):
    with Archive(folder) as archive:
        writer = archive.start_run("c0", "reference", **SETUP, **WHO)
        adding = seconds(lambda: [writer.add(sample) for sample in SAMPLES]) / len(SAMPLES)
        finishing = seconds(writer.finish, RunEnd(Outcome.COMPLETED))
    with closing(sqlite3.connect(Path(folder) / "plain.sqlite", isolation_level=None)) as plain:
        plain.execute("CREATE TABLE samples (time_s)")
        insert = "INSERT INTO samples VALUES (1)"
        baseline = statistics.median(seconds(plain.execute, insert) for _ in range(200))
    print(
        f"Recording: {adding * 1e6:.1f} us a sample, {adding / baseline:.4f} of an SQLite commit. "
        f"Storing {len(SAMPLES):,} samples at the end: {finishing * 1e3:.0f} ms."
    )


@contextmanager
def temporary_database():
    import psycopg

    server, name = os.environ["STATION_TEST_POSTGRES"], f"benchmark_{secrets.token_hex(8)}"
    with psycopg.connect(server, autocommit=True) as admin:
        admin.execute(f"CREATE DATABASE {name}")
        try:
            yield make_url(server).set(database=name).render_as_string(hide_password=False)
        finally:
            admin.execute(f"DROP DATABASE {name} WITH (FORCE)")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["XDG_DATA_HOME"] = scratch
        compare_recording(scratch)
        compare_look_ups("SQLite", tempfile.TemporaryDirectory)
        if "STATION_TEST_POSTGRES" in os.environ:
            compare_look_ups("PostgreSQL", temporary_database)
