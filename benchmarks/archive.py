"""The list of cells among 100,000 runs against 1,000 and with 64 live, and the cost of a sample.

    python benchmarks/archive.py                 # SQLite
    .ci/postgres python benchmarks/archive.py    # PostgreSQL too

Each cell has a reference and four graded tests, and a lot has 100 cells. Traces are ten samples
long, to keep the archive small: nothing here reads them.
"""

import io
import json
import os
import random
import secrets
import sqlite3
import statistics
import tempfile
import time
from contextlib import ExitStack, closing, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

from sqlalchemy import make_url

from protocols import load_protocol
from station.archive import Archive, cell_list, rows, schema
from station.cli import main
from station.model import load_cell_type
from station.results.grading import grade
from station.results.result import Quantity, Result
from station.traces.samples import Outcome, Phase, RunEnd, Sample

SIZES = (1_000, 100_000)
RUNS_PER_CELL = 5
LIVE = 64
BINS = {"bins": {"A": {"soh_percent": {"min": 90}}, "B": {"soh_percent": {"min": 80}}}}
RESULTS = [
    Result(*[Quantity(soh, soh - 2, soh + 2)] * 10, True, (), (), "robust", 1e-3)
    for soh in range(70, 100)
]
CONTENTS = {
    schema.results: [json.dumps(result.to_dict()) for result in RESULTS],
    schema.grades: [json.dumps(grade(result, BINS).to_dict()) for result in RESULTS],
}
LISTS = {
    "the newest": {},
    "by capacity": {"sort": "capacity"},
    "by SOH, page 4": {"sort": "soh", "offset": 150},
    "one bin": {"bin": "A"},
    "one bin, by capacity": {"bin": "A", "sort": "capacity"},
    "one lot": {"lot": "lot 1"},
    "part of a serial": {"text": "c1"},
    "a serial that is not there": {"text": "x"},
}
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
            archive.add_result(writer.id, RESULTS[0], grade=json.loads(CONTENTS[schema.grades][0]))
    tables = (schema.cells, schema.runs, schema.traces, schema.cell_references, *CONTENTS)
    for table in tables:
        with archive.database.write(alone=False) as connection:
            pattern = connection.execute(table.select()).mappings().all()
            cells = range(1, run_count // RUNS_PER_CELL)
            connection.execute(
                table.insert(), [twin(table, row, k) for k in cells for row in pattern]
            )
    with archive.database.write(alone=False) as connection:
        print(f"Listing {run_count:,} runs afresh: {seconds(cell_list.rebuild, connection):.1f} s.")
        if not archive.database.location.folder:
            connection.exec_driver_sql("ANALYZE")  # as the server soon would


def twin(table, row, k):
    own = dict.fromkeys(("key", "serial", "cell_key"), f"c{k}") | {"lot": f"lot {k // 100}"}
    own |= {name: f"{row.get(name)}-{k}" for name in ("id", "run_id", "result_id")}
    if table in CONTENTS:
        own["content"] = CONTENTS[table][k * 7 % len(RESULTS)]
    return rows.sealed({name: own.get(name, value) for name, value in row.items()})


def seconds(function, *args, **options):
    start = time.perf_counter()
    function(*args, **options)
    return time.perf_counter() - start


def look_up(archive, serial):
    assert len(archive.history(serial)) == RUNS_PER_CELL
    assert archive.reference(serial, simulated=True)


def command(place, options):
    """`station cells`, less the start of Python, which would hide any difference."""
    args = [options.get("text", ""), "--page", str(options.get("offset", 0) // 50 + 1)]
    args += [f"--{name}={options[name]}" for name in ("sort", "bin", "lot") if name in options]
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        assert main(["cells", *args, "--json", "--limit=50", "--archive", place]) == 0


def compare(what, call, repeats):
    """Time `call` on each size in turn, so that other load falls on both."""
    times = [[seconds(call, size) for size in SIZES] for _ in range(repeats)]
    small, large = (1e3 * statistics.median(each) for each in zip(*times, strict=True))
    print(f"  {what}: {small:.1f} ms, {large:.1f} ms: ratio {large / small:.2f}")


def compare_look_ups(name, place):
    with ExitStack() as stack:
        places = {size: stack.enter_context(place()) for size in SIZES}
        archives = {size: stack.enter_context(Archive(places[size])) for size in SIZES}
        for size, archive in archives.items():
            stock(archive, size)
        choose = random.Random(0).randrange
        print(f"{name}, among {SIZES[0]:,} and {SIZES[1]:,} runs (target: a ratio of 2)")
        compare("look-up", lambda n: look_up(archives[n], f"c{choose(n // RUNS_PER_CELL)}"), 300)
        compare("last runs of a bench", lambda n: archives[n].last_runs("bench"), 50)
        compare("near serials", lambda n: archives[n].near_serials("c1O"), 5)
        for what, asked in LISTS.items():
            compare(f"{what}, query", lambda n, asked=asked: archives[n].cells(**asked), 100)
            compare(f"{what}, command", lambda n, asked=asked: command(places[n], asked), 30)
        compare_live(places[SIZES[1]])


def compare_live(place):
    """The list with 64 runs live, in the station that runs them and in another process's place."""
    with Archive(place) as other, Archive(place) as runner:
        calls = {
            "the page's list, in that station": lambda: page(runner),
            "the page's list, in another": lambda: page(other),
            "the query alone, in that station": runner.cells,
            "the query alone, in another": other.cells,
            "the command": lambda: command(place, {}),
        }
        times = {(what, live): [] for what in calls for live in (0, LIVE)}
        for live in (0, LIVE) * 3:
            with ExitStack() as runs:
                for k in range(live):
                    runs.enter_context(runner.start_run(f"live {k}", "reference", **SETUP, **WHO))
                for what, call in calls.items():
                    times[what, live] += [seconds(call) for _ in range(15)]
    print(f"  With no run live, and with {LIVE}:")
    for what in calls:
        idle, busy = (1e3 * statistics.median(times[what, live]) for live in (0, LIVE))
        print(f"    {what}: {idle:.1f} ms, {busy:.1f} ms: ratio {busy / idle:.2f}")


def page(archive):
    """What the page reads for its list: 50 cells, and the run that each is known by."""
    archive.runs(cell.run_id for cell in archive.cells(sort="capacity").cells)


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
