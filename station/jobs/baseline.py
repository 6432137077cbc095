"""Finding what a cell's test is compared with: references, a learned file, or both."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from protocols import Protocol, load_protocol
from station.archive.rows import definition
from station.errors import InputError
from station.jobs.options import NO_LEARNED, LearnedLike, Options, ProtocolLike
from station.model import CellType, load_cell_type
from station.results.result import check_method
from station.runner import fit_protocol
from station.traces.kinds import KINDS

if TYPE_CHECKING:
    from station.archive import Archive, RunRecord
    from station.learning import Learned

MAX_NAMES = 5
_OUTDATED = "The learned file {!r} rests on a run that was withdrawn or moved. Run `station learn`."


class NoBaseline(InputError):
    """A cell cannot be tested. `cause` is the message without the ways to put that right."""

    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(cause + advice)
        self.cause = cause


@dataclass(frozen=True)
class Baseline:
    """What a test is compared with. `protocol` is None where nothing says which to replay."""

    cell: CellType
    protocol: Protocol | None
    references: tuple[RunRecord, ...] = ()
    learned: Learned | None = None


def find_baseline(
    archive: Archive,
    serial: str,
    simulated: bool,
    usual: CellType,
    options: Options,
    preferred: ProtocolLike | None = None,
) -> Baseline:
    """The baseline of a cell's next test, or a refusal that lists the ways to get one."""
    try:
        if options.against is None:
            runs: tuple[RunRecord, ...] = (archive.require_reference(serial, simulated=simulated),)
        else:
            runs = archive.type_reference(options.against, simulated=simulated).runs
    except InputError as error:
        if options.against is None:
            cell = cell_type_of(archive, serial, simulated, usual, options)
            learned = choose_learned(archive, simulated, Baseline(cell, None), options)
            if learned and not learned.has_references:
                return Baseline(cell, learned.protocol, learned=learned)
        raise NoBaseline(str(error), _other_ways(archive, simulated, options)) from None
    cell = runs[0].cell
    found = Baseline(
        cell, protocol_against(runs[0].protocol, cell, options.protocol or preferred), runs
    )
    learned = choose_learned(archive, simulated, found, options)
    return Baseline(found.cell, found.protocol, runs, learned)


def protocol_against(reference: Protocol, cell: CellType, wanted: ProtocolLike | None) -> Protocol:
    """A reference's own protocol, unless the wanted one begins as the cell arrives and suits it."""
    if wanted is None or reference.cycle is None or reference.arrival:
        return reference
    protocol = wanted if isinstance(wanted, Protocol) else load_protocol(wanted)
    return fit_protocol(protocol, cell)[0] if protocol.suits_any_cycle(reference) else reference


def cell_type_of(
    archive: Archive, serial: str, simulated: bool, usual: CellType, options: Options
) -> CellType:
    """The type of a cell with no reference: the one asked for, else the one it is known as.

    A cell that the archive knows as another type must never get the currents of the `usual` one.
    """
    if options.cell is not None:
        return options.cell
    known = archive.standing(serial, simulated=simulated)
    # A rejection may be of the type itself, and a voltage can be read without naming any.
    stands = known and any(
        not (run.withdrawn or run.rejects)
        and (KINDS[run.kind].drives or run.cell != load_cell_type(None))
        for run in known.alike
    )
    return known.cell if known and stands and known.cell.name != usual.name else usual


def choose_learned(
    archive: Archive, simulated: bool, baseline: Baseline, options: Options
) -> Learned | None:
    """The learned file that was asked for, or else the archive's newest that suits the test."""
    if options.learned is not None:
        learned = read_learned(options.learned, options.method)
        if learned is not None:
            learned.check_fits(baseline.cell)
            outdated = {each.id for each in archive.learned_files() if each.outdated}
            if outdated and definition(learned)["id"] in outdated:
                raise InputError(_OUTDATED.format(learned.name))
        return learned
    if options.method != "robust":
        return None
    wanted = (baseline.cell.name, simulated)
    kept = [each for each in archive.learned_files() if (each.cell_name, each.simulated) == wanted]
    for record in reversed(kept):
        if record.outdated:
            continue
        learned = archive.learned_file(record.id)
        if learned.has_references == bool(baseline.references) and _same_test(learned, baseline):
            with suppress(InputError):  # it was learned for another cell file of this name
                learned.check_fits(baseline.cell)
                return learned
    return None


def read_learned(learned: LearnedLike, method: str) -> Learned | None:
    """A learned file that a user named. It is None for `NO_LEARNED`."""
    from station.learning import Learned, load_learned

    if learned == NO_LEARNED:
        return None
    check_method(method, learned=True)
    if not isinstance(learned, str | Path | Learned):
        raise InputError(f"Give the path of a learned file, not {learned!r}.")
    return learned if isinstance(learned, Learned) else load_learned(Path(learned))


def opening_hash(protocol: Protocol) -> str:
    """What is the same for protocols that differ only in the cycle after their steps."""
    return protocol.model_copy(update={"cycle": None}).content_hash


def _same_test(learned: Learned, baseline: Baseline) -> bool:
    if learned.protocol is None or baseline.protocol is None:
        return True
    return opening_hash(learned.protocol) == opening_hash(baseline.protocol)


def _other_ways(archive: Archive, simulated: bool, options: Options) -> str:
    types = [each.name for each in archive.type_references() if each.simulated == simulated]
    names = ", ".join(types[:MAX_NAMES])
    if options.against is not None:
        return f" This bench can use: {names}." if types else ""
    text = (
        " A used cell that never had a reference can be tested against a type reference "
        f"(--against{f': {names}' if types else ''}), or once you have checked a dozen like it "
        "(`station capacity --check`) and run `station learn`."
    )
    files = [each for each in archive.learned_files() if each.simulated == simulated]
    text += "".join(f" {_OUTDATED.format(f.name)}" for f in files if f.current and f.outdated)
    learned = {each.cell_name for each in files if not each.outdated}
    if learned and options.learned is None:
        listed = ", ".join(sorted(learned)[:MAX_NAMES])
        text += f" The archive has learned files for these cell types (--cell): {listed}."
    return text
