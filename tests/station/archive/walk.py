"""A lab's work in random order, done to the station and to `model.Model` alike.

The archive, grading, mending, trays, gathering of checks and reports are the station's own.
The estimator and the regression are stand-ins that read their answers off the traces.
"""

import csv
import functools
import io
import json
import random
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from unittest import mock

import pytest

from station.archive import Archive, rows, upkeep
from station.archive.capacities import record_rejection
from station.archive.selection import Selection
from station.archive.spool import Judgement
from station.errors import InputError
from station.jobs import mending, packs
from station.jobs.cell_run import CellRun
from station.jobs.evaluate import Evaluation, estimate_traces
from station.jobs.learn import learn_from_archive
from station.jobs.lifecycle import conclude
from station.jobs.options import Options
from station.jobs.regrading import regrade
from station.jobs.request import baseline_for
from station.jobs.trays import Trays
from station.reports.data import as_csv, as_json
from station.reports.document import as_fragment
from station.reports.subject import find_subject
from station.results.findings import doubt
from station.results.labels import Labels
from station.results.result import Quantity
from station.traces.samples import Capacity, Outcome, RunEnd
from tests.station.archive import lab, model

SERIALS = [f"C-{number}" for number in range(7)]
LIMITS = [(90, 80), (95, 70), (85, 75)]
WHY = {"reason": "A slip", "operator": "operator"}
STEPS = {
    "reference": 3, "test": 8, "capacity": 3, "record": 3, "check": 3, "withdraw": 3, "move": 4,
    "learn": 2, "tray": 2, "set_lot": 1, "set_clock": 1, "catch_up": 1,
    "reject": 1, "regrade": 1, "pack": 2,
}  # fmt: skip


class Killed(BaseException):
    """The process ends here."""


@dataclass
class Taught:
    learned: object


@functools.cache
def cell_type(nominal_ah):
    named = {"name": f"{nominal_ah} Ah", "nominal_capacity_ah": nominal_ah}
    return lab.setup()["cell"].model_copy(update=named)


def bins(limits):
    named = zip("AB", limits, strict=True) if limits else ()
    return limits and {"bins": {name: {"soh_percent": {"min": least}} for name, least in named}}


def estimator(reference, test, *, learned, **_):
    new = 100 - float(learned.name) if learned else reference.voltage_v[0]
    soh = float(100 * test.voltage_v[0] / new)
    found = Quantity(soh, soh - model.HALF_WIDTH, soh + model.HALF_WIDTH)
    doubts = (doubt("gained", "It gained capacity."),) if len(test) > 10 else ()
    return replace(lab.result(), soh_percent=found, warnings=doubts, curves=None)


def die(*_, **__):
    raise Killed


def walk(location, seed, steps):
    """Take this many steps, and count those of each kind. A disagreement is an AssertionError."""
    walker = Walker(location, random.Random(seed))

    class Clock(datetime):
        @classmethod
        def now(cls, zone=None):
            return datetime.now(zone) + walker.clock_error

    try:
        with mock.patch.object(rows, "datetime", Clock):
            for number in range(steps):
                (name,) = walker.random.choices(list(STEPS), list(STEPS.values()))
                walker.serial = walker.random.choice(SERIALS)
                try:
                    getattr(walker, name)()
                    walker.compare()
                except BaseException as error:
                    error.add_note(f"Seed {seed}, step {number}: {name} of {walker.serial}.")
                    raise
        assert upkeep.verify(walker.archive).problems == ()
    finally:
        walker.archive.close()
    return walker.done


class Walker:
    def __init__(self, location, chance):
        self.location, self.random, self.archive = location, chance, Archive(location)
        self.model, self.done, self.clock_error = model.Model(), Counter(), timedelta()
        self.serial, self.open_tray, self.tray_bins = SERIALS[0], None, {}

    @property
    def trays(self):
        return Trays(self.archive, "one", simulated=False)

    def maybe(self, chance, values=(True,)):
        return self.random.choice(values) if self.random.random() < chance else None

    def restart(self, when):
        self.archive.close()
        self.archive = Archive(self.location)
        self.done[f"kill {when}"] += 1

    def new_run(self, kind, measures):
        """The cell in hand, and a run that is not yet one of its own."""
        cell = self.model.cells.get(self.serial) or model.Cell(self.random.choice([5, 5, 5, 3.4]))
        lot, limits = self.maybe(0.3, ["Box 1", "Box 2"]), self.maybe(0.4, LIMITS)
        if self.open_tray:
            lot, limits = self.open_tray, self.tray_bins[self.open_tray]
        is_new = kind == "reference"
        level = self.random.uniform(97, 103) if is_new else self.random.uniform(65, 100)
        capacity_ah = level * cell.nominal_ah / 100 if measures else None
        reference, limits = (None, None) if is_new else (cell.reference, limits)
        doubted = kind == "test" and bool(self.maybe(0.15))
        figures = cell.nominal_ah, level, capacity_ah
        return cell, model.Run("", kind, *figures, True, doubted, reference, lot, limits)

    def enter(self, cell, run, run_id):
        run.id = run_id
        self.model.cells.setdefault(self.serial, cell).runs.append(run)
        self.model.grade(cell, run)
        self.done[run.kind] += 1

    def run(self, kind, measures):
        cell, run = self.new_run(kind, measures)
        try:
            usual = cell_type(cell.nominal_ah)
            baseline = baseline_for(self.archive, False, usual, kind, self.serial, Options())
        except InputError:
            assert kind == "test" and not (run.reference or self.model.learned_for(run.nominal_ah))
            return
        assert kind != "test" or run.reference or self.model.learned_for(run.nominal_ah)
        writer = lab.start(
            self.archive,
            self.serial,
            kind,
            cell=baseline.cell,
            supersede=True,
            labels=Labels(run.lot),
            limits=bins(run.limits),
            unreferenced=kind == "test" and not baseline.references,
        )
        lab.fill(writer, 10 + run.doubted, run.level)
        fate = self.maybe(0.3, ["stop", "in the run", "before delivery", "before the estimate"])
        if fate in ("stop", "in the run"):
            run.completed, run.capacity_ah = False, None
        self.end(writer, run, fate)
        self.enter(cell, run, writer.id)
        if kind == "test" and not fate:
            evaluation = Evaluation(self.archive, baseline, Options(), estimator)
            stored = CellRun.of(self.archive.run(writer.id))
            assert conclude(stored, self.archive, None, lambda _: evaluation).succeeded
            self.model.estimate(cell, run)

    def end(self, writer, run, fate):
        capacity = run.capacity_ah and Capacity(run.capacity_ah)
        end = (
            RunEnd(Outcome.STOPPED) if fate == "stop" else replace(lab.COMPLETED, capacity=capacity)
        )
        if fate in ("in the run", "before delivery"):
            lab.abandon(writer, *([end, Judgement()] if run.completed else []))
        else:
            writer.finish(end)
        if fate not in (None, "stop"):
            self.restart(fate)

    def reference(self):
        self.run("reference", self.maybe(0.4))

    def test(self):
        self.run("test", False)

    def capacity(self):
        self.run("capacity", True)

    def record(self):
        cell, run = self.new_run("capacity", True)
        stored = self.archive.record_capacity(
            self.serial,
            Capacity(run.capacity_ah),
            operator="operator",
            limits=bins(run.limits),
            cell=None if cell.runs else cell_type(cell.nominal_ah),
            labels=Labels(run.lot),
        )
        self.enter(cell, run, stored.id)

    def check(self):
        if self.serial not in self.model.cells:
            self.reference()
        self.test()
        self.record()

    def mend(self, function, *args, **options):
        """A dry run must change nothing, and foretell what then happens."""
        before = self.archive.cells()
        foretold = function(self.archive, *args, **WHY | options, dry_run=True)
        assert self.archive.cells() == before
        done = function(self.archive, *args, **WHY | options)
        assert done.outdated == foretold.outdated
        after = {cell.serial: cell for cell in self.archive.cells().cells}
        told = {(old or new).serial for old, new in done.cells}
        for old in before.cells:
            new = after.get(old.serial)
            same = new and (new.bin, new.verdict, new.lot) == (old.bin, old.verdict, old.lot)
            assert same or old.serial in told
        return foretold, done

    def withdraw(self):
        if usable := [(serial, run) for serial, run in self.model.runs if not run.withdrawn]:
            taught = [
                each for each in usable if any(each[1] in e.runs for e in self.model.learnings)
            ]
            self.serial, run = self.maybe(0.3, taught or usable) or self.random.choice(usable)
            foretold, done = self.mend(mending.withdraw, run.id)
            assert foretold.lines() == done.lines()
            run.withdrawn = True
            self.done["withdrawal"] += 1
            self.done["outdated learning"] += len(done.outdated)

    def move(self):
        serial, right = self.serial, self.random.choice(SERIALS)
        if serial not in self.model.cells or serial == right:
            return
        runs, target = self.model.cells[serial].runs, self.model.cells.get(right)
        one = self.maybe(0.7, runs)
        moved, killed = [one] if one else list(runs), self.maybe(0.15)
        options = {"run_id": one and one.id, "estimator": die if killed else estimator}
        try:
            self.mend(mending.correct_serial, serial, right, **options)
        except InputError:
            packed = target and target.pack and self.model.cells[serial].pack
            assert packed or not (one and one.kind != "reference" and target and target.reference)
            return
        except Killed:
            self.restart("in a move")
        self.model.move(serial, right, moved)
        for run in () if killed else moved:
            if run.estimate is None:
                self.model.estimate(self.model.cells[right], run)
        self.serial = right
        self.done["move"] += 1

    def learn(self):
        bias, behind = self.random.uniform(-3, 3), []

        def compute(function, *args, **options):
            if function is estimate_traces:
                return estimator(*args, **options)
            for check in args[0]:
                found = check.test.voltage_v[0], check.capacity_ah
                behind.extend(r for _, r in self.model.runs if {r.level, r.capacity_ah} & {*found})
            return Taught(lab.learned(repr(bias)).model_copy(update={"cell_name": args[1].name}))

        with suppress(InputError):  # there is no check yet
            learn_from_archive(self.archive, cell_type(5), False, "operator", False, None, compute)
            assert behind and all(run.in_use for run in behind)
            self.model.learnings.append(model.Learning(5, bias, behind))
            for serial, run in self.model.runs:
                if run.learned:
                    self.model.estimate(self.model.cells[serial], run)
            self.done["learning"] += 1

    def catch_up(self):
        """As `station reestimate --missing` does."""
        with self.archive.reading() as connection:
            due = Selection(missing=True).run_ids_in(connection)
        assert set(due) == {run.id for _, run in self.model.runs if self.model.lacks_result(run)}
        mending.estimate_again(self.archive, [self.archive.run(each) for each in due], estimator)
        for serial, run in self.model.runs:
            self.model.estimate(self.model.cells[serial], run)

    def tray(self):
        trays, limits, who = self.trays, self.random.choice(LIMITS), {"operator": "operator"}
        current = trays.current()
        assert (current and current.name) == self.open_tray
        if current and self.maybe(0.7):
            trays.close(current)
            self.open_tray = None
        elif current:
            trays.correct(current, cell_type(5), bins(limits), **who)
            if limits != self.tray_bins[current.name]:
                self.model.regrade(current.name, limits)
            self.tray_bins[current.name] = limits
        elif self.tray_bins and self.maybe(0.3):
            self.open_tray = trays.reopen(trays.named(self.random.choice([*self.tray_bins]))).name
        else:
            self.open_tray = f"Tray {len(self.tray_bins)}"
            trays.open(self.open_tray, cell_type(5), bins(limits), **who)
            self.tray_bins[self.open_tray] = limits
        self.done["tray"] += 1

    def reject(self):
        cell = self.model.cells.get(self.serial)
        if cell and not cell.rejection:
            with self.archive.changing() as connection:
                run_id = record_rejection(connection, self.serial, "Dented", None, operator="me")
            figures = cell.nominal_ah, 0, None, False, False
            self.enter(cell, model.Run("", "inspection", *figures, None, None, None), run_id)

    def regrade(self):
        cell, limits = self.model.cells.get(self.serial), self.random.choice(LIMITS)
        if lot := cell and cell.stated("lot"):
            regrade(self.archive, lot, bins(limits), operator="operator")
            self.model.regrade(lot, limits)
            if lot in self.tray_bins:
                self.tray_bins[lot] = limits

    def pack(self):
        """Take the cell's pack apart, or put all that may be used of its lot in one."""
        cell = self.model.cells.get(self.serial)
        if cell and (name := cell.pack):
            packs.take_apart(self.archive, name, operator="operator")
            for each in self.model.cells.values():
                each.pack = None if each.pack == name else each.pack
        elif lot := cell and cell.stated("lot"):
            free = [c for c in self.model.cells.values() if c.stated("lot") == lot and not c.pack]
            usable = [each for each in free if each.known_by.grade in ("A", "B")]
            with pytest.raises(InputError, match="Too few"):
                packs.build(self.archive, lot, 1, len(usable) + 1, operator="operator")
            if len({each.nominal_ah for each in usable}) == 1:
                name = f"Pack {self.done['pack']}"
                packs.build(self.archive, lot, 1, len(usable), name=name, operator="operator")
                for each in usable:
                    each.pack = name
                self.done["pack"] += 1

    def set_lot(self):
        if cell := self.model.cells.get(self.serial):
            self.archive.set_lot([self.serial], "Box 3", operator="operator")
            cell.state("lot", "Box 3")

    def set_clock(self):
        self.clock_error += timedelta(hours=self.random.uniform(-48, 24))
        self.done["clock change"] += 1

    def compare(self):
        """The list against every cell, and the other views against the cell in hand."""
        listed = {entry.serial: entry for entry in self.archive.cells().cells}
        assert listed.keys() == self.model.cells.keys()
        for serial, cell in self.model.cells.items():
            entry, run = listed[serial], cell.known_by
            found = entry.run_id, entry.bin or entry.verdict, entry.lot, entry.has_reference
            assert found == (run.id, run.grade, cell.stated("lot"), cell.reference is not None)
            assert entry.pack == cell.pack
            assert entry.soh_percent == pytest.approx(run.soh)
            assert entry.verdict != "pass" or not (run.void or run.doubted)
        if cell := self.model.cells.get(self.serial):
            self.compare_cell(cell)
            if lot := self.maybe(0.3, [*self.tray_bins] or [None]) or cell.stated("lot"):
                self.compare_lot(lot)

    def compare_cell(self, cell):
        subject = find_subject(self.archive, serial=self.serial, details=False)
        standing = subject.cells[self.serial]
        assert standing.cell.nominal_capacity_ah == cell.nominal_ah
        assert standing.limits == bins(cell.stated("limits"))
        assert [run.id for run in standing.history] == [run.id for run in cell.runs]
        headline = re.search(r'class="tally".*?</span> ([\w ]+)', as_fragment(subject), re.S)[1]
        if (grade := cell.known_by.grade) in (None, "ungraded"):
            assert not headline.startswith(("Bin", "Pass", "Marginal", "Fail"))
        else:
            assert headline == (f"Bin {grade}" if grade in "AB" else grade.capitalize())

    def compare_lot(self, lot):
        is_tray = lot in self.tray_bins
        shown = {serial: cell.as_in(lot, is_tray) for serial, cell in self.model.cells.items()}
        wanted = {serial: cell.known_by for serial, cell in shown.items() if cell}
        subject = find_subject(self.archive, lot=lot)
        table = list(csv.DictReader(io.StringIO(as_csv(subject)[1:])))
        for found in (table, json.loads(as_json(subject))["runs"]):
            assert {r["serial"]: r["run_id"] for r in found} == {k: v.id for k, v in wanted.items()}
            assert all(row["lot"] == lot for row in found)
        for row in table:
            if (run := wanted[row["serial"]]).has_figures:
                assert (row["grade"] or None) == run.grade
