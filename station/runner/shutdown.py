"""Switching the output off, whatever else has gone wrong."""

from __future__ import annotations

from drivers import Cycler, OutputNotOffError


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


def not_off_error(earlier: str, failure: Exception) -> OutputNotOffError:
    """One error for why the run ended and why switching off then failed."""
    cause = detail(failure) or type(failure).__name__
    return OutputNotOffError(f"{earlier} Switching off failed: {cause}".strip())


def detail(error: BaseException) -> str:
    """An error's message, without the warning that `OutputNotOffError` puts first."""
    return error.detail if isinstance(error, OutputNotOffError) else str(error)
