"""Benches: which instruments serve which channel, and opening them for a cell."""

from station.bench.bench import Bench, configured_bench_path, load_bench, simulated_bench
from station.bench.simulated import simulated_truth

__all__ = ["Bench", "configured_bench_path", "load_bench", "simulated_bench", "simulated_truth"]
