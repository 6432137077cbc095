"""From a reference trace and a later one to a result."""

from station.estimation.methods import estimate
from station.estimation.new_cell import reference_doubts
from station.estimation.robust.checks import why_ungradable

__all__ = ["estimate", "reference_doubts", "why_ungradable"]
