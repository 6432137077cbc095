"""Reading cyclers' logs and users' lists, and writing traces and results."""

from station.files.exports.write import results_csv, write_bdf
from station.files.logs.options import ReadOptions
from station.files.logs.traces import read_excitation, read_trace
from station.files.tables.lists import read_half_cell, read_serials

__all__ = [
    "ReadOptions",
    "read_excitation",
    "read_half_cell",
    "read_serials",
    "read_trace",
    "results_csv",
    "write_bdf",
]
