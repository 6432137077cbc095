"""Checking a whole script against the bench and the archive, and working out its plan."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from protocols import load_protocol, shipped_names
from protocols.userfiles.userfile import Keys
from station.durations import spell_duration
from station.errors import InputError
from station.files.tables.lists import read_listed_cells
from station.jobs.baseline import Baseline, NoBaseline, read_learned
from station.jobs.cell_run import CellRun
from station.jobs.options import NO_LEARNED, Options
from station.jobs.preview import Preview, preview
from station.jobs.request import (
    CHECK_PROTOCOL,
    Request,
    baseline_for,
    check_options,
    distinct,
    request_with,
)
from station.jobs.trays import find_cell_type
from station.results.labels import Labels
from station.scripting.script import SHARED, Script, ScriptStep
from station.scripting.step_log import Slot, StepLog
from station.serials import clean_serial, serial_key
from station.traces.kinds import KINDS
from station.traces.samples import Kind

if TYPE_CHECKING:
    from protocols import Protocol
    from station.api import Station
    from station.model import CellType

MAX_CELL_STEPS = 10_000
MAX_PROBLEMS = 10


@dataclass
class Planned:
    """A step with its files read. A loop over scanned cells has None for `serials`.

    `labels` are, by serial, those that the table of the step's loop gives.
    """

    step: ScriptStep
    keys: Keys
    options: Options = field(default_factory=Options)
    protocol_name: str | None = None
    serials: list[str] | None = None
    body: list[Planned] = field(default_factory=list)
    labels: Mapping[str, Labels] = field(default_factory=dict)


class Plan:
    """A script that can run. Making one raises an `InputError` that lists what is wrong.

    `given` holds the command's options: a `lot`, and a `sim_age` for all but the references.
    """

    def __init__(
        self, station: Station, script: Script, earlier: Sequence[CellRun], given: Mapping[str, Any]
    ) -> None:
        self._station, self._script, self._given = station, script, given
        self._problems: list[str] = []
        self._log = StepLog(earlier)
        self._references: dict[str, Baseline] = {}  # those that the script itself will take
        self._scanned = self._has_learned = False
        self._cell: CellType | None = None
        self.lines: list[str] = []
        self.previews: dict[Preview, None] = {}
        self.duration_s = 0.0
        self.open_ended = False
        self.cell_steps: list[tuple[Slot, str]] = []
        self.to_do: list[tuple[str | None, Sequence[str], Keys]] = []  # serial, channels, where
        self.protocols: dict[str, tuple[Protocol, CellType, Keys]] = {}
        self.inputs = [script.path]

        content = script.content
        if content.cell:
            with self.at("cell"):
                self._cell = find_cell_type(self._beside(content.cell), station.archive)
        self.cell = self._cell or station.cell
        self._shared = self._values(content, (), ("protocol", *SHARED))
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

    def _values(self, source: object, keys: Keys, names: Sequence[str]) -> dict[str, Any]:
        """The options that a step or the script gives, with their files read and each checked."""
        values = {}
        for name in names:
            if (value := getattr(source, name)) is None:
                continue
            with self.at(*keys, name):
                if name == "protocol":
                    value = load_protocol(
                        value if value in shipped_names() else self._beside(value)
                    )
                    self._request("reference", Baseline(self.cell, None), Options(protocol=value))
                elif name == "learned" and value != NO_LEARNED:
                    self.inputs.append(path := self._script.path.parent / value)
                    value = read_learned(path, "robust")
                check_options(self._station.bench, Options(**{name: value}))
                values[name] = value
        return values

    def _options(self, step: ScriptStep, kind: Kind, keys: Keys) -> Options:
        """A cell step's own options, over the command's, over the script's."""
        names, takes_force = KINDS[kind].options, KINDS[kind].becomes_reference
        defaults = {**self._shared, **self._given}
        defaults.pop("sim_age" if takes_force else "protocol", None)
        own = self._values(step, keys, names)
        options = Options(self._cell, **{n: v for n, v in defaults.items() if n in names} | own)
        with self.at(*keys, "method"):
            check_options(self._station.bench, options)
        return options

    def _request(self, kind: Kind, baseline: Baseline, options: Options) -> Request:
        return request_with(baseline, self._station.bench, kind, "", options)

    def _read(self, step: ScriptStep, keys: Keys, *, in_loop: bool = False) -> Planned:
        """Check what does not depend on the cell."""
        planned, bench = Planned(step, keys), self._station.bench
        with self.at(*keys):
            self._check_place(step, in_loop)
        for key, names in (("channel", [step.channel]), ("channels", step.channels)):
            with self.at(*keys, key):
                for name in filter(None, names):
                    bench.channel_name(name)
        if step.kind:
            planned.options = self._options(step, step.kind, keys)
        if step.action == "for_each":
            cells: Mapping[str, Labels] = {}
            with self.at(*keys, "for_each"):
                if step.for_each != "scan":
                    planned.serials = list(cells := self._cells(step.for_each))
            for n, inner in enumerate(step.steps):
                read = self._read(inner, (*keys, "steps", n), in_loop=True)
                planned.body.append(replace(read, labels=cells))
        return planned

    def options_for(self, planned: Planned, serial: str) -> Options:
        """A step's options, with the cell's labels where the step and the command give none."""
        listed = vars(planned.labels.get(serial, Labels())).items()
        own = {name for name, _ in listed if getattr(planned.step, name) is not None}
        labels = {n: v for n, v in listed if v is not None and n not in {*own, *self._given}}
        return replace(planned.options, **labels)

    def _check_place(self, step: ScriptStep, in_loop: bool) -> None:
        if in_loop and step.action in ("for_each", "scan", "learn"):
            raise InputError(f"{step.action} cannot be inside a for_each. Move it out.")
        if in_loop and step.serial:
            raise InputError(f"In a for_each the loop gives the serial. Write '- {step.action}'.")
        if in_loop and step.channel:
            raise InputError("A cell stays on one channel. Give the for_each 'channels:' instead.")
        self._scanned |= step.action == "scan"
        if step.serial:
            self._station.bench.check_serial(clean_serial(step.serial))
        elif step.kind and not (in_loop or self._scanned):
            raise InputError(
                f"This {step.action} has no serial. Give one, as in '{step.action}: A-001' (in "
                "quotes if it starts with #), or put it after a scan or in a for_each."
            )

    def _cells(self, source: list[str] | str) -> dict[str, Labels]:
        labels: dict[str, Labels] = {}
        if isinstance(source, str):
            path = self._script.path.parent / source
            if not path.suffix and not os.path.isfile(path):  # noqa: PTH113
                raise InputError(
                    f"There is no file {source!r}. Write a list in brackets, as in [A-001, A-002], "
                    "or the word scan."
                )
            self.inputs.append(path)
            source = list(labels := read_listed_cells(path))
        if len(source) > MAX_CELL_STEPS:
            raise InputError(f"A loop is limited to {MAX_CELL_STEPS:,} cells. Split the list.")
        serials = distinct(source)
        for serial in serials:
            self._station.bench.check_serial(serial)
        return {serial: labels.get(serial, Labels()) for serial in serials}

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
            done = each.count(0.0) if inner.step.kind else 0
            note = f", done for {done}" if 0 < done < len(each) else ""
            self.lines.append(f"  {_describe(inner, None, max(each))}{note}")

    def _cost(self, planned: Planned, serial: str | None, channels: Sequence[str]) -> float:
        """How long the step takes for this cell, or for a scanned one; zero if it is done."""
        step = planned.step
        self._has_learned |= step.action == "learn"
        if (kind := step.kind) is None:
            return step.wait
        if serial is not None:
            if len(self.cell_steps) >= MAX_CELL_STEPS:
                message = f"A script is limited to {MAX_CELL_STEPS:,} runs."
                raise self._script.source.error(planned.keys, f"{message} Split it.")
            self.cell_steps.append((slot := self._log.take(serial, kind), serial))
            if self._log.completed(slot):
                return 0.0
        self.to_do.append((serial, channels, planned.keys))
        with self.at(*planned.keys):
            baseline, options = self._baseline(kind, serial, planned.options)
            request = self._request(kind, baseline, options)
            protocol, cell = request.protocol, request.cell
            if KINDS[kind].becomes_reference:
                planned.protocol_name = protocol.name
                self._references[serial_key(serial) if serial else ""] = Baseline(cell, protocol)
            key = f"{protocol.content_hash} {cell.name}"
            if KINDS[kind].drives:
                self.protocols.setdefault(key, (protocol, cell, planned.keys))
            about = preview(request)
            if serial or baseline.protocol or not KINDS[kind].estimated:  # or it is only a guess
                self.previews[about] = None
            return about.expected_s
        return 0.0

    def _baseline(
        self, kind: Kind, serial: str | None, options: Options
    ) -> tuple[Baseline, Options]:
        """What the archive will hold for a step by then. Where that is unknown, the likeliest."""
        station, key = self._station, serial_key(serial) if serial else ""
        if KINDS[kind].becomes_reference:
            if serial and not options.supersede:
                self._check_new(serial)
            return Baseline(self.cell, None), options
        if options.against is None and key in self._references:
            return self._references[key], options
        try:
            if serial or options.against:
                where = station.archive, station.simulated, self.cell
                return baseline_for(
                    *where, kind, serial or "", options, station.bench.protocol
                ), options
        except NoBaseline as error:
            if options.against or not self._has_learned:
                raise (InputError(error.cause) if self._problems else error) from None
        if KINDS[kind].estimated:
            checked = self._has_learned or options.precision or options.max_time
            likeliest = CHECK_PROTOCOL if checked else self._shared.get("protocol")
            options = replace(options, protocol=options.protocol or likeliest)
        return Baseline(self.cell, None), options

    def _check_new(self, serial: str) -> None:
        station = self._station
        if serial_key(serial) in self._references:
            raise InputError(
                f"An earlier step already takes the reference of {serial}. Make this a test, or "
                "add 'supersede: true'."
            )
        if held := station.archive.reference(serial, simulated=station.simulated):
            raise InputError(
                f"{held.serial} already has a reference, from {held.started_at:%Y-%m-%d}. Use "
                "--resume to carry on an earlier session, or add 'supersede: true' to replace it."
            )


def _describe(planned: Planned, serial: str | None, seconds: float) -> str:
    step = planned.step
    if step.action == "wait":
        return f"wait {spell_duration(step.wait)}"
    if step.action == "learn":
        return "learn from the capacity checks"
    if step.action in ("prompt", "scan"):
        return f"{step.action}: {step.prompt or step.scan}".removesuffix(": ")
    details = [
        f"{step.action} {serial or ''}".strip(),
        planned.protocol_name and f"protocol {planned.protocol_name}",
        step.check and "as a check",
        step.against and f"against {step.against}",
        step.supersede and "superseding",
        step.channel and f"on channel {step.channel}",
        step.sim_age and f"aged {step.sim_age}",
    ]
    length = f"about {spell_duration(seconds)}" if seconds else "done"
    return f"{', '.join(each for each in details if isinstance(each, str))} ({length})"
