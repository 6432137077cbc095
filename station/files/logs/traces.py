"""Logs as traces."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from station.errors import InputError
from station.files.charges.excitations import cut_excitation
from station.files.exports.write import SIMULATED
from station.files.logs import units
from station.files.logs.clocks import choose_clock
from station.files.logs.direction import charge_positive
from station.files.logs.formats import load_table
from station.files.logs.gaps import without_gaps
from station.files.logs.options import ReadOptions
from station.files.logs.thermometers import cell_temperature
from station.files.logs.voltages import impossible_rows, without_rows
from station.model import CellType, load_cell_type
from station.traces.sensors import rest_current_a
from station.traces.trace import Array, Trace

LATE_STEP_S = 0.25
MAX_CAPACITIES = 10

_logger = logging.getLogger("station.files")


@dataclass(frozen=True)
class Log:
    """A file's rows. `notes` says what was inferred or changed in reading them.

    `headings` names the columns of the time, current, voltage and temperature.
    """

    trace: Trace
    step_time_s: Array | None
    notes: tuple[str, ...]
    simulated: bool
    headings: dict[str, str | None]

    def excitation(self, options: ReadOptions, cell: CellType, flag: str = "--excitation") -> Trace:
        """The excitation with its history. `flag` is the option that a refusal tells to use."""
        trace = cut_excitation(self._with_step_ends(), options, cell, flag)
        swing_ah = float(np.ptp(trace.charge_ah))
        if swing_ah > MAX_CAPACITIES * cell.nominal_capacity_ah:
            raise InputError(
                f"{trace.source} passes {swing_ah:.4g} Ah, and the cell type {cell.name} holds "
                f"{cell.nominal_capacity_ah:g} Ah. Give --time-unit, --current-unit or --cell."
            )
        return trace

    def _with_step_ends(self) -> Trace:
        """Add the row that ends a step, where the cycler logged only the start of the next.

        Without it, the new step's current would count for the whole time since the last row.
        """
        trace, step_s = self.trace, self.step_time_s
        if step_s is None or not step_s.any():
            return trace
        began_s = trace.time_s - step_s
        stepped = np.abs(np.diff(trace.current_a)) > rest_current_a(trace.current_a)
        late = (began_s[1:] > trace.time_s[:-1] + LATE_STEP_S) & (step_s[1:] >= 0)
        if not (rows := np.flatnonzero(stepped & late)).size:
            return trace
        longer = trace.rows(np.insert(np.arange(len(trace)), rows, rows))
        added = rows + np.arange(1, len(rows) + 1)
        longer.time_s[added] = began_s[rows + 1]
        # The voltage carries on as it was going, where the two rows before are of the same step.
        span_s = trace.time_s[rows] - trace.time_s[rows - 1]
        ahead_s = began_s[rows + 1] - trace.time_s[rows]
        steady = (rows > 0) & ~stepped[rows - 1] & (span_s >= 0.9 * ahead_s)
        change_v = trace.voltage_v[rows] - trace.voltage_v[rows - 1]
        longer.voltage_v[added[steady]] += change_v[steady] * ahead_s[steady] / span_s[steady]
        return longer


def read_log(path: str | Path, options: ReadOptions | None = None) -> Log:
    """Every row of a log, in seconds, amperes with charge positive, volts and degrees Celsius."""
    options = options or ReadOptions()
    table = load_table(Path(path), options)
    if not len(table.lines):
        raise InputError(f"{table.name} has no complete row. Export the log again.")
    volts = units.voltage_v(table, options)
    clock = choose_clock(table, options)
    time_s, current_a, step_time_s = units.time_and_current(table, clock, options)
    units.check_surges(table, current_a, volts)
    if (left_out := impossible_rows(table, current_a, volts)).any():
        volts = np.interp(np.arange(len(volts)), np.flatnonzero(~left_out), volts[~left_out])
    if options.sign is None:
        current_a = charge_positive(table, time_s, current_a, volts, left_out)
    elif options.sign == "discharge-positive":
        current_a = -current_a
    if options.time_unit is None:
        units.check_pace(table, time_s, current_a, volts)
    trace = Trace(time_s, current_a + 0.0, volts, cell_temperature(table, time_s, current_a))
    trace, step_time_s, rows = without_gaps(table, trace, step_time_s)
    if (left_out := left_out[rows]).any():
        trace = without_rows(trace, left_out)
        step_time_s = None if step_time_s is None else step_time_s[~left_out]
    for note in table.notes:
        _logger.warning("%s: %s", path, note)
    simulated = SIMULATED in table.headings
    used = {role: column.heading for role, column in table.columns.items()}
    headings = {"time": used[clock]} | {
        r: used.get(r) for r in ("current", "voltage", "temperature")
    }
    trace = replace(trace, source=str(path))
    return Log(trace, step_time_s, tuple(table.notes), simulated, headings)


def read_trace(path: str | Path, options: ReadOptions | None = None) -> Trace:
    """A whole log."""
    return read_log(path, options).trace


def read_excitation(
    path: str | Path,
    options: ReadOptions | None = None,
    *,
    cell: CellType | str | Path | None = None,
) -> Trace:
    """The excitation in a log, with the discharge and rest before it as its history.

    `cell`, by default the LG M50, says at what voltage the cell is empty and how much it holds.
    """
    return read_log(path, options).excitation(options or ReadOptions(), load_cell_type(cell))
