"""From a reference trace and a later one to a result."""

from station.estimation.methods import estimate

__all__ = ["estimate"]
