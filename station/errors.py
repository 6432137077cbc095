"""The ways in which a request fails."""

from collections.abc import Iterable

from protocols import InputError

__all__ = ["FigureError", "InputError", "Query", "StationFault", "raise_first"]


class StationFault(Exception):
    """An instrument, a limit or the disk ended the work. It says nothing of the cell's health."""


class FigureError(InputError):
    """A typed value that cannot be right. `field` names it, so that a form can mark it."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(field, message)
        self.field = field

    def __str__(self) -> str:
        return str(self.args[1])


class Query(FigureError):
    """A typed value that is probably a slip. The user may confirm that it is right."""


def raise_first(slips: Iterable[FigureError], *, confirmed: bool = False) -> None:
    """Raise the first impossible figure, or else all the queries as one, unless `confirmed`."""
    queries = []
    for slip in slips:
        if not isinstance(slip, Query):
            raise slip
        queries.append(slip)
    if queries and not confirmed:
        raise Query(queries[0].field, " ".join(map(str, queries)))
