"""Made-up logs of a toy cell, whose true values the tests know."""

import numpy as np

from station.trace import Trace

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
