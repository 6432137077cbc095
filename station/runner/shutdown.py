"""Switching the output off, whatever else has gone wrong."""

from __future__ import annotations

from drivers import Cycler

ATTEMPTS = 2
STILL_ON = "THE OUTPUT MAY STILL BE ON. SWITCH THE CYCLER OFF OR DISCONNECT THE CELL NOW."


def switch_off(cycler: Cycler) -> str | None:
    """Switch off and read back. Returns why that failed, or None. Ctrl-C cannot abandon it."""
    failures: list[Exception] = []
    while len(failures) < ATTEMPTS:
        try:
            cycler.output_off()
        except (KeyboardInterrupt, SystemExit):
            continue
        except Exception as error:
            failures.append(error)
        else:
            return None
    return str(failures[-1]) or type(failures[-1]).__name__
