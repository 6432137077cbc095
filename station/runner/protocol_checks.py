"""Whether a protocol suits a cell type and a cycler. Nothing here needs an instrument."""

from __future__ import annotations

from itertools import pairwise

from drivers import Capabilities
from protocols import Protocol, load_protocol, shipped_names
from protocols.protocol import MAX_DURATION_S
from protocols.scaling import slowed
from protocols.stages import Phase, Stage, compile_stages
from station.durations import spell_duration
from station.errors import InputError
from station.model import CellType
from station.model.resting_curve import RestingCurve

ROUNDING = 1e-4  # of the nominal capacity: what a designed protocol's rounded currents may leave
LEAST_END_C_RATE = 0.001  # a cycler's offset may keep its reading above a smaller current for ever
WRONG_WAY = 0.05  # of the nominal capacity: how far beyond a hold's voltage a cell may start


def fit_protocol(protocol: Protocol, cell: CellType) -> tuple[Protocol, str | None]:
    """A shipped protocol slowed to the cell type's current limits, and a sentence that says so.

    One that fits, and any protocol of the user's own, comes back as it is, with None.
    """
    if protocol.name not in shipped_names() or protocol != load_protocol(protocol.name):
        return protocol, None
    limits, capacity_ah = cell.limits, cell.nominal_capacity_ah
    try:
        fitted = slowed(protocol, capacity_ah, limits.max_charge_a, limits.max_discharge_a)
    except ValueError:
        return protocol, None  # it would last too long, and `check_protocol` names the limit
    if fitted == protocol:
        return protocol, None
    note = (
        f"Protocol {protocol.name!r} is scaled to the {cell.name}'s limits of "
        f"{limits.max_charge_a:g} A in charge and {limits.max_discharge_a:g} A in discharge. "
        f"Its steps pass the same charge, in {spell_duration(fitted.duration_s)}."
    )
    description = f"{protocol.description} Scaled to the cell type's current limits."
    return fitted.model_copy(update={"description": description}), note


def check_leave_at(leave_at: object) -> float | None:
    """The leaving charge as a number from 0 to 1, or None. Raises `InputError`."""
    if leave_at is None:
        return None
    if (
        isinstance(leave_at, bool)
        or not isinstance(leave_at, int | float)
        or not 0 <= leave_at <= 1
    ):
        raise InputError(
            f"The charge to leave a cell at must be from 0 to 1 (30 % is 0.3), not {leave_at!r}."
        )
    return float(leave_at)


def check_protocol(
    protocol: Protocol, cell: CellType, capabilities: Capabilities | None = None
) -> None:
    """Raise `InputError` if the protocol could never end, or asks too much of cell or cycler."""
    limits = cell.limits
    stages = [each for soc in _arrivals(protocol) for each in compile_stages(protocol, cell, soc)]
    name = f"Protocol {protocol.name!r}"
    _check_currents(name, stages, f"the {cell.name}", limits.max_charge_a, limits.max_discharge_a)
    for stage in stages:
        _check_voltages(name, stage, cell)
        _check_end(name, stage, cell.nominal_capacity_ah)
    if protocol.arrival is None:  # or else each step ends at the cell's limit
        _check_charge(protocol.name, stages, cell)
    if all(stage.current_a <= 0 for stage in stages):
        raise InputError(
            f"{name} only discharges, but the steps start from an empty cell. Charge first "
            "(charge current is positive)."
        )
    if capabilities is None:
        return
    can = capabilities
    _check_currents(name, stages, "the cycler", can.max_charge_a, can.max_discharge_a)
    for stage in stages:
        if 0 < abs(stage.current_a) < can.min_current_a:
            raise InputError(
                f"{name} has {abs(stage.current_a):g} A in {stage.name}, but the cycler cannot "
                f"drive less than {can.min_current_a:g} A. Raise it, or use a smaller cycler."
            )
    if limits.max_voltage_v > can.max_voltage_v:
        raise InputError(
            f"The {cell.name} goes up to {limits.max_voltage_v:g} V, but the cycler only to "
            f"{can.max_voltage_v:g} V. Use another cycler."
        )
    check_sampling(protocol, can.reading_time_s, can.beat_s)


def _arrivals(protocol: Protocol) -> list[float]:
    """Charges on arrival that between them get every list of steps that can be run."""
    ranges = protocol.arrival.ranges if protocol.arrival else ()
    ends = [0.0, *(end for each in ranges for end in (each.low, each.high)), 1.0]
    return [(low + high) / 2 for low, high in pairwise(ends)]


def check_sampling(protocol: Protocol, reading_time_s: float, beat_s: float = 0.0) -> None:
    """Raise `InputError` if readings that take this long cannot keep up with the protocol."""
    if reading_time_s > protocol.sample_period_s:
        raise InputError(
            f"Protocol {protocol.name!r} takes a sample every {protocol.sample_period_s:g} s, but "
            f"a reading takes {reading_time_s:.3g} s on this bench. Raise sample_period_s."
        )
    steps = (step for each in protocol.excitations for step in each)
    shortest_s = min(step.duration_s or MAX_DURATION_S for step in steps)
    if (needed_s := max(2 * reading_time_s, 3 * beat_s)) > shortest_s:
        raise InputError(
            f"Protocol {protocol.name!r} has a step of {shortest_s:g} s, but this bench needs "
            f"{needed_s:.3g} s to take and confirm a reading. Lengthen the step."
        )


def _check_currents(
    name: str, stages: list[Stage], whose: str, max_charge_a: float, max_discharge_a: float
) -> None:
    for stage in stages:
        verb, most_a = (
            ("charges", max_charge_a) if stage.current_a > 0 else ("discharges", max_discharge_a)
        )
        if abs(stage.current_a) > most_a * (1 + 1e-9):
            raise InputError(
                f"{name} {verb} at {abs(stage.current_a):g} A in {stage.name}, but {whose} allows "
                f"{most_a:g} A. Use a protocol with lower currents: `station design --c-rate` "
                "makes one."
            )


def _check_voltages(name: str, stage: Stage, cell: CellType) -> None:
    low_v, high_v = cell.limits.min_voltage_v, cell.limits.max_voltage_v
    if (end_v := stage.until_voltage_v or stage.voltage_v) is None:
        return
    if not low_v <= end_v <= high_v:
        raise InputError(
            f"{name} goes to {end_v:g} V in {stage.name}, outside the {low_v:g} to {high_v:g} V "
            f"of the {cell.name}. Choose a voltage within them."
        )
    if end_v == (low_v if stage.direction > 0 else high_v):
        raise _wrong_way(name, stage, end_v)


def _wrong_way(name: str, stage: Stage, end_v: float) -> InputError:
    verb, side = ("charges", "above") if stage.direction > 0 else ("discharges", "below")
    return InputError(
        f"{name} {verb} to {end_v:g} V in {stage.name}, but the cell is already {side} that "
        "voltage by then. Check the voltage and the sign of the current: charge is positive."
    )


def _check_end(name: str, stage: Stage, capacity_ah: float) -> None:
    current_a, until_a = abs(stage.current_a), stage.until_current_a
    key = "until_current" if stage.phase is Phase.EXCITATION else "hold_until"
    if until_a is not None and until_a > current_a:
        raise InputError(
            f"{name} ends its hold in {stage.name} at {until_a:g} A, above the {current_a:g} A "
            f"that leads up to it. Lower {key}."
        )
    if stage.duration_s is not None or stage.phase is Phase.DISCHARGE:
        return
    if until_a is not None and until_a < LEAST_END_C_RATE * capacity_ah:
        raise InputError(
            f"{name} could never end its hold in {stage.name}: {until_a:g} A is too small to "
            f"tell from no current. Raise {key} to at least {LEAST_END_C_RATE * capacity_ah:g} A."
        )
    if (stage.until_charge_ah or capacity_ah) * 3600 > current_a * MAX_DURATION_S:
        raise InputError(
            f"{name} could take more than the limit of 7 days over {stage.name}, at "
            f"{current_a:g} A. Raise the current, or give a duration_s."
        )


def _check_charge(protocol_name: str, stages: list[Stage], cell: CellType) -> None:
    """Follow the least and the most that the cell can hold after each step, from empty."""
    capacity_ah, curve = cell.nominal_capacity_ah, RestingCurve(cell)
    least_ah = most_ah = 0.0
    for stage in stages:
        if stage.phase is not Phase.EXCITATION:
            continue
        by = f"By {stage.name}, protocol {protocol_name!r}"
        bounds_ah = [stage.until_charge_ah] if stage.until_charge_ah else []
        bounds_ah += [abs(stage.current_a) * stage.duration_s / 3600] if stage.duration_s else []
        passed_ah = stage.direction * min(bounds_ah, default=capacity_ah)
        if (end_v := stage.until_voltage_v or stage.voltage_v) is None:
            least_ah, most_ah = least_ah + passed_ah, most_ah + passed_ah
        else:
            end_ah = min(curve.held_ah(end_v), capacity_ah)
            beyond_ah = least_ah - end_ah if stage.direction > 0 else end_ah - most_ah
            if stage.holds and beyond_ah > WRONG_WAY * capacity_ah:
                raise _wrong_way(f"Protocol {protocol_name!r}", stage, end_v)
            if stage.holds and not bounds_ah:
                least_ah = most_ah = end_ah
            elif stage.direction > 0:
                most_ah = max(most_ah, min(most_ah + passed_ah, end_ah))
            else:
                least_ah = min(least_ah, max(least_ah + passed_ah, end_ah))
            if stage.holds and not (stage.duration_s or stage.until_current_a):
                _check_reach(by, stage, end_ah if stage.direction > 0 else most_ah - end_ah)
        if most_ah < -ROUNDING * capacity_ah:
            raise InputError(
                f"{by} takes out {-most_ah:.3g} Ah more than it has put in, but the steps start "
                "from an empty cell. Charge first (charge current is positive)."
            )
        if least_ah > (1 + ROUNDING) * capacity_ah:
            raise InputError(
                f"{by} has put in {least_ah:.4g} Ah, but the {cell.name} holds {capacity_ah:g} Ah. "
                "Shorten the steps."
            )


def _check_reach(by: str, stage: Stage, room_ah: float) -> None:
    """A hold that ends only on a charge must be able to pass it."""
    if stage.until_charge_ah and stage.until_charge_ah > room_ah:
        raise InputError(
            f"{by} could never end: at most {room_ah:.3g} Ah can pass at {stage.voltage_v:g} V, "
            f"not {stage.until_charge_ah:g} Ah. Lower until_charge_ah, or add until_current."
        )
