"""One cell's rows and voltage, from a log that may hold several cells or electrodes."""

from __future__ import annotations

import numpy as np

from protocols.errors import InputError
from protocols.userfiles.usertext import shown
from station.files.logs.columns import CLOCKS, SCALES, key_of
from station.files.logs.options import ReadOptions
from station.files.logs.table import LogTable
from station.traces.sensors import typical_size
from station.traces.trace import Array

MOST_CHANNELS = 16
CONNECTED_V = 0.5
_LISTED = 12


def one_cell(table: LogTable, options: ReadOptions) -> LogTable:
    """The rows that `options.only` chooses. A table that still holds several cells is refused."""
    if options.only:
        table = _chosen_rows(table, *options.only.split("=", 1))
    clock = table.data[next(role for role in CLOCKS if role in table.data)]
    for heading, labels in table.labels.items():
        rows = np.flatnonzero(labels != "")
        changes = rows[1:][labels[rows[1:]] != labels[rows[:-1]]]
        names = list(dict.fromkeys(labels[rows].tolist())) if changes.size else []
        if not 1 < len(names) <= len(rows) / 3:  # more are readings, not names
            continue
        listed = ", ".join(map(shown, names[:_LISTED])) + " and more" * (len(names) > _LISTED)
        in_turn = len(changes) < len(names) and not (clock[changes] < clock[changes - 1]).any()
        choice = f'--only "{heading}={names[0]}"'
        if not (in_turn and key_of(heading).startswith("test")):
            raise InputError(
                f"{table.name} holds several cells or tests: {shown(heading)} is {listed}. "
                f"Choose one, as with {choice}."
            )
        table.notes.append(f"The tests {listed} were read as one cell's. {choice} reads one alone.")
    _check_not_interleaved(table, clock)
    if not options.voltage_column:
        _check_not_a_pack(table)
        _across_both_electrodes(table)
    return table


def _chosen_rows(table: LogTable, heading: str, value: str) -> LogTable:
    labels = next((v for h, v in table.labels.items() if key_of(h) == key_of(heading)), None)
    if labels is None:
        raise InputError(f"{table.name} has no column {shown(heading)}. Correct --only.")
    if not (rows := np.flatnonzero(labels == value.strip())).size:
        names = ", ".join(map(shown, list(dict.fromkeys(labels.tolist()))[:_LISTED]))
        raise InputError(
            f"{table.name} has no row whose {shown(heading)} is {shown(value)}. It has {names}."
        )
    return table.rows(rows)


def _check_not_interleaved(table: LogTable, clock: Array) -> None:
    """Cells with no column to tell them apart show as a voltage that repeats every few rows."""
    volts = table.data["voltage"][:20_000]
    if len(volts) < 4 * MOST_CHANNELS:
        return
    step, level = typical_size(np.diff(volts)), typical_size(volts)
    for count in range(2, MOST_CHANNELS + 1):
        if step > 10 * typical_size(volts[count:] - volts[:-count]) + 0.002 * level:
            problem = f"the voltage repeats every {count} rows, as if {count} cells took turns"
            advice = "choose one with --only HEADING=VALUE, or export each channel alone"
            if np.mean(np.diff(clock[:20_000]) == 0) > 0.4:
                raise InputError(f"{table.name}: {problem}. Either {advice}.")
            if not typical_size(np.diff(table.data["current"][:20_000])):
                table.notes.append(f"At a steady current, {problem}. If they did, {advice}.")
            return


def _check_not_a_pack(table: LogTable) -> None:
    """A balancing charger logs each cell of a pack, and zeros for those that are not there."""
    second, used = table.columns.get("second_cell"), table.columns["voltage"]
    if second and key_of(used.heading).startswith("cell1"):
        volts = np.nan_to_num(table.data["second_cell"]) * SCALES[second.unit or "V"]
        if np.median(volts) > CONNECTED_V:
            raise InputError(
                f"{table.name} is the log of a pack: {shown(second.heading)} is a second cell. "
                f"Choose one cell, as with --voltage-column {used.heading}."
            )


def _across_both_electrodes(table: LogTable) -> None:
    """In a three-electrode cell, each electrode is logged against the reference."""
    working, counter = table.columns["voltage"], table.columns.get("counter_electrode")
    key = key_of(working.heading)
    if not counter or not key.startswith(("ewe", "working", "cathode")) or "ece" in key:
        return
    if not np.nan_to_num(other := table.data["counter_electrode"]).any():
        return
    if (bad := np.flatnonzero(~np.isfinite(other))).size:
        raise table.error(bad[0], f"{shown(counter.heading)} is not a number. Correct that row.")
    scale = SCALES[working.unit or "V"]
    across = table.data["voltage"] - other * (SCALES[counter.unit or "V"] / scale)
    first, second = working, counter
    if np.median(across) * scale < -CONNECTED_V:  # the working electrode is the negative one
        first, second, across = counter, working, -across
        table.data["current"] = -table.data["current"]
    table.data["voltage"] = np.round(across, 7)
    table.notes.append(
        f"The cell's voltage is {shown(first.heading)} minus {shown(second.heading)}. For one "
        "electrode against the reference, give --voltage-column."
    )
