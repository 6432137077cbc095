"""A SourceMeter's source lists and trigger model, which run a profile without the host."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from sim_backend.emulators.keithley import DEFAULT_BUFFER, Buffer
from sim_backend.emulators.parameters import ANY_NUMBER, BOOLEAN, TEXT, Choice, Number, Whole
from sim_backend.emulators.scpi import ScpiError
from sim_backend.emulators.source import Program

if TYPE_CHECKING:
    from sim_backend.emulators.keithley_smu import Keithley2460

# A block acts, and returns how long it takes and the block to branch to, if any.
Block = Callable[[], tuple[float, int | None]]

BLOCK_NUMBER, DELAY = Whole(1, 63), Number(0, 10_000)
BLOCK_S = 1e-3
VALUES_A_COMMAND, VALUES_A_LIST = 100, 2500


class TriggerModel:
    def __init__(self, smu: Keithley2460) -> None:
        self._smu = smu
        for word in ("CURRent", "VOLTage"):
            name, header = word[:4], f":SOURce[1]:LIST:{word}"
            smu.command(header, partial(self._list, name, False))
            smu.command(f"{header}:APPend", partial(self._list, name, True))
            smu.command(f"{header}?", partial(self._show_list, name))
            smu.command(f":SOURce[1]:SWEep:{word}:LIST", partial(self._load_sweep, name))
        smu.command(":SOURce[1]:CONFiguration:LIST:CREate", self._create)
        smu.command(":SOURce[1]:CONFiguration:LIST:STORe", self._store)
        smu.command(":TRIGger:LOAD", self._load)
        smu.command(":TRIGger:BLOCk:CONFig:RECall", self._add_recall)
        smu.command(":TRIGger:BLOCk:CONFig:RECALL", self._add_recall)
        smu.command(":TRIGger:BLOCk:CONFig:NEXT", self._add_next)
        smu.command(":TRIGger:BLOCk:SOURce:STATe", self._add_output)
        smu.command(":TRIGger:BLOCk:DELay:CONStant", self._add_delay)
        smu.command(":TRIGger:BLOCk:MEASure", self._add_measure)
        smu.command(":TRIGger:BLOCk:BRANch:ALWays", self._add_jump)
        smu.command(":TRIGger:BLOCk:BRANch:COUNter", self._add_counter)
        smu.command(":TRIGger:BLOCk:BRANch:LIMit:CONStant", self._add_limit)
        smu.command(":TRIGger:STATe?", lambda: f"{self._state};{self._state};{self._at}")
        smu.command(":INITiate[:IMMediate]", self._initiate)
        smu.command(":ABORt", self._abort)
        smu.command("*TRG", lambda: None)
        smu.command("*WAI", self._finish)
        smu.command("*OPC?", lambda: self._finish() or "1")

    def reset(self) -> None:
        self._lists: dict[str, list[float]] = {"CURR": [], "VOLT": []}
        self._configurations: dict[str, list[tuple[str, float, float]]] = {}
        self._recalled: dict[str, int] = {}
        self._blocks: dict[int, Block] = {}
        self._passes: Counter[int] = Counter()
        self._sweep: Callable[[], Program] | None = None
        self._state, self._at, self._reading = "EMPTY", 0, 0.0

    def _list(self, name: str, append: bool, first: str, *more: str) -> None:
        kept = self._lists[name] if append else []
        values = [self._smu.functions[name].level.parse(text) for text in (first, *more)]
        if len(values) > VALUES_A_COMMAND or len(kept) + len(values) > VALUES_A_LIST:
            raise ScpiError(-223)
        self._lists[name] = kept + values

    def _show_list(self, name: str) -> str:
        return ",".join(map(self._smu.show, self._lists[name]))

    def _load_sweep(self, name: str, start: str, delay: str = "0", count: str = "1") -> None:
        levels = self._lists[name][Whole(1, len(self._lists[name])).parse(start) - 1 :]
        delay_s, repeats, smu = DELAY.parse(delay), Whole(1, 10**6).parse(count), self._smu

        def sweep() -> Program:
            smu.sourced.value, smu.source.source_auto.value = name, True
            for _ in range(repeats):
                for level in levels:
                    smu.set_level(name, level)
                    smu.switch(True)
                    yield delay_s + smu.reading_time_s()
                    self._measure(smu.buffer(DEFAULT_BUFFER))
            smu.switch(False)

        self._blocks, self._sweep, self._state = {}, sweep, "IDLE"

    def _create(self, name: str) -> None:
        if TEXT.parse(name) in self._configurations:
            raise ScpiError(-224)
        self._configurations[TEXT.parse(name)] = []

    def _configuration(self, name: str) -> list[tuple[str, float, float]]:
        if TEXT.parse(name) not in self._configurations:
            raise ScpiError(-224)
        return self._configurations[TEXT.parse(name)]

    def _store(self, name: str) -> None:
        source = self._smu.source
        stored = (self._smu.sourced.value, source.level.value, source.limit.value)
        self._configuration(name).append(stored)

    def _load(self, template: str) -> None:
        Choice("EMPTY", quoted=True).parse(template)
        self._blocks, self._sweep, self._state = {}, None, "EMPTY"

    def _add(self, number: str, block: Block) -> None:
        self._blocks[BLOCK_NUMBER.parse(number)] = block
        self._sweep, self._state = None, "IDLE"

    def _add_action(self, number: str, action: Callable[[], None], takes_s: float = 0.0) -> None:
        def block() -> tuple[float, None]:
            action()
            return takes_s, None

        self._add(number, block)

    def _add_branch(self, number: str, target: str, taken: Callable[[], bool]) -> None:
        to = BLOCK_NUMBER.parse(target)
        self._add(number, lambda: (0.0, to if taken() else None))

    def _recall(self, name: str, index: int | None) -> None:
        stored, key, smu = self._configuration(name), TEXT.parse(name), self._smu
        index = self._recalled.get(key, -1) + 1 if index is None else index
        self._recalled[key] = index
        smu.sourced.value, level, limit = stored[index % len(stored)]
        smu.source.source_range.value = max(
            smu.source.source_range.value, smu.source.ranges.holding(level)
        )
        smu.source.level.value, smu.source.limit.value = level, limit

    def _add_recall(self, number: str, name: str, index: str = "1") -> None:
        at = Whole(1, len(self._configuration(name))).parse(index) - 1
        self._add_action(number, partial(self._recall, name, at))

    def _add_next(self, number: str, name: str) -> None:
        if not self._configuration(name):
            raise ScpiError(-221)
        self._add_action(number, partial(self._recall, name, None))

    def _add_output(self, number: str, state: str) -> None:
        self._add_action(number, partial(self._smu.switch, BOOLEAN.parse(state)))

    def _add_delay(self, number: str, delay: str) -> None:
        self._add_action(number, lambda: None, DELAY.parse(delay))

    def _add_measure(self, number: str, name: str = DEFAULT_BUFFER) -> None:
        action = partial(self._measure, self._smu.buffer(name))
        self._add_action(number, action, self._smu.reading_time_s())

    def _measure(self, buffer: Buffer) -> None:
        entry = self._smu.entry_for(self._smu.holder.terminals())
        buffer.add(entry)
        self._reading = entry.reading

    def _add_jump(self, number: str, target: str) -> None:
        self._add_branch(number, target, lambda: True)

    def _add_counter(self, number: str, count: str, target: str) -> None:
        at, passes = BLOCK_NUMBER.parse(number), Whole(1, 10**9).parse(count)

        def again() -> bool:
            self._passes[at] += 1
            return self._passes[at] % passes != 0

        self._add_branch(number, target, again)

    def _add_limit(self, number: str, kind: str, low: str, high: str, target: str) -> None:
        side = Choice("ABOVe", "BELow", "INside", "OUTside").parse(kind)
        least, most = ANY_NUMBER.parse(low), ANY_NUMBER.parse(high)

        def taken() -> bool:
            below, above = self._reading < least, self._reading > most
            sides = {"ABOV": above, "BEL": below, "OUT": below or above}
            return sides.get(side, not (below or above))

        self._add_branch(number, target, taken)

    def _initiate(self) -> None:
        if self._smu.is_running:
            raise ScpiError(-213)
        self._passes.clear()
        self._recalled.clear()
        self._smu.start(self._run())

    def _run(self) -> Program:
        self._state, upcoming = "RUNNING", 1
        if self._sweep is not None:
            yield from self._sweep()
        while upcoming in self._blocks:
            self._at = upcoming
            takes_s, branch = self._blocks[upcoming]()
            yield max(takes_s, BLOCK_S)
            upcoming = branch or upcoming + 1
        self._state = "IDLE"

    def _abort(self) -> None:
        """The output stays as it is."""
        if self._smu.is_running:
            self._smu.abort()
            self._state = "ABORTED"

    def _finish(self) -> str | None:
        holder = self._smu.holder
        while self._smu.is_running and not holder.closed.is_set():
            holder.wait(self._smu.next_event_s() - holder.now_s)
        return None
