"""How the runs that are started by hand are made."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from protocols import Protocol
from station.errors import InputError
from station.results.grading import Limits
from station.serials import serial_key
from station.traces.samples import Kind

if TYPE_CHECKING:
    from station.api import Station
    from station.jobs.request import Request
    from station.learning import Learned
    from station.model import CellType

BY_SERIAL = "by serial"
REFERENCES_OFF = "References are off, since these are used cells"


@dataclass(frozen=True)
class Settings:
    """What `station serve` was told, or what an open tray puts in its place.

    With `used_cells`, no reference is taken. A cell that has none is tested `against` a type
    reference, or with what was `learned`. With `checks`, a capacity run also holds a short test,
    under `check_protocol` if the cell has no reference. `max_time` ends a test that is still open.
    An `operator` who was named replaces the one who was last at the page.
    """

    protocol: Protocol | None = None
    limits: Limits | None = None
    used_cells: bool = False
    against: str | None = None
    learned: Learned | str | None = None
    lot: str | None = None
    leave_at: float | None = None
    checks: bool = False
    operator: str | None = None
    check_protocol: Protocol | str | None = None
    max_time: float | None = None

    @property
    def learned_file(self) -> Learned | None:
        """The file that was named. `learned` may also be the word for using none."""
        return None if isinstance(self.learned, str) else self.learned

    def check(self, station: Station) -> None:
        """Refuse a type reference or a learned file that no test could use."""
        cell = station.cell
        if self.against is not None:
            found = station.archive.type_reference(self.against, simulated=station.simulated)
            cell = found.runs[0].cell
        if self.learned_file is not None:
            self.learned_file.check_fits(cell)

    def request(
        self, station: Station, kind: Kind, serial: str, against: str | None = None, **given: Any
    ) -> Request:
        """The request for a run. `given` are the operator's options, with None for a blank."""
        if kind == "reference" and self.used_cells:
            raise InputError(f"{REFERENCES_OFF}. Test {serial}, or measure its capacity.")
        if given.get("sim_age") == BY_SERIAL:
            given["sim_age"] = simulated_age(serial)
        known = (
            station.archive.standing(serial, simulated=station.simulated)
            if kind == "voltage"
            else None
        )
        by_kind: dict[Kind, dict[str, Any]] = {
            "reference": {"protocol": self.protocol},
            "test": {"limits": self.limits, "against": against, "learned": self.learned},
            "capacity": {"limits": self.limits, "check": self.checks},
            # A cell that has limits keeps them, as it may be back from an earlier tray.
            "voltage": {"limits": None if known and known.limits else self.limits},
        }
        if kind == "voltage" and known:
            given |= {"sim_age": None} | ({"lot": known.lot} if known.lot else {})
        if kind not in by_kind:
            raise InputError(f"An {kind} is not made on a channel.")
        if kind == "capacity" and self.checks and not station.has_reference(serial):
            by_kind[kind]["protocol"] = self.check_protocol
        options = by_kind[kind] | {"lot": self.lot, "leave_at": self.leave_at}
        options |= {name: value for name, value in given.items() if value is not None}
        request = station.dispatcher.request(kind, serial, **options)
        if self.max_time and request.adaptive:
            return replace(request, options=replace(request.options, max_time=self.max_time))
        return request

    def describe(self, cell: CellType) -> str:
        """The line above the tiles."""
        parts = [
            f"Cell type: {describe_cell(cell)}",
            self.used_cells and REFERENCES_OFF,
            self.against and f"Cells with no reference are tested against {self.against}",
            self.learned_file and f"Tests use the learned file {self.learned_file.name}",
        ]
        return " ".join(f"{part}." for part in parts if part)


def describe_cell(cell: CellType) -> str:
    """A cell type by the figures that an operator can check against a label."""
    window = f"{cell.limits.min_voltage_v:g} to {cell.limits.max_voltage_v:g} V"
    return f"{cell.name}, {cell.nominal_capacity_ah:.3g} Ah, {window}"


def simulated_age(serial: str) -> str:
    """An age for a simulated used cell, which is the same whenever that serial is scanned."""
    wear, *spread = (
        byte / 255 for byte in hashlib.sha256(serial_key(serial).encode()).digest()[:5]
    )
    worn_out = {"lli": 0.3, "lam_n": 0.2, "lam_p": 0.14, "resistance_ohm": 0.012}
    return ",".join(
        f"{name}={most * wear * (0.85 + 0.3 * own):.4f}"
        for (name, most), own in zip(worn_out.items(), spread, strict=True)
    )
