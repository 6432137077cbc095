"""An instrument's output switch, and insisting that it goes off."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import count

from drivers.interfaces import InstrumentError, OutputNotOffError
from drivers.link import Link
from drivers.scpi import Setting, parse_switch

OFF_ATTEMPTS = 3
# A link that is down is tried for this long: a refused connection fails at once.
OFF_PATIENCE_S = 5.0
OFF_RETRY_S = 0.2


@dataclass
class Output:
    """`bit` is for a query that answers with a status. `before_off` is sent unchecked."""

    link: Link
    on_command: str = "OUTP ON"
    off_command: str = "OUTP OFF"
    query: str = "OUTP?"
    bit: int | None = None
    before_off: Sequence[str] = ()
    _gave_up: bool = field(default=False, init=False)

    @property
    def on(self) -> Setting:
        """The setting that switches it on."""
        return Setting(self.on_command, self.query, True, bit=self.bit)

    def is_on(self, *, after: Sequence[str] = ()) -> bool:
        return self.link.query(self.query, partial(parse_switch, bit=self.bit), after=after)

    def require(self, wanted: bool, is_on: bool | None = None) -> None:
        """Raise unless it is on, or off, as wanted. It is asked unless `is_on` is given."""
        if (self.is_on() if is_on is None else is_on) != wanted:
            raise self.link.error(
                "its output went off by itself: a protection, a timer, an interlock or the panel."
                if wanted
                else "its output came on by itself: the front panel, or another program."
            )

    def switch_off(self) -> None:
        """Reconnects if it must. Ctrl-C takes effect once the output is off."""
        interrupt: BaseException | None = None
        while True:
            try:
                self._insist()
                break
            except (KeyboardInterrupt, SystemExit) as caught:
                interrupt = caught
        if interrupt is not None:
            raise interrupt

    def _insist(self) -> None:
        """Having given up before, it tries only once: the operator is waiting to be told."""
        commands = (*self.before_off, self.off_command)
        deadline_s = time.monotonic() + OFF_PATIENCE_S
        for attempt in count(1):
            try:
                with self.link.hurried() if attempt == 1 else nullcontext():
                    if not self.is_on(after=commands):
                        self._gave_up = False
                        return
                error = self.link.error("it says that its output is still on.")
                is_last = attempt >= OFF_ATTEMPTS
            except InstrumentError as caught:
                error = caught
                self.link.send_blind(*commands)
                is_last = attempt > 1 and time.monotonic() > deadline_s
            if self._gave_up or is_last:
                self._gave_up = True
                raise OutputNotOffError(str(error)) from error
            time.sleep(OFF_RETRY_S)
