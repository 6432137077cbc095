"""A cycler with a simulated cell on it, in this process."""

from __future__ import annotations

import threading
from dataclasses import replace

from drivers import Capabilities, Clock, Cycler, Envelope, Identity, InstrumentError, Measurement
from sim_backend.sensors import (
    CYCLER_CURRENT,
    CYCLER_VOLTAGE,
    SURFACE_TEMPERATURE,
    Accuracy,
    Sensor,
)
from sim_backend.terminals import OPEN_CIRCUIT, Cell, CellError, CellState, Drive

MAX_VOLTAGE_V = 5.0
USUAL_RANGE_A = 10.0
REGULATION_A, REGULATION_V = 1e-3, 1e-3


class SimulatedCycler(Cycler):
    """Steps the cell to the clock's time at every command, and keeps it inside the envelope.

    `serial` fixes the instrument's offset and gain errors, and `seed` its noise. The current's
    are in proportion to `max_current_a`. An `ideal` cycler reads the true values.
    """

    def __init__(
        self,
        cell: Cell,
        clock: Clock,
        *,
        seed: int | None = None,
        serial: str = "SIM-1",
        max_current_a: float = USUAL_RANGE_A,
        ideal: bool = False,
    ) -> None:
        self._cell, self._clock = cell, clock
        self._identity = Identity("soh-station", "Simulated cycler", serial, simulated=True)
        self._capabilities = Capabilities(max_current_a, max_current_a, MAX_VOLTAGE_V)
        size, usual = max_current_a / USUAL_RANGE_A, CYCLER_CURRENT
        of_current = replace(usual, noise=size * usual.noise, offset=size * usual.offset)
        self._voltage, self._current, self._temperature = (
            Sensor(Accuracy() if ideal else accuracy, f"{serial} {name}", seed)
            for name, accuracy in (
                ("voltage", CYCLER_VOLTAGE),
                ("current", of_current),
                ("temperature", SURFACE_TEMPERATURE),
            )
        )
        self._envelope = Envelope(0.0, MAX_VOLTAGE_V, max_current_a)
        self._drive: Drive | None = None
        self._setpoint_a: float | None = None
        self._time_s = clock.now()
        self._lock = threading.RLock()

    @property
    def identity(self) -> Identity:
        return self._identity

    @property
    def capabilities(self) -> Capabilities:
        return self._capabilities

    def prepare(self, envelope: Envelope) -> None:
        most_a = self._capabilities.max_charge_a
        if not (
            0 <= envelope.min_voltage_v < envelope.max_voltage_v <= MAX_VOLTAGE_V
            and 0 < envelope.max_current_a <= most_a
        ):
            raise InstrumentError(
                f"the simulated cycler works from 0 to {MAX_VOLTAGE_V:g} V and up to {most_a:g} A, "
                f"not from {envelope.min_voltage_v:g} to {envelope.max_voltage_v:g} V and up to "
                f"{envelope.max_current_a:g} A"
            )
        self.output_off()
        self._envelope = envelope

    def open_circuit_voltage(self) -> float:
        with self._lock:
            self._catch_up()
            return self._voltage.read(self._step(OPEN_CIRCUIT, 0.0).voltage_v)

    def set_current(self, current_a: float) -> None:
        self._check_current(abs(current_a))
        envelope = self._envelope
        end_v = envelope.max_voltage_v if current_a > 0 else envelope.min_voltage_v
        self._apply(Drive(end_v, min(current_a, 0.0), max(current_a, 0.0)), current_a)

    def hold_voltage(self, voltage_v: float, max_current_a: float) -> None:
        self._check_current(max_current_a)
        low_v, high_v = self._envelope.min_voltage_v, self._envelope.max_voltage_v
        if not low_v <= voltage_v <= high_v:
            raise InstrumentError(f"{voltage_v:g} V is outside {low_v:g} to {high_v:g} V")
        self._apply(Drive(voltage_v, -max_current_a, max_current_a), None)

    def measure(self) -> Measurement:
        with self._lock:
            if self._drive is None:
                raise InstrumentError("the simulated cycler cannot measure with its output off")
            true = self._catch_up()
            if self._setpoint_a is None:
                limited = abs(true.voltage_v - self._drive.voltage_v) > REGULATION_V
            else:
                limited = abs(true.current_a - self._setpoint_a) > REGULATION_A
            return Measurement(
                self._current.read(true.current_a),
                self._voltage.read(true.voltage_v),
                self._temperature.read(true.temperature_c),
                limited,
            )

    def output_is_on(self) -> bool:
        return self._drive is not None

    def output_off(self) -> None:
        with self._lock:
            try:
                if self._drive is not None:
                    self._catch_up()
            except InstrumentError:
                pass  # switching off must work whatever has become of the cell
            finally:
                self._drive = None

    def _check_current(self, magnitude_a: float) -> None:
        if not 0 <= magnitude_a <= self._envelope.max_current_a:
            raise InstrumentError(
                f"{magnitude_a:g} A is outside 0 to {self._envelope.max_current_a:g} A"
            )

    def _apply(self, drive: Drive, setpoint_a: float | None) -> None:
        with self._lock:
            self._catch_up()
            self._drive, self._setpoint_a = drive, setpoint_a

    def _catch_up(self) -> CellState:
        then_s, self._time_s = self._time_s, self._clock.now()
        return self._step(self._drive or OPEN_CIRCUIT, self._time_s - then_s)

    def _step(self, drive: Drive, duration_s: float) -> CellState:
        try:
            return self._cell.step(drive, duration_s)
        except CellError as error:
            raise InstrumentError(str(error)) from error
