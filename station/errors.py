"""The two ways a request fails."""

from protocols import InputError

__all__ = ["InputError", "StationFault"]


class StationFault(Exception):
    """An instrument, a limit or the disk ended the work. It says nothing of the cell's health."""
