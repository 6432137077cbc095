"""Public sets of cells that aged, as the station would have tested them.

A set is a folder with `index.csv` (file, cell, capacity_ah; each cell's first row is its
reference), `datasheet.json`, and a CSV for each charge: time, current, voltage and perhaps
temperature, with time zero where the charge starts. docs/accuracy.md credits the sets.
"""

from __future__ import annotations

import csv
import json
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from station import Trace
from station.calibration import Datasheet, calibrate_charge
from station.model import CellType

SHARES = {"sixth": 1 / 6, "third": 1 / 3, "whole": np.inf}  # of the nominal capacity
LEAST_SOH = 69.0
ARRIVAL_SOC = 0.3
# The data sheet of a set of slow charges that may lie beside the folder of the others.
BESIDE = {
    "p45b_aged_tum": {
        "capacity_ah": 4.5,
        "min_voltage_v": 2.5,
        "max_voltage_v": 4.2,
        "graded": False,
    }
}


@dataclass(frozen=True, eq=False)
class Record:
    """One charge of a cell, with the capacity that was measured beside it."""

    serial: str
    trace: Trace
    capacity_ah: float


class MeasuredSet:
    """`references` has each cell's first record, and `tests` its later ones."""

    def __init__(self, folder: Path, sheet: dict | None = None) -> None:
        self.name = folder.name
        self.sheet = sheet or json.loads((folder / "datasheet.json").read_text())
        self.graded, self.references, later = self.sheet["graded"], dict[str, Record](), []
        with (folder / "index.csv").open(encoding="utf-8") as index:
            for row in csv.DictReader(index):
                trace = Trace(*np.loadtxt(folder / row["file"], delimiter=",", skiprows=1).T)
                before_s = trace.time_s[trace.time_s < 0].tolist()
                trace = replace(trace, excitation_start_s=max(before_s, default=None))
                later.append(Record(row["cell"], trace, float(row["capacity_ah"])))
                self.references.setdefault(row["cell"], later[-1])
        later = [each for each in later if each is not self.references[each.serial]]
        self.tests = [each for each in later if self.soh(each) >= LEAST_SOH]

    @cached_property
    def cell(self) -> CellType:
        """The cell type, from the data sheet and the first cell's first charge."""
        first = next(iter(self.references.values()))
        figures = (self.sheet[key] for key in ("capacity_ah", "min_voltage_v", "max_voltage_v"))
        return calibrate_charge(first.trace, Datasheet(self.name, *figures), first.capacity_ah).cell

    def soh(self, record: Record) -> float:
        """By the measured capacities."""
        return 100 * record.capacity_ah / self.references[record.serial].capacity_ah

    def test(self, record: Record, share: float, contact_v: float = 0.0) -> Trace:
        """The record of a cell that arrived 30 % charged and was charged by this share.

        `contact_v` is what a dirty contact adds at the current of the charge.
        """
        trace, nominal_ah = record.trace, self.sheet["capacity_ah"]
        soc = (trace.charge_ah - np.interp(0, trace.time_s, trace.charge_ah)) / nominal_ah
        charging = trace.time_s > 0
        passed = np.maximum.accumulate(np.where(charging, soc, 0))
        dirt_v = contact_v * trace.current_a / np.quantile(trace.current_a[charging], 0.9)
        kept = np.where(charging, passed <= share, soc <= ARRIVAL_SOC)
        return replace(trace, voltage_v=trace.voltage_v + dirt_v).rows(kept)

    def emptied(self, record: Record) -> Trace | None:
        """The last half of the nominal capacity of its discharge, if the record has that."""
        trace = record.trace
        held_ah = trace.charge_ah - np.interp(0, trace.time_s, trace.charge_ah)
        held, before = held_ah / self.sheet["capacity_ah"], trace.time_s < 0
        if held[before].max(initial=0) < 0.55:
            return None
        return replace(trace.rows(before & (held <= 0.5)), excitation_start_s=None)


def load_sets(folder: Path) -> list[MeasuredSet]:
    """Every set in a folder, and any known one beside it."""
    sets = [MeasuredSet(each.parent) for each in sorted(folder.glob("*/datasheet.json"))]
    beside = ((folder.parent / name, sheet) for name, sheet in BESIDE.items())
    return sets + [MeasuredSet(path, sheet) for path, sheet in beside if path.is_dir()]
