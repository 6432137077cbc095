"""Made-up runs and results for the archive's tests."""

import functools
import hashlib
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from sqlalchemy import text

from drivers import Identity
from protocols import load_protocol
from station.archive import schema
from station.errors import InputError
from station.model import load_cell_type
from station.results.grading import grade
from station.results.result import FitCurves, Quantity, Result
from station.traces.samples import Outcome, Phase, RunEnd, Sample

CYCLER = Identity("Maker", "C1", "0001", "1.0")
BINS = {"bins": {"A": {"soh_percent": {"min": 90}}, "B": {"soh_percent": {"min": 75}}}}
COMPLETED = RunEnd(Outcome.COMPLETED, excitation_start_s=2.0)


def learned(name="March"):
    from station.learning import Learned  # the benches that tests start must start quickly

    return Learned(
        name=name,
        cell_name=setup()["cell"].name,
        nominal_capacity_ah=5,
        window_v=(2.5, 4.2),
        has_references=False,
        protocol=setup()["protocol"],
        points=[{"c_rate": 1, "span_s": (0, 60)}],
        checks=[{"serial": str(k), "soh_percent": 90 - k, "voltages_mv": [k]} for k in range(3)],
        physics=[[1, 0], [0, 1]],
    )


@functools.cache
def setup():
    return {"protocol": load_protocol("cc"), "cell": load_cell_type(None), "operator": "operator"}


def sample(index, level=3.0):
    phase = Phase.REST if index <= 2 else Phase.EXCITATION
    return Sample(float(index), 5.0 * (index > 2), level + index / 7e4, 25.1, phase, index == 4)


def samples(count=10, level=3.0):
    return [sample(index, level) for index in range(count)]


def start(archive, serial="A-1", kind="reference", **options):
    bench = {"instruments": {"cycler": CYCLER}, "simulated": False, "bench": "one", "channel": "1"}
    return archive.start_run(serial, kind, **setup() | bench | options)


def fill(writer, count=10, level=3.0):
    for each in samples(count, level):
        writer.add(each)
    return writer


def abandon(writer, *ending):
    """Leave a run's journal as a killed process would: open, or closed but not delivered."""
    writer._finished.set()
    writer._thread.join()
    writer._flush()
    if ending:
        writer._close(*ending)
    writer._journal.release()
    return writer._journal.path


def record(archive, serial="A-1", kind="reference", *, end=COMPLETED, level=3.0, **options):
    return fill(start(archive, serial, kind, **options), level=level).finish(end)


def result(soh=90.0):
    quantities = [Quantity(soh - k, soh - k - 1, soh - k + 1) for k in range(10)]
    curves = FitCurves(*np.arange(15.0).reshape(5, 3))
    return Result(*quantities, True, ("A warning.",), ("eps_s_p",), "robust", 1e-3, curves)


def graded(archive, serial="A-1", soh=95.0, **options):
    """A test with a result, sorted into `BINS`."""
    found = replace(result(soh), resistance_ohm=Quantity(2 / soh, 0, 1))
    run = record(archive, serial, "test", **options)
    return archive.add_result(run.id, found, grade=grade(found, BINS).to_dict())


def estimator(reference, test, *, method, **options):
    """Reports the test's first voltage as its SOH, and who computed it."""
    if test.voltage_v[0] < 0:
        raise InputError("A reversed cell.")
    about = (str(os.getpid()), os.environ["OPENBLAS_NUM_THREADS"], options["cell"].name)
    return replace(result(float(test.voltage_v[0])), method=method, warnings=about)


def sql(archive, statement, **values):
    with archive.database.write() as connection:
        connection.execute(text(statement), values)


def contents(archive):
    with archive.reading() as connection:
        return {t.name: set(map(tuple, connection.execute(t.select()))) for t in schema.CONTENT}


def files(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    return {path: hashlib.sha256(path.read_bytes()).hexdigest() for path in found}


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came about"
        time.sleep(0.02)


def spawn(role, *args):
    """A process that plays one of the roles in bench_process.py."""
    return subprocess.Popen(
        [sys.executable, "-m", "tests.station.archive.bench_process", role, *map(str, args)],
        cwd=Path(__file__).parents[3],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
