"""Emulated instruments on real links, with a simulated cell behind them."""

from sim_backend.emulators.control import clear_faults, inject, insert_cell, read_state
from sim_backend.emulators.faults import Fault
from sim_backend.emulators.rig import Rig

__all__ = ["Fault", "Rig", "clear_faults", "inject", "insert_cell", "read_state"]
