"""Checking a whole script against the bench and the archive, and working out its plan."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from protocols import Protocol, load_protocol, shipped_names
from protocols.userfiles.userfile import Keys
from station.durations import spell_duration
from station.errors import InputError
from station.files import read_serials
from station.jobs.cell_run import CellRun
from station.jobs.request import (
    check_gradable,
    distinct,
    references,
)
from station.model import CellType, load_cell_type
from station.runner import check_protocol, expected_duration_s
from station.scripting.script import Script, Step
from station.scripting.step_log import Slot, StepLog
from station.serials import clean_serial, serial_key
from station.traces.samples import Kind

if TYPE_CHECKING:
    from station.api import Station

MAX_CELL_STEPS = 10_000
MAX_PROBLEMS = 10


@dataclass
class Planned:
    """A step with its files read. A loop over scanned cells has None for `serials`."""

    step: Step
    keys: Keys
    protocol: Protocol | None = None
    serials: list[str] | None = None
    body: list[Planned] = field(default_factory=list)


class Plan:
    """A script that can run. Making one raises an `InputError` that lists what is wrong."""

    def __init__(self, station: Station, script: Script, earlier: Sequence[CellRun]) -> None:
        self._station, self._script = station, script
        self._problems: list[str] = []
        self._log = StepLog(earlier)
        self._references: dict[str, Protocol] = {}  # those that the script itself will take
        self._scanned = False
        self.cell = station.cell
        self.lines: list[str] = []
        self.duration_s = 0.0
        self.open_ended = False
        self.cell_steps: list[tuple[Slot, str]] = []
        self.to_do: list[tuple[str | None, Sequence[str], Keys]] = []  # serial, channels, where
        self.protocols: dict[str, tuple[Protocol, CellType, Keys]] = {}
        self.inputs = [script.path]

        content = script.content
        if content.cell:
            with self.at("cell"):
                self.cell = load_cell_type(self._beside(content.cell))
        self._default = self._protocol(content.protocol or "default", ("protocol",))
        self.steps = [self._read(step, ("steps", n)) for n, step in enumerate(content.steps)]
        self.raise_problems()
        for planned in self.steps:
            self._walk(planned)

    @contextmanager
    def at(self, *keys: str | int) -> Iterator[None]:
        """Note a refusal with its line, and carry on to find the next."""
        try:
            yield
        except InputError as error:
            problem = str(self._script.source.error(keys, str(error)))
            if problem not in self._problems:
                self._problems.append(problem)
        if len(self._problems) >= MAX_PROBLEMS:
            self.raise_problems()

    def raise_problems(self) -> None:
        if self._problems:
            raise InputError("\n".join(self._problems))

    def _beside(self, name: str) -> str:
        path = self._script.path.parent / name
        return str(path) if path.suffix or os.path.isfile(path) else name  # noqa: PTH113

    def _protocol(self, name: str, keys: Keys) -> Protocol | None:
        with self.at(*keys):
            protocol = load_protocol(name if name in shipped_names() else self._beside(name))
            check_protocol(protocol, self.cell)
            return protocol
        return None

    def _read(self, step: Step, keys: Keys, *, in_loop: bool = False) -> Planned:
        """Check what does not depend on the cell."""
        planned, bench = Planned(step, keys), self._station.bench
        with self.at(*keys):
            self._check_place(step, in_loop)
        for key, names in (("channel", [step.channel]), ("channels", step.channels)):
            with self.at(*keys, key):
                for name in filter(None, names):
                    bench.channel_name(name)
        if step.sim_age:
            with self.at(*keys, "sim_age"):
                bench.check_sim_age(step.sim_age)
        if step.action == "reference":
            own = step.protocol
            planned.protocol = self._protocol(own, (*keys, "protocol")) if own else self._default
        if step.action == "test":
            with self.at(*keys, "method"):
                check_gradable(step.limits or self._script.content.limits, step.method)
        if step.action == "for_each":
            with self.at(*keys, "for_each"):
                planned.serials = self._serials(step.for_each)
            for n, inner in enumerate(step.steps):
                planned.body.append(self._read(inner, (*keys, "steps", n), in_loop=True))
        return planned

    def _check_place(self, step: Step, in_loop: bool) -> None:
        if in_loop and step.action in ("for_each", "scan"):
            raise InputError(f"{step.action} cannot be inside a for_each. Move it out.")
        if in_loop and step.serial:
            raise InputError(f"In a for_each the loop gives the serial. Write '- {step.action}'.")
        if in_loop and step.channel:
            raise InputError("A cell stays on one channel. Give the for_each 'channels:' instead.")
        self._scanned |= step.action == "scan"
        if step.serial:
            clean_serial(step.serial)
        elif step.action in ("reference", "test") and not (in_loop or self._scanned):
            raise InputError(
                f"This {step.action} has no serial. Give one, as in '{step.action}: A-001' (in "
                "quotes if it starts with #), or put it after a scan or in a for_each."
            )

    def _serials(self, source: list[str] | str) -> list[str] | None:
        if source == "scan":
            return None
        if isinstance(source, str):
            path = self._script.path.parent / source
            if not path.suffix and not os.path.isfile(path):  # noqa: PTH113
                raise InputError(
                    f"There is no file {source!r}. Write a list in brackets, as in [A-001, A-002], "
                    "or the word scan."
                )
            self.inputs.append(path)
            source = read_serials(path)
        if len(source) > MAX_CELL_STEPS:
            raise InputError(f"A loop is limited to {MAX_CELL_STEPS:,} cells. Split the list.")
        return distinct(source)

    def _walk(self, planned: Planned) -> None:
        """Check a step against what the archive will hold by then, and add it to the plan."""
        step, everywhere = planned.step, self._station.channels
        if step.action != "for_each":
            serial = clean_serial(step.serial) if step.serial else None
            seconds = self._cost(planned, serial, [step.channel] if step.channel else everywhere)
            self.lines.append(_describe(planned, serial, seconds))
            self.duration_s += seconds
            return
        channels = list(dict.fromkeys(step.channels)) or everywhere
        cells: Sequence[str | None] = planned.serials or [None]
        costs = [[self._cost(inner, cell, channels) for inner in planned.body] for cell in cells]
        lanes = [0.0] * len(channels)
        for cost in costs:
            lanes[lanes.index(min(lanes))] += sum(cost)
        self.duration_s += max(lanes)
        self.open_ended |= planned.serials is None
        where = f"on channel{'s' * (len(channels) > 1)} {', '.join(channels)}"
        which = f"of {', '.join(planned.serials)}" if planned.serials else "scanned cell"
        self.lines.append(f"for each {which}, {where}:")
        for inner, each in zip(planned.body, zip(*costs, strict=True), strict=True):
            done = each.count(0.0) if inner.step.action in ("reference", "test") else 0
            note = f", done for {done}" if 0 < done < len(each) else ""
            self.lines.append(f"  {_describe(inner, None, max(each))}{note}")

    def _cost(self, planned: Planned, serial: str | None, channels: Sequence[str]) -> float:
        """How long the step takes for this cell, or for a scanned one; zero if it is done."""
        step = planned.step
        if step.action not in ("reference", "test"):
            return step.wait
        kind: Kind = "reference" if step.action == "reference" else "test"
        if serial is not None:
            if len(self.cell_steps) >= MAX_CELL_STEPS:
                message = f"A script is limited to {MAX_CELL_STEPS:,} references and tests."
                raise self._script.source.error(planned.keys, f"{message} Split it.")
            self.cell_steps.append((slot := self._log.take(serial, kind), serial))
            if self._log.completed(slot):
                return 0.0
        self.to_do.append((serial, channels, planned.keys))
        with self.at(*planned.keys):
            protocol, cell = self._conditions(planned, serial)
            key = f"{protocol.content_hash} {cell.name}"
            self.protocols.setdefault(key, (protocol, cell, planned.keys))
            return expected_duration_s(protocol, cell)
        return 0.0

    def _conditions(self, planned: Planned, serial: str | None) -> tuple[Protocol, CellType]:
        """The protocol and cell type that the step will run with."""
        step, station = planned.step, self._station
        key = serial_key(serial) if serial else ""
        if planned.protocol is not None:
            if serial and not step.supersede:
                if key in self._references:
                    raise InputError(
                        f"An earlier step already takes the reference of {serial}. Make this a "
                        "test, or add 'supersede: true'."
                    )
                self._references[key] = planned.protocol
                self._check_new(serial)
            self._references[key] = planned.protocol
            return planned.protocol, self.cell
        if step.against is None and (serial is None or key in self._references):
            assert self._default is not None
            return self._references.get(key, self._default), self.cell
        first = references(station.bench, station.archive, serial or "", step.against)[0]
        return first.protocol, first.cell

    def _check_new(self, serial: str) -> None:
        station = self._station
        if held := station.archive.reference(serial, simulated=station.simulated):
            raise InputError(
                f"{held.serial} already has a reference, from {held.started_at:%Y-%m-%d}. Use "
                "--resume to carry on an earlier session, or add 'supersede: true' to replace it."
            )


def _describe(planned: Planned, serial: str | None, seconds: float) -> str:
    step = planned.step
    if step.action == "wait":
        return f"wait {spell_duration(step.wait)}"
    if step.action in ("prompt", "scan"):
        return f"{step.action}: {step.prompt or step.scan}".removesuffix(": ")
    details = [
        f"{step.action} {serial or ''}".strip(),
        planned.protocol and f"protocol {planned.protocol.name}",
        step.against and f"against {step.against}",
        step.supersede and "superseding",
        step.channel and f"on channel {step.channel}",
        step.sim_age and f"aged {step.sim_age}",
    ]
    length = f"about {spell_duration(seconds)}" if seconds else "done"
    return f"{', '.join(each for each in details if isinstance(each, str))} ({length})"
