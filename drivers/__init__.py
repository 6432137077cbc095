"""Cyclers, meters and clocks. Charge current is positive."""

from drivers.clock import Clock, RealClock, VirtualClock
from drivers.connection import Connection
from drivers.interfaces import (
    Capabilities,
    Cycler,
    Envelope,
    Identity,
    InstrumentError,
    LinkError,
    Measurement,
    Meter,
    OutputNotOffError,
)

__all__ = [
    "Capabilities",
    "Clock",
    "Connection",
    "Cycler",
    "Envelope",
    "Identity",
    "InstrumentError",
    "LinkError",
    "Measurement",
    "Meter",
    "OutputNotOffError",
    "RealClock",
    "VirtualClock",
]
