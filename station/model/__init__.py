"""Cell types, their electrode balance and their dynamics."""

from station.model.catalogue import load_cell_type
from station.model.cell_type import CellType

__all__ = ["CellType", "load_cell_type"]
