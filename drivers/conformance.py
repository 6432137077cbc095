"""The checks that every `Cycler` and `Meter` passes, for any test runner.

With pytest, in your own package:

    from drivers.conformance import CHECKS, Subject

    @pytest.mark.parametrize("check", CHECKS)
    def test_conformance(check):
        check(Subject(connect=lambda: MyCycler(...)))

The checks drive current for a few seconds. They need a lithium-ion cell, real or emulated, that
rests at least 0.2 V inside the envelope.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial

from drivers.clock import Clock, RealClock
from drivers.interfaces import Cycler, Envelope, InstrumentError, Measurement, Meter

__all__ = ["CHECKS", "ConformanceError", "Subject", "check_meter"]


class ConformanceError(AssertionError):
    """A driver broke the contract of `drivers.Cycler` or `drivers.Meter`."""


@dataclass(frozen=True)
class Subject:
    """A cycler to check.

    `connect` opens a new connection to the same instrument and cell each time that it is called.
    `clock` is the one the cycler runs on, and `settle_s` the time that a setpoint is given.
    """

    connect: Callable[[], Cycler]
    clock: Clock = field(default_factory=RealClock)
    envelope: Envelope = Envelope(min_voltage_v=2.5, max_voltage_v=4.2, max_current_a=1.0)  # noqa: RUF009
    settle_s: float = 0.2
    current_tolerance_a: float = 0.02
    voltage_tolerance_v: float = 0.005


def _require(condition: bool, promise: str) -> None:
    if not condition:
        raise ConformanceError(promise)


def _require_refusal(action: Callable[[], object], what: str) -> None:
    try:
        action()
    except InstrumentError:
        return
    raise ConformanceError(f"{what} must raise InstrumentError")


def _connected(subject: Subject) -> Cycler:
    cycler = subject.connect()
    cycler.keep_time(subject.clock)
    return cycler


@contextmanager
def _prepared(subject: Subject) -> Iterator[Cycler]:
    with _connected(subject) as cycler:
        cycler.prepare(subject.envelope)
        yield cycler


def _share(subject: Subject, cycler: Cycler, share: float) -> float:
    """That share of the envelope's current, or the least that the cycler can regulate."""
    size_a = max(abs(share) * subject.envelope.max_current_a, cycler.capabilities.min_current_a)
    return math.copysign(size_a, share) if share else 0.0


def _settled(subject: Subject, cycler: Cycler) -> Measurement:
    subject.clock.sleep_until(subject.clock.now() + subject.settle_s)
    return cycler.measure()


def _require_current(subject: Subject, cycler: Cycler, current_a: float) -> Measurement:
    reading = _settled(subject, cycler)
    _require(
        abs(reading.current_a - current_a) <= subject.current_tolerance_a,
        f"the current must be {current_a} A, and is {reading.current_a} A",
    )
    return reading


def describes_itself(subject: Subject) -> None:
    with _connected(subject) as cycler:
        identity, can = cycler.identity, cycler.capabilities
        _require(bool(identity.maker and identity.model), "the identity must name maker and model")
        ratings = (can.max_charge_a, can.max_discharge_a, can.max_voltage_v)
        _require(all(0 < rating < math.inf for rating in ratings), "ratings must be magnitudes")


def prepares_with_the_output_off(subject: Subject) -> None:
    with _prepared(subject) as cycler:
        _require(not cycler.output_is_on(), "prepare must leave the output off")


def reads_the_open_circuit_voltage(subject: Subject) -> None:
    with _prepared(subject) as cycler:
        open_circuit_v = cycler.open_circuit_voltage()
        _require(not cycler.output_is_on(), "open_circuit_voltage must leave the output off")
        cycler.set_current(0.0)
        rest_v = _require_current(subject, cycler, 0.0).voltage_v
        _require(
            abs(open_circuit_v - rest_v) <= 4 * subject.voltage_tolerance_v,
            f"the open-circuit voltage, {open_circuit_v} V, must be that at rest, {rest_v} V",
        )


def follows_the_setpoint_in_both_directions(subject: Subject) -> None:
    with _prepared(subject) as cycler:
        for share in (0.5, -0.5, 1.0, 0.0, -1.0, -0.25, 0.0, 0.25):
            current_a = _share(subject, cycler, share)
            cycler.set_current(current_a)
            _require(cycler.output_is_on(), "set_current must switch the output on")
            reading = _require_current(subject, cycler, current_a)
            _require(not reading.limited, f"a regulated {current_a} A must not be called limited")


def charges_on_positive_current(subject: Subject) -> None:
    with _prepared(subject) as cycler:
        cycler.set_current(-subject.envelope.max_current_a)
        low_v = _settled(subject, cycler).voltage_v
        cycler.set_current(subject.envelope.max_current_a)
        high_v = _settled(subject, cycler).voltage_v
        _require(high_v > low_v, "positive current must raise the cell's voltage")


def holds_a_voltage(subject: Subject) -> None:
    with _prepared(subject) as cycler:
        target_v = round(cycler.open_circuit_voltage() - 0.01, 3)
        cycler.hold_voltage(target_v, subject.envelope.max_current_a)
        reading = _settled(subject, cycler)
        _require(
            abs(reading.voltage_v - target_v) <= subject.voltage_tolerance_v,
            f"the voltage must be {target_v} V, and is {reading.voltage_v} V",
        )
        _require(not reading.limited, "a voltage that is held must not be called limited")
        cycler.set_current(0.0)
        _require_current(subject, cycler, 0.0)


def limits_the_current_of_a_hold(subject: Subject) -> None:
    with _prepared(subject) as cycler:
        limit_a = _share(subject, cycler, 0.25)
        rest_v = cycler.open_circuit_voltage()
        for sign in (-1, 1):
            cycler.hold_voltage(round(rest_v + sign * 0.15, 3), limit_a)
            reading = _require_current(subject, cycler, sign * limit_a)
            _require(reading.limited, "a hold at its current limit must be called limited")


def refuses_setpoints_and_never_clips_them(subject: Subject) -> None:
    window = subject.envelope
    with _prepared(subject) as cycler:
        held_a = _share(subject, cycler, 0.25)
        rest_v = cycler.open_circuit_voltage()
        cycler.set_current(held_a)
        for amperes in (2 * window.max_current_a, -2 * window.max_current_a, math.nan, math.inf):
            _require_refusal(partial(cycler.set_current, amperes), f"set_current({amperes})")
        for hold in (
            (window.max_voltage_v + 0.5, held_a),
            (window.min_voltage_v - 0.5, held_a),
            (math.nan, held_a),
            (rest_v, 2 * window.max_current_a),
            (rest_v, -held_a),
        ):
            _require_refusal(partial(cycler.hold_voltage, *hold), f"hold_voltage{hold}")
        if cycler.output_is_on():
            _require_current(subject, cycler, held_a)


def switches_off_at_any_time(subject: Subject) -> None:
    with _connected(subject) as cycler:
        cycler.output_off()
        cycler.prepare(subject.envelope)
        for current_a in (subject.envelope.max_current_a / 2, -subject.envelope.max_current_a / 2):
            cycler.set_current(current_a)
            _require_current(subject, cycler, current_a)
            cycler.output_off()
            cycler.output_off()
            _require(not cycler.output_is_on(), "output_off must switch the output off")


def leaves_a_with_block_switched_off(subject: Subject) -> None:
    with suppress(KeyboardInterrupt), _prepared(subject) as cycler:
        cycler.set_current(subject.envelope.max_current_a / 2)
        raise KeyboardInterrupt
    with _connected(subject) as cycler:
        _require(not cycler.output_is_on(), "leaving a with block must switch the output off")


CHECKS: tuple[Callable[[Subject], None], ...] = (
    describes_itself,
    prepares_with_the_output_off,
    reads_the_open_circuit_voltage,
    follows_the_setpoint_in_both_directions,
    charges_on_positive_current,
    holds_a_voltage,
    limits_the_current_of_a_hold,
    refuses_setpoints_and_never_clips_them,
    switches_off_at_any_time,
    leaves_a_with_block_switched_off,
)


def check_meter(connect: Callable[[], Meter], true_value: float, tolerance: float) -> None:
    """Check a meter on a steady, known voltage (V) or temperature (degC)."""
    identities = []
    for _ in range(2):
        with connect() as meter:
            identities.append(meter.identity)
            _require(bool(meter.identity.maker and meter.identity.model), "it must say what it is")
            _require(meter.quantity in ("voltage", "temperature"), "it must say what it reads")
            _require(0 <= meter.reading_time_s < math.inf, "it must say how long a reading takes")
            for _ in range(3):
                value = meter.read()
                _require(
                    abs(value - true_value) <= tolerance,
                    f"it must read {true_value:g} within {tolerance:g}, not {value:g}",
                )
    _require(identities[0] == identities[1], "its identity must be the same after reconnecting")
