"""What is checked of the bench and the cell before any current flows."""

from __future__ import annotations

from drivers import Envelope, InstrumentError
from drivers.locks import InstrumentBusyError
from protocols import Protocol
from station.errors import InputError, StationFault
from station.model import CellType
from station.runner.channel import Channel
from station.runner.protocol_checks import check_protocol, check_sampling
from station.runner.readings import declared_reading_time_s
from station.runner.retries import persisted
from station.runner.sample_checks import (
    NO_CELL_V,
    check_agreement,
    check_temperature,
    is_within_window,
)
from station.runner.shutdown import detail, not_off_error, switch_off

IDLE_C_RATE = 0.1  # the cycler's own limit while no current is asked of it


class UnfitCell(StationFault):
    """The cell is dead, reversed or outside its window, at `voltage_v`."""

    voltage_v: float


def preflight(channel: Channel, protocol: Protocol | None, cell: CellType) -> float:
    """Check any protocol, set the cycler's own limits and give the cell's voltage at rest.

    Raises `InputError` for the request and `StationFault` for the bench, or
    `OutputNotOffError` if the output then cannot be confirmed off.
    """
    can = channel.cycler.capabilities
    peak_a = min(max(IDLE_C_RATE * cell.nominal_capacity_ah, can.min_current_a), can.max_charge_a)
    if protocol:
        check_protocol(protocol, cell, can)
        check_sampling(protocol, declared_reading_time_s(channel))
        peak_a = protocol.peak_current_a(cell.nominal_capacity_ah)
    try:
        return persisted(lambda: _check_bench(channel, peak_a, cell), tries=3)
    except InstrumentBusyError as error:
        raise InputError(str(error)) from None
    except (InstrumentError, StationFault) as error:
        if (failure := switch_off(channel.cycler)) is not None:
            raise not_off_error(detail(error), failure) from error
        if isinstance(error, UnfitCell):
            raise
        raise StationFault(detail(error)) from error


def resting_voltage(channel: Channel) -> float:
    """One reading with no current, by the channel's best meter."""
    meter = channel.voltage_meter
    return channel.cycler.open_circuit_voltage() if meter is None else meter.read()


def _check_bench(channel: Channel, peak_a: float, cell: CellType) -> float:
    cycler, limits = channel.cycler, cell.limits
    if cycler.output_is_on():
        raise StationFault(
            f"The output of {cycler.identity} was already on. Check that the cell is unharmed "
            "and that nothing else uses this cycler, then start again."
        )
    cycler.prepare(Envelope(limits.min_voltage_v, limits.max_voltage_v, peak_a))
    voltage_v = cycler.open_circuit_voltage()
    if why := _why_unfit(voltage_v, cell):
        unfit = UnfitCell(why)
        unfit.voltage_v = voltage_v
        raise unfit
    if channel.voltage_meter is not None:
        check_agreement(metered_v := channel.voltage_meter.read(), voltage_v)
        voltage_v = metered_v
    if channel.temperature_meter is not None:
        check_temperature(channel.temperature_meter.read(), limits)
    return voltage_v


def _why_unfit(voltage_v: float, cell: CellType) -> str:
    low_v, high_v = cell.limits.min_voltage_v, cell.limits.max_voltage_v
    if abs(voltage_v) < NO_CELL_V:
        return (
            f"No cell is connected, or it is dead: the leads read {voltage_v:.3f} V. "
            "See that it is in its holder, and check all four leads."
        )
    if voltage_v < 0:
        return (
            f"The cell is reversed: the leads read {voltage_v:.3f} V. "
            "Turn it round, or swap the leads."
        )
    if not is_within_window(voltage_v, cell.limits):
        return (
            f"The cell reads {voltage_v:.3f} V, outside the {low_v:g} to {high_v:g} V of the "
            f"{cell.name}. Check the leads and the cell type. If both are right, the cell may be "
            "damaged: do not charge it."
        )
    return ""
