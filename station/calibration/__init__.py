"""A cell type from half-cell curves and measurements of a new cell."""

from station.calibration.fit import Calibration, Datasheet, calibrate
from station.calibration.half_cell import half_cell_table

__all__ = ["Calibration", "Datasheet", "calibrate", "half_cell_table"]
