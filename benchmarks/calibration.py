"""Whether calibrating on measured LG M50 cells improves on the shipped Chen2020 parameters.

    python benchmarks/calibration.py DATA_FOLDER

The folder holds the public data sets that docs/cell-types.md credits, as CSV with the columns
time_s, current_a, voltage_v and temperature_c. Every cell file is calibrated with Chen2020's
half-cell curves and judged on the sets that it did not see, over the first sixth of capacity:

- miss: RMS of the model's prediction from the rest voltage, with nothing fitted.
- SOH: RMS error over pairs of charges between which nothing aged, the median half-width of their
  intervals, how many hold 100 %, and how many are reliable.
"""

import sys
from itertools import combinations
from pathlib import Path

import numpy as np
from cell_types import half_cell_curves

from station import estimate
from station.calibration import Datasheet, calibrate
from station.estimation.excitation import find_excitation
from station.files import read_trace
from station.model import load_cell_type
from station.model.balance import Balance
from station.model.drive import make_drive
from station.model.porous import PorousCorrection
from station.model.spme import ElectrodeState, voltage

IMPERIAL = "lgm50t_fresh_imperial/expt2-2_cellC_rpt0.csv"
CHEN = "lgm50_fresh_chen2020/cell02_charge{}.csv".format
NEWARE = "lgm50t_1c_repeats_neware/testcell0001_charge{}.csv".format
WARWICK = "lgm50_fresh_warwick/cell{}_25degC.csv".format
# Name -> the slow charge, then the faster ones.
CALIBRATIONS = {
    "Imperial": [IMPERIAL],
    "Imperial + Warwick": [IMPERIAL, WARWICK(781), WARWICK(785)],
    "Imperial + Neware": [IMPERIAL, NEWARE(1), NEWARE(2)],
    "Chen": [CHEN(2)],
    "Chen + Neware": [CHEN(2), NEWARE(1), NEWARE(2)],
}
# Each pair had the same discharge before it, but Chen's. Warwick's are of two new cells.
PAIRS = {
    "Neware": list(combinations(map(NEWARE, range(3, 8)), 2)),
    "Chen": list(combinations(map(CHEN, (2, 3, 4)), 2)),
    "Warwick": [(WARWICK(781), WARWICK(782)), (WARWICK(785), WARWICK(786))],
}


def first_sixth(path):
    trace = read_trace(path)
    return trace.rows(np.maximum.accumulate(trace.charge_ah) <= 5.0 / 6)


def missed_v(cell, trace):
    excitation = find_excitation(trace, cell)
    rows = excitation.trace.rows(slice(excitation.start, None))
    drive = make_drive(cell, rows.time_s, rows.current_a, rows.temperature_c)
    states = [ElectrodeState(x) for x in Balance.new(cell).stoichiometries(rows.voltage_v[0])]
    model_v = voltage(cell, drive, *states)
    model_v += PorousCorrection(cell, rows.time_s, rows.current_a, drive.kelvin)(*states)
    return np.sqrt(np.average((model_v - rows.voltage_v)[1:] ** 2, weights=np.diff(rows.time_s)))


def judge(cell, pairs, traces):
    miss_mv = 1e3 * np.mean([missed_v(cell, traces[name]) for name in np.unique(pairs)])
    results = [estimate(traces[new], traces[later], cell=cell) for new, later in pairs]
    soh = [result.soh_percent for result in results]
    return (
        f"miss {miss_mv:3.0f} mV  SOH {np.sqrt(np.mean([(s.value - 100) ** 2 for s in soh])):4.1f}"
        f" +-{np.median([s.high - s.low for s in soh]) / 2:5.1f}"
        f"  covered {sum(s.low <= 100 <= s.high for s in soh)}/{len(soh)}"
        f"  reliable {sum(result.reliable for result in results)}/{len(soh)}"
    )


def main(folder):
    shipped, sheet = load_cell_type(), Datasheet("LG M50, calibrated", 5.0, 2.5, 4.2)
    traces = {name: first_sixth(folder / name) for p in PAIRS.values() for name in np.unique(p)}
    for label, names in ({"Chen2020 as shipped": []} | CALIBRATIONS).items():
        cell, fits = shipped, ()
        if names:
            slow, *faster = (read_trace(folder / name) for name in names)
            found = calibrate(slow, *half_cell_curves(shipped), faster, shipped, sheet)
            cell, fits = found.cell, found.fits
        fitted = "".join(f", fit {1e3 * fit.rms_v:.0f} mV" for fit in fits)
        print(f"{label}: {Balance.new(cell).capacity_ah:.2f} Ah{fitted}")
        for source, pairs in PAIRS.items():
            if not names or source not in label:
                print(f"  {source:<9}{judge(cell, pairs, traces)}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 2 or not Path(sys.argv[1]).is_dir():
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
