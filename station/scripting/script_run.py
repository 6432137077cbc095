"""Running a script as a session."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from drivers import InstrumentError
from station.durations import spell_duration
from station.errors import InputError, StationFault
from station.jobs.cell_run import CellRun
from station.jobs.lifecycle import explain
from station.jobs.options import Options
from station.jobs.request import check_options
from station.runner import check_protocol
from station.scripting.ledger import Ledger
from station.scripting.prompts import AboutStep, Prompter, SessionEnded
from station.scripting.script import Script
from station.scripting.script_plan import Plan, Planned
from station.scripting.session import Session
from station.scripting.step_runner import Order, StepRunner
from station.serials import serial_key

if TYPE_CHECKING:
    from station.api import Station

REPORT_FORMATS = (".html", ".csv", ".json")


class ScriptSession(Session):
    """A session that also takes a script's steps, whose options are already read."""

    step, loop = Session._step, Session._for_each  # noqa: SLF001

    @property
    def runner(self) -> StepRunner:
        return self._runner


class ScriptRun:
    """A script that has been checked whole. Making one changes nothing and connects to nothing.

    `attended` is whether anyone is there to change cells. `sim_age` ages the simulated cell of
    every test or capacity step that gives no age itself, and `lot` replaces the script's. A resumed
    session remembers both. `step_count` is None where the cells are scanned.
    """

    def __init__(
        self,
        station: Station,
        script: Script,
        *,
        prompter: Prompter | None = None,
        assume_yes: bool = False,
        resume: bool = False,
        attended: bool = True,
        sim_age: str | None = None,
        lot: str | None = None,
        on_run: Callable[[CellRun], None] | None = None,
    ) -> None:
        self._station, self._script = station, script
        given = {"script": str(script.path), "sim_age": sim_age, "lot": lot}
        check_options(station.bench, Options(sim_age=sim_age, lot=lot))
        details = {name: value for name, value in given.items() if value is not None}
        ledger = Ledger(station, script.name, os.path.normcase(script.path), details, resume)
        self.session = ScriptSession(
            station,
            script.name,
            limits=script.content.limits,
            on_fault=script.content.on_fault,
            assume_yes=assume_yes,
            resume=resume,
            prompter=prompter,
            on_run=on_run,
            _ledger=ledger,
        )
        self.runner = self.session.runner
        self._plan = plan = Plan(station, script, ledger.earlier, ledger.details)
        for number, name in enumerate(script.content.reports):
            with plan.at("reports", number):
                self._check_report(self._report_path(name))
        if not (attended or station.simulated):
            self._check_no_swap(resume)
        plan.raise_problems()
        self.duration_s = plan.duration_s
        scans = any(serial is None for serial, _, _ in plan.to_do)
        self.step_count = None if scans else len(plan.cell_steps)
        self.reports: list[Path] = []
        self.report_errors: list[str] = []
        self.learning_failed = False

    def plan(self) -> list[str]:
        """What will be done, a line a step, and how long it will take."""
        each = " with one cell in each scanning loop" if self._plan.open_ended else ""
        previews = self._plan.previews
        warnings = (line for about in previews for line in about.remarks)
        more = any(about.longest_s > about.expected_s for about in previews)
        return [
            *self._plan.lines,
            *(f"report {name}" for name in self._script.content.reports),
            *dict.fromkeys((*(about.text for about in previews), *warnings)),
            f"About {spell_duration(self.duration_s)} on a real bench{each}, for cells that arrive "
            "30 % charged, plus the operator's time." + " Cells near a limit take longer." * more,
        ]

    def execute(self) -> list[CellRun]:
        """Run to the end and write the reports. Faults and stops are outcomes, not exceptions."""
        self._check_instruments()
        with suppress(SessionEnded), self.session:
            self._run_steps(self._plan.steps, None)
        runner, session_id = self.runner, self.session.id
        for slot, serial in self._plan.cell_steps:
            if not runner.log.has(slot):
                runner.log.enlist([serial])
                unreached = runner.not_run(serial, slot[1], session_id, "Not reached.")
                runner.enter(slot, runner.log.completed(slot) or unreached)
        if any(run.run_id for run in self.session.runs):
            self._write_reports()
        return self.session.runs

    def _run_steps(self, steps: Sequence[Planned], serial: str | None) -> None:
        session = self.session
        for number, planned in enumerate(steps):
            step = planned.step
            if step.action == "for_each":
                self._loop(planned)
            elif step.action == "scan":
                serial = self._scan(step.scan, steps[number + 1 :])
            elif step.action == "learn":
                self._learn()
            elif step.kind:
                options = self._plan.options_for(planned, serial or "")
                session.step(step.kind, step.serial or serial or "", options, step.channel)
            elif self._pointless(steps[number + 1 :], serial):
                continue
            elif step.action == "wait":
                runner = self.runner
                if not (serial and runner.log.is_set_aside(serial)):
                    text = f"waiting {spell_duration(step.wait)}."
                    runner.dialogue.tell(
                        AboutStep.of(serial, text) if serial else text.capitalize()
                    )
                session.wait(step.wait)
            else:
                text = step.prompt.replace("{channel}", self.runner.lane.channel or "{channel}")
                session.prompt(text.replace("{serial}", serial or "{serial}"))

    def _loop(self, loop: Planned) -> None:
        body = partial(self._run_steps, loop.body)

        def sift(serials: list[str]) -> list[str]:
            """Cells that were finished before a resume come first, as they need no channel."""
            kinds, log = [each.step.action for each in loop.body], self.runner.log
            finished = dict.fromkeys(cell for cell in serials if log.are_completed(cell, kinds))
            for serial in finished:
                body(serial)
            return [cell for cell in serials if cell not in finished]

        self.session.loop(loop.serials, body, loop.step.channels, sift)

    def _scan(self, text: str, following: Sequence[Planned]) -> str:
        """The serial from before a resume, or a new one. One that cannot run is asked for again."""
        ledger, refused = self.runner.ledger, ""
        place = next(ledger.scans)
        for serial in ledger.scanned(place)[-1:]:
            if not self._refusal(following, serial):
                return serial
        while True:
            serial = self.session.scan(text) if text else self.session.scan()
            if serial_key(serial) == refused or not (why := self._refusal(following, serial)):
                ledger.note_scan(place, serial)
                return serial
            refused = serial_key(serial)
            self.runner.dialogue.tell(f"{why} Scan the right serial, or this one again to go on.")

    def _refusal(self, following: Sequence[Planned], serial: str) -> str:
        """Why the next cell step would refuse this scanned cell, if it would."""
        for planned in following:
            step = planned.step
            if step.serial or step.action in ("for_each", "scan", "learn"):
                break
            if step.kind:
                order = Order(serial, step.kind, planned.options)
                return "" if self._is_done([planned], serial) else self.runner.refusal(order)
        return ""

    def _learn(self) -> None:
        runner = self.runner
        runner.check()
        try:
            runner.dialogue.tell("\n".join(self._station.learn(self._plan.cell).summary))
        except (InputError, StationFault) as error:
            self.learning_failed = True
            runner.end(f"Nothing was learned. {error}")
            runner.check()

    def _pointless(self, following: Sequence[Planned], serial: str | None) -> bool:
        """Whether a prompt or wait leads to a cell step that is done, or that will be refused."""
        for planned in following:
            step = planned.step
            if step.action == "for_each":
                return any(self._is_done(planned.body, each) for each in planned.serials or ())
            if step.action in ("scan", "learn"):
                return False
            if step.kind:
                cell = step.serial or serial or ""
                return self._is_done([planned], cell) or bool(self._refusal([planned], cell))
        return serial is not None and self._only_replayed(serial)

    def _is_done(self, steps: Sequence[Planned], serial: str) -> bool:
        """Whether the cell completed the first cell step of these before a resume."""
        for planned in steps:
            if kind := planned.step.kind:
                return self.runner.log.next_is_completed(serial, kind)
        return False

    def _only_replayed(self, serial: str) -> bool:
        """Whether all that this cell has done, it did before the session was resumed."""
        earlier = {run.run_id for run in self.runner.ledger.earlier}
        key = serial_key(serial)
        runs = [run for run in self.session.runs if serial_key(run.serial) == key]
        return bool(runs) and all(run.run_id in earlier for run in runs)

    def _check_no_swap(self, resume: bool) -> None:
        """Refuse now what would otherwise wait, hours from now, for someone who is not there."""
        held: dict[str, str] = {}
        for serial, channels, keys in self._plan.to_do:
            key = serial_key(serial) if serial else ""
            if key and key in held.values() and any(held.get(name) == key for name in channels):
                continue
            if (
                resume
                or not key
                or len(channels) > 1
                or channels[0] in held
                or key in held.values()
            ):
                raise self._script.source.error(
                    keys,
                    f"Someone has to put {serial or 'a cell'} in place, and --yes never assumes "
                    "that on real instruments. Run the script in a terminal, or give each cell a "
                    "'channel:' of its own.",
                )
            held[channels[0]] = key

    def _check_instruments(self) -> None:
        """A step checks its protocol against its cycler, but a later protocol must not wait."""
        plan, bench = self._plan, self._station.bench
        if len(plan.protocols) < 2:
            return
        for name in bench.channel_names:
            steps = {keys for _, channels, keys in plan.to_do if name in channels}
            used = [each for each in plan.protocols.values() if each[2] in steps]
            if not used:
                continue
            try:
                with bench.open_channel(name, serial="check", cell=used[0][1]) as channel:
                    capabilities = channel.cycler.capabilities
                    was_on = channel.cycler.output_is_on()
            except (InputError, InstrumentError, StationFault) as error:
                self.runner.dialogue.tell(f"Channel {name} could not be checked: {error}")
                continue
            if was_on:
                raise StationFault(
                    f"The output of channel {name} was already on, and is now off. Check that its "
                    "cell is unharmed and that nothing else uses the cycler, then start again."
                )
            for protocol, cell, keys in used:
                with plan.at(*keys):
                    check_protocol(protocol, cell, capabilities)
        plan.raise_problems()

    def _report_path(self, name: str) -> Path:
        name = name.replace("{date}", date.today().isoformat())
        return self._script.path.parent / name.replace("{session}", self.session.id or "session")

    def _check_report(self, path: Path) -> None:
        if path.suffix.lower() not in REPORT_FORMATS:
            raise InputError(f"A report's name must end in one of: {', '.join(REPORT_FORMATS)}.")
        try:
            if path.exists() and any(path.samefile(each) for each in self._plan.inputs):
                raise InputError(f"The report would overwrite {path.name}. Give it another name.")
            folder = next(parent for parent in path.parents if parent.exists())
            writable = folder.is_dir() and os.access(folder, os.W_OK) and not path.is_dir()
        except (OSError, StopIteration):
            writable = False
        if not writable:
            raise InputError(f"Cannot write the report {path}. Choose another place.")

    def _write_reports(self) -> None:
        for name in self._script.content.reports:
            path = self._report_path(name)
            try:
                with suppress(OSError):  # writing will say what is wrong
                    path.parent.mkdir(parents=True, exist_ok=True)
                self.reports.append(self.session.report(path))
            except Exception as error:
                self.report_errors.append(f"{explain(error)} `station report` can write it later.")
