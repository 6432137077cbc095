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


def preflight(channel: Channel, protocol: Protocol, cell: CellType) -> None:
    """Check the protocol, set the cycler's own limits and look at the cell. No current flows.

    Raises `InputError` for the request and `StationFault` for the bench, or
    `OutputNotOffError` if the output then cannot be confirmed off.
    """
    check_protocol(protocol, cell, channel.cycler.capabilities)
    check_sampling(protocol, declared_reading_time_s(channel))
    try:
        persisted(lambda: _check_bench(channel, protocol, cell), tries=3)
    except InstrumentBusyError as error:
        raise InputError(str(error)) from None
    except (InstrumentError, StationFault) as error:
        if (failure := switch_off(channel.cycler)) is not None:
            raise not_off_error(detail(error), failure) from error
        raise StationFault(detail(error)) from error


def _check_bench(channel: Channel, protocol: Protocol, cell: CellType) -> None:
    cycler, limits = channel.cycler, cell.limits
    if cycler.output_is_on():
        raise StationFault(
            f"The output of {cycler.identity} was already on. Check that the cell is unharmed "
            "and that nothing else uses this cycler, then start again."
        )
    peak_a = protocol.peak_current_a(cell.nominal_capacity_ah)
    cycler.prepare(Envelope(limits.min_voltage_v, limits.max_voltage_v, peak_a))
    voltage_v = cycler.open_circuit_voltage()
    _check_cell(voltage_v, cell)
    if channel.voltage_meter is not None:
        check_agreement(channel.voltage_meter.read(), voltage_v)
    if channel.temperature_meter is not None:
        check_temperature(channel.temperature_meter.read(), limits)


def _check_cell(voltage_v: float, cell: CellType) -> None:
    low_v, high_v = cell.limits.min_voltage_v, cell.limits.max_voltage_v
    if abs(voltage_v) < NO_CELL_V:
        raise StationFault(
            f"No cell is connected: the leads read {voltage_v:.3f} V. "
            "Put the cell in its holder and check all four leads."
        )
    if voltage_v < 0:
        raise StationFault(
            f"The cell is reversed: the leads read {voltage_v:.3f} V. "
            "Turn it round, or swap the leads."
        )
    if not is_within_window(voltage_v, cell.limits):
        raise StationFault(
            f"The cell reads {voltage_v:.3f} V, outside the {low_v:g} to {high_v:g} V of the "
            f"{cell.name}. Check the leads and the cell type. If both are right, the cell may be "
            "damaged: do not charge it."
        )
