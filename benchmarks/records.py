"""A long random walk through a lab's work, with every view held to a small, independent model.

    python -m benchmarks.records [STEPS] [FIRST_SEED]

Every 100 steps begin with a new seed and an empty archive. `tests/station/archive/walk.py` has the
steps, and `model.py` beside it the model. The exit status is 1 after any disagreement.
"""

import sys
import tempfile
import traceback
from collections import Counter

from tests.station.archive.walk import walk

STEPS_A_SEED = 100


def main(steps=10_000, first_seed=0):
    done, disagreements = Counter(), 0
    for seed in range(first_seed, first_seed + steps // STEPS_A_SEED):
        with tempfile.TemporaryDirectory() as folder:
            try:
                done += walk(folder, seed, STEPS_A_SEED)
            except Exception:
                traceback.print_exc(limit=-2)
                disagreements += 1
    print(", ".join(f"{name}: {count:,}" for name, count in sorted(done.items())))
    print(f"{steps:,} steps, {disagreements} disagreements.")
    return min(disagreements, 1)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
