"""Why a trend has no projection to the limit: a straight line, tried on measured cells that aged.

    python benchmarks/projection.py ../shared/data/aged

The folder holds one for each set, with an `index.csv` of `cell`, `cycle` and `capacity_ah`. The
line gets every advantage: measured capacities, a clear decline, and a reach no longer than the
history behind it.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

LIMITS_PERCENT = (90, 85, 80, 75)
POINTS = 4  # the latest that the line is fitted to


def shares_of_projected_life(cycles, soh):
    """The cycles really left to a limit over those projected, for each limit and each age."""
    for limit in (limit for limit in LIMITS_PERCENT if soh.min() < limit):
        under = np.argmax(soh < limit)
        reached = np.interp(limit, soh[[under, under - 1]], cycles[[under, under - 1]])
        for seen in range(POINTS, under + 1):
            line = stats.linregress(cycles[seen - POINTS : seen], soh[seen - POINTS : seen])
            if line.slope + stats.t.ppf(0.975, POINTS - 2) * line.stderr < 0:
                now = cycles[seen - 1]
                left = (limit - line.intercept) / line.slope - now
                if 0 < left <= now - cycles[0]:
                    yield (reached - now) / left


if __name__ == "__main__":
    everything = []
    for index in sorted(Path(sys.argv[1]).glob("*/index.csv")):
        shares = []
        for _, cell in pd.read_csv(index).sort_values("cycle").groupby("cell"):
            capacity = cell.capacity_ah.to_numpy()
            shares += shares_of_projected_life(cell.cycle.to_numpy(), 100 * capacity / capacity[0])
        print(f"{index.parent.name}: {np.median(shares):.2f} of the projected life, at the median")
        everything += shares
    wrong = np.mean(np.abs(np.log2(everything)) > 1)
    print(f"Of {len(everything)} projections, {wrong:.0%} were out by more than a factor of two.")
