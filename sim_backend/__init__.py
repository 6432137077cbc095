"""Simulated cells and a cycler for them. PyBaMM is imported when the first DFN cell is made."""

from sim_backend.ageing import Ageing
from sim_backend.cell import SimulatedCell, Truth
from sim_backend.circuit import CircuitCell
from sim_backend.cycler import SimulatedCycler

__all__ = ["Ageing", "CircuitCell", "SimulatedCell", "SimulatedCycler", "Truth"]
