"""The logs of Junsi's iChargers, whose records have no headings."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from protocols.errors import InputError

# Channel; state; ms; chemistry; cycle; 10 mA; input mV; mV; mAh; inside and probe in 0.1 degC;
# then each cell's mV, and a checksum.
_SAMPLE = re.compile(r"\$\d+;\d+;\d+(;-?\d{1,12}){13,}")
_REPORT = re.compile(r"\$\d+;\d{3};")  # states from 128 up hold resistances, and are no samples
_CONNECTED_MV = 500


def is_headless(start: str) -> bool:
    """Whether a text begins with a charger's records, after at most a line that names the model."""
    return bool(re.match(r"\s*(@.*\s+)?\$\d+;\d+;", start))


def icharger(lines: Iterable[str], name: str, notes: list[str]) -> Any:
    """The samples as a data frame, indexed by their lines from 0."""
    import pandas as pd

    rows: dict[int, tuple[float, ...]] = {}
    broken, width = [], 0
    for number, line in enumerate(line.strip().rstrip(";") for line in lines):
        if not line or line.startswith("@") or _REPORT.match(line):
            continue
        if not _SAMPLE.fullmatch(line) or line.count(";") < width:
            broken.append(number + 1)
            continue
        width = line.count(";")
        channel, state, ms, _, _, amps, _, mv, mah, _, probe, *cells, _ = map(
            float, line[1:].split(";")
        )
        if (count := sum(cell > _CONNECTED_MV for cell in cells)) > 1:
            raise InputError(
                f"{name}, line {number + 1}: this is the log of a pack of {count} cells. Test "
                "one cell at a time."
            )
        rows[number] = channel, state, ms, amps / 100, mv, mah, probe / 10
    if len(broken) >= len(rows):
        raise InputError(
            f"{name} holds a charger's records with no headings, and not those of an iCharger "
            "that logs the time. Export it as CSV from the charger's software."
        )
    if broken:
        notes.append(
            f"Left out line {broken[0]} and those like it, {len(broken)} in all: incomplete."
        )
    headings = ["Channel", "Step", "Time (ms)", "Current (A)", "Voltage (mV)", "Capacity (mAh)"]
    probe_heading = "Cell Temperature (degC)"
    frame = pd.DataFrame(rows.values(), index=list(rows), columns=[*headings, probe_heading])
    return frame if frame[probe_heading].any() else frame[headings]
