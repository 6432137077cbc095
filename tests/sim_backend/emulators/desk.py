"""A rig on a virtual clock, and a plain socket to it."""

import socket
from contextlib import contextmanager

from drivers import VirtualClock
from sim_backend.emulators import Fault, Rig

KEITHLEY_ON = (
    ":OUTP:SMOD HIMP;:SOUR:FUNC CURR;:SOUR:CURR:RANG 5;:SOUR:CURR:VLIM 4.5;"
    ':SENS:FUNC "VOLT";:SENS:VOLT:RANG 7;:SENS:VOLT:RSEN ON;:OUTP ON'
)


class Desk(Rig):
    """An equivalent-circuit cell, which rests at 3.75 V."""

    def __init__(self, model, **options):
        self.clock = VirtualClock()
        options = {"cell": "circuit", "soc": 0.5, "seed": 1} | options
        super().__init__(model, clock=self.clock, **options)

    def ask(self, message, role="cycler"):
        """Send a message that must raise no error."""
        reply = self.send(role, message)
        assert int(self.send(role, ":SYST:ERR?").split(",")[0]) == 0, message
        return reply

    def numbers(self, message, role="cycler"):
        return [float(field) for field in self.ask(message, role).replace(";", ",").split(",")]

    def error(self, message, role="cycler"):
        self.send(role, message)
        return int(self.send(role, ":SYST:ERR?").split(",")[0])

    def fault(self, kind, **fields):
        self.inject(Fault(kind, **fields))

    def after(self, duration_s):
        self.clock.sleep_until(self.clock.now() + duration_s)
        return self.state()


@contextmanager
def connect(rig, role="cycler"):
    _, host, port, _ = rig.resource(role).split("::")
    with socket.create_connection((host, int(port)), 30) as link, link.makefile("rb") as lines:

        def exchange(data, reply=True):
            link.sendall(data + b"\n")
            return lines.readline() if reply else None

        exchange.link = link
        yield exchange
