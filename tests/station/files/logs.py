"""Made-up logs of a toy cell, whose true values the tests know."""

import datetime as dt

import numpy as np
import pytest

from station.traces.trace import Trace

BDF = "Test Time / s,Current / A,Voltage / V"
CAPACITY_AS = 5 * 3600


def toy_log(steps, *, soc=0.01, period_s=1.0, ohm=0.025):
    """Steps of (amperes, seconds) on a 5 Ah cell that is at 2.5 V when empty, and relaxes."""
    counts = [max(1, round(seconds / period_s)) for _, seconds in steps]
    current = np.repeat([float(amperes) for amperes, _ in steps], counts)
    socs = soc + np.cumsum(current) * period_s / CAPACITY_AS
    slow, lag, kept = np.empty(len(current)), 0.0, np.exp(-period_s / 80)
    for row, amperes in enumerate(current):
        slow[row] = lag = kept * lag + (1 - kept) * amperes
    open_circuit = 3.4 + 0.8 * socs - 0.9 * np.exp(-np.maximum(socs, -0.02) / 0.05)
    volts = open_circuit + ohm * current + ohm * slow * (1 + 2 * np.exp(-np.abs(socs) / 0.05))
    return Trace(period_s * np.arange(1, len(current) + 1), current, np.round(volts, 6))


def table(header, *columns, separator=","):
    """The text of a table. Numbers keep all their digits."""
    rows = zip(*(np.asarray(column).tolist() for column in columns), strict=True)
    return "\n".join([header, *(separator.join(map(str, row)) for row in rows)]) + "\n"


def bdf_text(trace, current=None):
    return table(
        BDF, trace.time_s, trace.current_a if current is None else current, trace.voltage_v
    )


def saved(folder, content, name="log.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


# One log, for writing in many layouts.
LOG = toy_log([(0, 600), (2.5, 900), (-1.25, 600), (0, 300)], soc=0.3, period_s=20)
T, A, V = LOG.time_s, LOG.current_a, LOG.voltage_v
STEP = np.repeat([1, 2, 3, 4], [30, 45, 30, 15])
STEP_S = T - np.array([0, 600, 1500, 2100])[STEP - 1]
DATES = [dt.datetime(2026, 3, 4, 23, 40) + dt.timedelta(seconds=s) for s in T]
CELSIUS = np.round(25 + T / 1000, 2)


def clock(seconds, layout="{h}:{m:02}:{s:02}"):
    return [layout.format(h=s // 3600, m=s // 60 % 60, s=s % 60) for s in map(int, seconds)]


def dates(layout):
    return [date.strftime(layout) for date in DATES]


def states(*names):
    return np.array(names)[STEP - 1]


def assert_is_the_log(trace):
    assert trace.time_s - trace.time_s[0] == pytest.approx(T - T[0], abs=1e-3)
    assert trace.current_a == pytest.approx(A)
    assert trace.voltage_v == pytest.approx(V)
