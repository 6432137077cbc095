"""Requests for runs. Making one refuses all that can be refused before anything is connected."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from protocols import Protocol, load_protocol
from station.errors import InputError
from station.results.grading import Limits, LimitsLike, load_limits
from station.results.result import check_method
from station.runner import check_protocol
from station.serials import clean_serial, serial_key
from station.traces.samples import Kind

if TYPE_CHECKING:
    from station.archive import Archive, RunRecord, TypeReference
    from station.bench import Bench
    from station.model import CellType
    from station.results.result import Method


@dataclass(frozen=True)
class Request:
    """A reference or test that passed every check that needs no instrument."""

    serial: str
    kind: Kind
    protocol: Protocol
    cell: CellType
    sim_age: str | None = None
    session: str | None = None
    supersede: bool = False
    reference_ids: tuple[str, ...] = ()
    against: str | None = None
    method: Method = "robust"
    limits: Limits | None = None


def reference_request(
    bench: Bench,
    serial: str,
    protocol: str | Path | Protocol,
    cell: CellType,
    supersede: bool,
    sim_age: str | None,
) -> Request:
    """The request for a reference."""
    serial = clean_serial(serial)
    _check_sim_age(bench, sim_age)
    protocol = protocol if isinstance(protocol, Protocol) else load_protocol(protocol)
    check_protocol(protocol, cell, None)
    return Request(serial, "reference", protocol, cell, sim_age, supersede=supersede)


def test_request(
    bench: Bench,
    archive: Archive,
    serial: str,
    against: str | None,
    limits: LimitsLike | None,
    method: Method,
    sim_age: str | None,
) -> Request:
    """The request for a test, with the protocol and cell type stored with its reference."""
    serial = clean_serial(serial)
    _check_sim_age(bench, sim_age)
    checked = None if limits is None else load_limits(limits)
    check_gradable(checked, method)
    runs = references(bench, archive, serial, against)
    first = runs[0]
    check_protocol(first.protocol, first.cell, None)
    ids = tuple(run.id for run in runs)
    return Request(
        serial,
        "test",
        first.protocol,
        first.cell,
        sim_age,
        reference_ids=ids,
        against=against,
        method=method,
        limits=checked,
    )


def _check_sim_age(bench: Bench, sim_age: str | None) -> None:
    if not isinstance(sim_age, str | None):
        raise InputError(f"Give sim_age as text, such as 'lli=0.1,lam_n=0.08', not {sim_age!r}.")
    bench.check_sim_age(sim_age)


def add_type_reference(
    archive: Archive, name: str, serials: Sequence[str], supersede: bool
) -> TypeReference:
    """Pool these cells' references: the measured ones, unless none of them has one."""
    measured = any(archive.reference(serial, simulated=False) for serial in serials)
    return archive.add_type_reference(name, serials, simulated=not measured, supersede=supersede)


def check_gradable(limits: Limits | None, method: str) -> None:
    """Refuse an unknown method, and limits that the method gives nothing to judge by."""
    check_method(method)
    if limits and limits.resistance_growth_ohm and method != "robust":
        raise InputError(
            f"The {method} method does not estimate resistance growth, so it cannot be graded. "
            "Use the robust method, or drop that limit."
        )


def distinct(serials: Iterable[str]) -> list[str]:
    """The serials, cleaned. A repeated one is refused: it means that a label was misread."""
    if isinstance(serials, str):
        raise InputError(f"Give a list of serials, not the text {serials!r}.")
    found: dict[str, str] = {}
    for serial in map(clean_serial, serials):
        if (key := serial_key(serial)) in found:
            raise InputError(f"{found[key]} is in the list twice. List each cell once.")
        found[key] = serial
    return list(found.values())


def references(
    bench: Bench, archive: Archive, serial: str, against: str | None
) -> Sequence[RunRecord]:
    """The runs that a test will be compared with."""
    try:
        if against is not None:
            return archive.type_reference(against, simulated=bench.simulated).runs
        return [archive.require_reference(serial, simulated=bench.simulated)]
    except InputError as error:
        types = [
            each.name for each in archive.type_references() if each.simulated == bench.simulated
        ]
        if not types:
            raise
        names = ", ".join(types[:5])
        if against is not None:
            raise InputError(f"{error} This bench can use: {names}.") from None
        raise InputError(
            f"{error} A used cell that never had a reference can be tested against a type "
            f"reference (--against): {names}."
        ) from None
