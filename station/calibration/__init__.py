"""A cell type from a data sheet and a charge of a new cell."""

from station.calibration.fit import Calibration, calibrate, calibrate_charge
from station.calibration.half_cell import half_cell_table
from station.model.datasheet import Datasheet

__all__ = ["Calibration", "Datasheet", "calibrate", "calibrate_charge", "half_cell_table"]
