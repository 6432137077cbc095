"""ZKETECH EBC testers. Their frames are built here apart from the driver's, as a check on both."""

from __future__ import annotations

import math
import re
import socket
import threading
from collections import deque
from contextlib import suppress
from typing import ClassVar

from sim_backend.emulators.links import LOOPBACK, POLL_S, SPOILERS
from sim_backend.emulators.pair import LATE_START_S
from sim_backend.emulators.parameters import BOOLEAN, Setting
from sim_backend.emulators.source import LEADS_OHM, Source
from sim_backend.sensors import Accuracy
from sim_backend.terminals import OPEN_CIRCUIT, CellState, Drive

IDLE, RUNNING, ENDED = 0, 1, 2
DISCHARGE, CHARGE = 0, 2
INFORMATION_S, FIRMWARE = 15.0, (302, 3005, 2104)
UNDERSHOOT_V = 0.005  # a discharge's current ramps up, so the cell falls only just past its end


def _checksum(payload: bytes) -> int:
    total = 0
    for byte in payload:
        total ^= byte
    return total % 240


class EbcA20(Source):
    """It reads to 1 mV and 10 mA, every 2 s, and goes on with its order when the host has gone."""

    idn = "ZKETECH EBC {serial}"
    model_byte, most_charge, most_discharge = 0x09, 500, 2000
    variants: ClassVar[tuple[str, ...]] = (
        "ten_frames_a_second",
        "mean_frames",
        "exact_current",
        "starts_late",
        "ended_stays",
        "stop_toggles",
        "change_keeps_time",
        "least_end_current",
        "information_until_start",
        "sends_unconnected",
        "lower_rating",
    )

    def install(self) -> None:
        self.output = Setting(BOOLEAN, False, False, None)
        self._settings.append(self.output)
        # A third of the errors that are recalled for these units, as standard deviations.
        self._voltmeter = self.sensor(Accuracy(3e-4, 1e-3, 7e-4), "voltage")
        self._ammeter = self.sensor(Accuracy(2e-3, 3e-3, 7e-4), "current")
        self.outbox: deque[bytes] = deque(maxlen=200)
        self._mode, self._numbers, self._has_ended = DISCHARGE, (0, 0, 0), False
        self._connected_s: float | None = None
        self._beat_s = 0.1 if self.has("ten_frames_a_second") else 2.0
        self._frame_due_s, self._frames = self.holder.now_s, 0
        self._flows_from_s = self._counts_from_s = math.inf
        self._is_flowing = self._has_started = False

    def obey(self, frame: bytes) -> None:
        """Carry out a frame of ten bytes, unless it is unsound."""
        payload, now_s = frame[1:8], self.holder.now_s
        self.received.append(frame.hex(" "))
        if _checksum(payload) != frame[8] or self.faults.strikes("ignored_command", self.role):
            return
        self.holder.cell_state()
        command, is_on = payload[0], self.output.value
        numbers = [240 * payload[at] + payload[at + 1] for at in (1, 3, 5)]
        if command == 0x05:
            self._connected_s = self._frame_due_s = now_s
        elif command == 0x06:
            self._connected_s = None
        elif command == 0x02 and is_on:
            self.switch(False)
        elif command == 0x02 and self.has("stop_toggles") and self._has_started:
            self._start(self._mode, *self._numbers)
        elif command in (0x01, 0x21) and not is_on:
            self._start(CHARGE if command == 0x21 else DISCHARGE, *numbers)
        elif command == 0x07 and is_on and self._mode == DISCHARGE:
            self._take(*numbers)
            self._counts_from_s = self._counts_from_s if self.has("change_keeps_time") else now_s

    def _start(self, mode: int, *numbers: int) -> None:
        self._mode, self._counts_from_s = mode, self.holder.now_s
        self._take(*numbers)
        self._flows_from_s = self.holder.now_s + LATE_START_S * self.has("starts_late")
        self.output.value, self._has_started = True, True
        self._has_ended = self._is_flowing = False

    def _take(self, current: int, voltage: int, end: int) -> None:
        most = self.most_charge if self._mode == CHARGE else self.most_discharge
        if self._mode == CHARGE and self.has("least_end_current"):
            end = max(end, 10)
        self._numbers = min(current, 200 if self.has("lower_rating") else most), voltage, end

    def leave_on(self, current_a: float) -> None:
        order = (CHARGE, 420, 10) if current_a > 0 else (DISCHARGE, 250, 0)
        self._start(order[0], round(100 * abs(current_a)), *order[1:])

    def power_cycle(self) -> None:
        self.output.value, self._connected_s = False, None

    def drive(self) -> Drive:
        if not (self.output.value and self._is_flowing):
            return OPEN_CIRCUIT
        current_a, voltage_v = self._numbers[0] / 100, self._numbers[1] / 100
        if self._mode == CHARGE:
            return Drive(voltage_v, 0.0, current_a, self._leads_ohm)
        return Drive(voltage_v - UNDERSHOOT_V, -current_a, 0.0, self._leads_ohm)

    @property
    def _leads_ohm(self) -> float:
        return LEADS_OHM if self.faults.standing("open_sense", self.role) else 0.0

    def protect(self, seen: CellState) -> bool:
        """It ends a discharge at its voltage or time, and a charge at its end current."""
        if self.drive() == OPEN_CIRCUIT or self.faults.standing("stuck_output", self.role):
            return False
        _, voltage, end = self._numbers
        if self._mode == CHARGE:
            is_over = seen.current_a < end / 100
        else:
            is_late = 0 < 60 * end <= self.holder.cell_time_s - self._counts_from_s
            is_over = is_late or seen.voltage_v + seen.current_a * self._leads_ohm <= voltage / 100
        if is_over:
            self.output.value, self._has_ended = False, True
        return is_over

    def next_event_s(self) -> float:
        is_starting = self.output.value and not self._is_flowing
        return min(self._frame_due_s, self._flows_from_s if is_starting else math.inf)

    def run_events(self) -> None:
        super().run_events()
        now_s = self.holder.now_s
        if self.output.value and not self._is_flowing and now_s >= self._flows_from_s:
            self.holder.cell_state()
            self._is_flowing = True
        if now_s >= self._frame_due_s:
            self._frame_due_s, self._frames = now_s + self._beat_s, self._frames + 1
            if self._connected_s is not None or self.has("sends_unconnected"):
                self.outbox.append(self._frame())

    def _frame(self) -> bytes:
        holder = self.holder
        seen = holder.terminals()
        if self.has("mean_frames"):
            seen = holder.mean_terminals(holder.now_s - self._beat_s, holder.now_s)
        state = RUNNING if self.output.value else ENDED if self._has_ended else IDLE
        self._has_ended &= self.has("ended_stays")
        true_a, true_v = abs(seen.current_a), seen.voltage_v + seen.current_a * self._leads_ohm
        is_exact = self.has("exact_current") or not true_a
        read_a = true_a if is_exact else self.convert(self._ammeter, true_a, 1)
        read_v = self.spoil(self.convert(self._voltmeter, true_v, 1))
        is_new = holder.now_s - (self._connected_s or 0.0) < INFORMATION_S
        informs = not self._has_started if self.has("information_until_start") else is_new
        informs &= self._frames % 2 == 1
        numbers = [round(100 * read_a), round(1000 * min(read_v, 50)), 0]
        pairs = [divmod(max(number, 0), 240) for number in numbers]
        pairs += [(0x45, 0x4D), *(divmod(n, 240) for n in (FIRMWARE if informs else self._numbers))]
        model = 0x05 if self.faults.standing("other_unit", self.role) else self.model_byte
        first = 100 * informs + 10 * state + self._mode
        payload = bytes([first, *(part for pair in pairs for part in pair), model])
        return b"\xfa" + payload + bytes([_checksum(payload)]) + b"\xf8"


class EbcA40L(EbcA20):
    model_byte, most_charge, most_discharge = 0x0A, 4000, 4000


class FrameServer:
    """An EBC's serial port, on a loopback socket. A new client takes the place of the last.

    It is also served whenever a simulated clock moves, so that no thread's delay shifts a frame.
    """

    def __init__(self, unit: EbcA20) -> None:
        self._unit, self._holder = unit, unit.holder
        self._socket = socket.create_server((LOOPBACK, 0))
        self._socket.setblocking(False)
        self.resource = f"TCPIP::{LOOPBACK}::{self._socket.getsockname()[1]}::SOCKET"
        self._client: socket.socket | None = None
        self._unread, self._held_until_s = b"", -math.inf
        getattr(self._holder.clock, "watchers", []).append(self._serve)
        self._thread = threading.Thread(target=self._keep_serving, daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Call after the holder has closed."""
        self._thread.join(5)
        with self._holder.lock:
            self._hang_up()
            self._socket.close()

    def _keep_serving(self) -> None:
        while not self._holder.closed.wait(POLL_S / 4):
            self._serve()

    def _serve(self) -> None:
        unit = self._unit
        with self._holder.lock:
            self._holder.catch_up()
            try:
                self._listen()
                while unit.outbox and self._holder.now_s >= self._held_until_s:
                    self._send()
            except OSError:
                self._hang_up()

    def _listen(self) -> None:
        unit = self._unit
        with suppress(BlockingIOError):
            client, _ = self._socket.accept()
            self._hang_up()
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client.setblocking(False)
            self._client, self._unread = client, b""
        if unit.faults.standing("offline", unit.role):
            raise ConnectionAbortedError
        with suppress(BlockingIOError):
            if self._client and not (data := self._client.recv(4096)):
                raise ConnectionAbortedError
            if self._client and not unit.faults.standing("stall", unit.role):
                self._unread += data
        for frame in re.findall(rb"\xfa[^\xfa]{8}\xf8", self._unread):
            unit.obey(frame)
            self._holder.catch_up()
        self._unread = self._unread.rpartition(b"\xf8")[2][-9:]

    def _send(self) -> None:
        unit, faults = self._unit, self._unit.faults
        if late := faults.strikes("late_reply", unit.role):
            self._held_until_s = self._holder.now_s + late.size * self._holder.speed
            return
        frame = unit.outbox.popleft()
        if faults.strikes("drop_link", unit.role):
            raise ConnectionAbortedError
        for kind, spoil in SPOILERS.items():
            if faults.strikes(kind, unit.role):
                frame = spoil(frame[:-1], frame[-1:])
        if self._client and not faults.standing("stall", unit.role):
            with suppress(BlockingIOError):
                self._client.send(frame)

    def _hang_up(self) -> None:
        self._unit.outbox.clear()
        if self._client is not None:
            self._client.close()
        self._client = None
