"""A connection to PostgreSQL that gives up on a server that has stopped answering.

TCP's own timeouts notice only a dead network. The kernel of a frozen server still acknowledges.
"""

from __future__ import annotations

import time
from collections.abc import Generator
from typing import Any

import psycopg

DEADLINE_S = 20.0


class Impatient(psycopg.Connection[Any]):
    """Each exchange with the server has a deadline. `patience_s` lengthens it."""

    patience_s = 0.0

    def wait(self, gen: Any, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().wait(_within(gen, DEADLINE_S + self.patience_s), *args, **kwargs)
        except TimeoutError as error:
            self.close()
            raise psycopg.OperationalError(str(error)) from None


def _within(exchange: Generator[Any, Any, Any], seconds: float) -> Generator[Any, Any, Any]:
    """psycopg wakes an exchange ten times a second, whether or not the server has answered."""
    deadline, ready = time.monotonic() + seconds, None
    try:
        while True:
            ready = yield exchange.send(ready)
            if not ready and time.monotonic() > deadline:
                raise TimeoutError(f"the server did not answer within {seconds:g} s")
    except StopIteration as end:
        return end.value
