"""Reading cyclers' logs and users' lists, and writing traces and results."""

from station.files.lists import read_half_cell, read_serials
from station.files.options import ReadOptions
from station.files.traces import read_excitation, read_trace
from station.files.write import results_csv, write_bdf

__all__ = [
    "ReadOptions",
    "read_excitation",
    "read_half_cell",
    "read_serials",
    "read_trace",
    "results_csv",
    "write_bdf",
]
