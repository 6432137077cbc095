"""SOH of simulated cells of other types: with their parameter set, and with calibrated cell files.

    python benchmarks/cell_types.py [PROTOCOL [PARAMETER_SET...]]

Each cell is conditioned and tested on the simulated bench, new and at eight ages. The cell files
are calibrated from the LG M50 as template, on the set's own half-cell curves and another cell's
C/20 charge, with that cell's reference as the faster charge.
"""

import sys
import tempfile

import numpy as np
from accuracy import summary

from sim_backend import Ageing, SimulatedCell
from sim_backend.terminals import Drive
from station import Station, Trace, estimate
from station.archive import Archive
from station.calibration import Datasheet, calibrate, half_cell_table
from station.model import load_cell_type
from station.model.ocp import ocp_curve
from station.serials import serial_key

SETS = ("Chen2020", "Ai2020", "Ecker2015", "Marquis2019", "Mohtat2020", "NCA_Kim2011", "Prada2013")
# LLI, LAM in each electrode, lost kinetics, and added resistance as volts at 1C.
AGES = (
    (0.02, 0.01, 0.0, 0.0, 0.0),
    (0.05, 0.03, 0.02, 0.1, 0.01),
    (0.08, 0.12, 0.02, 0.1, 0.04),
    (0.1, 0.08, 0.05, 0.2, 0.025),
    (0.12, 0.0, 0.0, 0.0, 0.0),
    (0.15, 0.15, 0.1, 0.1, 0.01),
    (0.2, 0.03, 0.06, 0.0, 0.0),
    (0.2, 0.12, 0.12, 0.3, 0.04),
)


def half_cell_curves(cell):
    """The cell type's two potentials, as if read from half-cell files."""
    x = np.linspace(0.001, 0.999, 2000)
    return [
        half_cell_table(x, ocp_curve(getattr(cell, side).ocp_v)(x), side, side)
        for side in ("negative", "positive")
    ]


def slow_charge(name, cell):
    simulated = SimulatedCell("sample", soc=0.0, parameter_set=name)
    current_a, volts = cell.nominal_capacity_ah / 20, [cell.limits.min_voltage_v]
    while volts[-1] < cell.limits.max_voltage_v - 0.002:
        volts.append(simulated.step(Drive(cell.limits.max_voltage_v, 0, current_a), 30).voltage_v)
    rows = np.arange(len(volts))
    return Trace(30.0 * rows, current_a * (rows > 0), np.array(volts))


def bench_traces(name, protocol, ages):
    """A sample's reference, then another cell's reference and its tests."""
    with tempfile.TemporaryDirectory() as folder:
        with Station(archive=folder, cell=name) as station:
            runs = [station.reference(serial, protocol=protocol) for serial in ("sample", "A")]
            runs += [station.test("A", sim_age=age) for age in ages]
        with Archive(folder) as archive:
            return [archive.trace(run.run_id) for run in runs]


def main(protocol="default", *names):
    print("Simulated. Errors of SOH in points. Wrong: reliable, but the interval misses.")
    for name in names or SETS:
        cell, template = load_cell_type(name), load_cell_type()
        nominal_ah, limits = cell.nominal_capacity_ah, cell.limits
        ages = [
            f"lli={lli},lam_n={n},lam_p={p},kinetics={k},resistance_ohm={volts / nominal_ah}"
            for lli, n, p, k, volts in AGES
        ]
        truths = [
            SimulatedCell(serial_key("A"), Ageing.parse(age), parameter_set=name).truth.soh_percent
            for age in ages
        ]
        sample, reference, *tests = bench_traces(name, protocol, ages)
        sheet = Datasheet(name, nominal_ah, limits.min_voltage_v, limits.max_voltage_v)
        measured = slow_charge(name, cell), *half_cell_curves(cell)
        models = {
            "parameter set": cell,
            "calibrated": calibrate(*measured, [sample], template, sheet).cell,
        }
        print(f"{name}, true SOH {', '.join(f'{truth:.1f}' for truth in truths)}")
        for label, model in models.items():
            results = [estimate(reference, test, cell=model) for test in tests]
            covered = [
                result.soh_percent.low <= truth <= result.soh_percent.high
                for result, truth in zip(results, truths, strict=True)
                if result.reliable
            ]
            counts = f"reliable {len(covered)}, wrong {covered.count(False)}"
            print(f"  {label:<14}{summary(results, np.array(truths))} {counts}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
