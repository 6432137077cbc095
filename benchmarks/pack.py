"""How well and how fast packs are built, beside dealing the sorted cells to and fro.

The cells are made up: capacities from 70 to 98 % of 5 Ah, and a resistance that grows as they fade.

    python -m benchmarks.pack [CELLS]
"""

from __future__ import annotations

import sys
import time
from tempfile import TemporaryDirectory

import numpy as np

from station.archive import Archive
from station.archive.capacities import OutsideCapacity
from station.jobs import packs
from station.model import load_cell_type
from station.results.grouping import Array, Groups, balance, spread
from station.results.labels import Labels
from station.traces.samples import Capacity

LOTS = 30


def made_up(count: int, seed: int) -> tuple[Array, Array]:
    chance = np.random.default_rng(seed)
    health = 0.7 + 0.28 * chance.beta(3, 1.5, count)
    return 5 * health, 0.03 / health**2 * chance.lognormal(0, 0.1, count)


def to_and_fro(capacity_ah: Array, _: Array, series: int, parallel: int) -> Groups:
    tiers = np.argsort(-capacity_ah)[: series * parallel].reshape(parallel, series)
    tiers[1::2] = tiers[1::2, ::-1].copy()
    return tiers.T


def compare(series: int, parallel: int, count: int, lots: int) -> None:
    for method in (balance, to_and_fro):
        found, began = [], time.perf_counter()
        for seed in range(lots):
            ah, ohm = made_up(count, seed)
            rows = method(ah, ohm, series, parallel)
            found.append([spread(ah[rows].sum(axis=1)), spread((1 / ohm[rows]).sum(axis=1))])
        middle, worst = 100 * np.median(found, axis=0), 100 * np.max(found, axis=0)
        print(
            f"{series}s{parallel}p of {count}, {method.__name__}: capacity {middle[0]:.3f} % "
            f"(worst {worst[0]:.3f}), resistance {middle[1]:.2f} % (worst {worst[1]:.2f}), "
            f"{(time.perf_counter() - began) / lots:.2f} s a lot"
        )


def from_the_archive(count: int) -> None:
    """The whole job: read the lot, group it and record the pack."""
    about = {"cell": load_cell_type(None), "labels": Labels("Box")}
    entries = {
        str(n): OutsideCapacity(f"C-{n}", Capacity(ah), **about)  # type: ignore[arg-type]
        for n, ah in enumerate(made_up(count, 0)[0].tolist())
    }
    with TemporaryDirectory() as folder, Archive(folder) as archive:
        archive.record_capacities(entries, operator="bench", limits={"soh_percent": {"min": 70}})
        began = time.perf_counter()
        pack = packs.build(archive, "Box", 14, count // 25, name="Wall", operator="bench")
        print(f"{pack.shape} from an archive of {count}: {time.perf_counter() - began:.1f} s")


if __name__ == "__main__":
    cells = int(sys.argv[1]) if sys.argv[1:] else 2000
    compare(13, 4, 52, LOTS)
    compare(13, 4, 70, LOTS)
    compare(14, cells // 25, cells, 3)
    from_the_archive(cells)
