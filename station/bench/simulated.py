"""Simulated cells, in this process or behind an emulator."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from drivers import Clock, Cycler
from station.errors import InputError
from station.model import CellType, load_cell_type
from station.serials import serial_key

if TYPE_CHECKING:
    from sim_backend import Ageing
    from sim_backend.cell_file import CellFile
    from sim_backend.shelf import Shelf

DEFAULT_PARAMETER_SET = "Chen2020"
ARRIVAL_SOC = 0.1  # for a protocol that first empties the cell, so that a rehearsal is short


def paced_clock(rate: float) -> Clock:
    """For the built-in cycler: time passes only while the station waits, at most this fast."""
    from sim_backend.pacing import PacedClock

    clock = PacedClock(rate)
    clock.lead()
    return clock


def emulator_clock(address: str, rate: float) -> AbstractContextManager[Clock]:
    """The same for an emulator, whose own clock it is."""
    from sim_backend.emulators.control import lead_clock

    return closing(lead_clock(address, rate))


def open_shelf(folder: Path) -> Shelf:
    """Where simulated cells wait between their runs."""
    from sim_backend.shelf import Shelf

    return Shelf(folder)


@contextmanager
def simulated_cycler(
    serial: str,
    cell: CellType,
    sim_age: str | None,
    clock: Clock,
    sim_soc: float | None = None,
    *,
    shelf: Shelf | None = None,
    as_found: bool = False,
) -> Iterator[Cycler]:
    """The built-in cycler, sized for and holding the cell of this serial at this age.

    Without `sim_soc`, a cell that is taken `as_found` is as it was left on the shelf. One that is
    not there at this age arrives with any charge.
    """
    from sim_backend import SimulatedCell, SimulatedCycler
    from sim_backend.cell import arrival_soc

    ageing = parse_age(sim_age)
    usual_soc = arrival_soc(serial_key(serial), ageing) if as_found else ARRIVAL_SOC
    limits = cell.limits
    try:
        simulated = SimulatedCell(
            serial_key(serial),
            ageing,
            soc=usual_soc if sim_soc is None else sim_soc,
            parameter_set=parameter_set_of(cell),
            window_v=(limits.min_voltage_v, limits.max_voltage_v),
        )
    except ValueError as error:
        raise InputError(f"The simulator cannot build this {cell.name} cell: {error}") from None
    range_a = max(2 * cell.nominal_capacity_ah, limits.max_charge_a, limits.max_discharge_a)
    if shelf and as_found and sim_soc is None:
        shelf.take(simulated)
    with SimulatedCycler(simulated, clock, max_current_a=range_a) as cycler:
        yield cycler
    if shelf:
        shelf.put(simulated)


def insert_emulated_cell(
    address: str, serial: str, cell: CellType, sim_age: str | None, sim_soc: float | None = None
) -> None:
    """Put the cell of this serial, at this age, on an emulated cycler."""
    from sim_backend.emulators import insert_cell

    lg_m50 = load_cell_type(None)
    if (cell.negative, cell.positive) != (lg_m50.negative, lg_m50.positive):
        raise InputError(
            f"The emulators hold an LG M50, and cannot simulate the cell type {cell.name!r}. "
            "Leave out --cell, or give --bench another bench."
        )
    try:
        insert_cell(address, serial_key(serial), sim_age, sim_soc)
    except ValueError as error:
        raise InputError(f"The emulator cannot build this cell: {error}") from None


def simulated_truth(serial: str, sim_age: str | None) -> dict[str, float]:
    """The true health of a simulated LG M50, to show beside an estimate. Never an input to one."""
    from sim_backend import SimulatedCell

    return dataclasses.asdict(SimulatedCell(serial_key(serial), parse_age(sim_age)).truth)


def parse_age(sim_age: str | None) -> Ageing | None:
    """The ageing that `--sim-age` describes."""
    from sim_backend import Ageing

    try:
        return None if sim_age is None else Ageing.parse(sim_age)
    except ValueError as error:
        raise InputError(f"Cannot use the simulated age {sim_age!r}: {error}") from None


def parameter_set_of(cell: CellType) -> str | CellFile:
    """The PyBaMM parameter set that this cell type is, whatever its limits; or else its file."""
    if _physics(cell) == _physics(load_cell_type(None)):
        return DEFAULT_PARAMETER_SET
    from importlib.metadata import entry_points

    from sim_backend.cell_file import CellFile

    known = entry_points(group="pybamm_parameter_sets").names
    if cell.name in known and _physics(cell) == _physics(load_cell_type(cell.name)):
        return cell.name
    return CellFile(cell.model_dump_json())


def _physics(cell: CellType) -> dict[str, object]:
    return cell.model_dump(exclude={"name", "source", "limits", "nominal_capacity_ah"})
