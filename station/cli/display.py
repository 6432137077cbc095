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
from station.jobs.cell_run import CellRun
from station.results.grading import QUANTITIES, Grade

if TYPE_CHECKING:
    from station.results.result import Quantity, Result

_ROWS = QUANTITIES | {
    "eps_s_n": ("Active fraction, eps_s_n", "", 4),
    "eps_s_p": ("Active fraction, eps_s_p", "", 4),
    "beta_n_0": ("Empty stoichiometry, beta_n_0", "", 4),
    "beta_p_0": ("Empty stoichiometry, beta_p_0", "", 4),
}
_STYLES = {"pass": "bold green", "marginal": "bold yellow", "fail": "bold red", "ungraded": "bold"}


def status_of(run: CellRun) -> Status:
    """The exit status that a run calls for. A cell that fails its limits was tested well."""
    if run.outcome == "fault" or not run.output_confirmed_off:
        return Status.FAULT
    if run.outcome != "completed":
        return {"stopped": Status.STOPPED, "refused": Status.REFUSED}.get(run.outcome, Status.DONE)
    if not run.succeeded:
        return Status.FAULT
    return Status.UNRELIABLE if run.result and not run.result.reliable else Status.DONE


def show_result(
    title: str, result: Result, grade: Grade | None, truth: Mapping[str, float] | None = None
) -> None:
    """Every quantity with its interval, then the warnings and the grade."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column("Quantity")
    for heading in ("Estimate", "95 % interval", *(["Truth"] if truth else [])):
        table.add_column(heading, justify="right", no_wrap=True)
    for name, (label, unit, decimals) in _ROWS.items():
        if (quantity := getattr(result, name)) is None:
            continue
        mark = " *" if name in result.undetermined else ""
        table.add_row(
            (f"{label} / {unit}" if unit else label) + mark,
            f"{quantity.value:z.{decimals}f}",
            _interval(quantity, decimals),
            *([f"{truth[name]:z.{decimals}f}"] if truth else []),
            style="bold" if name == "soh_percent" else None,
        )
    out = console()
    out.print(printable(title), style="bold", soft_wrap=True)
    out.print(table)
    if result.undetermined:
        out.print("* Not determined by this test: the interval is mostly what was assumed.")
    if not result.reliable:
        out.print("NOT RELIABLE. Do not act on these numbers.", style="bold red")
    for warning in result.warnings:
        out.print(printable(f"Warning: {warning}"))
    if grade is not None:
        out.print(Text.assemble(_verdict(grade), " ", " ".join((*grade.reasons, grade.advice))))


def show_runs(
    title: str, runs: Sequence[CellRun], *, by_date: bool = False, stderr: bool = False
) -> None:
    """A row for each run, led by its serial or by its date, and below it what needs attention."""
    first = ("Started", "Run") if by_date else ("Serial", "Channel")
    tested = ("SOH / %", "Grade") if any(run.kind == "test" for run in runs) else ()
    table = Table(*first, "Step", "Outcome", *tested, box=box.SIMPLE_HEAD)
    table.pad_edge, table.collapse_padding = False, True
    for column in table.columns:
        column.overflow = "fold"
    notes, warned = [], defaultdict[str, list[str]](list)
    for run in runs:
        lead = (_local(run.started_at), run.run_id) if by_date else (run.serial, run.channel)
        table.add_row(
            *(printable(text or "") for text in lead),
            run.kind + (" *" if by_date and run.is_reference else ""),
            run.outcome,
            *((_soh(run.result), _verdict(run.grade) if run.grade else "") if tested else ()),
        )
        if note := _note(run):
            notes.append(printable(f"{lead[0]}: {note}"))
        for warning in run.result.warnings if run.result and run.result.reliable else ():
            warned[warning].append(lead[0] or "")
    tests = sum(run.result is not None for run in runs)
    for warning, names in warned.items():
        whom = "" if len(names) == tests else f" for {', '.join(dict.fromkeys(names))}"
        notes.append(printable(f"Warning{whom}: {warning}"))
    out = console(stderr=stderr)
    out.print(printable(title), style="bold", soft_wrap=True)
    out.print(table)
    if by_date and any(run.is_reference for run in runs):
        out.print("* The reference in force.")
    for note in notes:
        out.print(note)


def one_line(run: CellRun) -> str:
    """A finished run in a sentence."""
    where = f" on channel {run.channel}" if run.channel else ""
    soh = f" SOH {_soh(run.result)} %." if run.result else ""
    verdict = f" {run.grade.verdict.upper()}." if run.grade and run.result else ""
    return f"{run.serial}: {run.kind} {run.outcome}{where}.{soh}{verdict} {run.reason}".strip()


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


def _note(run: CellRun) -> str:
    said = [] if run.outcome == "skipped" else [run.reason]
    if run.result is not None and not run.result.reliable:
        said += ["Not reliable.", *run.result.warnings]
    elif run.result is not None and run.grade is not None and run.grade.verdict != "pass":
        said += [*run.grade.reasons, run.grade.advice]
    return " ".join(said).strip()


def _soh(result: Result | None) -> str:
    if result is None:
        return ""
    doubt = "" if result.reliable else ", unreliable"
    return f"{result.soh_percent.value:.1f} ({_interval(result.soh_percent, 1)}{doubt})"


def _interval(quantity: Quantity, decimals: int) -> str:
    return f"{quantity.low:z.{decimals}f} to {quantity.high:z.{decimals}f}"


def _verdict(grade: Grade) -> Text:
    return Text(grade.verdict.upper(), style=_STYLES[grade.verdict])


def _local(moment: str | None) -> str:
    return f"{datetime.fromisoformat(moment).astimezone():%Y-%m-%d %H:%M}" if moment else ""
