"""`station export`: traces, results, cells and protocols as files for other programs."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from station.cli.common import ArchiveOption, CellOption, Status, say
from station.cli.protocol import ArrivalOption, planned

if TYPE_CHECKING:
    from station.archive import Archive, RunRecord

app = typer.Typer(help="Write traces, results, aged cells and protocols for other programs.")

Which = Annotated[
    str, typer.Argument(metavar="SERIAL_OR_RUN", help="A run's id, or a cell for its latest run.")
]
Out = Annotated[Path, typer.Option("--out", metavar="FILE", help="Where to write it.")]


@app.command()
def trace(which: Which, out: Out, archive: ArchiveOption = None) -> None:
    """A run's trace, conditioning included, as Battery Data Format (.bdf.csv)."""
    from station.archive import Archive
    from station.errors import InputError
    from station.files.exports.write import check_suffix, write_bdf

    check_suffix(out, ".csv", ".bdf")
    with Archive(archive, create=False) as opened:
        *_, run = found = _runs(opened, which)
        run = next((each for each in reversed(found) if not each.measured_elsewhere), run)
        recorded = opened.trace(run.id)
    if not len(recorded):
        raise InputError(f"Run {run.id} has no samples. `station history` lists the other runs.")
    write_bdf(recorded, out, simulated=run.simulated)
    say(f"Wrote {out}: {_describe(run)}")


@app.command()
def results(
    out: Out,
    serials: Annotated[
        list[str] | None, typer.Argument(metavar="[SERIAL]...", help="Default: every cell.")
    ] = None,
    references: Annotated[
        bool, typer.Option("--references", help="Add the references, which are a study's cycle 0.")
    ] = False,
    archive: ArchiveOption = None,
) -> None:
    """Every test and capacity measurement, as .csv for a spreadsheet or as .json."""
    from station.archive import Archive
    from station.archive.upkeep import every_run
    from station.files.atomic import write_text
    from station.files.exports.write import check_suffix, json_text
    from station.jobs.cell_run import CellRun
    from station.reports.data import csv_row, csv_text, described
    from station.traces.kinds import KINDS

    suffix = check_suffix(out, ".csv", ".json")
    kinds = [name for name, kind in KINDS.items() if kind.graded or references]
    with Archive(archive, create=False) as opened:
        chosen = {run.id: run for serial in serials or () for run in opened.history(serial)}
        found = chosen.values() if serials else every_run(opened, *kinds)
        runs = [run for run in found if run.kind in kinds]
        if suffix == ".json":
            write_text(out, json_text([CellRun.of(run).to_dict() for run in runs]))
        else:
            write_text(out, csv_text(map(csv_row, described(opened, runs))))
    say(f"Wrote {out}: {len(runs)} run{'' if len(runs) == 1 else 's'}.")


@app.command()
def cell(
    which: Which,
    out: Out,
    form: Annotated[
        Literal["bpx", "pybamm"],
        typer.Option("--format", help="BPX, or JSON for pybamm.ParameterValues.from_json."),
    ] = "bpx",
    archive: ArchiveOption = None,
) -> None:
    """A tested cell, at its estimated age, as parameters to simulate (.json)."""
    from station.archive import Archive
    from station.errors import InputError
    from station.files.atomic import write_text
    from station.files.exports.aged_cell import aged_cell, bpx_data, pybamm_data
    from station.files.exports.write import check_suffix, json_text
    from station.results.shown import shown

    check_suffix(out, ".json")
    with Archive(archive, create=False) as opened:
        tested = [run for run in _runs(opened, which) if run.result]
        if not tested:
            raise InputError(f"{which!r} has no test with a result. Test the cell first.")
        run = max(reversed(tested), key=lambda each: not each.withdrawn)
        latest = opened.results(run.id)[-1]
    assert run.result
    result, soh = run.result, run.result.soh_percent
    if result.lli_percent is None:
        raise InputError(
            f"Run {run.id} had no reference, so it does not tell how the cell's electrodes aged."
        )
    description = (
        f"{_describe(run)} SOH {soh.value:.1f} % ({soh.low:.1f} to {soh.high:.1f}), "
        f"{result.capacity_ah.value:.3f} Ah.{'' if result.reliable else ' NOT RELIABLE.'}"
    )
    if assumed := [row.label for row in shown(result).values() if not row.determined]:
        description += f" Not determined by the test, so mostly assumed: {'; '.join(assumed)}."
    title = f"{latest.cell.name} {run.serial}"
    data = bpx_data(aged_cell(latest.cell, result), title, description)
    write_text(out, json_text(data) if form == "bpx" else json.dumps(pybamm_data(data)))
    say(f"Wrote {out}: {description}")
    if not result.reliable:
        raise typer.Exit(Status.UNRELIABLE)


@app.command()
def protocol(
    name: Annotated[str, typer.Argument(help="A shipped protocol or a YAML file.")] = "default",
    form: Annotated[
        Literal["cycler", "pybamm", "neware"],
        typer.Option("--format", help="A CSV table, PyBaMM's steps, or a step file for BTS 8."),
    ] = "cycler",
    cell: CellOption = None,
    arrival_v: ArrivalOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: standard output.")
    ] = None,
) -> None:
    """A protocol's steps, to enter into a commercial cycler or to give to PyBaMM."""
    from station.files.atomic import write_text
    from station.files.exports import step_table
    from station.files.exports.schedule import neware_file
    from station.files.exports.write import check_suffix, results_csv
    from station.model import load_cell_type
    from station.runner import check_protocol

    cell_type = load_cell_type(cell)
    loaded, soc = planned(name, cell_type, arrival_v)
    check_protocol(loaded, cell_type)
    if form == "cycler":
        lines = results_csv(step_table.cycler_rows(loaded, cell_type, soc)).splitlines()
    elif form == "neware":
        lines = neware_file(loaded, cell_type, soc).splitlines()
    else:
        lines = step_table.pybamm_steps(loaded, cell_type, soc)
    if out is None:
        print(*lines, sep="\n")
        return
    check_suffix(out, *([".xml"] if form == "neware" else [".csv", ".txt"]))
    write_text(out, "\n".join(lines) + "\n")
    say(f"Wrote {out}: {loaded.name} for the {cell_type.name}.")


def _runs(archive: Archive, which: str) -> list[RunRecord]:
    """The run with this id, or else the cell's runs, oldest first."""
    from station.errors import InputError

    try:
        return [archive.run(which)]
    except InputError:
        return archive.history(which)


def _describe(run: RunRecord) -> str:
    from station.cli.display import origin

    return (
        f"{run.serial}, {origin(run.simulated)}, {run.kind} {run.id} "
        f"of {run.started_at:%Y-%m-%d} ({run.outcome})."
    )
