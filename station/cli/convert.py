"""`station convert`: a cycler's export as Battery Data Format."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from station.cli.common import CellOption, JsonOption, print_json, printable
from station.cli.read_options import with_read_options

if TYPE_CHECKING:
    from station.files.logs.options import ReadOptions


@with_read_options
def convert(
    export: Annotated[Path, typer.Argument(metavar="EXPORT", help="The cycler's file.")],
    read: ReadOptions,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.bdf.csv", help="Where to write the trace.")
    ] = None,
    listing: Annotated[
        bool, typer.Option("--list", help="List the charges from empty that the log holds.")
    ] = False,
    cell: CellOption = None,
    as_json: JsonOption = False,
) -> None:
    """Convert a cycler's export to Battery Data Format: all of it, or one excitation."""
    from station.errors import InputError
    from station.files.charges.excitations import find_candidates
    from station.files.exports.write import check_suffix, write_bdf
    from station.files.logs.traces import read_log
    from station.model import load_cell_type

    if out is None and not listing:
        raise InputError("Give --out FILE.bdf.csv, or --list to see what the log holds.")
    if out is not None:
        check_suffix(out, ".csv", ".bdf")
        if out.exists() and export.exists() and out.samefile(export):
            raise InputError(f"--out would overwrite {export} itself. Give another name.")
    cell_type = load_cell_type(cell)
    log = read_log(export, read)
    trace, step_time_s = log.trace, log.step_time_s
    if read.excitation or read.seconds:
        trace, step_time_s = log.excitation(read, cell_type), None
    if out is not None:
        write_bdf(trace, out, step_time_s=step_time_s, simulated=log.simulated)
    found = find_candidates(log.trace, cell_type)
    duration_s = float(trace.time_s[-1] - trace.time_s[0])
    if as_json:
        excitations = [{"number": n, **each.to_dict()} for n, each in enumerate(found, 1)]
        summary = {"file": export, "out": out, "rows": len(trace), "duration_s": duration_s}
        print_json(
            summary | {"columns": log.headings, "notes": log.notes, "excitations": excitations}
        )
        return
    print(
        printable(f"{f'Wrote {out}' if out else export}: ")
        + f"{len(trace):,} rows over {duration_s:.0f} s, "
        f"{trace.current_a.min():.4g} to {trace.current_a.max():.4g} A, "
        f"{trace.voltage_v.min():.3f} to {trace.voltage_v.max():.3f} V."
    )
    used = (
        f"{role} from {heading!r}" if heading else f"no {role}"
        for role, heading in log.headings.items()
    )
    print(printable(f"Columns: {', '.join(used)}."))
    if listing:
        print(printable(f"Charges from empty, for the cell type {cell_type.name}: {len(found)}"))
        for number, candidate in enumerate(found, 1):
            print(f"{number:>4}. {candidate.describe()}")
