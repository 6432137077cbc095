"""Drivers connected to emulators that hold the quick equivalent-circuit cell."""

import time
from contextlib import closing, contextmanager
from pathlib import Path

import yaml

from drivers import Connection, Envelope, VirtualClock
from drivers.registry import load_driver
from protocols.userfiles.userfile import load_yaml
from sim_backend.emulators import Rig
from station.bench.command_file import CommandFile

CYCLERS = ["keithley2460", "keysight-rp7900", "ngu201"]
ENVELOPE = Envelope(2.5, 4.2, 5.0)
GENERIC_FILE = Path(__file__).parents[2] / "examples" / "generic-source.yaml"
# For exchanges that must succeed however busy the machine is.
PATIENT_S = 30.0


@contextmanager
def virtual_rig(model="keithley2460", **options):
    """A rig whose time passes only in `wait` and while it takes a reading."""
    clock = VirtualClock()
    with Rig(model, **{"cell": "circuit", "soc": 0.5, "seed": 1} | options, clock=clock) as rig:
        yield rig, clock


def wait(clock, seconds):
    clock.sleep_until(clock.now() + seconds)


def connect(rig, role="cycler", *, driver=None, timeout_s=PATIENT_S, **options):
    entry = rig.bench_channel()[role]
    driver = driver or entry["driver"]
    if driver == "generic-scpi":
        options.setdefault("commands", load_yaml(GENERIC_FILE, CommandFile).model_dump(mode="json"))
    connection = Connection(entry["resource"], timeout_s=timeout_s, options=options)
    if role == "cycler":
        return load_driver("cyclers", driver)(connection)
    return load_driver("meters", driver)(connection, role.removesuffix("_meter"))


@contextmanager
def prepared(rig, **options):
    """A prepared cycler that is not switched off at the end, since its link may be broken."""
    with closing(connect(rig, **options)) as cycler:
        cycler.prepare(ENVELOPE)
        yield cycler


def write_bench(folder, *rigs, timeout_s=PATIENT_S, **keys):
    channels = {str(number): rig.bench_channel() for number, rig in enumerate(rigs, 1)}
    for channel in channels.values():
        for entry in channel.values():
            if isinstance(entry, dict):
                entry["timeout_s"] = timeout_s
    path = folder / "bench.yaml"
    path.write_text(yaml.safe_dump({"channels": channels, **keys}), encoding="utf-8")
    return path


def until(condition, deadline_s=60):
    """The seconds that it took for the condition to hold."""
    started = time.monotonic()
    while not condition():
        assert time.monotonic() - started < deadline_s, "the condition never held"
        time.sleep(0.01)
    return time.monotonic() - started


@contextmanager
def impatient(unit):
    """A short deadline for an exchange that is meant to miss it."""
    session = unit._link._session
    session._timeout_s = 0.2
    yield
    assert unit._link._session is not session, "the link must not go on with a spoiled session"
