"""Results and runs as the terminal shows them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING

from rich import box
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from station.cli.common import Status, console, printable
from station.durations import spell_duration
from station.jobs.cell_run import CellRun
from station.results.capacity import still_standing
from station.results.grading import Grade
from station.results.shown import MILLIOHM, PARAMETERS, figure, shown
from station.traces.kinds import KINDS

if TYPE_CHECKING:
    from station.results.result import Result
    from station.traces.samples import Capacity

_STYLES = {"pass": "bold green", "marginal": "bold yellow", "fail": "bold red"}


def status_of(run: CellRun) -> Status:
    """The exit status that a run calls for. A cell that fails its limits was tested well."""
    if run.outcome in ("fault", "rejected") or not run.output_confirmed_off:
        return Status.FAULT
    if run.outcome != "completed":
        return {"stopped": Status.STOPPED, "refused": Status.REFUSED}.get(run.outcome, Status.DONE)
    if not run.succeeded:
        return Status.FAULT
    doubted = run.held_back or (run.result is not None and not run.result.reliable)
    return Status.UNRELIABLE if doubted else Status.DONE


def show_run(run: CellRun) -> None:
    """All that a run found: its estimate, its measured capacity and its grade."""
    title, out = f"{run.serial}, {origin(run.simulated)}", console()
    if run.result is not None:
        show_result(f"{title}. Run {run.run_id}", run.result, None)
    else:
        out.print(
            printable(f"{title}: {KINDS[run.kind].noun} kept as {run.run_id}."), soft_wrap=True
        )
    if measured := _measured(run):
        out.print(measured, style="bold")
    if run.grade is not None:
        out.print(_graded(run.grade))


def show_result(
    title: str, result: Result, grade: Grade | None, truth: Mapping[str, float] | None = None
) -> None:
    """Every quantity with its interval, then the warnings and the grade."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column("Quantity")
    for heading in ("Estimate", "95 % interval", *(["Truth"] if truth else [])):
        table.add_column(heading, justify="right", no_wrap=True)
    for name, row in shown(result).items():
        # The paper's parameters mean nothing to an operator.
        if name in PARAMETERS and not truth and result.method == "robust":
            continue
        unit = "milliohm" if row.unit == MILLIOHM else row.unit  # for consoles without Greek
        table.add_row(
            f"{row.label} / {unit}" if unit else row.label,
            row.value if row.determined else "not determined",
            row.interval,
            *([figure(name, truth.get(name))] if truth else []),
            style="bold" if name == "soh_percent" else None,
        )
    out = console()
    out.print(printable(title), style="bold", soft_wrap=True)
    out.print(table)
    if result.undetermined:
        out.print("Where a quantity is not determined, its interval is mostly what was assumed.")
    if result.learned:
        out.print(printable(f"Learned file: {result.learned}"))
    if not result.reliable:
        out.print("NOT RELIABLE. Do not act on these numbers.", style="bold red")
    for finding in sorted(result.findings, key=lambda each: each.routine):
        out.print(printable(f"{'Note' if finding.routine else 'Warning'}: {finding}"))
    if grade is not None:
        out.print(_graded(grade))


def show_runs(
    title: str, runs: Sequence[CellRun], *, by_date: bool = False, stderr: bool = False
) -> None:
    """A row for each run, led by its serial or by its date, and below it what needs attention."""
    first = ("Started", "Run") if by_date else ("Serial", "Channel")
    tested = (
        ("SOH / %", "Capacity / Ah", "Grade") if any(KINDS[r.kind].graded for r in runs) else ()
    )
    counted = ("Cycles",) * any(run.cycles is not None for run in runs)
    table = Table(*first, *counted, "Step", "Outcome", *tested, box=box.SIMPLE_HEAD)
    table.pad_edge, table.collapse_padding = False, True
    for column in table.columns:
        column.overflow = "fold"
    notes, warned = [], defaultdict[str, list[str]](list)
    for run in runs:
        lead = (_local(run.started_at), run.run_id) if by_date else (run.serial, run.channel)
        table.add_row(
            *(printable(text or "") for text in lead),
            *("" if run.cycles is None else str(run.cycles) for _ in counted),
            run.kind + (" *" if by_date and run.is_reference else ""),
            "withdrawn" if run.withdrawn else "held back" if run.held_back else run.outcome,
            *((*_health(run), _verdict(run.grade) if run.grade else "") if tested else ()),
        )
        if note := _note(run):
            notes.append(printable(f"{lead[0]}: {note}"))
        found = run.result.findings if run.result and run.result.reliable else ()
        qualified = [each for each in found if not each.routine]
        for warning in (*still_standing(qualified, run.measured_capacity_ah), *run.warnings):
            warned[warning].append(lead[0] or "")
    tests = sum(run.result is not None for run in runs)
    for warning, names in warned.items():
        shared = len(names) == tests and not any(warning in run.warnings for run in runs)
        whom = "" if shared else f" for {', '.join(dict.fromkeys(names))}"
        notes.append(printable(f"Warning{whom}: {warning}"))
    out = console(stderr=stderr)
    out.print(printable(title), style="bold", soft_wrap=True)
    out.print(table)
    if by_date and any(run.is_reference for run in runs):
        out.print("* The reference in force.")
    for note in notes:
        out.print(note)


def one_line(run: CellRun, *, remarks: bool = True) -> str:
    """A finished run in a few sentences. `remarks` are its doubts, warnings and charge left."""
    where = f" on channel {run.channel}" if run.channel else ""
    noun = "cell" if run.outcome == "rejected" else KINDS[run.kind].noun
    judged = run.result is not None or run.measured_capacity_ah is not None
    said = (
        f"{run.serial}: {noun} {run.outcome}{where}.",
        run.result and f"SOH {soh_of(run.result)} %.",
        _measured(run),
        judged and run.grade and f"{_verdict(run.grade).plain}.",
        run.held_back and "It is held back.",
        run.reason,
        *((*run.doubts, charge_left(run), *run.warnings) if remarks else ()),
    )
    return " ".join(each for each in said if each and isinstance(each, str))


def charge_left(run: CellRun) -> str:
    """How long the run took and what charge it left, as far as that is known."""
    if run.left_at_soc is None:
        return ""
    took = f"It took {spell_duration(run.duration_s)}. " if run.duration_s else ""
    return f"{took}The cell is left about {100 * run.left_at_soc:.0f} % charged."


def rates(capacity: Capacity, *, charged: bool = False) -> str:
    """The conditions of a measured capacity, which was counted in a charge if `charged`."""
    text = f"It was discharged at {capacity.discharge_a:.3g} A"
    if charged:
        text += ", and its capacity was counted from empty to full"
    if capacity.constant_current_ah is not None:
        text += (
            f", which gave {capacity.constant_current_ah:.3f} Ah, and then held at its lower "
            f"voltage until {capacity.end_current_a:.2g} A"
        )
    warmth = capacity.temperature_c
    return f"{text}." if warmth is None else f"{text}, at {warmth:.0f} degrees C."


def warn_if_live(run: CellRun) -> None:
    """The one message that nobody may miss."""
    if not run.output_confirmed_off:
        from drivers.interfaces import STILL_ON

        title = Text(printable(f"DANGER: channel {run.channel}, cell {run.serial}"))
        panel = Panel(STILL_ON, box.HEAVY, title=title, style="bold white on red")
        errors = console(stderr=True)
        errors.print(panel)
        errors.bell()


def origin(simulated: bool) -> str:
    """The words that every figure carries."""
    return "simulated cell" if simulated else "measured cell"


def soh_of(result: Result) -> str:
    """SOH with its interval, without the unit."""
    soh, doubt = shown(result)["soh_percent"], "" if result.reliable else ", unreliable"
    return f"{soh.value} ({soh.interval}{doubt})"


def _note(run: CellRun) -> str:
    said = [] if run.outcome == "skipped" else [run.reason, *run.doubts]
    if run.withdrawn:
        said += [f"Withdrawn: {run.withdrawn}"]
    elif run.result and not run.result.reliable and run.measured_capacity_ah is None:
        said += ["Not reliable.", *run.result.warnings]
    elif run.succeeded and run.grade and not (run.grade.verdict == "pass" and run.grade.settled):
        said += [*run.grade.reasons, run.grade.advice]
    return " ".join(filter(None, said))


def _measured(run: CellRun) -> str:
    if run.kind == "voltage" and run.succeeded:
        return f"It reads {run.voltage_v:.4f} V."
    if run.measured_capacity_ah is None:
        return ""
    energy = "" if run.measured_energy_wh is None else f" and {run.measured_energy_wh:.2f} Wh"
    graded = KINDS[run.kind].graded and run.measured_soh_percent is not None
    soh = f", an SOH of {run.measured_soh_text} %" if graded else ""
    return f"Measured {run.measured_capacity_ah:.3f} Ah{energy}{soh}."


def _health(run: CellRun) -> tuple[str, str]:
    """A row's SOH and capacity. A measurement goes before an estimate."""
    if run.measured_capacity_ah is not None and not run.withdrawn:
        graded = KINDS[run.kind].graded and run.measured_soh_percent is not None
        soh = f"{run.measured_soh_text} (measured)" if graded else ""
        return soh, f"{run.measured_capacity_ah:.3f}"
    if run.result is None:
        return "", ""
    return soh_of(run.result), f"{run.result.capacity_ah.value:.3f}" if run.result.reliable else ""


def _verdict(grade: Grade) -> Text:
    word = grade.verdict.upper() + (f", bin {printable(grade.bin)}" if grade.bin else "")
    return Text(word, style=_STYLES.get(grade.verdict, "bold"))


def _graded(grade: Grade) -> Text:
    return Text.assemble(_verdict(grade), ". ", printable(" ".join((*grade.reasons, grade.advice))))


def _local(moment: str | None) -> str:
    return f"{datetime.fromisoformat(moment).astimezone():%Y-%m-%d %H:%M}" if moment else ""
