"""Drivers connected to emulators that hold the quick equivalent-circuit cell."""

import time
from contextlib import closing, contextmanager
from pathlib import Path
from unittest.mock import patch

import pytest
import yaml

from drivers import Connection, Envelope, VirtualClock
from drivers.commands import SHIPPED
from drivers.pair import SupplyAndLoad
from drivers.registry import load_driver
from protocols.userfiles.userfile import load_yaml
from sim_backend.emulators import Rig
from sim_backend.emulators.rig import CYCLERS as MODELS
from sim_backend.emulators.rig import variants_of
from station.bench.command_file import FORMATS
from station.bench.file import KINDS

CYCLERS = ["keithley2460", "keysight-rp7900", "ngu201"]
PAIRS = ["supply-load", "supply-load-rigol"]
# Each emulator as it is, and then in each of its variants, but for those that try nothing new.
REPEATED = {
    "keithley2450": variants_of("keithley2460"),
    "keithley2461": variants_of("keithley2460"),
    "ebc-a20": ["lower_rating"],  # which is refused
    "neware": ["lower_rating", "no_discharge_hold"],
    "ebc-a40l": variants_of("ebc-a20"),
    "supply-load": ["averages"],
    "supply-load-rigol": ["clamps", "units_in_replies", "drains_when_off", "no_floor"],
}
EVERY_VARIANT = [
    pytest.param(model, variants, id="-".join([model, *variants]))
    for model in MODELS
    for variants in ((), *((name,) for name in variants_of(model)))
    if not set(variants) & set(REPEATED.get(model, ()))
]
SILENT_VARIANTS = {"no_limit_queries", "no_latch_command", "no_trip"}
ENVELOPE = Envelope(2.5, 4.2, 5.0)
GENERIC_FILE = Path(__file__).parents[2] / "examples" / "generic-source.yaml"
# For exchanges that must succeed however busy the machine is.
PATIENT_S = 30.0


@contextmanager
def virtual_rig(model="keithley2460", **options):
    """A rig whose time passes only in `wait` and while it takes a reading."""
    clock = VirtualClock()
    # A query that a variant never answers is waited for only briefly.
    is_silent = SILENT_VARIANTS & set(options.get("variants", ()))
    with (
        patch("drivers.link.DOUBTFUL_QUERY_S", 0.1 if is_silent else 5),
        Rig(model, **{"cell": "circuit", "soc": 0.5, "seed": 1} | options, clock=clock) as rig,
    ):
        yield rig, clock


def wait(clock, seconds):
    clock.sleep_until(clock.now() + seconds)


def connect(rig, role="cycler", *, driver=None, timeout_s=PATIENT_S, **options):
    channel = rig.bench_channel()
    if role == "cycler" and role not in channel:
        units = (connect(rig, unit, timeout_s=timeout_s) for unit in ("supply", "load"))
        pair = SupplyAndLoad(*units)
        pair.keep_time(rig._holder.clock)
        return pair
    kind, driver = KINDS[role], driver or channel[role]["driver"]
    if driver == "neware":
        options = channel[role] | options
    if driver == "generic-scpi" or role in ("supply", "load"):
        path = GENERIC_FILE if role == "cycler" else SHIPPED / f"{driver}.yaml"
        options.setdefault("commands", load_yaml(path, FORMATS[kind]).model_dump(mode="json"))
    # The rig's time is virtual, so a unit's pauses need not be waited for.
    rate = options.pop("clock_rate", 1e6 if role in ("supply", "load") else 1)
    connection = Connection(
        channel[role]["resource"], timeout_s=timeout_s, clock_rate=rate, options=options
    )
    if kind == "meters":
        return load_driver(kind, driver)(connection, role.removesuffix("_meter"))
    unit = load_driver(kind, driver)(connection)
    if role == "cycler":
        unit.keep_time(rig._holder.clock)
    return unit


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
    thread = unit._link._thread
    thread._timeout_s = 0.2
    yield
    assert unit._link._thread is not thread, "the link must not go on with a spoiled thread"
