"""What learning found, in words and as a plot."""

from __future__ import annotations

from dataclasses import dataclass
from io import BytesIO

import numpy as np

from station.learning.checks import mixed_rates
from station.learning.learned import Learned
from station.results.result import Quantity

GAP = 6.0  # points of SOH without a check that are worth filling
WORN = 78.0  # checks should reach below this SOH, as grades are decided near 80 %
ENOUGH_CELLS, ENOUGH_POINTS = 8, 3.0  # so many cells, and no greater an error, are enough
ODD_POINTS, ODD_RATIO = 6.0, 5.0  # a check that is off by this much, and this many times the rest


@dataclass(frozen=True)
class LeftOut:
    """A check's measured SOH, its estimate from the other checks, and that with no checks."""

    serial: str
    label: str
    measured_percent: float
    estimate: Quantity
    unlearned_percent: float | None

    @property
    def error(self) -> float:
        return self.estimate.value - self.measured_percent


@dataclass(frozen=True)
class Learning:
    """A learned file and how well it did on short tests of the cells that were left out.

    `by_cell` is false where single checks were left out. `unlike` has a sentence for each check
    that was not run as the others were.
    """

    learned: Learned
    left_out: tuple[LeftOut, ...]
    by_cell: bool
    unlike: tuple[str, ...] = ()

    @property
    def error(self) -> float:
        """The RMS error of SOH, in points, on the checks that were left out."""
        return float(np.sqrt(np.mean([each.error**2 for each in self.left_out])))

    @property
    def enough(self) -> bool:
        """Whether short tests of such cells can now be graded by the checks alone."""
        return not self._lacks()

    @property
    def verdict(self) -> str:
        """A sentence that says whether it has learned `enough`, and if not, why."""
        if lacks := self._lacks():
            return f"The station has not learned enough yet: {'; '.join(lacks)}."
        return f"The station has learned enough: a short test errs by {self.error:.1f} points."

    def _lacks(self) -> list[str]:
        cells, soh = len({r.serial for r in self.left_out}), self._measured()
        lacks = {
            f"it has checks of {cells} of the {ENOUGH_CELLS} cells it needs": cells < ENOUGH_CELLS,
            f"a short test still errs by {self.error:.1f} points": self.error > ENOUGH_POINTS,
            f"the checks span only {soh[0]:.0f} to {soh[-1]:.0f} %": soh[-1] - soh[0] < GAP,
        }
        return [text for text, holds in lacks.items() if holds]

    def _measured(self) -> list[float]:
        return sorted(each.measured_percent for each in self.left_out)

    @property
    def warnings(self) -> list[str]:
        """A sentence for mixed rates, and for each check that does not fit the rest."""
        typical = np.median([abs(each.error) for each in self.left_out])
        rates = mixed_rates(check.c_rate for check in self.learned.checks)
        return [*rates, *self.unlike] + [
            f"{each.label}: measured at {each.measured_percent:.1f} %, but the other checks put it "
            f"at {each.estimate.value:.1f} %. Check its capacity and its log."
            for each in self.left_out
            if abs(each.error) > max(ODD_POINTS, ODD_RATIO * typical)
            and not each.estimate.low <= each.measured_percent <= each.estimate.high
        ]

    @property
    def summary(self) -> list[str]:
        """The error, what to check next and any warnings, a sentence to a line."""
        rows, cells = self.left_out, len({each.serial for each in self.left_out})
        soh = self._measured()
        held = sum(r.estimate.low <= r.measured_percent <= r.estimate.high for r in rows)
        whole = "each reference's" if self.learned.has_references else "the nominal capacity"
        lines = [
            f"Learned from {len(rows)} checks of {cells} cell{'s' * (cells != 1)}, from "
            f"{soh[0]:.0f} to {soh[-1]:.0f} % of {whole}.",
            f"With each {'cell' if self.by_cell else 'check'} left out in turn, the error is "
            f"{self.error:.1f} points RMS, and {held} of {len(rows)} intervals hold the truth.",
        ]
        if before := [
            r.unlearned_percent - r.measured_percent for r in rows if r.unlearned_percent
        ]:
            lines.append(f"Without the checks it was {np.sqrt(np.mean(np.square(before))):.1f}.")
        if not self.by_cell:
            lines.append("With fewer than three cells, that says little about other cells.")
        return [*lines, self.verdict, f"Check next: {self._advice(soh, cells)}.", *self.warnings]

    def _advice(self, soh: list[float], cells: int) -> str:
        wanted = [f"a cell below {min(soh[0] - 2, WORN):.0f} %"] * (soh[0] > WORN)
        if np.diff(soh).max() > GAP:
            widest = int(np.argmax(np.diff(soh)))
            wanted.append(f"a cell near {np.mean(soh[widest : widest + 2]):.0f} %")
        if cells < ENOUGH_CELLS:
            wanted.append("cells that have had no check yet")
        return "; ".join([*wanted, "any cell whose test is called unlike the checks"])

    def png(self) -> bytes:
        """Each left-out estimate against its measurement."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6, 6), layout="constrained")
        axes, rows = figure.subplots(), self.left_out
        measured = [each.measured_percent for each in rows]
        value, low, high = np.array([list(vars(each.estimate).values()) for each in rows]).T
        axes.axline((measured[0], measured[0]), slope=1, color="0.6", linewidth=1)
        if self.learned.has_references:
            before = np.array([each.unlearned_percent for each in rows], dtype=float)
            axes.plot(measured, before, "x", color="0.5", label="Without the checks")
        label = f"With its {'cell' if self.by_cell else 'check'} left out, and the 95 % interval"
        axes.errorbar(measured, value, [value - low, high - value], fmt="o", label=label)
        axes.set(xlabel="Measured SOH / %", ylabel="Estimated SOH / %")
        title = f"{self.learned.cell_name}: error {self.error:.1f} points RMS"
        axes.set_title(title, parse_math=False)
        axes.legend()
        axes.grid(alpha=0.3)
        picture = BytesIO()
        figure.savefig(picture, format="png", dpi=100)
        return picture.getvalue()
