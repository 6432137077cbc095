"""What is checked before any current flows."""

from __future__ import annotations

from drivers import Capabilities, Envelope, InstrumentError
from protocols import Protocol
from station.errors import InputError, StationFault
from station.model import CellType
from station.runner.channel import Channel
from station.runner.readings import declared_reading_time_s
from station.runner.sample_checks import VOLTAGE_MARGIN_V, check_agreement, check_temperature
from station.runner.shutdown import detail, not_off_error, switch_off

NO_CELL_V = 0.3
ROUNDING = 1e-4  # of the nominal capacity: what a designed protocol's rounded currents may leave


def check_protocol(
    protocol: Protocol, cell: CellType, capabilities: Capabilities | None = None
) -> None:
    """Raise `InputError` if the protocol asks too much of this cell type or this cycler."""
    limits = cell.limits
    _check_currents(protocol, cell, f"the {cell.name}", limits.max_charge_a, limits.max_discharge_a)
    _check_charge(protocol, cell)
    discharge_a = protocol.conditioning.discharge.amperes(cell.nominal_capacity_ah)
    hold_until_a = protocol.conditioning.hold_until.amperes(cell.nominal_capacity_ah)
    if hold_until_a > discharge_a:
        raise InputError(
            f"Protocol {protocol.name!r} ends its hold at {hold_until_a:g} A, above the "
            f"{discharge_a:g} A of its discharge. Lower hold_until."
        )
    if capabilities is None:
        return
    _check_currents(
        protocol, cell, "the cycler", capabilities.max_charge_a, capabilities.max_discharge_a
    )
    if limits.max_voltage_v > capabilities.max_voltage_v:
        raise InputError(
            f"The {cell.name} goes up to {limits.max_voltage_v:g} V, but the cycler only to "
            f"{capabilities.max_voltage_v:g} V. Use another cycler."
        )
    _check_sampling(protocol, capabilities.reading_time_s)


def preflight(channel: Channel, protocol: Protocol, cell: CellType) -> None:
    """Check the protocol, set the cycler's own limits and look at the cell. No current flows.

    Raises `InputError` for the request and `StationFault` for the bench, or
    `OutputNotOffError` if the output then cannot be confirmed off.
    """
    check_protocol(protocol, cell, channel.cycler.capabilities)
    _check_sampling(protocol, declared_reading_time_s(channel))
    try:
        _check_bench(channel, protocol, cell)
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
    peak_a = max(abs(current_a) for _, current_a in _currents(protocol, cell))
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
    if not low_v - VOLTAGE_MARGIN_V <= voltage_v <= high_v + VOLTAGE_MARGIN_V:
        raise StationFault(
            f"The cell reads {voltage_v:.3f} V, outside the {low_v:g} to {high_v:g} V of the "
            f"{cell.name}. Check the leads and the cell type. If both are right, the cell may be "
            "damaged: do not charge it."
        )


def _currents(protocol: Protocol, cell: CellType) -> list[tuple[str, float]]:
    """Every current that the protocol drives, with where it does so."""
    capacity_ah = cell.nominal_capacity_ah
    return [
        ("conditioning", -protocol.conditioning.discharge.amperes(capacity_ah)),
        *((f"step {n}", step.amperes(capacity_ah)) for n, step in enumerate(protocol.steps, 1)),
    ]


def _check_currents(
    protocol: Protocol, cell: CellType, whose: str, max_charge_a: float, max_discharge_a: float
) -> None:
    for where, current_a in _currents(protocol, cell):
        verb, most_a = (
            ("charges", max_charge_a) if current_a > 0 else ("discharges", max_discharge_a)
        )
        if abs(current_a) > most_a * (1 + 1e-9):
            raise InputError(
                f"Protocol {protocol.name!r} {verb} at {abs(current_a):g} A in {where}, but "
                f"{whose} allows {most_a:g} A. Use a protocol with lower currents."
            )


def _check_charge(protocol: Protocol, cell: CellType) -> None:
    capacity_ah, charge_ah = cell.nominal_capacity_ah, 0.0
    for number, (current_a, duration_s) in enumerate(protocol.excitation(capacity_ah), 1):
        charge_ah += current_a * duration_s / 3600
        if charge_ah < -ROUNDING * capacity_ah:
            raise InputError(
                f"By step {number}, protocol {protocol.name!r} takes out {-charge_ah:.3g} Ah more "
                "than it has put in, but the steps start from an empty cell. "
                "Charge first (charge current is positive)."
            )
        if charge_ah > (1 + ROUNDING) * capacity_ah:
            raise InputError(
                f"By step {number}, protocol {protocol.name!r} has put in {charge_ah:.4g} Ah, but "
                f"the {cell.name} holds {capacity_ah:g} Ah. Shorten the steps."
            )


def _check_sampling(protocol: Protocol, reading_time_s: float) -> None:
    if reading_time_s > protocol.sample_period_s:
        raise InputError(
            f"Protocol {protocol.name!r} takes a sample every {protocol.sample_period_s:g} s, but "
            f"a reading takes {reading_time_s:.3g} s on this bench. Raise sample_period_s."
        )
    if 2 * reading_time_s > (shortest_s := min(step.duration_s for step in protocol.steps)):
        raise InputError(
            f"Protocol {protocol.name!r} has a step of {shortest_s:g} s, but this bench needs "
            f"{2 * reading_time_s:.3g} s to take and confirm a reading. Lengthen the step."
        )
