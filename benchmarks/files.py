"""Time and memory to read a million-row log, beside `pandas.read_csv` on the same file.

    python benchmarks/files.py [ROWS]

Each reading is made in a fresh process, after its imports, and the best of five turns counts.
Ours includes the checks of units and sign and the search for the excitation.
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

MOST_RATIO, MOST_MB = 3.0, 1000.0


def write_logs(folder: Path, rows: int) -> dict[Path, dict[str, str]]:
    """Logs of a cell that cycles at 1C, each with what pandas must be told about it."""
    import pandas as pd

    rng, seconds = np.random.default_rng(0), np.arange(rows)
    step = np.searchsorted([300, 3600, 3900], seconds % 7200, side="right")
    step_s = seconds % 7200 - np.array([0, 300, 3600, 3900])[step]
    amperes = np.array([0, 5, 0, -5])[step] * rng.normal(1, 1e-4, rows)
    charge_ah = np.cumsum(amperes) / 3600
    volts = 2.7 + 0.3 * charge_ah + 0.03 * amperes + rng.normal(0, 1e-4, rows)
    celsius = rng.normal(25, 0.1, rows)

    def clock(values: np.ndarray) -> list[str]:
        return [f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}" for s in values.tolist()]

    bdf = {
        "Test Time / s": seconds * 1.0,
        "Current / A": amperes,
        "Voltage / V": volts,
        "Surface Temperature / degC": celsius,
    }
    neware = {
        "DataPoint": seconds + 1,
        "Step Index": step + 1,
        "Step Type": np.array(["Rest", "CC Chg", "Rest", "CC DChg"])[step],
        "Time": clock(step_s),
        "Total Time": clock(seconds),
        "Current(A)": amperes,
        "Voltage(V)": volts,
        "Capacity(Ah)": np.abs(amperes) * step_s / 3600,
        "Energy(Wh)": np.abs(amperes) * step_s / 3600 * volts,
        "Date": pd.to_datetime(seconds + 1_750_000_000, unit="s").astype(str),
        "Power(W)": amperes * volts,
        "T1(C)": celsius,
    }
    european = {"sep": ";", "decimal": ","}
    logs = {"bdf.csv": (bdf, {}), "semicolons.csv": (bdf, european), "neware.csv": (neware, {})}
    for name, (columns, layout) in logs.items():
        pd.DataFrame(columns).round(6).to_csv(folder / name, index=False, **layout)
    return {folder / name: layout for name, (_, layout) in logs.items()}


def read_once(reader: str, path: str, layout: str) -> None:
    """Print the CPU seconds of one reading and the process's peak memory in MB."""
    import pandas as pd

    from station import ReadOptions, read_excitation
    from station.model import load_cell_type

    cell = load_cell_type()
    start = time.process_time()
    if reader == "pandas":
        pd.read_csv(path, **json.loads(layout))
    else:
        read_excitation(path, ReadOptions(excitation=1), cell=cell)
    seconds, status = time.process_time() - start, Path("/proc/self/status")
    peak_kb = status.read_text().split("VmHWM:")[1].split()[0] if status.exists() else "nan"
    print(seconds, float(peak_kb) / 1000)


def measure(reader: str, path: Path, layout: dict[str, str]) -> tuple[float, ...]:
    command = [sys.executable, __file__, reader, str(path), json.dumps(layout)]
    return tuple(map(float, subprocess.check_output(command).split()))


def refusal_ratio(folder: Path) -> float:
    """The CPU time to refuse a log for an unknown heading, over the time to read it."""
    from station.errors import InputError
    from station.files import read_trace

    rows = "".join(f"{n},0,{3.1 + n * 1e-5:.5f},Rest\n" for n in range(10_000))
    best_s = []
    for heading in ("Uptime", "Time (s)"):
        (path := folder / "short.csv").write_text(f"{heading},Amps,Volts,State\n{rows}")
        turns_s = []
        for _ in range(5):
            start = time.process_time()
            with suppress(InputError):
                read_trace(path)
            turns_s.append(time.process_time() - start)
        best_s.append(min(turns_s))
    return best_s[0] / best_s[1]


def main(rows: int = 1_000_000) -> int:
    missed = False
    with tempfile.TemporaryDirectory() as folder:
        for path, layout in write_logs(Path(folder), rows).items():
            turns = [[measure(r, path, layout) for r in ("ours", "pandas")] for _ in range(5)]
            (ours_s, ours_mb), (their_s, _) = map(min, zip(*turns, strict=True))
            print(
                f"{path.name:<15} {path.stat().st_size / 1e6:4.0f} MB: {ours_s:.2f} s, "
                f"{ours_s / their_s:.2f} times pandas (at most {MOST_RATIO:g}); "
                f"peak {ours_mb:.0f} MB (at most {MOST_MB:g})"
            )
            missed |= ours_s / their_s > MOST_RATIO or ours_mb > MOST_MB
        ratio = refusal_ratio(Path(folder))
    print(f"Refusing an unknown heading: {ratio:.2f} times a read (at most 1)")
    return int(missed or ratio > 1)


if __name__ == "__main__":
    if len(sys.argv) == 4:
        read_once(*sys.argv[1:])
    else:
        sys.exit(main(*map(int, sys.argv[1:])))
