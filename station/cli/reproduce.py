"""`station reproduce`: the paper's results tables, recomputed beside the published figures."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from station.cli.common import JsonOption, console, print_json, say
from station.cli.progress import counting

if TYPE_CHECKING:
    from rich.table import Table

    from station.reproduce.tables import Row

CAVEAT = (
    "The paper's optimised currents, sampling and solver settings are not in its text, so the "
    "D-, E- and A-optimal steps are our own solutions of its design problem."
)


def reproduce(as_json: JsonOption = False) -> None:
    """Recompute the paper's two results tables, and print them beside the published figures."""
    from station.reproduce.published import COLUMNS, EXCITATIONS, TABLES
    from station.reproduce.tables import findings, recompute

    say("Simulating a new and three aged LG M50 cells under four excitations.")
    with counting("Estimating") as on_progress:
        rows = recompute(on_progress)
    if as_json:
        for row in rows:
            ours, theirs = (dict(zip(COLUMNS, e, strict=True)) for e in (row.ours, row.published))
            print_json(vars(row) | {"ours": ours, "published": theirs, "simulated": True})
        say("\n".join([*findings(rows), CAVEAT]))
        return
    out = console()
    out.print("Simulated cells. Truth minus estimate, in percent of truth: ours (the paper's).")
    for protocols in TABLES:
        out.print(" and ".join(EXCITATIONS[protocol] for protocol in protocols))
        out.print(_errors([row for row in rows if row.protocol in protocols]))
    out.print("The size of the errors, over the levels and the parameters")
    out.print(_summary(rows))
    for sentence in [*findings(rows), CAVEAT]:
        out.print(sentence)


def _table(labels: Sequence[str], figures: Sequence[str]) -> Table:
    from rich import box
    from rich.table import Column, Table

    columns = [Column(heading, justify="right") for heading in figures]
    return Table(*labels, *columns, box=box.SIMPLE_HEAD, collapse_padding=True, padding=0)


def _errors(rows: Sequence[Row]) -> Table:
    from station.reproduce.published import COLUMNS, EXCITATIONS

    table = _table(["Level", "Steps", "Ref."], COLUMNS)
    for row in sorted(rows, key=lambda row: row.level):
        pairs = zip(row.ours, row.published, strict=True)
        table.add_row(
            f"{row.level} %",
            EXCITATIONS[row.protocol],
            "yes" if row.method == "reference" else "no",
            *(f"{ours:.2f} {f'({theirs:.2f})':>7}" for ours, theirs in pairs),
        )
    return table


def _summary(rows: Sequence[Row]) -> Table:
    from station.reproduce.published import EXCITATIONS
    from station.reproduce.tables import METHODS, sizes

    table = _table(["Steps"], ["Mean, with ref.", "Worst", "Mean, without", "Worst"])
    for protocol, label in EXCITATIONS.items():
        cells = []
        for method in METHODS:
            ours, theirs = sizes(rows, protocol, method)
            cells.append(f"{ours.mean():.2f} ({theirs.mean():.2f})")
            cells.append(f"{ours.max():.2f} ({theirs.max():.2f})")
        table.add_row(label, *cells)
    return table
