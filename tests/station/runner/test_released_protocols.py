"""References that labs already hold depend on these protocols doing exactly what they did."""

import hashlib
import threading

import pytest

from drivers import VirtualClock
from protocols import load_protocol
from sim_backend import CircuitCell, SimulatedCycler
from station.archive.rows import definition
from station.runner import fit_protocol, run_protocol
from station.runner.channel import Channel
from tests.station.runner.fakes import CELL

# As the first release gave them: the hash, the id in an archive, and a digest of a seeded run.
RELEASED = {
    "cc": ("4cd8fc5d8bb70913", "ddcbab41cc6303af", "9a62e24d4709be14"),
    "default": ("e2d61ce4767c0924", "cb0e6eb75bec58ad", "cad900860290b6fd"),
    "extended": ("1703926870d00abc", "a96adadf0be08c16", "8e1548434a043f7b"),
    "paper-a": ("bfcd37bef8cbe48f", "73f05dd08e1cf563", "cc083a1f5e031dd9"),
    "paper-d": ("01cc636b38c681dd", "14f59bad4efb68c5", "c2f06c70779b3218"),
    "paper-e": ("2fd1734c2014228a", "27742cf8c4f5fdbe", "429a2dbe42e1f907"),
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_protocol_keeps_its_hash_its_id_and_its_trace(name):
    protocol, note = fit_protocol(load_protocol(name), CELL)
    clock, rows = VirtualClock(), []
    channel = Channel("1", SimulatedCycler(CircuitCell(soc=0.1), clock, seed=1), clock)
    end = run_protocol(channel, protocol, CELL, rows.append, stop=threading.Event())
    text = "".join(
        f"{s.time_s:.3f} {s.current_a:.7f} {s.voltage_v:.7f} {s.temperature_c:.4f} "
        f"{s.phase} {s.limited}\n"
        for s in rows
    )
    digest = hashlib.sha256(f"{text}{end.excitation_start_s:.3f}".encode()).hexdigest()
    found = (protocol.content_hash, definition(protocol)["id"], digest)
    assert tuple(each[:16] for each in found) == RELEASED[name]
    assert (note, end.warnings) == (None, ())
