"""Switching the output off, whatever else has gone wrong."""

from __future__ import annotations

import re

from drivers import Cycler, OutputNotOffError

STILL_ON = "THE OUTPUT MAY STILL BE ON. SWITCH THE CYCLER OFF OR DISCONNECT THE CELL NOW."
_WARNING = re.compile(r"THE OUTPUT MAY STILL BE ON\.[^.]*\.\s*")


def switch_off(cycler: Cycler) -> Exception | None:
    """Switch off and read back. Returns why that failed, or None. Ctrl-C cannot abandon it."""
    tried = False
    while True:
        try:
            cycler.output_off()
        except (KeyboardInterrupt, SystemExit):
            continue
        except Exception as error:
            # A driver that says so has done all that it can, and the operator must hear soon.
            if tried or isinstance(error, OutputNotOffError):
                return error
            tried = True
        else:
            return None


def warn_still_on(reason: str, failure: Exception) -> str:
    """The warning, first and only once, then why the run ended and why switching off failed."""
    cause = _WARNING.sub("", str(failure)) or type(failure).__name__
    parts = (STILL_ON, _WARNING.sub("", reason), f"Switching off failed: {cause}")
    return " ".join(part for part in parts if part)
