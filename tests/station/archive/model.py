"""What the manual says of a cell's record, as a small model that shares no code with the station.

`test_model.py` and `benchmarks/records.py` hold the station to it.
"""

from dataclasses import dataclass, field
from itertools import count

HALF_WIDTH = 2
_turns = count()


@dataclass(eq=False)
class Run:
    """`level` is what the stand-in estimator reads off its trace. `limits` are (A, B) from."""

    id: str
    kind: str
    nominal_ah: float
    level: float
    capacity_ah: float | None
    completed: bool
    doubted: bool
    reference: "Run | None"
    lot: str | None
    limits: tuple | None
    turn: int = field(default_factory=lambda: next(_turns))
    withdrawn: bool = False
    estimate: float | None = None
    learned: "Learning | None" = None

    @property
    def in_use(self):
        return self.completed and not self.withdrawn

    @property
    def has_figures(self):
        return not self.withdrawn and (self.capacity_ah or self.estimate) is not None

    @property
    def baseline(self):
        """The reference that its SOH rests on."""
        counts = self.reference and (self.kind == "test" or self.reference.capacity_ah)
        return self.reference if counts else None

    @property
    def void(self):
        lost = self.baseline is not None and self.baseline.withdrawn
        return self.withdrawn or lost or bool(self.learned and self.learned.outdated)

    @property
    def soh(self):
        if self.void or not self.has_figures or (self.kind == "test" and self.doubted):
            return None
        if self.kind == "test":
            return self.estimate
        new = self if self.kind == "reference" else self.baseline
        return 100 * self.capacity_ah / (new.capacity_ah if new else self.nominal_ah)

    @property
    def grade(self):
        """A bin, or else a verdict."""
        if self.kind == "inspection" and not self.withdrawn:
            return "rejected"
        if not (self.limits and self.has_figures):
            return None
        if self.soh is None:
            return "ungraded"
        reach = HALF_WIDTH if self.kind == "test" else 0
        passed = [
            name for name, least in zip("AB", self.limits, strict=True) if self.soh - reach >= least
        ]
        return passed[0] if passed else "fail" if self.soh + reach < self.limits[1] else "marginal"


@dataclass(eq=False)
class Learning:
    nominal_ah: float
    bias: float
    runs: list
    parted: bool = False

    @property
    def outdated(self):
        return self.parted or any(run.withdrawn for run in self.runs)


@dataclass
class Cell:
    """`said` holds what was stated without a run, as (turn, name, value)."""

    nominal_ah: float
    runs: list = field(default_factory=list)
    said: list = field(default_factory=list)
    pack: str | None = None

    def state(self, name, value):
        self.said.append((next(_turns), name, value))

    def statements(self, name):
        given = [(run.turn, getattr(run, name)) for run in self.runs if run.in_use]
        direct = [(turn, value) for turn, what, value in self.said if what == name]
        return sorted([each for each in given if each[1]] + direct)

    def stated(self, name):
        if said := self.statements(name):
            return said[-1][1]
        others = sorted(self.runs, key=lambda run: not run.completed)
        return next(filter(None, (getattr(run, name) for run in others)), None)

    @property
    def reference(self):
        taken = [run for run in self.runs if run.kind == "reference" and run.in_use]
        return taken[-1] if taken else None

    @property
    def rejection(self):
        return next((run for run in self.runs if run.grade == "rejected"), None)

    @property
    def known_by(self):
        return self.rejection or self.latest

    @property
    def latest(self):
        figures = [run for run in self.runs if run.has_figures]
        return (figures or [run for run in self.runs if not run.withdrawn] or self.runs)[-1]

    def as_in(self, lot, is_tray):
        """The cell as a lot shows it: as it is, as it left a tray, or not at all."""
        if self.stated("lot") == lot:
            return self
        turns = [run.turn for run in self.runs if run.in_use and run.lot == lot]
        if not (is_tray and turns):
            return None
        left = next(t for t, to in self.statements("lot") if t > turns[-1] and to != lot)
        return Cell(self.nominal_ah, [run for run in self.runs if run.turn < left])


class Model:
    def __init__(self):
        self.cells, self.learnings = {}, []

    @property
    def runs(self):
        return [(serial, run) for serial, cell in self.cells.items() for run in cell.runs]

    def learned_for(self, nominal_ah):
        good = [e for e in self.learnings if e.nominal_ah == nominal_ah and not e.outdated]
        return good[-1] if good else None

    def grade(self, cell, run):
        if run.has_figures and run.kind != "reference" and not run.void:
            run.limits = run.limits or cell.stated("limits")

    def regrade(self, lot, limits):
        for cell in self.cells.values():
            if cell.stated("lot") == lot:
                if cell.stated("limits") != limits:
                    cell.state("limits", limits)
                run = cell.latest
                lost = run.baseline and run.baseline.withdrawn
                if run.has_figures and run.kind != "reference" and not lost:
                    run.limits = limits

    def lacks_result(self, run):
        lost = run.reference is not None and run.reference.withdrawn
        return run.kind == "test" and run.in_use and not lost and (run.void or not run.estimate)

    def estimate(self, cell, run):
        learned = None if run.reference else self.learned_for(run.nominal_ah)
        if self.lacks_result(run) and (run.reference or learned):
            new = run.reference.level if run.reference else 100 - learned.bias
            run.estimate, run.learned = 100 * run.level / new, learned
            self.grade(cell, run)

    def move(self, serial, new_serial, moved):
        source, target = self.cells[serial], self.cells.get(new_serial)
        whole = len(moved) == len(source.runs)
        if whole and target is None:
            self.cells[new_serial] = self.cells.pop(serial)
        else:
            kept = {name: source.stated(name) for name in ("lot", "limits")}
            limits = target and target.stated("limits")
            target = target or self.cells.setdefault(new_serial, Cell(source.nominal_ah))
            for run in moved:
                self._refile(run, moved, target, limits, whole)
            source.runs = [run for run in source.runs if run not in moved]
            target.runs = sorted(target.runs + moved, key=lambda run: run.turn)
            if whole:
                target.pack = target.pack or self.cells[serial].pack
                del self.cells[serial]
            keeper = target if whole else source
            for name, value in kept.items():
                if value and keeper.stated(name) is None:
                    keeper.state(name, value)
        for run in moved:
            self.grade(self.cells[new_serial], run)

    def _refile(self, run, moved, target, limits, whole):
        before = run.nominal_ah, run.reference
        run.nominal_ah = target.nominal_ah
        comes_along = run.reference in moved and not run.reference.withdrawn
        if run.kind not in ("reference", "inspection") and not comes_along:
            stays_void = run.kind == "test" and run.reference and run.reference.withdrawn
            run.reference = target.reference or (run.reference if stays_void else None)
        if target.runs:
            run.lot = None
            run.limits = (run.kind in ("test", "capacity") and limits) or run.limits
        if rebased := before != (run.nominal_ah, run.reference):
            run.estimate = run.learned = None
        for learning in self.learnings:
            learning.parted |= run in learning.runs and (rebased or not whole)
