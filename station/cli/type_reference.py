"""`station type-reference`: several new cells standing in for a cell that has no reference."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from station.cli.common import ArchiveOption, JsonOption, print_json, printable, say

if TYPE_CHECKING:
    from station.archive import Archive, TypeReference

app = typer.Typer(help="Pool new cells' references, to test cells that have none.")


@app.command()
def create(
    name: Annotated[str, typer.Argument(help="What `station test --against` will call it.")],
    serials: Annotated[
        list[str] | None,
        typer.Argument(metavar="SERIAL...", help="New cells of one type, each with a reference."),
    ] = None,
    from_file: Annotated[
        Path | None, typer.Option("--from", metavar="FILE", help="A CSV file of more serials.")
    ] = None,
    supersede: Annotated[
        bool, typer.Option("--supersede", help="Replace the one of this name. Old tests keep it.")
    ] = False,
    archive: ArchiveOption = None,
    as_json: JsonOption = False,
) -> None:
    """Name the references of two or more new cells as a type reference."""
    from station.archive import Archive
    from station.files import read_serials

    members = [*(serials or ()), *(read_serials(from_file) if from_file else ())]
    with Archive(archive, create=False) as opened:
        measured = any(opened.reference(serial, simulated=False) for serial in members)
        made = opened.add_type_reference(name, members, simulated=not measured, supersede=supersede)
        _show(opened, made, as_json)


@app.command("list")
def list_all(archive: ArchiveOption = None, as_json: JsonOption = False) -> None:
    """List the type references."""
    from station.archive import Archive

    with Archive(archive, create=False) as opened:
        found = opened.type_references()
        for each in found:
            _show(opened, each, as_json)
    if not found:
        say("There is no type reference. Make one with `station type-reference create`.")


def _show(archive: Archive, reference: TypeReference, as_json: bool) -> None:
    from station.jobs.doubts import carried_doubts

    for warning in (warnings := carried_doubts(archive, reference.runs)):
        say(f"Warning for {reference.name}: {warning}")
    serials, first = [run.serial for run in reference.runs], reference.runs[0]
    if as_json:
        print_json(
            {
                "name": reference.name,
                "serials": serials,
                "cell_type": first.cell.name,
                "protocol": first.protocol.name,
                "simulated": reference.simulated,
                "warnings": warnings,
            }
        )
        return
    origin = "simulated" if reference.simulated else "measured"
    cells = f"{len(serials)} {origin} {first.cell.name} cells, protocol {first.protocol.name}"
    print(printable(f"{reference.name}: {cells}: {', '.join(serials)}"))
